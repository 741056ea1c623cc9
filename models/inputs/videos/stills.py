"""The frames of an animation, or of a folder of pictures."""

import os
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from ....base.errors import BadInput, InputError
from ....base.stored import PathLike, read_bytes
from ....stages.deep_pictures import Picture
from ....stages.picture_files import each_frame, open_picture
from ..folders import frames_in
from ..input import Input


def animation_frames(path: PathLike, name: str) -> Iterator[Input]:
    """They have times if the file states any."""
    time_s = 0.0
    number = 0
    try:
        for picture in each_frame(read_bytes(path)):
            duration_s = picture.info.get("duration", 0) / 1000
            timestamp_s = time_s if duration_s or time_s else None
            yield Input(name, load=picture.copy, number=number, timestamp_s=timestamp_s, arrived_at=time.perf_counter())
            time_s += duration_s
            number += 1
    except InputError as error:
        raise BadInput(f"{name}, frame {number}: {error}") from None


def folder_frames(folder: PathLike, name: str) -> Iterator[Input]:
    """They have no times, and each is named for its file."""
    for number, path in enumerate(frames_in(folder)):
        own_name = os.path.join(name, path.name)
        yield Input(own_name, load=partial(_picture, path), number=number, arrived_at=time.perf_counter())


def _picture(path: Path) -> Picture:
    data = read_bytes(path)
    try:
        return open_picture(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
