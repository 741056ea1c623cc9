"""Codecs for the tensors that cross the link."""

from ...base.errors import InputError, suggest
from .base import Codec
from .basis import Basis
from .fitted import Fitted
from .half import Half
from .lossless import Lossless
from .picture import Picture
from .quantise import Quantiser
from .raw import Raw
from .transform import Transform

__all__: list[str] = []

Ladder = tuple[Codec, ...]  # one family, from the least loss to the most

_QUALITIES = (100, 98, 95, 90, 85, 75, 60, 40)

PICTURE_LADDERS: tuple[Ladder, ...] = (
    tuple(
        # From 90 up, halving the colour's resolution would be the larger loss.
        Picture(f"jpeg{quality}", "JPEG", quality=quality, optimize=True, subsampling=0 if quality >= 90 else 2)
        for quality in _QUALITIES
    ),
    tuple(Picture(f"webp{quality}", "WEBP", quality=quality, method=2) for quality in _QUALITIES),
)
QUANTISERS: Ladder = (Half(), *(Quantiser(bits) for bits in range(8, 1, -1)))
TRANSFORMS: Ladder = tuple(Transform(snr_db) for snr_db in (30, 26, 22, 20, 18, 16, 14, 12, 10, 8, 6))
FITTED: Ladder = tuple(Fitted(ratio) for ratio in (6, 8, 10, 11, 12, 13, 14, 16, 18, 20, 24, 28, 32, 48, 64))

_EXACT = (Raw(), Lossless(), Picture("png", "PNG", compress_level=1))
_LADDERS = (_EXACT, QUANTISERS, TRANSFORMS, FITTED, *PICTURE_LADDERS)
CODECS = {codec.name: codec for ladder in _LADDERS for codec in ladder}


def needs_basis(name: str) -> bool:
    """Whether this codec works only at a cut that a calibration has fitted."""
    return isinstance(CODECS.get(name), Fitted)


def codec_named(name: str, basis: Basis | None = None) -> Codec:
    """The codec with this name, for a cut with this basis."""
    if name not in CODECS:
        raise InputError(f"Unknown codec {name!r:.40}. {suggest(name, CODECS) or 'Choose from ' + ', '.join(CODECS)}")
    codec = CODECS[name]
    return codec.using(basis) if isinstance(codec, Fitted) else codec
