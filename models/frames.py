"""The frames of a stream, and the windows of them that a clip model or a flow model takes."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from ..base.errors import InputError
from ..stages.manifest import Manifest
from .inputs import Named, is_picture, own_copy


@dataclass(frozen=True)
class Frame:
    """One item of a stream.

    Attributes:
        number: Its place, from 0. Dropped and damaged frames count.
        timestamp_s: Its time in the video, if it has one.
        arrived_at: When it was first to be had, on the `perf_counter`.
        read: Gives the input. A frame that is dropped is never converted.
        skipped: How many frames its source has passed over so far, to keep up.
    """

    number: int
    timestamp_s: float | None
    arrived_at: float
    read: Callable[[], Any]
    name: str = ""
    skipped: int = 0

    def source(self) -> Any:
        """The input, under the stream's name."""
        return Named(self.name, self.read()) if self.name else self.read()


def as_frames(items: Iterable[Any], manifest: Callable[[], Manifest]) -> Iterator[Frame]:
    """Each input of a stream, safe from changes to the items' memory.

    Where a model takes several pictures, single ones are gathered, and the window stands for its last frame. Pairs
    overlap by one frame. Clips follow on from each other, and the last reaches back to be full.
    """
    window: deque[Frame] = deque()
    unanswered, first_at = 0, None
    for number, item in enumerate(items):
        model, now = manifest(), time.perf_counter()
        first_at = now if first_at is None else first_at
        count = model.preprocessing.picture_count if model.preprocessing else 1
        frame = item if isinstance(item, Frame) else Frame(number, now - first_at, now, _held(item, model))
        if count == 1 or not (isinstance(item, Frame) or is_picture(item)):
            yield frame
            continue
        window = deque([*window, replace(frame, read=cache(frame.read))], maxlen=count)
        unanswered += 1
        if len(window) == count and (unanswered >= count or count == 2):
            unanswered = 0
            yield _joined(window)
    if unanswered:
        yield _joined(window)


def _held(item: Any, manifest: Manifest) -> Callable[[], Any]:
    try:
        source = own_copy(item, manifest)
    except InputError:  # reading it will say so, in its turn
        source = item
    return lambda: source


def _joined(window: Iterable[Frame]) -> Frame:
    frames = list(window)
    return replace(frames[-1], read=lambda: [frame.read() for frame in frames])
