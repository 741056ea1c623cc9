"""Reads image files as a viewer shows them."""

import io
import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from PIL import Image, ImageSequence, UnidentifiedImageError
from PIL.JpegImagePlugin import JpegImageFile

from ..base.errors import InputError
from .deep_pictures import Picture, ValueRange, in_8_bits
from .preprocessing import MAX_IMAGE_PIXELS, MAX_SOURCE_PIXELS, SOURCE_SIZE, Preprocessing, orientation_of, upright

# Raster formats only: Pillow would hand a PostScript file to an interpreter.
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "GIF", "TIFF", "PPM", "AVIF", "HEIF", "JPEG2000")
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
_SEAM = b"\xff\xd9\xff\xd8\xff"
_LEAST_HUGE_BYTES = 1 << 17  # even a blank picture over the limit is larger


class Shrinking(NamedTuple):
    """Decode a JPEG picture at a half, a quarter or an eighth of its size, if that leaves `margin` times enough."""

    preprocessing: Preprocessing
    margin: float

    def share(self, size: tuple[int, int]) -> float:
        """The share of each side that must be left, whichever way up the picture turns out to be."""
        placement = self.preprocessing.placement
        return self.margin * max(*placement(size)[:2], *placement(size[::-1])[:2]) / max(size)


def open_image(data: bytes, value_range: ValueRange | None = None) -> Image.Image:
    """The picture in an image file, or its first frame, as a viewer shows it."""
    return in_8_bits(open_picture(data), value_range)


def open_picture(data: bytes) -> Picture:
    """The same for a model, whose preprocessing says what a deep picture's values mean."""
    return open_frames(data, 1)[0]


def stored_size(data: bytes) -> tuple[int, int]:
    """The width and height that an image file's header states. No pixel is decoded."""
    with _reading():
        return _opened(data).size


def stored_orientation(data: bytes) -> int:
    """The EXIF orientation by which an image file's picture is turned as it is read."""
    with _reading():
        return orientation_of(_opened(data))


def open_frames(data: bytes, most: int, shrinking: Shrinking | None = None) -> list[Picture]:
    """The first frames of an image file."""
    return list(itertools.islice(each_frame(data, shrinking), most))


def each_frame(data: bytes, shrinking: Shrinking | None = None) -> Iterator[Picture]:
    """The frames of an image file, one at a time. A thumbnail, a depth map or a camera's second view is no frame."""
    with _reading():
        size = (image := _opened(data)).size
        if isinstance(image, JpegImageFile):
            file = image.fp
            picture = _shrunk(image, shrinking)
            # A second picture would begin in the last block that the decoder read, so the rest need not be searched.
            read_bytes = file.tell() - image.decodermaxblock - len(_SEAM) if file else 0
            if data.find(_SEAM, max(read_bytes, 0)) < 0 or not has_frames(data):
                yield picture
                return
            others: Iterable[Image.Image] = _joined_jpegs(data, _opened(data))
        elif has_frames(data, image):
            others = ImageSequence.Iterator(image)
        else:
            yield upright(image)
            return

        poster_count = 1 if image.info.get("default_image") else 0  # for viewers that cannot animate a PNG file
        for one in itertools.islice(others, poster_count, None):
            if one.size == size:
                frame = upright(one).copy()
                frame.info["duration"] = one.info.get("duration", 0)
                yield frame


def has_frames(data: bytes, image: Image.Image | None = None) -> bool:
    """Whether an image file may hold more than one frame. It decodes none."""
    with _reading():
        image = image or _opened(data)
        if image.format == "JPEG":
            return (
                math.prod(image.size) <= MAX_IMAGE_PIXELS
                and len(list(itertools.islice(_joined_jpegs(data, image), 2))) > 1
            )
        return image.format not in ("MPO", "HEIF") and getattr(image, "is_animated", False)


def _opened(data: bytes) -> Image.Image:
    if len(data) > _LEAST_HUGE_BYTES and data.startswith(b"\xff\xd8"):  # Image.open would warn, or refuse
        with suppress(SyntaxError):
            if MAX_IMAGE_PIXELS < math.prod((huge := JpegImageFile(io.BytesIO(data))).size) <= MAX_SOURCE_PIXELS:
                return huge
    formats = ["JPEG"] if data.startswith(b"\xff\xd8\xff") else _known_formats(data)
    image = Image.open(io.BytesIO(data), formats=formats)
    if image.width * image.height > MAX_IMAGE_PIXELS:
        raise Image.DecompressionBombError
    return image


def _known_formats(data: bytes) -> list[str]:
    if data[4:8] == b"ftyp" and data[8:12] in _HEIC_BRANDS:
        _learn_heic()
    Image.init()
    return [name for name in _FORMATS if name in Image.OPEN]


def _learn_heic() -> None:
    try:
        from pillow_heif import register_heif_opener
    except ModuleNotFoundError:
        raise InputError("A HEIC picture needs the extra heic: pip install pillow-heif. Or save it as JPEG.") from None
    register_heif_opener()


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(
            f"The picture has over {MAX_IMAGE_PIXELS:,} pixels (JPEG: four times that). Scale it down."
        ) from None
    except UnidentifiedImageError:
        raise InputError("This is not a picture in a known format. Save it as JPEG, PNG or WebP.") from None
    except Exception as error:  # Pillow's decoders raise many types on a damaged file
        raise InputError(f"The picture is damaged ({error!s:.100}). Copy or save it again.") from None


def _shrunk(image: Image.Image, shrinking: Shrinking | None) -> Picture:
    size = image.size
    share = 0.5 if math.prod(size) > MAX_IMAGE_PIXELS else 1.0
    if shrinking:
        share = min(shrinking.share(size), share)
    if share > 0.5:
        return upright(image)
    image.draft(None, (max(int(share * size[0]), 1), max(int(share * size[1]), 1)))
    stored_size, picture = image.size, upright(image)
    picture.info[SOURCE_SIZE] = size if picture.size == stored_size else size[::-1]
    return picture


def _joined_jpegs(data: bytes, first: Image.Image) -> Iterator[Image.Image]:
    """Motion JPEG is whole files end to end."""
    yield first
    seam = -1
    while "mp" not in first.info and (seam := data.find(_SEAM, seam + 1)) >= 0:
        with suppress(OSError):  # those bytes may also stand in metadata
            yield Image.open(io.BytesIO(data[seam + 2 :]), formats=["JPEG"])
