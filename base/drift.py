"""Estimates that start from a profile and follow what is measured afterwards."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Generic, TypeVar

from .tuning import Learning

K = TypeVar("K", bound=Hashable)

_TINY = 1e-12


class Drift(Generic[K]):
    """Running estimates of related quantities, such as the time of each stage.

    An estimate is a shape of its own times a shared level, so when the machine slows down the stages that have not
    run lately follow too. The level takes a fixed share of each estimate's change, in logarithms. Changes that
    cancel therefore leave it where it was, and noise cannot carry the unmeasured estimates away.
    """

    def __init__(self, profiled: Mapping[K, float]) -> None:
        self._shape = {key: max(value, _TINY) for key, value in profiled.items()}
        total = sum(self._shape.values())
        # Long measurements pull harder than short ones, which are noisier.
        self._pull = {
            key: Learning.PULL * math.sqrt(len(profiled) * value / total) for key, value in self._shape.items()
        }
        self._seen = dict.fromkeys(profiled, 0)
        self._level = 1.0
        self._observations = 0
        self._high_at = -math.inf

    def __getitem__(self, key: K) -> float:
        return self._shape[key] * self._level

    def observe(self, measured: Mapping[K, float], count: int = 1) -> None:
        """Take in what one inference measured, or the means of `count` of them, which are less noisy."""
        if not measured:
            return
        shapes, level = self._shape, self._level
        expected = level * sum(map(shapes.__getitem__, measured))
        ratio = max(sum(measured.values()), _TINY) / expected
        self._observations += 1
        trim = 1.0
        if ratio > Learning.HICCUP:
            # One stall says little about the next inference. Frequent ones, as under a CPU quota, are believed.
            if self._observations - self._high_at > Learning.HICCUP_MEMORY:
                trim = Learning.HICCUP / ratio
            self._high_at = self._observations
        step = 1 - (1 - Learning.STEP) ** math.sqrt(count)
        together = 1 + max(step, 1 / self._observations) * (trim * ratio - 1)

        estimates, pulled, pulls, settled = {}, 0.0, 1.0, min(self._observations, Learning.SETTLED)
        for key, value in measured.items():
            self._seen[key] = seen = self._seen[key] + 1
            before = shapes[key] * level
            own = max(value, 0.0) / ratio - before  # what the error of the total does not explain
            after = max(together * (before + max(Learning.SHAPE_STEP, 1 / (seen + 1)) * own), _TINY)
            estimates[key] = after
            # A newcomer's first changes mend its profile, and say little about the machine.
            pull = self._pull[key] * min(seen / settled, 1.0) ** 2
            pulled += pull * math.log(after / before)
            pulls += pull
        self._level = level = level * math.exp(pulled / pulls)
        for key, after in estimates.items():
            shapes[key] = after / level


class RunningMean:
    """The mean of a quantity that varies from input to input. Its first value counts as `weight` measurements.

    Each new one has at least the share `least_step`, so old ones fade.
    """

    def __init__(self, first: float, weight: float = 0.0, least_step: float = Learning.MEAN_STEP) -> None:
        self.value = float(first)
        self._count = weight
        self._least_step = least_step

    def add(self, measured: float) -> None:
        """Take in one more."""
        self._count += 1
        self.value += max(1 / self._count, self._least_step) * (measured - self.value)


def means(pairs: Iterable[tuple[K, float]]) -> dict[K, float]:
    """The mean of each key's values."""
    grouped: dict[K, list[float]] = {}
    for key, value in pairs:
        grouped.setdefault(key, []).append(value)
    return {key: sum(values) / len(values) for key, values in grouped.items()}


def observe_means(drift: Drift[K], pairs: Sequence[tuple[K, float]]) -> None:
    """Have a drift take in several measurements at once."""
    drift.observe(means(pairs), len(pairs))
