"""What a calibration allows a stream, and what an edge decodes. Reading these needs no PyAV."""

from dataclasses import dataclass

from ...base.errors import InputError

DECODERS = ("h264", "hevc", "mjpeg")
MOST_SETTINGS = 8

_LIMITS = {"threshold": 255, "agreement": 1, "run_share": 1, "size_bytes": 2**31, "scale_s": 3600, "encode_s": 3600}


@dataclass(frozen=True)
class SequenceSetting:
    """A way to answer a video's frames that keeps the budget, as a whole.

    Attributes:
        crf: x264's quality for the frames that are run. None if they are run exactly.
        threshold: An answer is reused while no block of the frame has changed by more. 0 reuses none.
        run_share: Of the frames, those that were not reused.
        size_bytes, encode_s: The means for a frame that is coded.
        scale_s: The time to make a frame small, for the coder and the check of stillness.
    """

    crf: int | None
    threshold: int
    agreement: float
    run_share: float
    size_bytes: float = 0.0
    scale_s: float = 0.0
    encode_s: float = 0.0

    def __post_init__(self) -> None:
        is_within = all(0 <= getattr(self, name) <= limit for name, limit in _LIMITS.items())
        can_code = self.crf is None or (1 <= self.crf <= 51 and self.size_bytes > 0)
        if not (is_within and can_code and self.run_share > 0):
            raise InputError("A setting for video has impossible values. Calibrate again.")


@dataclass(frozen=True)
class StreamLimits:
    """The codecs that an edge decodes for a stream, and its largest frame."""

    decoders: tuple[str, ...]
    most_pixels: int
