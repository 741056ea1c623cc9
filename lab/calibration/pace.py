"""The steps of a calibration, and how long those that are left should take."""

import time
from collections.abc import Callable

Progress = Callable[[str, int, int], None]  # what is being done, and how much of how much

TRUTH = "Running the unsplit model"
READING = "Trying quicker reading"
ROUNDING = "Trying half-precision weights"
BASES = "Fitting bases"
CODECS = "Choosing codecs"
LEARNING = "Trying exits and drafts"
WHOLE = "Testing whole ladders"
SCRIPTS = "Finding the best plain scripts"

# In their order, with the passes over the inputs that each took for ResNet-50.
_PASSES = {TRUTH: 1.0, READING: 0.7, ROUNDING: 1.5, BASES: 0.2, CODECS: 5.0, LEARNING: 1.2, WHOLE: 0.4, SCRIPTS: 1.0}
_LEAST_PASSES = 0.05


class Pace:
    """Estimates the time that is left from the time so far. Steps that a calibration leaves out make it fall."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._began_at: float | None = None
        self._done: dict[str, float] = {}

    def left_s(self, doing: str, done: int, total: int) -> float | None:
        """None until it can tell, and for the steps that only video has."""
        now = self._clock()
        self._began_at = self._began_at or now
        if doing not in _PASSES:
            return None
        self._done = {name: _PASSES[name] for name in self._done} | {doing: _PASSES[doing] * done / total}
        passes = sum(self._done.values())
        later = list(_PASSES.values())[list(_PASSES).index(doing) :]
        return (now - self._began_at) / passes * (sum(later) - self._done[doing]) if passes >= _LEAST_PASSES else None
