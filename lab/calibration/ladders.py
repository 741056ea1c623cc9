"""Designs ladders from the choosing inputs alone, with a model of near ties. A small sample holds too few to count."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np

from ...payloads.codecs import adds_to
from ...stages.specs import Array

# A threshold is a number of typical shifts: the root mean square of what its rung does to a lead.
_FACTORS = np.arange(0, 8.01, 0.25)
_TESTED_ABOVE = (2, 1.25, 0.75, 0.5, 0.25, 0)
_CLOSE_SHARE = 0.25  # leads are taken to lie evenly from 0 up to this quantile
_ROUND_BYTES = 300  # the headers of a request and its reply
_ROUND_SHARE = 0.25  # where a payload suits the link, coding and computing again take about this share of its time
_FEWER_ROUNDS = 3.0
_FEW_MORE_ROUNDS = 0.12
_MOST_LADDERS = 3
_MOST_AFRESH = 3


@dataclass(frozen=True)
class Probe:
    """What a codec did to the choosing inputs: its mean size when sent alone, and how far it moved their leads."""

    codec: str
    size_bytes: float
    shifts: Array

    @cached_property
    def typical_shift(self) -> float:
        """Their root mean square."""
        return float(np.sqrt(np.square(self.shifts).mean()))

    @cached_property
    def overshoots(self) -> Array:
        """For each threshold, the mean amount by which a shift exceeds it."""
        return np.asarray((np.abs(self.shifts) - self.typical_shift * _FACTORS[:, None]).clip(0).mean(1))


@dataclass(frozen=True)
class Design:
    """A ladder's rungs, the boldest thresholds that should keep the aim, and what to expect of them."""

    probes: tuple[Probe, ...]
    factor: float
    size_bytes: float
    more_rounds: float

    @property
    def price_bytes(self) -> float:
        """Its bytes, and what its further rounds are worth in bytes."""
        return self.size_bytes + (_ROUND_BYTES + _ROUND_SHARE * self.size_bytes) * self.more_rounds

    def thresholds(self) -> Iterator[tuple[float, ...]]:
        """The thresholds to test, from the safest to the boldest."""
        for above in _TESTED_ABOVE:
            yield (*(float((self.factor + above) * probe.typical_shift) for probe in self.probes[:-1]), 0.0)


class Ties:
    """How close the true answers are. `leads` has a row of the best class's leads for each input."""

    def __init__(self, leads: Array, aim: float) -> None:
        self._aim = aim
        self._density = _CLOSE_SHARE / max(float(np.quantile(leads, _CLOSE_SHARE)), 1e-300)
        self._shares = np.arange(0, 1.01, _CLOSE_SHARE)
        self._margins = np.append(0, np.quantile(leads.min(1), self._shares[1:]))

    def risk(self, probe: Probe) -> float:
        """The chance that this codec alone changes an answer. Half of all shifts go the harmless way."""
        return float(self._density * probe.overshoots[0] / 2)

    def designs(self, ladders: Iterable[Sequence[Probe]]) -> list[Design]:
        """Of these ladders the cheapest, and then others that take ever fewer rounds."""
        options, chosen = [design for probes in ladders if (design := self._design(tuple(probes)))], list[Design]()
        while options and len(chosen) < _MOST_LADDERS:
            chosen.append(best := min(options, key=lambda one: one.price_bytes))
            if best.more_rounds < _FEW_MORE_ROUNDS:
                break
            options = [one for one in options if one.more_rounds * _FEWER_ROUNDS <= best.more_rounds]
        return chosen

    def _design(self, probes: tuple[Probe, ...]) -> Design | None:
        # A wrong answer is accepted where a shift exceeds the true lead and the threshold together.
        overshoots = sum((probe.overshoots for probe in probes[:-1]), np.zeros(len(_FACTORS)))
        if not len(safe := _FACTORS[self._density * overshoots / 2 + self.risk(probes[-1]) <= self._aim]):
            return None
        factor = max(float(safe[0]), _FACTORS[1])
        reached = np.interp([factor * probe.typical_shift for probe in probes[:-1]], self._margins, self._shares)
        added_bytes = [
            probe.size_bytes - before.size_bytes * adds_to(probe.codec, before.codec)
            for before, probe in pairwise(probes)
        ]
        return Design(probes, factor, probes[0].size_bytes + float(reached @ added_bytes), float(reached.sum()))


def afresh(probes: Sequence[Probe], exact: Probe) -> Iterator[tuple[Probe, ...]]:
    """The ladders of a family whose rounds are each sent whole. `probes` run from coarse to fine."""
    for count in range(1, _MOST_AFRESH + 1):
        yield from ((*rungs, exact) for rungs in combinations(probes, count))
