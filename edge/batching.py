"""Runs several inferences from one cut together, in the stages where this machine gains by it."""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from ..base.errors import InputError
from ..stages.engines.interface import Runner
from ..stages.manifest import Manifest
from ..stages.specs import Array
from ..stages.weights import stand_in_tensors

_LEAST_GAIN = 1.15
_ROUNDS = 3
_LONG_S = 0.5


@dataclass(frozen=True)
class Batching:
    """What a benchmark of one architecture showed.

    Attributes:
        least_sizes: For each stage, the smallest batch that is quicker as one. Infinite if none is.
        gains: For each cut but the last, how many times quicker a full batch finishes than its members one by one.
    """

    least_sizes: tuple[float, ...]
    gains: tuple[float, ...]

    @property
    def cuts(self) -> list[int]:
        """The cuts at which a batch is worth making its first member wait for its last."""
        return [cut for cut, gain in enumerate(self.gains) if gain >= _LEAST_GAIN]

    def run(self, runner: Runner, cut: int, batch: Sequence[Sequence[Array]]) -> list[list[Array]]:
        """The outputs for each member of a batch."""
        members = [list(arrays) for arrays in batch]
        for index in range(cut, len(runner.stages)):
            together = len(members) >= self.least_sizes[index]
            members = runner.run_together(index, members) if together else list(map(runner.stages[index], members))
        return members


def measure_batching(manifest: Manifest, runner: Runner, size: int) -> Batching:
    """Time each stage alone, in a pair and in a full batch."""
    least_sizes, alone_s, best_s = [], [], []
    for index, stage in enumerate(runner.stages):
        arrays = stand_in_tensors(manifest.cuts[index])
        works = [partial(runner.run_together, index, [arrays] * count) for count in (2, size)]
        try:
            one_s, pair_s, full_s = _medians_s([partial(stage, arrays), *works])
        except InputError:  # it has an operator that cannot be batched
            (one_s,), pair_s, full_s = _medians_s([partial(stage, arrays)]), math.inf, math.inf
        least = math.inf
        if full_s * _LEAST_GAIN <= size * one_s:
            # Between those two sizes, the time is taken to grow evenly.
            each_s = (full_s - pair_s) / max(size - 2, 1)
            least = next((n for n in range(2, size) if (pair_s + (n - 2) * each_s) * _LEAST_GAIN <= n * one_s), size)
        least_sizes.append(least)
        alone_s.append(size * one_s)
        best_s.append(full_s if least <= size else size * one_s)
    gains = [sum(alone_s[cut:]) / sum(best_s[cut:]) for cut in range(len(alone_s))]
    return Batching(tuple(least_sizes), tuple(gains))


def _medians_s(works: Sequence[Callable[[], object]]) -> list[float]:
    """In turns, so that a change in the machine's speed falls on all alike. The first round warms up."""
    rounds: list[list[float]] = []
    while len(rounds) < 2 or (len(rounds) <= _ROUNDS and sum(rounds[-1]) < _LONG_S):
        rounds.append([])
        for work in works:
            start = time.perf_counter()
            work()
            rounds[-1].append(time.perf_counter() - start)
    return [statistics.median(times_s) for times_s in zip(*rounds[1:], strict=True)]
