"""Codecs for the tensors that cross the link."""

from collections.abc import Iterable

from ...base.errors import InputError, suggest
from . import ans
from .base import Bytes, Codec
from .basis import Basis, BasisCodec
from .fitted import Fitted
from .half import Half
from .layered import LEVELS_PER_LAYER, Layered
from .lossless import Lossless, is_specialised
from .picture import PictureCodec
from .quantise import Quantiser
from .raw import Raw
from .transform import Transform

__all__: list[str] = []

Family = tuple[Codec, ...]  # from the least loss to the most

_QUALITIES = (100, 98, 95, 90, 85, 75, 60, 50, 40, 30, 20, 10, 5)
_SCRIPTS_ONLY = (50, 30, 20, 10, 5)  # no ladder has these qualities, since older devices lack them

SCRIPT_FAMILIES: tuple[Family, ...] = (
    tuple(
        # From 90 up, halving the colour's resolution would be the larger loss.
        PictureCodec(f"jpeg{one}", "JPEG", quality=one, optimize=True, subsampling=0 if one >= 90 else 2)
        for one in _QUALITIES
    ),
    tuple(PictureCodec(f"webp{one}", "WEBP", quality=one, method=2) for one in _QUALITIES),
)
PICTURE_FAMILIES = tuple(
    tuple(codec for quality, codec in zip(_QUALITIES, family, strict=True) if quality not in _SCRIPTS_ONLY)
    for family in SCRIPT_FAMILIES
)
QUANTISERS: Family = (Half(), *(Quantiser(bits) for bits in range(8, 1, -1)))
TRANSFORMS: Family = tuple(Transform(snr_db) for snr_db in (30, 26, 22, 20, 18, 16, 14, 12, 10, 8, 6))
LAYERED: Family = tuple(Layered(level) for level in range(47, -1, -1))
FITTED: Family = tuple(Fitted(ratio) for ratio in (6, 8, 10, 11, 12, 13, 14, 16, 18, 20, 24, 28, 32, 48, 64))

_EXACT = (Raw(), Lossless(), PictureCodec("png", "PNG", compress_level=1))
_FAMILIES = (_EXACT, QUANTISERS, TRANSFORMS, LAYERED, FITTED, *SCRIPT_FAMILIES)
CODECS = {codec.name: codec for family in _FAMILIES for codec in family}
_NAMEABLE = [name for name, codec in CODECS.items() if not isinstance(codec, BasisCodec)]


def needs_basis(name: str) -> bool:
    """Whether this codec works only at a cut that a calibration has fitted."""
    return isinstance(CODECS.get(name), BasisCodec)


def is_usable(name: str) -> bool:
    """Whether this machine has what the codec needs."""
    return ans.is_available() or not isinstance(CODECS.get(name), Transform | Fitted)


def adds_to(name: str, earlier: str) -> bool:
    """Whether this codec can be sent as one more layer on what `earlier` sent."""
    codec, before = CODECS[name], CODECS[earlier]
    return isinstance(codec, Layered) and isinstance(before, Layered) and codec.level - before.level == LEVELS_PER_LAYER


def lost_nothing(codec: Codec, parts: Iterable[Bytes]) -> bool:
    """Whether a codec wrote these exactly. A lossy one does so for what does not suit it."""
    return codec.exact or not any(map(is_specialised, parts))


def codec_named(name: str, basis: Basis | None = None) -> Codec:
    """The codec with this name, for a cut with this basis."""
    if name not in CODECS:
        raise InputError(
            f"Unknown codec {name!r:.40}. {suggest(name, CODECS) or 'Choose from ' + ', '.join(_NAMEABLE)}"
        )
    codec = CODECS[name]
    return codec.using(basis) if isinstance(codec, BasisCodec) else codec
