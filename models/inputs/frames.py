"""The frames of a stream, and the windows of them that a clip model or a flow model takes."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

from ...base.errors import InputError
from ...stages.manifest import Manifest
from .input import Input
from .pictures import is_picture


def as_frames(items: Iterable[Any], manifest: Callable[[], Manifest]) -> Iterator[Input]:
    """Each input of a stream with its place and time, safe from changes to the items' memory.

    Where a model takes several pictures, single ones are gathered, and the window stands for its last frame. Pairs
    overlap by one frame. Clips follow on from each other, and the last reaches back to be full.
    """
    window: deque[Input] = deque()
    unanswered = 0
    first_at = None

    for number, item in enumerate(items):
        model = manifest()
        now = time.perf_counter()
        if first_at is None:
            first_at = now

        is_of_video = isinstance(item, Input) and item.number is not None
        frame = item
        if not is_of_video:
            frame = replace(_copy_of(item, model), number=number, timestamp_s=now - first_at, arrived_at=now)

        count = model.preprocessing.picture_count if model.preprocessing else 1
        if count == 1 or not (is_of_video or is_picture(item)):
            yield frame
            continue

        window = deque([*window, replace(frame, read=cache(frame.read))], maxlen=count)
        unanswered += 1
        if len(window) == count and (unanswered >= count or count == 2):
            unanswered = 0
            yield _joined(window)

    if unanswered:
        yield _joined(window)


def _copy_of(item: Any, manifest: Manifest) -> Input:
    try:
        return Input.copy_of(item, manifest)
    except InputError:  # reading it will say so, in its turn
        return Input.of(item)


def _joined(window: Iterable[Input]) -> Input:
    frames = list(window)
    return replace(frames[-1], read=lambda: [frame.read() for frame in frames])
