"""Image formats for a picture at cut 0, and the checks on an image file from the network."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from ...stages.specs import Array, TensorSpec
from .base import Bytes, damaged
from .lossless import Specialised, has_pixel_shape

FORMATS = ("JPEG", "PNG", "WEBP")

# Each scan is a pass over the whole picture, and each of these chunks may inflate to a megabyte.
_MAX_JPEG_SCANS = 32
_INFLATING_CHUNKS = (b"iCCP", b"zTXt", b"iTXt")
_MAX_INFLATING_CHUNKS = 2
# Comments, and the application segments but JFIF's and Adobe's, which name the colour space.
_JPEG_METADATA = {0xFE, *range(0xE1, 0xEE), 0xEF}
_PNG_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_JPEG, _PNG = b"\xff\xd8", b"\x89PNG\r\n\x1a\n"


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
    if not _is_plain(file := bytes(data)):
        raise damaged("it is not one plain JPEG, PNG or WebP picture")
    try:
        return Image.open(io.BytesIO(file), formats=formats)
    except Exception:  # Pillow's readers raise many types
        raise damaged(f"it is not a picture in {' or '.join(formats)}") from None


def bare_size(file: bytes) -> int:
    """A picture file's size without its metadata."""
    return sum(part.stop - part.start for part in _bare_parts(file))


def bare_file(file: bytes, most_bytes: int) -> bytes | None:
    """An upright picture's file without its metadata, such as where it was taken, if that is under `most_bytes`."""
    if bare_size(file) >= most_bytes:
        return None
    try:
        upright = Image.open(io.BytesIO(file), formats=FORMATS).getexif().get(ExifTags.Base.Orientation, 1) == 1
    except Exception:  # Pillow's readers raise many types
        return None
    return b"".join(file[part] for part in _bare_parts(file)) if upright else None


def _bare_parts(file: bytes) -> list[slice]:
    if file.startswith(_JPEG):
        segments = list(_jpeg_segments(file))
        scans = slice(segments[-1][1].stop if segments else 2, len(file))
        return [slice(0, 2), *(part for marker, part in segments if marker not in _JPEG_METADATA), scans]
    if file.startswith(_PNG):
        return [slice(0, 8), *(part for kind, part in _png_chunks(file) if kind in _PNG_PIXEL_CHUNKS)]
    return [slice(0, len(file))]  # `peek` takes only the kind of WebP that has no metadata


def _is_plain(file: bytes) -> bool:
    if file.startswith(_JPEG):
        # The segments before the first scan may hold a thumbnail, with an end marker of its own.
        scan = max((part.stop for _, part in _jpeg_segments(file)), default=2)
        return file.find(b"\xff\xd9", scan) == len(file) - 2 and file.count(b"\xff\xda") <= _MAX_JPEG_SCANS
    if file.startswith(b"RIFF"):
        # An extended file declares a canvas, which the decoder allocates before its size can be asked.
        return int.from_bytes(file[4:8], "little") == len(file) - 8 and file[12:16] in (b"VP8 ", b"VP8L")
    chunks = list(_png_chunks(file))
    kinds = [kind for kind, _ in chunks]
    whole = kinds[-1:] == [b"IEND"] and chunks[-1][1].stop == len(file)
    return whole and b"acTL" not in kinds and sum(map(kinds.count, _INFLATING_CHUNKS)) <= _MAX_INFLATING_CHUNKS


def _jpeg_segments(file: bytes) -> Iterator[tuple[int, slice]]:
    """The marker and the place of each segment before the first scan."""
    start = len(_JPEG)
    while len(file) > start + 1 and file[start] == 0xFF and (marker := file[start + 1]) != 0xDA:
        end = start + 2 + int.from_bytes(file[start + 2 : start + 4], "big")
        yield marker, slice(start, end)
        start = end


def _png_chunks(file: bytes) -> Iterator[tuple[bytes, slice]]:
    start, kind = len(_PNG), b""
    while start < len(file) and kind != b"IEND":
        kind, end = file[start + 4 : start + 8], start + 12 + int.from_bytes(file[start : start + 4], "big")
        yield kind, slice(start, end)
        start = end
