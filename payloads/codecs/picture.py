"""Image formats for a picture at cut 0, and the checks on an image file from the network."""

import io
from typing import Any

import numpy as np
from PIL import Image

from ...stages.specs import Array, TensorSpec
from .base import Bytes, damaged
from .containers import is_plain
from .lossless import Specialised, has_pixel_shape

FORMATS = ("JPEG", "PNG", "WEBP")


class PictureCodec(Specialised):
    """Pixels in an image format, with Pillow's options for it."""

    def __init__(self, name: str, image_format: str, **options: Any) -> None:
        self.name = name
        self.exact = image_format == "PNG"
        self._format = image_format
        self._options = options

    def encode_pixels(self, pixels: Array) -> Bytes:
        return self._attempt(pixels) or super().encode_pixels(pixels)

    def _takes(self, spec: TensorSpec) -> bool:
        return has_pixel_shape(spec)

    def _encode(self, array: Array) -> Bytes | None:
        file = io.BytesIO()
        try:
            Image.fromarray(array[..., 0] if array.shape[2] == 1 else array).save(file, self._format, **self._options)
        except (OSError, KeyError):  # noise overflows the buffer of an optimised JPEG; a Pillow may lack WebP
            return None
        return file.getvalue()

    def _decode(self, data: memoryview, spec: TensorSpec) -> Array:
        height, width, channels = spec.shape
        image = peek(data, spec.size_bytes, (self._format,))
        if image.size != (width, height):
            raise damaged(f"its picture is {image.width}x{image.height}, not {width}x{height}")
        try:
            return np.asarray(image.convert("RGB" if channels == 3 else "L")).reshape(spec.shape)
        except Exception as error:  # Pillow's decoders raise many types
            raise damaged(f"{error!s:.100}") from None


def peek(data: Bytes, most_bytes: int, formats: tuple[str, ...] = FORMATS) -> Image.Image:
    """One still picture with nothing after it, its size known and its pixels not yet decoded."""
    if len(data) > most_bytes:
        raise damaged("its picture file is larger than the pixels that it stands for")
    if not is_plain(file := bytes(data)):
        raise damaged("it is not one plain JPEG, PNG or WebP picture")
    try:
        return Image.open(io.BytesIO(file), formats=formats)
    except Exception:  # Pillow's readers raise many types
        raise damaged(f"it is not a picture in {' or '.join(formats)}") from None
