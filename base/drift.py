"""Estimates that start from a profile and follow what is measured afterwards."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)

_LEVEL_STEP = 0.2
_SHAPE_STEP = 0.1
_HICCUP = 1.5
_TINY = 1e-9


class Drift(Generic[K]):
    """Running estimates of related quantities, such as the time of each stage.

    An estimate is a shape times a level. The level is shared and quick, so when the machine slows down the
    stages that have not run lately follow too. Each shape is its own and slow, and mends the profile's errors.
    """

    def __init__(self, profiled: Mapping[K, float]) -> None:
        self._shape = {key: max(value, _TINY) for key, value in profiled.items()}
        self._seen: Counter[K] = Counter()
        self._level = 1.0
        self._weight = 0.0
        self._observations = 0
        self._was_high = False

    def __getitem__(self, key: K) -> float:
        return self._shape[key] * self._level

    def observe(self, measured: Mapping[K, float]) -> None:
        """Take in what one inference measured."""
        if not measured:
            return
        shape = sum(self._shape[key] for key in measured)
        total = max(sum(measured.values()), _TINY)
        # One stall says little about the next inference; two in a row are believed.
        ceiling = _HICCUP * shape * self._level
        trim = ceiling / total if total > ceiling and not self._was_high else 1.0
        self._was_high = total > ceiling

        # Long measurements weigh more than short ones, which are noisier.
        self._observations += 1
        step = max(_LEVEL_STEP, 1 / self._observations)
        self._weight += step * (shape - self._weight)
        self._level += step * shape / self._weight * (trim * total / shape - self._level)

        for key, value in measured.items():
            self._seen[key] += 1
            step = max(_SHAPE_STEP, 1 / (self._seen[key] + 1))
            self._shape[key] = max(self._shape[key] + step * (trim * value / self._level - self._shape[key]), _TINY)
