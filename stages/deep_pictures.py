"""Pictures of more than 8 bits, as sensors store them, and how they become 8-bit ones."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from PIL import ExifTags, Image

from .specs import Array

_log = logging.getLogger(__name__)

ValueRange = tuple[float, float]
Fault = Literal["not finite", "clipped", "few levels"]

_FEW_LEVELS = 80  # 14 bits that are read as 16 leave 65, and stuck pixels add some
_FEW_LEVELS_IN_RANGE = 32  # a stated range has room for other scenes, so one picture may fill less of it
_MOST_CLIPPED_SHARE = 0.05
_SAMPLE_PIXELS = 1 << 14
_QUIET_MINUTES = 10
_MOST_WARNINGS = 3  # of each fault, in that time


@dataclass(frozen=True, eq=False)
class DeepPicture:
    """A picture with its stored values. It stays so until the model is known, which may state their range.

    Attributes:
        values: Height x width x 1 for grey, or x 3 for RGB.
        white: The value that is white if no range is stated. None leaves it to the values: 1 or 255.
        alpha: Height x width, if it has transparency.
        truncates: Without a range its high bytes are taken, as Pillow does.
        is_coarse: Its low bytes could not be read.
        info: As a PIL image's.
    """

    values: Array
    white: int | None
    alpha: Array | None = None
    truncates: bool = False
    is_coarse: bool = False
    info: dict[str, Any] = field(default_factory=dict)

    @property
    def size(self) -> tuple[int, int]:
        """Its width and height."""
        return self.values.shape[1], self.values.shape[0]

    def copy(self) -> "DeepPicture":
        """One that shares no memory with it."""
        return self._with(np.copy)

    def turned(self, orientation: int) -> "DeepPicture":
        """Upright, from this EXIF orientation."""
        down = -1 if orientation in (3, 4, 7, 8) else 1
        across = -1 if orientation in (2, 3, 6, 7) else 1
        return self._with(lambda plane: (plane.swapaxes(0, 1) if orientation >= 5 else plane)[::down, ::across])

    def usual_range(self) -> ValueRange:
        """What is black and white if nobody says."""
        return 0, self.white or (1 if _extremes(self.values)[1] <= 1 else 255)

    def in_8_bits(self, stated: ValueRange | None) -> Image.Image:
        """Grey or RGB, with transparency on white. NaN is black."""
        if stated is None and self.truncates:
            levels = (self.values >> 8).astype(np.uint8)
        else:
            levels = _levels(self.values, stated or self.usual_range())
        image = Image.fromarray(levels[..., 0] if levels.shape[2] == 1 else levels)
        if self.alpha is None:
            return image
        image.putalpha(Image.fromarray(self._opacity(self.alpha, stated)))
        return on_white(image)

    def _opacity(self, alpha: Array, stated: ValueRange | None) -> Array:
        """A 12-bit picture's alpha may have 12 bits or 16."""
        if stated is None and self.truncates:
            return (alpha >> 8).astype(np.uint8)
        most = _extremes(alpha)[1]
        usual = self.white or (1 if most <= 1 else 255)
        fitting = [top for top in (usual, stated[1] if stated else usual) if top >= most and top > 0]
        return _levels(alpha, (0, min(fitting, default=most)))

    def _with(self, change: Callable[[Array], Array]) -> "DeepPicture":
        alpha = None if self.alpha is None else change(self.alpha)
        return replace(self, values=change(self.values), alpha=alpha, info=dict(self.info))


Picture = Image.Image | DeepPicture


def in_8_bits(picture: Picture, stated: ValueRange | None) -> Image.Image:
    """Any picture as a PIL image. One that has 8 bits stays as it is."""
    return picture.in_8_bits(stated) if isinstance(picture, DeepPicture) else picture


def on_white(image: Image.Image) -> Image.Image:
    """A picture with transparency, as RGB."""
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA")).convert("RGB")


def deep_picture(image: Image.Image, orientation_of: Callable[[Image.Image], int]) -> DeepPicture | None:
    """The upright values of a PIL image, or None if it has 8 bits. It must not have been loaded, if it is in colour."""
    if image.format == "PPM" and (stored := _netpbm(image)) is not None:
        return stored
    if image.mode == "F" or image.mode.startswith("I"):
        bits = _tiff_bits(image) or 16
        values = np.asarray(image)[..., None]
        white = 255 if image.mode == "I" and values.max(initial=0) <= 255 else 2 ** min(bits, 16) - 1
        return DeepPicture(values, None if image.mode == "F" else white).turned(orientation_of(image))
    if image.format == "PNG":
        is_deep = _raw_mode(image).endswith(";16B")
    else:
        is_deep = image.format == "TIFF" and image.mode in ("RGB", "RGBA") and _tiff_bits(image) == 16
    return _colour(image, orientation_of) if is_deep else None


class RangeWarnings:
    """Warns of deep pictures that lose much on their way to 8 bits, and keeps quiet about the next ones like them."""

    def __init__(self) -> None:
        self._given: dict[tuple[Fault, int], object] = {}
        self._quiet_until = -math.inf

    def check(self, picture: DeepPicture, stated: ValueRange | None, name: str) -> None:
        """Look at one picture. Any thread may call it."""
        for fault, what in _faults(picture, stated):
            low, high = _extremes(picture.values)
            if self._is_news(fault, high):
                own = f"Its values run from {low:.7g} to {high:.7g}" if low <= high else "It has no other values"
                _log.warning(
                    "%s: %s. %s. %s Pictures like it are not reported for %s minutes.",
                    *(name or "A picture", what, own, _cure(picture, fault), _QUIET_MINUTES),
                )

    def _is_news(self, fault: Fault, high: float) -> bool:
        """Pictures whose highest values have as many bits most likely come from one sensor."""
        if (now := time.monotonic()) > self._quiet_until:
            self._quiet_until = now + 60 * _QUIET_MINUTES
            self._given = {}
        given = self._given
        if sum(known == fault for known, _ in list(given)) >= _MOST_WARNINGS:
            return False
        return given.setdefault((fault, math.frexp(high)[1]), mine := object()) is mine


def _cure(picture: DeepPicture, fault: Fault) -> str:
    flag = "the values that are black and white, with --value-range LOW:HIGH."
    if fault == "not finite":
        return f"Replace them, and give the edge {flag}"
    if picture.is_coarse:
        return f"Only its high 8 bits can be read, so give it as an array or a PNG file, and give the edge {flag}"
    return f"Give the edge {flag}"


def _faults(picture: DeepPicture, stated: ValueRange | None) -> list[tuple[Fault, str]]:
    faults: list[tuple[Fault, str]] = []
    values = picture.values
    step = max(math.isqrt(math.prod(picture.size) // _SAMPLE_PIXELS), 1) | 1  # odd, to meet all of a colour mosaic
    sample = values[::step, ::step].astype(np.float64).ravel()
    if values.dtype.kind == "f" and (count := values.size - np.count_nonzero(np.isfinite(values))):
        faults.append(("not finite", f"{count:,} of its {values.size:,} values are NaN or infinite, so black or white"))
        sample = sample[np.isfinite(sample)]
    if not sample.size:
        return faults

    low, high = stated or picture.usual_range()
    read_as = f"with {low:.7g} as black and {high:.7g} as white"
    level = (high - low) / 255
    share = np.count_nonzero((sample < low - level) | (sample > high + level)) / sample.size
    if share > _MOST_CLIPPED_SHARE:
        return [*faults, ("clipped", f"{read_as}, {share:.0%} of it is clipped")]

    levels = _levels(sample, (low, high))
    count = np.count_nonzero(np.bincount(levels))
    if count <= (_FEW_LEVELS_IN_RANGE if stated else _FEW_LEVELS):
        # Few levels are no loss in a mask or a chart, which has few values or has them far apart.
        inside = levels[(sample > low) & (sample < high)]
        is_narrow = inside.size > 0 and np.ptp(np.percentile(inside, (1, 99))) < 128
        has_more = picture.is_coarse or len(np.unique(sample)) >= 2 * count
        is_dark = stated is None and levels.max() <= 16 and sample.min() < sample.max()
        if (is_narrow and has_more) or is_dark:
            faults.append(("few levels", f"{read_as}, the model sees only {count} of 256 levels"))
    return faults


def _extremes(values: Array) -> tuple[float, float]:
    """The least and the greatest finite value, or infinities if there is none."""
    low, high = float(values.min()), float(values.max())
    if math.isfinite(low) and math.isfinite(high):
        return low, high
    finite = values[np.isfinite(values)]
    return float(finite.min(initial=math.inf)), float(finite.max(initial=-math.inf))


def _levels(values: Array, span: ValueRange) -> Array:
    if values.dtype.kind == "u" and values.itemsize == 2:
        return np.asarray(_table(span)[values])
    low, high = span
    scaled = values.astype(np.float64)  # float32 cannot resolve a narrow range that is far from 0
    np.fmin(np.fmax(scaled, low, out=scaled), high, out=scaled)
    scaled -= low
    scaled *= 255 / (high - low)
    return np.asarray(np.rint(scaled, out=scaled).astype(np.uint8))


@lru_cache(maxsize=8)
def _table(span: ValueRange) -> Array:
    return _levels(np.arange(1 << 16), span)


def _tiff_bits(image: Image.Image) -> int:
    return int(max(getattr(image, "tag_v2", {}).get(ExifTags.Base.BitsPerSample) or (0,)))


def _raw_mode(image: Image.Image) -> str:
    """How Pillow is going to unpack a file's values. Empty once it has."""
    if not (tiles := getattr(image, "tile", None)):
        return ""
    arguments = tiles[0][3]
    return str(arguments if isinstance(arguments, str) else arguments[0])


def _netpbm(image: Any) -> DeepPicture | None:
    """Pillow would rescale the stored values, by the greatest that the header allows."""
    if not image.tile or image.tile[0][0] != "ppm" or (white := image.tile[0][3][-1]) <= 255:
        return None
    shape = (image.height, image.width, len(image.getbands()))
    if shape[2] not in (1, 3):
        return None
    image.fp.seek(image.tile[0][2])
    return DeepPicture(np.frombuffer(image.fp.read(2 * math.prod(shape)), ">u2").reshape(shape), white)


def _colour(image: Any, orientation_of: Callable[[Image.Image], int]) -> DeepPicture:
    """Pillow keeps only the high bytes of 16-bit colour. Told that their order is the other, it keeps the low ones."""
    bands, _, order = _raw_mode(image).partition(";16")
    tags = getattr(image, "tag_v2", {})
    is_planar = tags.get(ExifTags.Base.PlanarConfiguration) == 2
    is_blended = image.format == "PNG" and image.is_animated

    if is_planar and bands == "R":  # uncompressed, where Pillow would take each byte for a value
        own, other = "LB" if image.tag_v2.prefix == b"II" else "BL"
        high, low = _read_again(image, "{};16" + own), _read_again(image, "{};16" + other)
    elif is_planar or is_blended or bands not in ("RGB", "RGBA", "RGBX", "LA"):
        high = low = image
    elif bands == "LA":
        high = low = _read_again(image, "RGBA")
    else:
        other = "L" if order == "B" or (order == "N" and not np.little_endian) else "B"
        high, low = _read_again(image, "{}"), _read_again(image, f"{bands};16{other}")

    is_coarse = high is image
    if bands == "LA" and not is_coarse:
        values = np.asarray(high).view(">u2")
    else:
        values = np.asarray(high).astype(np.uint16) << 8 | np.asarray(low)

    alpha = None
    if image.mode == "RGBA":
        values, alpha = values[..., :-1], values[..., -1]
    elif (clear := image.info.get("transparency")) is not None:
        alpha = (values != clear).any(axis=2) * np.uint16(65535)
    return DeepPicture(values, 65535, alpha, truncates=True, is_coarse=is_coarse).turned(orientation_of(high))


def _read_again(image: Any, raw_mode: str) -> Image.Image:
    """The same frame in another raw mode, where {} stands for its own. The image stays unloaded, and so stays deep."""
    twin: Any = Image.open(image.fp, formats=[image.format])
    twin.seek(image.tell())
    for place, tile in enumerate(twin.tile):
        own = tile.args
        arguments = raw_mode.format(own) if isinstance(own, str) else (raw_mode.format(own[0]), *own[1:])
        twin.tile[place] = tile._replace(args=arguments)
    twin.load()
    loaded: Image.Image = twin
    return loaded
