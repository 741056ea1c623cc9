"""What an edge decodes for a stream. Reading this needs no PyAV."""

from dataclasses import dataclass

DECODERS = ("h264", "hevc", "mjpeg")


@dataclass(frozen=True)
class StreamLimits:
    """The codecs that an edge decodes for a stream, and its largest frame."""

    decoders: tuple[str, ...]
    most_pixels: int
