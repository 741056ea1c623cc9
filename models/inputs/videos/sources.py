"""What a source's name stands for."""

import itertools
import os
import re
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import Literal

from ....base.errors import BadInput, InputError
from ....base.stored import PathLike
from ....stages.picture_files import each_frame, has_frames
from ..signatures import head_of, is_video_file

Kind = Literal["url", "camera", "file", "animation", "folder"]

_SECRET = re.compile(r"(?i)(pass\w*|pwd|token|secret|key|auth\w*)=[^&/]*")
_PICTURE_BYTES = 32 << 20  # within which a second frame begins


def is_url(source: PathLike) -> bool:
    """Whether a source names a network stream."""
    return isinstance(source, str) and re.match(r"[A-Za-z][\w+]+://", source) is not None


def is_camera(source: PathLike) -> bool:
    """Whether it names a camera on this machine."""
    if re.fullmatch(r"/dev/(video\d+|v4l/.+)", os.fspath(source)):
        return True
    with suppress(OSError, ValueError):
        return stat.S_ISCHR(os.stat(source).st_mode) and "video" in os.path.realpath(source)
    return False


def is_video(source: PathLike) -> bool:
    """Whether a source has several frames, as far as its beginning tells."""
    if is_url(source) or is_camera(source) or is_video_file(source):
        return True
    with suppress(InputError):
        head = head_of(source, _PICTURE_BYTES)
        if has_frames(head):
            return len(head) == _PICTURE_BYTES or len(list(itertools.islice(each_frame(head), 2))) > 1
    return False


def kind_of(source: PathLike) -> Kind:
    """An "animation" is any picture file, which Pillow reads. A "file" is for FFmpeg."""
    if is_url(source):
        return "url"
    if is_camera(source):
        return "camera"
    if Path(source).is_dir():
        return "folder"
    if is_video_file(source):
        return "file"

    with suppress(InputError):
        head = head_of(source, _PICTURE_BYTES)
        is_long_mjpeg = has_frames(head) and len(head) == _PICTURE_BYTES and head.startswith(b"\xff\xd8")
        return "file" if is_long_mjpeg else "animation"
    return "file"


def camera_numbered(number: int) -> str:
    """The name of a camera."""
    if sys.platform != "linux":
        raise BadInput("A camera is opened by its number only on Linux. Give `stream` its frames, as from OpenCV.")
    return f"/dev/video{number}"


def shown_name(source: PathLike) -> str:
    """A source's name without what may be secret: a URL's user, password and query."""
    if not is_url(source):
        return os.fspath(source)
    scheme, _, rest = str(source).partition("://")
    authority = re.split(r"[/?#]", rest, maxsplit=1)[0]
    after = rest.removeprefix(authority)
    if ":" in authority and "@" in after:  # a password may have begun, and any later @ may end it
        return f"{scheme}://***"
    return _SECRET.sub(r"\1=***", f"{scheme}://{authority.rpartition('@')[2]}{after.partition('?')[0]}")
