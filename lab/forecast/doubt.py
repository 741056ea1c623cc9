"""How far a later run may stray from a forecast, at 95%."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

# As shares of the mean. They are judgements, which benchmarks/forecasts.py checks.
REHEARSED = 0.06
PROFILED = 0.25

_LEAST_SHARE = 0.01


def wandering(spell_means: Sequence[float]) -> float:
    """The machine's speed wanders from one spell of a rehearsal to the next, and a later run is one more draw.

    A speed lasts for many seconds, so a run does not average it out, although it is longer than a spell.
    """
    count = len(spell_means)
    if count < 2:
        return 0.0
    return float(stdtrit(count - 1, 0.975) * np.std(spell_means, ddof=1) * math.sqrt(1 + 1 / count))


def interval(mean: float, doubt: float, link_below: float = 0.0, link_above: float = 0.0) -> tuple[float, float]:
    """A time errs by a factor, so the lower end never reaches 0. A run's luck with the link adds to the `doubt`."""
    below = math.hypot(mean * -math.expm1(-doubt / mean), link_below)
    return max(mean - below, _LEAST_SHARE * mean), mean + math.hypot(doubt, link_above)
