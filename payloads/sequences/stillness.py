"""Sees that a frame is as the last one that was run. The idea is that of Li and others, "Reducto"."""

from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ...base.tuning import Sequences
from ...stages.specs import Array

BLOCK_SIDE = 8
_BLOCK_SIDES = (BLOCK_SIDE, BLOCK_SIDE // 2, BLOCK_SIDE // 2)  # the colour's planes have half the resolution
_FULL_SPREAD = 50  # the deviation of the blocks' brightness in a well-lit scene
_LEAST_CONTRAST = 0.1
_NOISE = (5, 1)  # times the blocks' mean change, and a level for rounding: what noise does to the worst block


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
        planes = np.frombuffer(b"".join(one.tobytes() for one in means), np.uint8)
        return cls(planes.reshape(len(means), means[0].height, -1), size, number, time_s)

    @property
    def contrast(self) -> float:
        """From 1 for a well-lit scene down to 0.1. Whatever enters a dim or hazy one is as faint as the rest."""
        return min(max(float(self.means[0, ::2, ::2].std()) / _FULL_SPREAD, _LEAST_CONTRAST), 1.0)

    def changes(self, earlier: "Glimpse", threshold: int) -> Array:
        """Which blocks have changed. The threshold shrinks with the scene's contrast, but not into its noise."""
        moved = np.abs(np.subtract(self.means, earlier.means, dtype=np.int16))
        factor, rounding = _NOISE
        noise = factor * float(moved[0].mean()) + rounding
        return np.asarray(moved.max(0) > min(max(threshold * earlier.contrast, noise), threshold))

    def is_like(self, earlier: "Glimpse | None", threshold: int) -> bool:
        """Whether no block has changed."""
        if earlier is None or not threshold or (earlier.size, earlier.means.shape) != (self.size, self.means.shape):
            return False
        return not self.changes(earlier, threshold).any()

    def is_soon_after(self, earlier: "Glimpse") -> bool:
        """Whether that frame's answer is young enough to be reused."""
        most_frames, most_s = Sequences.MOST_REUSED
        return 0 < self.number - earlier.number < most_frames and 0 <= self.time_s - earlier.time_s < most_s

    def may_reuse(self, last_run: "Glimpse | None", threshold: int) -> bool:
        """Whether the answer to an earlier frame will do. Slow change adds up, since that frame stays the same."""
        return last_run is not None and self.is_soon_after(last_run) and self.is_like(last_run, threshold)
