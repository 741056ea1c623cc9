"""The picture and the fields in an HTTP request, within limits."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from http import HTTPStatus
from typing import NamedTuple

from aiohttp import BodyPartReader, web
from aiohttp.http import HttpProcessingError

from ...base.errors import InputError
from ...stages.picture_files import stored_size

_READ_S = 30.0
_MOST_PARTS = 16
_CHUNK_BYTES = 1 << 16
_CURE = "Send a picture as the form field `image`, as with: curl -F image=@photo.jpg"


class Refused(Exception):
    """A request gets this status, and the message as its error."""

    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__(message)
        self.status = status


class UploadLimits(NamedTuple):
    """The largest request, and the largest picture in it."""

    most_bytes: int
    most_pixels: int


async def read_fields(request: web.Request, limits: UploadLimits, hold: Callable[[int], None]) -> dict[str, bytes]:
    """A form's fields. Any other body is the field `image`. `hold` hears of each chunk, and may refuse it."""
    if (request.content_length or 0) > limits.most_bytes:
        raise _too_large(limits)
    try:
        async with asyncio.timeout(_READ_S):
            if request.content_type == "multipart/form-data":
                return await _form(request, limits, hold)
            return {"image": await _whole(request.content.readany, limits.most_bytes, limits, hold)}
    except TimeoutError:
        raise Refused(
            HTTPStatus.REQUEST_TIMEOUT, f"The request took over {_READ_S:g} s to arrive. Send less."
        ) from None
    # aiohttp has no one type for a broken body.
    except (ValueError, AssertionError, RuntimeError, HttpProcessingError, web.RequestPayloadError):
        raise Refused(HTTPStatus.BAD_REQUEST, f"The request's body is malformed. {_CURE}") from None


def picture_in(fields: dict[str, bytes], limits: UploadLimits) -> bytes:
    """The picture's file. A device takes archives of arrays too, but those may unpack to gigabytes."""
    if not (file := fields.get("image")):
        raise Refused(HTTPStatus.BAD_REQUEST, f"The request holds no picture. {_CURE}")
    try:
        width, height = stored_size(file)
    except InputError as error:
        raise Refused(HTTPStatus.BAD_REQUEST, str(error)) from None
    if width * height > limits.most_pixels:
        raise Refused(
            HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
            f"A picture of {width}x{height} is over {limits.most_pixels:,} pixels. Scale it down, or raise "
            "--max-file-pixels.",
        )
    return file


async def _form(request: web.Request, limits: UploadLimits, hold: Callable[[int], None]) -> dict[str, bytes]:
    form = await request.multipart()
    fields: dict[str, bytes] = {}
    left_bytes = limits.most_bytes
    for _ in range(_MOST_PARTS + 1):
        if (part := await form.next()) is None:
            return fields
        if not isinstance(part, BodyPartReader) or part.name is None or part.name in fields:
            break
        fields[part.name] = await _whole(partial(part.read_chunk, _CHUNK_BYTES), left_bytes, limits, hold)
        left_bytes -= len(fields[part.name])
    raise Refused(HTTPStatus.BAD_REQUEST, f"The form has a field twice, one without a name, or too many. {_CURE}")


async def _whole(
    read: Callable[[], Awaitable[bytes]], left_bytes: int, limits: UploadLimits, hold: Callable[[int], None]
) -> bytes:
    data = bytearray()
    while chunk := await read():
        hold(len(chunk))
        data += chunk
        if len(data) > left_bytes:
            raise _too_large(limits)
    return bytes(data)


def _too_large(limits: UploadLimits) -> Refused:
    return Refused(
        HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
        f"The request is over {limits.most_bytes >> 20} MiB. Send a smaller picture, or raise --max-upload-mb.",
    )
