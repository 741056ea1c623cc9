"""Chooses the ways to send one cut on the choosing inputs, and keeps those that pass the test on the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...payloads.codecs import LAYERED
from ...payloads.codecs.layered import LEVELS_PER_LAYER, MOST_LAYERS
from ...payloads.ways import Features, Way, chained, usual_way_class
from .certifying import Loss, Test, lost_share
from .ladders import Shifts, Ties, Tried, afresh
from .trials import Trials

_MEASURED_INPUTS = 16
_EXACTLY_MEASURED_INPUTS = 5
_TRIED_INPUTS = 64
_TRIED_LEVEL = 10  # about a bit and a half for each value, where shifts are in proportion to the step
_LAST_ROUND_SHARE = 0.03  # of the aim. Few inputs come so far, so a fine end costs next to nothing
_LAYERED_STARTS = range(3, 32)


@dataclass(frozen=True)
class Chooser:
    """`ties` is for answers that have rivals. `alone_losses` are each input's when the device finishes it alone."""

    trials: Trials
    test: Test
    choosing: Sequence[int]
    held_out: Sequence[int]
    ties: Ties | None
    alone_losses: Sequence[Loss]

    def measured(self, way: Way, agreement: float, adds: bool = False) -> Way:
        """One round with its cost."""
        is_exact_feature = way.is_exact and way.cut > 0  # which is large, and much the same for every input
        some = self.choosing[: _EXACTLY_MEASURED_INPUTS if is_exact_feature else _MEASURED_INPUTS]
        return replace(self.trials.measured(way, some, adds), agreement=agreement)

    def one_round(self, family: Sequence[Way], fall_backs: int) -> list[Way]:
        """The boldest way of a family that holds, if any. The test begins `fall_backs` ways before it."""
        good, bad = -1, len(family)
        while bad - good > 1:
            middle = (good + bad) // 2
            if self._expected_loss(family[middle]) <= self.test.aim:
                good = middle
            else:
                bad = middle

        found = self.test.boldest(family[max(good - fall_backs, 0) : good + 1], self.losses)
        if found is None or not self._was_tested(found[0]):
            return []
        return [self.measured(*found)]

    def layered_family(self) -> list[Way]:
        """The ways that code in the cut's basis, from the least loss to the most."""
        return [Features(self.trials.cut, codec.name) for codec in LAYERED]

    def layered_ladders(self) -> list[list[Way]]:
        """Ladders in which each round adds a layer, as `Ties.ladders` gives them."""
        ties = self.ties
        assert ties is not None
        levels = self.layered_family()[::-1]
        seen = self.trials.shifts(levels[_TRIED_LEVEL], self.choosing)
        tried = []
        for level, way in enumerate(levels):
            scale = 3 ** ((_TRIED_LEVEL - level) / LEVELS_PER_LAYER)
            tried.append((self.trials.sized(way, self.choosing[:3]), Shifts(scale * seen.values)))

        def from_level(start: int) -> list[Tried]:
            rounds = tried[start::LEVELS_PER_LAYER][:MOST_LAYERS]
            risky = [shifts for _, shifts in rounds if ties.risk(shifts) > _LAST_ROUND_SHARE * self.test.aim]
            return rounds[: len(risky) + 1]

        return ties.ladders(map(from_level, _LAYERED_STARTS))

    def afresh_ladders(self, family: Sequence[Way]) -> list[list[Way]]:
        """Ladders of a family's ways, in which each round is sent whole and the last is exact."""
        assert self.ties is not None
        some = self.choosing[:_TRIED_INPUTS]
        tried = [(self.trials.sized(way, some), self.trials.shifts(way, some)) for way in family[::-1]]
        exact = usual_way_class(self.trials.cut)(self.trials.cut, "lossless")
        return self.ties.ladders(afresh(tried, (self.trials.sized(exact, self.choosing), Shifts(np.zeros(1)))))

    def ladder(self, variants: Sequence[Way]) -> Way | None:
        """The variant with the boldest margins that pass, if any do, with its measured costs and shares."""
        found = self.test.boldest(variants, self.losses)
        if found is None or not self._was_tested(found[0]):
            return None
        way, agreement = found
        rounds = list(way.rounds())
        counts = np.bincount([taken for taken, _ in self.climbs(way)], minlength=len(rounds) + 2)
        reached = counts[::-1].cumsum()[::-1][1:]

        own = []
        for place, one in enumerate(rounds):
            adds = place > 0 and one.adds_to(rounds[place - 1])
            share = float(reached[place + 1] / max(reached[place], 1))
            own.append(replace(self.measured(one, agreement, adds), more_share=share))
        return chained(own)

    def losses(self, way: Way) -> list[Loss]:
        """Each held-out input's loss, over all the rounds that it takes."""
        return [loss for _, loss in self.climbs(way)]

    def climbs(self, way: Way) -> Iterator[tuple[int, Loss]]:
        """Each held-out input's rounds and loss. Asked for more, a device may finish alone, so the worse counts."""
        for index in self.held_out:
            for taken, one in enumerate(way.rounds(), 1):
                outcome = self.trials.outcome(one, index)
                if not outcome.margin < one.min_margin:
                    yield taken, outcome.loss if taken == 1 else max(outcome.loss, self.alone_losses[index])
                    break

    def _was_tested(self, way: Way) -> bool:
        """A codec that never suited these inputs, or that this machine lacks, passes without having run."""
        return any(self.trials.outcome(way, index).was_coded for index in self.held_out)

    def _expected_loss(self, way: Way) -> float:
        if self.ties is not None:
            return self.ties.risk(self.trials.shifts(way, self.choosing[:_TRIED_INPUTS]))
        return lost_share(self.trials.losses(way, self.choosing))
