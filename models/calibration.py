"""Which codecs keep a model's output within an agreement budget, and what each one costs."""

from dataclasses import dataclass

from ..base.stored import Format


@dataclass(frozen=True)
class CodecChoice:
    """A codec that may be used at a cut, with its mean size and times."""

    codec: str
    size_bytes: float
    encode_s: float
    decode_s: float


@dataclass(frozen=True)
class Calibration:
    """The choices for each cut of one model version."""

    version: str
    cuts: tuple[tuple[CodecChoice, ...], ...]


CALIBRATION = Format("calibration", 1, Calibration)
