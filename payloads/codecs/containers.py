"""The structure of JPEG, PNG and WebP files: what their headers say, and which of their bytes are metadata."""

import io
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from PIL import Image

from ...base.errors import InputError
from ...stages.preprocessing import orientation_of
from .base import Bytes

_JPEG = b"\xff\xd8"
_PNG = b"\x89PNG\r\n\x1a\n"

# Each scan is a pass over the whole picture, and each of these chunks may inflate to a megabyte.
_MAX_JPEG_SCANS = 32
_INFLATING_CHUNKS = (b"iCCP", b"zTXt", b"iTXt")
_MAX_INFLATING_CHUNKS = 2

_SCAN = 0xDA
_END = 0xD9
_EXIF = 0xE1
_FRAMES = (0xC0, 0xC1, 0xC2)  # the kinds that every decoder reads
# Comments, and the application segments but JFIF's and Adobe's, which name the colour space.
_JPEG_METADATA = {0xFE, *range(0xE1, 0xEE), 0xEF}
_MARKER_AFTER_SCAN = re.compile(b"\xff[^\x00\xd0-\xd7\xff]")
_EXIF_HEAD = b"MM\x00\x2a" + struct.pack(">IHHHI", 8, 1, 0x0112, 3, 1)  # up to the value of its one entry
_EXIF_PLACES = {_JPEG: 12, _PNG[:2]: 41}  # in a bare file
_PNG_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_PNG_ORIENTING_CHUNKS = (b"eXIf", b"tEXt", b"zTXt", b"iTXt")


class Header(NamedTuple):
    """What is known of a picture file before a pixel is read: its size without metadata, and its stored sides.

    One that `is_deep` has more than 8 bits a value.
    """

    size_bytes: int
    width: int
    height: int
    is_deep: bool = False


def header_of(file: bytes) -> Header | None:
    """None unless it looks like a still JPEG, PNG or simple WebP picture."""
    with suppress(struct.error, IndexError):
        if file.startswith(_JPEG):
            return _jpeg_header(file)
        if file.startswith(_PNG):
            return _png_header(file)
        if file.startswith(b"RIFF") and is_plain(file):
            return _webp_header(file)
    return None


def _orientation_in(file: bytes) -> int:
    """The EXIF orientation that a reader would find in a file that has a `Header`. It decodes none of its pixels."""
    if file.startswith(_JPEG) and _EXIF in dict(_jpeg_segments(file)):
        return _orientation_by_pillow(file, "JPEG")
    if file.startswith(_PNG):
        orienting = [file[part] for kind, part in _png_chunks(file) if kind in _PNG_ORIENTING_CHUNKS]
        if orienting:  # Pillow decodes a PNG picture to look for them, so it gets one of a single pixel
            head = _png_chunk(b"IHDR", struct.pack(">IIBBBBB", 1, 1, 8, 0, 0, 0, 0))
            body = _png_chunk(b"IDAT", zlib.compress(bytes(2)))
            return _orientation_by_pillow(b"".join([_PNG, head, *orienting, body, _png_chunk(b"IEND", b"")]), "PNG")
    return 1


def bare_file(file: bytes) -> bytes:
    """A file that has a `Header`, with nothing but its pixels and which way is up. Raises InputError if it is odd."""
    orientation = _orientation_in(file)
    exif = _EXIF_HEAD + struct.pack(">HHI", orientation, 0, 0)

    if file.startswith(_JPEG):
        turn = b"\xff\xe1" + struct.pack(">H", len(exif) + 8) + b"Exif\0\0" + exif
        parts: list[bytes | memoryview] = [_JPEG, *_jpeg_pixel_parts(file)]
        place = 1
    elif file.startswith(_PNG):
        turn = _png_chunk(b"eXIf", exif)
        parts = [_PNG, *(file[part] for kind, part in _png_chunks(file) if kind in _PNG_PIXEL_CHUNKS)]
        place = 2
    else:
        return file  # a simple WebP file has no metadata

    if orientation != 1:
        parts.insert(place, turn)
    return b"".join(parts)


def bare_orientation(bare: Bytes) -> int:
    """The orientation that `bare_file` wrote, if any."""
    place = _EXIF_PLACES.get(bytes(bare[:2]), len(bare))
    end = place + len(_EXIF_HEAD)
    return bare[end + 1] if bare[place:end] == _EXIF_HEAD else 1


def is_plain(file: bytes) -> bool:
    """Whether a file from the network is one still picture, with nothing after it."""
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


def _jpeg_header(file: bytes) -> Header | None:
    size_bytes = len(file)
    sides = None
    for marker, part in _jpeg_segments(file):
        if marker in _JPEG_METADATA:
            size_bytes -= part.stop - part.start
        elif marker in _FRAMES:
            sides = struct.unpack_from(">HH", file, part.start + 5)
    return Header(size_bytes, sides[1], sides[0]) if sides and all(sides) and size_bytes > 0 else None


def _png_header(file: bytes) -> Header | None:
    chunks = list(_png_chunks(file))
    width, height = struct.unpack_from(">II", file, 16)
    if chunks[0][0] != b"IHDR" or not (width and height) or any(kind == b"acTL" for kind, _ in chunks):
        return None
    kept_bytes = sum(part.stop - part.start for kind, part in chunks if kind in _PNG_PIXEL_CHUNKS)
    return Header(len(_PNG) + kept_bytes, width, height, is_deep=file[24] > 8)


def _webp_header(file: bytes) -> Header | None:
    if file[12:16] == b"VP8L":
        (bits,) = struct.unpack_from("<I", file, 21)
        return Header(len(file), (bits & 0x3FFF) + 1, (bits >> 14 & 0x3FFF) + 1)
    width, height = (side & 0x3FFF for side in struct.unpack_from("<HH", file, 26))
    return Header(len(file), width, height) if width and height else None


def _jpeg_pixel_parts(file: bytes) -> list[memoryview]:
    """Metadata may also stand between scans, and phones append depth maps and films after the end."""
    view = memoryview(file)
    parts: list[memoryview] = []
    has_views = False
    start = len(_JPEG)
    while len(file) > start + 1 and file[start] == 0xFF and (marker := file[start + 1]) != 0xFF:
        if marker == _END:
            if file.startswith(_JPEG, start + 2) and not has_views:
                break  # Motion JPEG, which is whole files end to end
            return [*parts, view[start : start + 2]]

        end = start + 2 + int.from_bytes(file[start + 2 : start + 4], "big")
        if marker == _SCAN:
            after = _MARKER_AFTER_SCAN.search(file, end)
            end = after.start() if after else len(file)
        if marker in _JPEG_METADATA:
            has_views = has_views or file.startswith(b"MPF\0", start + 4)
        else:
            parts.append(view[start:end])
        start = end
    raise InputError("This is not one whole JPEG picture. Send its resized pixels.")


def _jpeg_segments(file: bytes) -> list[tuple[int, slice]]:
    """The marker and the place of each segment before the first scan."""
    segments = []
    start = len(_JPEG)
    while len(file) > start + 1 and file[start] == 0xFF and (marker := file[start + 1]) != _SCAN:
        end = start + 2 + int.from_bytes(file[start + 2 : start + 4], "big")
        segments.append((marker, slice(start, end)))
        start = end
    return segments


def _png_chunks(file: bytes) -> Iterator[tuple[bytes, slice]]:
    start = len(_PNG)
    kind = b""
    while start < len(file) and kind != b"IEND":
        kind = file[start + 4 : start + 8]
        end = start + 12 + int.from_bytes(file[start : start + 4], "big")
        yield kind, slice(start, end)
        start = end


def _png_chunk(kind: bytes, content: bytes) -> bytes:
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))


def _orientation_by_pillow(file: bytes, image_format: str) -> int:
    try:
        image = Image.open(io.BytesIO(file), formats=[image_format])
    except Exception:  # Pillow's readers raise many types
        raise InputError("This picture's header cannot be read. Send its resized pixels.") from None
    return orientation_of(image)
