"""The rungs that need a frame's neighbours, and so serve only streams."""

from .rung import Rung


class CameraRung(Rung):
    """A rung for frames that follow each other. Frames must begin on it in order."""


class Reuse(CameraRung):
    """The answer of the last frame that was run. Its gate's threshold is the most that a block may have changed."""

    name = "reused"
    runs_model = False

    @property
    def is_exact(self) -> bool:
        return False


class Video(CameraRung):
    """The resized frame, coded against those before it. Its codec is x264's quality, as in "crf22"."""

    name = "video"
    uses_link = True

    @classmethod
    def at(cls, crf: int) -> "Video":
        """The rung with this quality."""
        return cls(0, f"crf{crf}")

    @property
    def crf(self) -> int:
        """Its quality, or 0 if its codec names none."""
        digits = self.codec.removeprefix("crf")
        return int(digits) if digits.isdecimal() and len(digits) < 3 else 0

    @property
    def is_exact(self) -> bool:
        return False


class Packets(CameraRung):
    """The source's own video. The edge decodes it, and with a threshold in the gate reuses answers as `Reuse` does."""

    name = "packets"
    uses_link = True
