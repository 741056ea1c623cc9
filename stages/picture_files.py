"""Reads image files as a viewer shows them."""

import io
import itertools
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from PIL import Image, ImageSequence, UnidentifiedImageError

from ..base.errors import InputError
from .preprocessing import MAX_IMAGE_PIXELS, SOURCE_SIZE, Preprocessing, upright

_LEAST_SHRINKING = 1.25
# Raster formats only: Pillow would hand a PostScript file to an interpreter.
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "GIF", "TIFF", "PPM", "AVIF")


def open_image(data: bytes) -> Image.Image:
    """The picture in an image file, or its first frame, as a viewer shows it."""
    return open_frames(data, 1)[0]


def open_frames(data: bytes, most: int, shrunk_for: Preprocessing | None = None) -> list[Image.Image]:
    """The first frames of an image file.

    With `shrunk_for`, a JPEG picture is decoded at a half, a quarter or an eighth of its size if that leaves enough.
    """
    return list(itertools.islice(each_frame(data, shrunk_for), most))


def each_frame(data: bytes, shrunk_for: Preprocessing | None = None) -> Iterator[Image.Image]:
    """The frames of an image file, one at a time. A thumbnail, a depth map or a camera's second view is no frame."""
    with _reading():
        size = (image := _opened(data)).size
        if has_frames(data, image):
            others = _joined_jpegs(data, image) if image.format == "JPEG" else ImageSequence.Iterator(image)
            yield from (_loaded(one if one.format == "JPEG" else one.copy()) for one in others if one.size == size)
        else:
            yield _shrunk(image, shrunk_for) if shrunk_for and image.format in ("JPEG", "MPO") else _loaded(image)


def has_frames(data: bytes, image: Image.Image | None = None) -> bool:
    """Whether an image file may hold more than one frame. It decodes none."""
    with _reading():
        image = image or _opened(data)
        if image.format == "JPEG":
            return len(list(itertools.islice(_joined_jpegs(data, image), 2))) > 1
        return image.format != "MPO" and getattr(image, "is_animated", False)


def _opened(data: bytes) -> Image.Image:
    Image.init()
    image = Image.open(io.BytesIO(data), formats=[name for name in _FORMATS if name in Image.OPEN])
    if image.width * image.height > MAX_IMAGE_PIXELS:
        raise Image.DecompressionBombError
    return image


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(f"The picture has over {MAX_IMAGE_PIXELS:,} pixels. Scale it down.") from None
    except UnidentifiedImageError:
        raise InputError("This is not a picture in a known format. Save it as JPEG, PNG or WebP.") from None
    except Exception as error:  # Pillow's decoders raise many types on a damaged file
        raise InputError(f"The picture is damaged ({error!s:.100}). Copy or save it again.") from None


def _loaded(image: Image.Image) -> Image.Image:
    image.load()
    return upright(image)


def _shrunk(image: Image.Image, preprocessing: Preprocessing) -> Image.Image:
    size = image.size
    # Whichever way up it turns out to be, the final resize then still averages over several pixels.
    least = (
        _LEAST_SHRINKING * max(*preprocessing.placement(size)[:2], *preprocessing.placement(size[::-1])[:2]) / max(size)
    )
    image.draft(None, (math.ceil(least * size[0]), math.ceil(least * size[1])))
    stored_size, image = image.size, _loaded(image)
    image.info[SOURCE_SIZE] = size if image.size == stored_size else size[::-1]
    return image


def _joined_jpegs(data: bytes, first: Image.Image) -> Iterator[Image.Image]:
    """Motion JPEG is whole files end to end."""
    yield first
    for seam in re.finditer(b"\xff\xd9\xff\xd8\xff", data) if "mp" not in first.info else ():
        with suppress(OSError):  # those bytes may also stand in metadata
            yield Image.open(io.BytesIO(data[seam.start() + 2 :]), formats=["JPEG"])
