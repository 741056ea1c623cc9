"""Image formats for a picture at cut 0, and the checks on an image file from the network."""

import io
from typing import Any

import numpy as np
from PIL import Image

from ..specs import Array, TensorSpec
from .base import Bytes, damaged
from .lossless import Specialised, is_picture

FORMATS = ("JPEG", "PNG", "WEBP")

# Each scan is a pass over the whole picture, and each of these chunks may inflate to a megabyte.
_MAX_JPEG_SCANS = 32
_INFLATING_CHUNKS = (b"iCCP", b"zTXt", b"iTXt")
_MAX_INFLATING_CHUNKS = 2


class Picture(Specialised):
    """Pixels in an image format, with Pillow's options for it."""

    def __init__(self, name: str, image_format: str, **options: Any) -> None:
        self.name = name
        self.exact = image_format == "PNG"
        self._format = image_format
        self._options = options

    def encode_pixels(self, pixels: Array) -> Bytes:
        return self._attempt(pixels) or super().encode_pixels(pixels)

    def _takes(self, spec: TensorSpec) -> bool:
        return is_picture(spec)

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
    if not _is_plain(file := bytes(data)):
        raise damaged("it is not one plain JPEG, PNG or WebP picture")
    try:
        return Image.open(io.BytesIO(file), formats=formats)
    except Exception:  # Pillow's readers raise many types
        raise damaged(f"it is not a picture in {' or '.join(formats)}") from None


def _is_plain(file: bytes) -> bool:
    if file.startswith(b"\xff\xd8"):
        scan = 2  # the segments before the first scan may hold a thumbnail, with an end marker of its own
        while file[scan : scan + 1] == b"\xff" and file[scan + 1 : scan + 2] != b"\xda":
            scan += 2 + int.from_bytes(file[scan + 2 : scan + 4], "big")
        return file.find(b"\xff\xd9", scan) == len(file) - 2 and file.count(b"\xff\xda") <= _MAX_JPEG_SCANS
    if file.startswith(b"RIFF"):
        # An extended file declares a canvas, which the decoder allocates before its size can be asked.
        return int.from_bytes(file[4:8], "little") == len(file) - 8 and file[12:16] in (b"VP8 ", b"VP8L")
    kinds, end = [b""], 8
    while end < len(file) and kinds[-1] != b"IEND":
        kinds.append(file[end + 4 : end + 8])
        end += 12 + int.from_bytes(file[end : end + 4], "big")
    inflating = sum(kind in _INFLATING_CHUNKS for kind in kinds)
    return (end, kinds[-1]) == (len(file), b"IEND") and b"acTL" not in kinds and inflating <= _MAX_INFLATING_CHUNKS
