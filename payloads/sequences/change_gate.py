"""Decides which of a camera's frames are run, and where a coded one needs a closer look.

Coarse coding can lose a small or faint object, and in a still scene that one answer would stand for every later frame.
So once the scene has settled, a frame is run again with what has changed coded finely. The decoder's picture then
keeps that detail for as long as the object stays.
"""

import math
from typing import NamedTuple

import numpy as np

from .stillness import BLOCK_SIDE, Glimpse

_SETTLED_FRAMES = 2  # still ones after a sudden change, the last of which is run. One is often only a pause
_MARGIN_BLOCKS = 2  # an object's outline may be as bright as its background
_MOST_BLOCKS = 900  # as in 240x240 pixels. Larger things survive coarse coding, and would take many bytes
_FINE_CRF = 12


class CloserLook(NamedTuple):
    """Parts of a frame, each as its left, top, width and height, and the CRF at which to code them."""

    regions: list[tuple[int, int, int, int]]
    crf: float


class ChangeGate:
    """It sees every frame of one stream, in order."""

    def __init__(self) -> None:
        self._last_run: Glimpse | None = None
        self._previous: Glimpse | None = None
        self._checked: Glimpse | None = None
        self._frames_to_check = math.inf
        self._settled_under = 0

    def passes(self, glimpse: Glimpse, threshold: int, is_coded: bool) -> bool:
        """Whether a frame must be run. With `is_coded`, the frames that are run are coded coarsely."""
        last_run, previous = self._last_run, self._previous
        self._previous = glimpse
        if last_run is None or not glimpse.is_like(last_run, threshold):
            is_sudden = is_coded and previous is not None
            is_sudden = is_sudden and (previous is last_run or not glimpse.is_like(previous, threshold))
            self._frames_to_check = _SETTLED_FRAMES if is_sudden else self._frames_to_check
            self._settled_under = 0
        else:
            self._frames_to_check -= 1
            if self._frames_to_check > 0 and glimpse.is_soon_after(last_run):
                return False
            self._frames_to_check = math.inf
            self._settled_under = threshold
        self._last_run = glimpse
        return True

    def closer_look(self) -> CloserLook | None:
        """For the frame that has just passed: if it is still, what has changed since the last such look."""
        glimpse, checked = self._last_run, self._checked
        if glimpse is None or checked is None or checked.means.shape != glimpse.means.shape:
            self._checked = glimpse
            return None
        if not self._settled_under:
            return None
        self._checked = glimpse
        regions = _regions(glimpse.changes(checked, self._settled_under))
        # Six steps of the CRF halve the error, which must shrink with the contrast.
        return CloserLook(regions, _FINE_CRF + 6 * math.log2(glimpse.contrast)) if regions else None


def _regions(changed: np.ndarray) -> list[tuple[int, int, int, int]]:
    """Boxes around the groups of changed blocks, the smallest first, as many as there is room for."""
    if not changed.any():
        return []
    from scipy import ndimage

    groups, _ = ndimage.label(ndimage.maximum_filter(changed, 2 * _MARGIN_BLOCKS + 1))
    boxes = [
        (across.start, down.start, across.stop - across.start, down.stop - down.start)
        for down, across in ndimage.find_objects(groups)
    ]
    boxes.sort(key=lambda box: box[2] * box[3])
    count = int(np.searchsorted(np.cumsum([box[2] * box[3] for box in boxes]), _MOST_BLOCKS, "right"))
    return [
        (BLOCK_SIDE * left, BLOCK_SIDE * top, BLOCK_SIDE * width, BLOCK_SIDE * height)
        for left, top, width, height in boxes[:count]
    ]
