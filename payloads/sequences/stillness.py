"""Sees that a frame is as the last one that was run. The idea is that of Li and others, "Reducto"."""

from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ...base.tuning import Sequences
from ...stages.specs import Array

_BLOCK_SIDES = (8, 4, 4)  # the colour's planes have half the resolution


class Glimpse(NamedTuple):
    """What is compared of a frame: the mean brightness and colour of each block of 8x8 pixels, and its own size."""

    means: Array
    size: tuple[int, int]
    number: int
    time_s: float

    @classmethod
    def of(cls, small: Any, size: tuple[int, int], number: int, time_s: float) -> "Glimpse":
        """From a frame in yuv420p, as large as the model sees it."""
        means = [
            Image.frombuffer("L", (plane.width, plane.height), plane, "raw", "L", plane.line_size, 1).reduce(side)
            for plane, side in zip(small.planes, _BLOCK_SIDES, strict=True)
        ]
        return cls(np.frombuffer(b"".join(one.tobytes() for one in means), np.uint8), size, number, time_s)

    def may_reuse(self, last_run: "Glimpse | None", threshold: int) -> bool:
        """Whether the answer to an earlier frame will do. Slow change adds up, since that frame stays the same."""
        if last_run is None or not threshold or last_run.size != self.size:
            return False
        most_frames, most_s = Sequences.MOST_REUSED
        if not (0 < self.number - last_run.number < most_frames and 0 <= self.time_s - last_run.time_s < most_s):
            return False
        return bool(np.abs(np.subtract(self.means, last_run.means, dtype=np.int16)).max() <= threshold)
