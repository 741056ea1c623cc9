"""The frames of a stream, and the windows of them that a clip model or a flow model takes."""

import logging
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

_log = logging.getLogger(__name__)


def as_frames(items: Iterable[Any], manifest: Callable[[], Manifest], channels: str = "rgb") -> Iterator[Input]:
    """Each input of a stream with its place and time, safe from changes to the items' memory.

    Where a model takes several pictures, single ones are gathered into windows.
    """
    windows = _Windows()
    first_at = None

    for number, item in enumerate(items):
        model = manifest()
        now = time.perf_counter()
        if first_at is None:
            first_at = now

        is_of_video = isinstance(item, Input) and item.number is not None
        frame = item
        if not is_of_video:
            copied = _copy_of(item, model, channels)
            frame = replace(copied, number=number, timestamp_s=now - first_at, arrived_at=now)

        count = model.preprocessing.picture_count if model.preprocessing else 1
        if count > 1 and (is_of_video or is_picture(item, model.preprocessing)):
            yield from windows.add(frame, count)
        else:
            yield frame

    yield from windows.end()


class _Windows:
    """A window stands for its last frame, and holds only neighbours: after a gap the next begins anew.

    Pairs overlap by one frame. Clips follow on from each other, and the last before a gap reaches back to be full.
    """

    def __init__(self) -> None:
        self._frames: deque[Input] = deque()
        self._unanswered = 0
        self._has_had_gap = False
        self._has_warned = False

    def add(self, frame: Input, count: int) -> Iterator[Input]:
        if self._frames and (frame.follows_break or frame.number != (self._frames[-1].number or 0) + 1):
            self._has_had_gap = True
            yield from self.end()

        self._frames = deque([*self._frames, replace(frame, load=cache(frame.load))], maxlen=count)
        self._unanswered += 1
        if len(self._frames) == count and (self._unanswered >= count or count == 2):
            self._unanswered = 0
            yield _joined(self._frames)

    def end(self) -> Iterator[Input]:
        frames = self._frames
        is_full = len(frames) == frames.maxlen
        if self._unanswered and (is_full or not self._has_had_gap):  # a whole source that is too short is an error
            yield _joined(frames)
        elif self._unanswered and not self._has_warned:
            self._has_warned = True
            _log.warning(
                "Frames %s to %s lie beside a gap and are too few for the model. They and any such get no answer.",
                *(frames[0].number, frames[-1].number),
            )
        self._frames = deque()
        self._unanswered = 0


def _copy_of(item: Any, manifest: Manifest, channels: str) -> Input:
    try:
        return Input.copy_of(item, manifest, channels)
    except InputError:  # reading it will say so, in its turn
        return Input.of(item, channels)


def _joined(window: Iterable[Input]) -> Input:
    frames = list(window)

    def take() -> None:
        for frame in frames:
            frame.when_taken()

    return replace(frames[-1], load=lambda: [frame.load() for frame in frames], frame=None, coded=None, when_taken=take)
