"""Designs ladders from the choosing inputs alone, with a model of near ties. A small sample holds too few to count."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise, product
from typing import NamedTuple

import numpy as np

from ...payloads.ladders import Cost, Gate, Ladder, Step, UploadRung
from ...stages.specs import Array

# A threshold is a number of typical shifts: the root mean square of what its round does to a lead.
_FACTORS = np.arange(0, 8.01, 0.25)
_TESTED_ABOVE = (2, 1.25, 0.75, 0.5, 0.25, 0)
_CLOSE_SHARE = 0.25  # leads are taken to lie evenly from 0 up to this quantile
_ROUND_BYTES = 300  # the headers of a request and its reply
_ROUND_SHARE = 0.25  # where a payload suits the link, coding and computing again take about this share of its time
_FEWER_ROUNDS = 3.0
_FEW_MORE_ROUNDS = 0.12
_MOST_LADDERS = 3
_MOST_AFRESH = 2  # each takes a pass over the held-out inputs
_NEARLY_EXACT = 2  # of a family's finest codecs, which may end a ladder in place of an exact one


@dataclass(frozen=True)
class Shifts:
    """How far one rung moved the leads of the choosing inputs."""

    values: Array

    @cached_property
    def typical(self) -> float:
        """Their root mean square."""
        return float(np.sqrt(np.square(self.values).mean()))

    @cached_property
    def overshoots(self) -> Array:
        """For each threshold, the mean amount by which a shift exceeds it."""
        return np.asarray((np.abs(self.values) - self.typical * _FACTORS[:, None]).clip(0).mean(1))


class Tried(NamedTuple):
    """A rung, its size when it is sent alone, and what it did to the leads."""

    rung: UploadRung
    size_bytes: float
    shifts: Shifts


Design = Sequence[Tried]
"""The rungs of a ladder, before it has thresholds."""


class Ties:
    """How close the true answers are. `leads` has a row of the best class's leads for each input."""

    def __init__(self, leads: Array, aim: float) -> None:
        self._aim = aim
        self._density = _CLOSE_SHARE / max(float(np.quantile(leads, _CLOSE_SHARE)), 1e-300)
        self._shares = np.arange(0, 1.01, _CLOSE_SHARE)
        self._margins = np.append(0, np.quantile(leads.min(1), self._shares[1:]))

    def risk(self, shifts: Shifts) -> float:
        """The chance that such shifts change an answer. Half of them go the harmless way."""
        return float(self._density * shifts.overshoots[0] / 2)

    def best(self, candidates: Iterable[Design]) -> list[Design]:
        """Of these designs the cheapest, and then others that take ever fewer rounds."""
        options = [(design, variants[-1]) for design in candidates if (variants := self.variants(design))]
        chosen: list[Design] = []
        while options and len(chosen) < _MOST_LADDERS:
            design, ladder = min(options, key=lambda option: _price_bytes(option[1]))
            chosen.append(design)
            more_rounds = ladder.mean_rounds - 1
            if more_rounds < _FEW_MORE_ROUNDS:
                break
            options = [one for one in options if (one[1].mean_rounds - 1) * _FEWER_ROUNDS <= more_rounds]
        return chosen

    def variants(self, rounds: Design, aim_share: float = 1.0) -> list[Ladder]:
        """A design with the margins to test, from the safest to the boldest that should keep this share of the aim."""
        # A wrong answer is accepted where a shift exceeds the true lead and the threshold together.
        overshoots = sum((one.shifts.overshoots for one in rounds[:-1]), np.zeros(len(_FACTORS)))
        safe = _FACTORS[self._density * overshoots / 2 + self.risk(rounds[-1].shifts) <= aim_share * self._aim]
        if not len(safe):
            return []
        factor = max(float(safe[0]), _FACTORS[1])
        return [self._ladder(rounds, factor + above) for above in _TESTED_ABOVE]

    def _ladder(self, rounds: Design, factor: float) -> Ladder:
        """The ladder whose margins are this many typical shifts, with the sizes and shares to expect of it."""
        margins = [float(factor * one.shifts.typical) for one in rounds[:-1]]
        reached = [1.0, *np.interp(margins, self._margins, self._shares).tolist(), 0.0]
        sizes_bytes = [rounds[0].size_bytes]
        for before, one in pairwise(rounds):
            sizes_bytes.append(one.size_bytes - (before.size_bytes if one.rung.adds_to(before.rung) else 0.0))

        steps = []
        for place, (one, margin) in enumerate(zip(rounds, [*margins, 0.0], strict=True)):
            passed_share = reached[place + 1] / reached[place] if reached[place] else 0.0
            steps.append(Step(one.rung, Gate(margin, passed_share), Cost(sizes_bytes[place])))
        return Ladder(tuple(steps))


def afresh(tried: Sequence[Tried], exact: Tried) -> Iterator[tuple[Tried, ...]]:
    """The ladders of a family whose rounds are each sent whole. `tried` runs from coarse to fine."""
    endings = [(exact, tried), *((tried[-back], tried[:-back]) for back in range(1, _NEARLY_EXACT + 1))]
    for (last, coarser), count in product(endings, range(1, _MOST_AFRESH + 1)):
        yield from ((*rounds, last) for rounds in combinations(coarser, count))


def _price_bytes(ladder: Ladder) -> float:
    """Its bytes, and what its further rounds are worth in bytes."""
    return ladder.mean_bytes + (_ROUND_BYTES + _ROUND_SHARE * ladder.mean_bytes) * (ladder.mean_rounds - 1)
