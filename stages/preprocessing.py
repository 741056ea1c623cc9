"""From a picture to a model's input, without torch. The edge sends the recipe as data."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from PIL import ExifTags, Image

from ..base.errors import InputError
from .deep_pictures import DeepPicture, Picture, RangeWarnings, deep_picture, on_white
from .specs import Array, TensorSpec, aligned_array, check_arrays

MAX_IMAGE_PIXELS = 2**26
MAX_SOURCE_PIXELS = 2**28  # a larger JPEG picture than the limit above is shrunk as it is decoded
TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_MAX_SIDE = 8192
_MAX_FRAMES = 1024
SOURCE_SIZE = "splitwire.source_size"
Decoding = Literal["exact", "cropped", "gently shrunk", "shrunk", "scaled"]
"""How a picture file is read. "cropped" resizes only the part that is kept, which moves a few values by 1.

The next two also decode a large JPEG picture at a half, a quarter or an eighth of its size. "scaled" is for a video's
frames instead, which it converts and resizes in one step.
"""
# For those, how many times the resized picture's sides must be left, so that the resizing still averages some pixels.
SHRINKING_MARGINS: dict[Decoding, float] = {"gently shrunk": 2.5, "shrunk": 1.25}


class Placement(NamedTuple):
    """The size to which a picture is scaled, and where in it the model's input begins."""

    width: int
    height: int
    left: int
    top: int


@dataclass(frozen=True)
class Preprocessing:
    """How a picture becomes a 1 x C x height x width float32 input.

    Attributes:
        height, width: Of the input, in pixels.
        mean, std: One for each channel. They apply after the values are scaled to 0..1.
        resize: Scale the shorter side to this and crop the centre. Without it, the whole picture is stretched.
        interpolation: "nearest", "bilinear", "bicubic" or "lanczos".
        flatten: Give one row instead.
        fit: Another way to fit the picture. "pad" keeps its aspect ratio and all of it, in the top left corner.
            The others are timm's: the picture is scaled to cover ("crop"), to fit inside ("border") or to fill
            ("squash") the size in `scaled`, and then its centre is cropped.
        scaled: A height and a width, for `fit`.
        fill: The colour of padding: whole numbers from 0 to 255, or floats from 0 to 1. The default is `mean`.
        layout: "list" gives a list of one C x height x width picture, as torchvision's detectors take. "clip" gives
            1 x C x frames x height x width, and "pair" two inputs, as for optical flow.
        frames: How many pictures make a clip.
        antialias: Off, pictures are shrunk by plain bilinear sampling, as torchvision's video models expect.
        bgr: The model wants blue first. `mean`, `std` and `fill` are then in that order too.
        crop_rounding: Where a crop begins when its margin is no whole number of pixels: "nearest" as in torchvision,
            or "down" as in transformers.
        value_range: The values that are black and white in a picture of more than 8 bits, such as (0, 4095).

    Raises:
        InputError: A value is out of range. The message names it.
    """

    height: int
    width: int
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    resize: int | None = None
    interpolation: Literal["nearest", "bilinear", "bicubic", "lanczos"] = "bilinear"
    flatten: bool = False
    fit: Literal["pad", "crop", "border", "squash"] | None = None
    scaled: tuple[int, int] | None = None
    fill: tuple[int | float, ...] | None = None
    layout: Literal["batch", "list", "clip", "pair"] = "batch"
    frames: int = 1
    antialias: bool = True
    bgr: bool = False
    crop_rounding: Literal["nearest", "down"] = "nearest"
    value_range: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not all(
            1 <= side <= _MAX_SIDE for side in (self.height, self.width, self.resize or 1, *(self.scaled or ()))
        ):
            raise InputError(f"Preprocessing takes a height, a width and a resize from 1 to {_MAX_SIDE}.")
        if len(self.mean) not in (1, 3) or len(self.std) != len(self.mean):
            raise InputError("Preprocessing takes one mean and std for grey pictures, or three of each for colour.")
        if not all(map(math.isfinite, (*self.mean, *self.std))) or min(self.std) <= 0:
            raise InputError("Preprocessing takes a finite mean and a positive std.")
        if self.interpolation not in ("nearest", "bilinear", "bicubic", "lanczos"):
            raise InputError("Preprocessing takes nearest, bilinear, bicubic or lanczos interpolation.")
        if self.fit not in (None, "pad", "crop", "border", "squash") or self.layout not in (
            "batch",
            "list",
            "clip",
            "pair",
        ):
            raise InputError(
                "Preprocessing takes pad, crop, border or squash as fit, and batch, list, clip or pair as layout."
            )
        if not 1 <= self.frames <= _MAX_FRAMES or (self.frames > 1 and self.layout != "clip"):
            raise InputError(f"Preprocessing takes 1 to {_MAX_FRAMES} frames, and more than one only for a clip.")
        if self.crop_rounding not in ("nearest", "down"):
            raise InputError("Preprocessing takes nearest or down as crop_rounding.")
        if self.value_range is not None:
            object.__setattr__(self, "value_range", _low_and_high(self.value_range))
        if self.fill is not None:
            object.__setattr__(self, "fill", _in_8_bits(self.fill, len(self.mean)))

    @cached_property
    def picture_count(self) -> int:
        """How many pictures make one input."""
        return 2 if self.layout == "pair" else self.frames

    @property
    def misleads_first_release(self) -> bool:  # the name is public, and so stays
        """Whether a reader of format 1, which ignores `fit` and `layout`, would be far from right."""
        return self.fit == "pad" or self.layout != "batch"

    @cached_property
    def pixel_spec(self) -> TensorSpec:
        """The resized 8-bit picture: height x width x channels. Several lie one below the other."""
        return TensorSpec("uint8", (self.picture_count * self.height, self.width, len(self.mean)))

    @cached_property
    def input_spec(self) -> TensorSpec:
        """What the model takes, or for a pair each of the two."""
        shape = (len(self.mean), *([self.frames] if self.layout == "clip" else []), self.height, self.width)
        batch = () if self.layout == "list" else (1,)
        return TensorSpec("float32", (*batch, math.prod(shape)) if self.flatten else (*batch, *shape))

    @property
    def input_specs(self) -> tuple[TensorSpec, ...]:
        """Every tensor that the model takes."""
        return (self.input_spec,) * (2 if self.layout == "pair" else 1)

    def placement(self, size: tuple[int, int]) -> Placement:
        """Returns where the input lies in a picture of this `size` (width, height)."""
        height, width = self.scaled or (self.height, self.width)
        if self.fit in ("pad", "border", "crop"):
            ratio = (min if self.fit == "crop" else max)(size[0] / width, size[1] / height)
            width, height = max(round(size[0] / ratio), 1), max(round(size[1] / ratio), 1)
        elif self.fit is None and self.resize:
            width, height = int(self.resize * size[0] / min(size)), int(self.resize * size[1] / min(size))
        if self.fit == "pad":
            return Placement(width, height, 0, 0)
        return Placement(width, height, self._margin(width, self.width), self._margin(height, self.height))

    def pixels(self, image: Image.Image) -> Array:
        """Returns a PIL `image` upright, resized and cropped, as 8-bit values. Raises InputError if it is empty."""
        check_not_empty(image)
        return fitted_pixels(self, upright(image))

    def normalise(self, pixels: Array) -> Array:
        """Returns the model's input for these `pixels`, bit-equal to torchvision's. A pair comes as one array."""
        check_arrays([pixels], [self.pixel_spec], "The preprocessing")
        mean, std = self._channel_terms
        values = aligned_array(self._planes_spec)
        planes = pixels.transpose(2, 0, 1)
        values[...] = planes[::-1] if self.bgr else planes
        values /= np.float32(255)
        values -= mean
        values /= std
        if self.layout == "pair":
            return np.stack(np.split(values[None], 2, axis=2))
        return values.reshape(self.input_spec.shape)

    def model_input(self, pixels: Array) -> list[Array]:
        """Returns what `normalise` makes of these `pixels`, as the tensors at cut 0."""
        values = self.normalise(pixels)
        return list(values) if self.layout == "pair" else [values]

    def _margin(self, side: int, kept: int) -> int:
        if side < kept:
            return -((kept - side) // 2)
        return (side - kept) // 2 if self.crop_rounding == "down" else round((side - kept) / 2)

    @cached_property
    def _range_warnings(self) -> RangeWarnings:
        """Each device has a recipe of its own, so one device's warnings do not silence another's."""
        return RangeWarnings()

    @cached_property
    def _planes_spec(self) -> TensorSpec:
        height, width, channels = self.pixel_spec.shape
        return TensorSpec("float32", (channels, height, width))

    @cached_property
    def _channel_terms(self) -> Array:
        return np.array([self.mean, self.std], np.float32)[..., None, None]


def check_not_empty(image: Picture) -> None:
    """Refuse a picture without pixels."""
    if not all(image.size):
        raise InputError("The picture is empty. Give one with at least one pixel.")


def in_range(recipe: Preprocessing, picture: Picture, name: str = "") -> Image.Image:
    """An `upright` picture in 8 bits, for the model. If a deep one loses much by that, a warning gives its `name`."""
    if not isinstance(picture, DeepPicture):
        return picture
    recipe._range_warnings.check(picture, recipe.value_range, name)
    return picture.in_8_bits(recipe.value_range)


def fitted_pixels(recipe: Preprocessing, picture: Picture, decoding: Decoding = "exact", name: str = "") -> Array:
    """A picture that is already `upright`, in 8 bits, resized and cropped."""
    image = in_range(recipe, picture, name)
    mode = "RGB" if len(recipe.mean) == 3 else "L"
    width, height, left, top = recipe.placement(source_size(image))
    if image.mode != mode:
        image = image.convert(mode)
    if width * height > MAX_IMAGE_PIXELS:
        raise InputError(f"A picture of {image.width}x{image.height} is too narrow to resize. Crop it.")

    resampling = Image.Resampling[recipe.interpolation.upper()]
    is_inside = recipe.fit not in ("pad", "border") and width >= recipe.width and height >= recipe.height
    if recipe.antialias and is_inside and decoding != "exact":
        across = image.width / width
        down = image.height / height
        right = min((left + recipe.width) * across, image.width)
        bottom = min((top + recipe.height) * down, image.height)
        image = image.resize((recipe.width, recipe.height), resampling, (left * across, top * down, right, bottom))
    elif recipe.antialias or image.size == (width, height):
        image = image.resize((width, height), resampling)
    else:
        whole = (0, 0, *image.size)
        image = image.transform((width, height), Image.Transform.EXTENT, whole, Image.Resampling.BILINEAR)

    if recipe.fit in ("pad", "border"):
        fill = tuple(map(round, recipe.fill or (255 * value for value in recipe.mean)))
        canvas = Image.new(image.mode, (recipe.width, recipe.height), fill[::-1] if recipe.bgr else fill)
        canvas.paste(image, (-left, -top))
        image = canvas
    elif image.size != (recipe.width, recipe.height):
        image = image.crop((left, top, left + recipe.width, top + recipe.height))
    return np.asarray(image).reshape(recipe.height, recipe.width, len(recipe.mean))


def orientation_of(image: Image.Image) -> int:
    """A picture's EXIF orientation, or 1 if it states none that exists."""
    try:
        stated = int(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # Pillow raises many types on odd metadata, which says nothing against the pixels
        return 1
    return stated if stated in TURNS else 1


def upright_size(stored: tuple[int, int], orientation: int) -> tuple[int, int]:
    """The width and height of a picture, once it is turned."""
    return stored[::-1] if orientation >= 5 else stored


def upright(image: Picture) -> Picture:
    """A picture as a viewer shows it: upright, grey or RGB, transparency on white. A deep one keeps its values."""
    if isinstance(image, DeepPicture):
        return image
    if (deep := deep_picture(image, orientation_of)) is not None:
        return deep
    image.load()  # Pillow turns a TIFF picture as it loads it
    if (turn := TURNS.get(orientation_of(image))) is not None:
        # Not exif_transpose, which writes all the metadata out again, and fails on any odd entry.
        image = image.transpose(turn)
        image.info = {name: value for name, value in image.info.items() if name == "transparency"}
    if image.has_transparency_data:
        return on_white(image)
    return image if image.mode in ("L", "RGB") else image.convert("RGB")


def source_size(image: Picture) -> tuple[int, int]:
    """An upright picture's width and height, before any shrinking while it was decoded."""
    size: tuple[int, int] = image.info.get(SOURCE_SIZE, image.size)
    return size


def _in_8_bits(fill: tuple[float, ...], channels: int) -> tuple[int, ...]:
    if isinstance(fill, tuple | list) and len(fill) == channels:
        has_floats = any(isinstance(value, float | np.floating) for value in fill)
        if has_floats and all(0 <= value <= 1 for value in fill):
            return tuple(round(255 * float(value)) for value in fill)
        if all(0 <= value <= 255 and value == int(value) for value in fill):
            return tuple(map(int, fill))
    raise InputError("Preprocessing takes a fill for each channel: from 0 to 255, or as floats from 0 to 1.")


def _low_and_high(values: tuple[float, ...]) -> tuple[float, float]:
    if not (len(values) == 2 and -math.inf < values[0] < values[1] < math.inf):
        raise InputError("A value range is two numbers, the lower first. Write it as in --value-range 0:4095.")
    return float(values[0]), float(values[1])
