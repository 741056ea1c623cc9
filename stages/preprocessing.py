"""From an image file to a model's input, without torch. The edge sends the recipe as data."""

import io
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from ..base.errors import InputError
from .specs import Array, TensorSpec, aligned_array, check_arrays

MAX_IMAGE_PIXELS = 2**26
_MAX_SIDE = 8192
# Raster formats only: Pillow would hand a PostScript file to an interpreter.
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "GIF", "TIFF", "PPM", "AVIF")


@dataclass(frozen=True)
class Preprocessing:
    """How a picture becomes a 1 x C x height x width float32 input, with one `mean` and `std` for each channel.

    With `resize`, the shorter side is scaled to it and the centre is cropped; without, the whole picture is
    stretched to fit. Values are scaled to 0..1 before `mean` and `std` apply. `flatten` gives one row instead.
    """

    height: int
    width: int
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    resize: int | None = None
    interpolation: Literal["nearest", "bilinear", "bicubic", "lanczos"] = "bilinear"
    flatten: bool = False

    def __post_init__(self) -> None:
        if not all(1 <= side <= _MAX_SIDE for side in (self.height, self.width, self.resize or 1)):
            raise InputError(f"Preprocessing takes a height, a width and a resize from 1 to {_MAX_SIDE}.")
        if len(self.mean) not in (1, 3) or len(self.std) != len(self.mean):
            raise InputError("Preprocessing takes one mean and std for grey pictures, or three of each for colour.")
        if not all(map(math.isfinite, (*self.mean, *self.std))) or min(self.std) <= 0:
            raise InputError("Preprocessing takes a finite mean and a positive std.")
        if self.interpolation not in ("nearest", "bilinear", "bicubic", "lanczos"):
            raise InputError("Preprocessing takes nearest, bilinear, bicubic or lanczos interpolation.")

    @cached_property
    def pixel_spec(self) -> TensorSpec:
        """The resized 8-bit picture: height x width x channels."""
        return TensorSpec("uint8", (self.height, self.width, len(self.mean)))

    @property
    def input_spec(self) -> TensorSpec:
        """What the model takes."""
        shape = (len(self.mean), self.height, self.width)
        return TensorSpec("float32", (1, math.prod(shape)) if self.flatten else (1, *shape))

    def pixels(self, image: Image.Image) -> Array:
        """The picture, upright, resized and cropped, as 8-bit values."""
        if not image.width or not image.height:
            raise InputError("The picture is empty. Give one with at least one pixel.")
        image = _plain(image).convert("RGB" if len(self.mean) == 3 else "L")
        resample = Image.Resampling[self.interpolation.upper()]
        if not self.resize:
            image = image.resize((self.width, self.height), resample)
        else:
            # Sizes and offsets are rounded as torchvision rounds them.
            width, height = (int(self.resize * side / min(image.size)) for side in image.size)
            if width * height > MAX_IMAGE_PIXELS:
                raise InputError(f"A picture of {image.width}x{image.height} is too narrow to resize. Crop it.")
            left, top = _margin(width, self.width), _margin(height, self.height)
            image = image.resize((width, height), resample).crop((left, top, left + self.width, top + self.height))
        return np.asarray(image).reshape(self.pixel_spec.shape)

    def normalise(self, pixels: Array) -> Array:
        """The model's input, bit-equal to torchvision's ToTensor and Normalize."""
        check_arrays([pixels], [self.pixel_spec], "The preprocessing")
        values = aligned_array(TensorSpec("float32", (len(self.mean), self.height, self.width)))
        values[...] = pixels.transpose(2, 0, 1)
        values /= np.float32(255)
        values -= np.array(self.mean, np.float32)[:, None, None]
        values /= np.array(self.std, np.float32)[:, None, None]
        return values.reshape(self.input_spec.shape)


def open_image(data: bytes) -> Image.Image:
    """The picture in an image file as a viewer shows it: upright, 8-bit grey or RGB, transparency on white."""
    Image.init()
    try:
        image = Image.open(io.BytesIO(data), formats=[name for name in _FORMATS if name in Image.OPEN])
        if image.width * image.height > MAX_IMAGE_PIXELS:
            raise Image.DecompressionBombError
        image.load()
        return _plain(image)
    except Image.DecompressionBombError:
        raise InputError(f"The picture has over {MAX_IMAGE_PIXELS:,} pixels. Scale it down.") from None
    except UnidentifiedImageError:
        raise InputError("This is not a picture in a known format. Save it as JPEG, PNG or WebP.") from None
    except Exception as error:  # Pillow's decoders raise many types on a damaged file
        raise InputError(f"The picture is damaged ({error!s:.100}). Copy or save it again.") from None


def _margin(side: int, kept: int) -> int:
    return round((side - kept) / 2) if side >= kept else -((kept - side) // 2)


def _plain(image: Image.Image) -> Image.Image:
    if image.getexif().get(ExifTags.Base.Orientation, 1) != 1:
        image = ImageOps.exif_transpose(image)
    if image.mode == "F" or image.mode.startswith("I"):
        # Pillow's own conversion clips at 255, which turns a 16-bit picture white.
        values = np.nan_to_num(np.asarray(image, np.float32))
        if image.mode == "F":
            white = 1 if values.max() <= 1 else 255
        else:
            white = 255 if image.mode == "I" and values.max() <= 255 else 65535
        return Image.fromarray(np.rint(values.clip(0, white) * (255 / white)).astype(np.uint8))
    if image.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA")).convert("RGB")
    return image if image.mode in ("L", "RGB") else image.convert("RGB")
