"""A few inputs that stand for whole videos."""

from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np

from ....base.errors import InputError
from ....base.stored import PathLike
from ....stages.manifest import Manifest
from ..damage import DamagedFrame
from ..frames import as_frames
from ..input import Input
from .video import Video, read_of


class Recordings:
    """Video files, end to end. With a `manifest`, an input is as many frames as its model takes.

    Attributes:
        count: Their inputs.
        duration_s: Their length together.
    """

    def __init__(self, paths: Sequence[PathLike], manifest: Manifest | None = None) -> None:
        self._videos = list(map(Video, paths))
        self._manifest = manifest
        self.count = 0
        self.duration_s = 0.0

        for video in self._videos:
            if video.live:
                raise InputError(f"{video.name} has no end. Record some minutes of it, and give that file.")
            times_s = [given.time_s for given in self._inputs_of(video)]
            self.count += len(times_s)
            self.duration_s += times_s[-1] * len(times_s) / max(len(times_s) - 1, 1)

    def __iter__(self) -> Iterator[Input]:
        for video in self._videos:
            yield from self._inputs_of(video)

    def spread(self, count: int) -> Iterator[Input]:
        """Up to this many, at even steps over the whole length."""
        places = set(((np.arange(count) + 0.5) * self.count / count).astype(int).tolist())
        return (given for place, given in enumerate(self) if place in places and is_sound(given))

    def _inputs_of(self, video: Video) -> Iterator[Input]:
        manifest = self._manifest
        preprocessing = manifest.preprocessing if manifest else None
        takes_several = preprocessing is not None and preprocessing.picture_count > 1
        with closing(read_of(video, keeps_packets=not takes_several)) as frames:
            yield from frames if manifest is None else as_frames(frames, lambda: manifest)


def is_sound(given: Input) -> bool:
    """Whether one of their inputs can be decoded. None is until it is wanted."""
    try:
        return given.frame is None or bool(given.frame())
    except DamagedFrame:
        return False
