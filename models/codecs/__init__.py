"""Codecs for the tensors that cross the link."""

from ...base.errors import InputError, suggest
from .base import Codec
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
TENSOR_LADDERS: tuple[Ladder, ...] = (
    (Half(), *(Quantiser(bits) for bits in range(8, 1, -1))),
    tuple(Transform(snr_db) for snr_db in (30, 26, 22, 20, 18, 16, 14, 12, 10, 8, 6)),
)

_EXACT = (Raw(), Lossless(), Picture("png", "PNG", compress_level=1))
CODECS = {codec.name: codec for ladder in (_EXACT, *TENSOR_LADDERS, *PICTURE_LADDERS) for codec in ladder}


def codec_named(name: str) -> Codec:
    """The codec with this name."""
    if name not in CODECS:
        raise InputError(f"Unknown codec {name!r:.40}. {suggest(name, CODECS) or 'Choose from ' + ', '.join(CODECS)}")
    return CODECS[name]
