"""Chooses the ladders of one cut on the choosing inputs, and keeps those that pass the test on the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...payloads.codecs import LAYERED
from ...payloads.codecs.layered import LEVELS_PER_LAYER, MOST_LAYERS
from ...payloads.ladders import Cost, Features, Gate, Ladder, Rung, Step, UploadRung, usual_rung_class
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

    def cost(self, rung: Rung, earlier: Rung | None = None) -> Cost:
        """What a rung takes after an `earlier` one."""
        assert isinstance(rung, UploadRung)
        is_exact_feature = rung.is_exact and rung.cut > 0  # which is large, and much the same for every input
        some = self.choosing[: _EXACTLY_MEASURED_INPUTS if is_exact_feature else _MEASURED_INPUTS]
        return self.trials.cost(rung, some, adds=earlier is not None and rung.adds_to(earlier))

    def one_round(self, family: Sequence[UploadRung], fall_backs: int) -> list[Ladder]:
        """The boldest rung of a family that holds alone, if any. The test begins `fall_backs` rungs before it."""
        good, bad = -1, len(family)
        while bad - good > 1:
            middle = (good + bad) // 2
            if self._expected_loss(family[middle]) <= self.test.aim:
                good = middle
            else:
                bad = middle

        found = self.ladder(list(map(Ladder.of, family[max(good - fall_backs, 0) : good + 1])))
        return [found] if found else []

    def layered_family(self) -> list[UploadRung]:
        """The rungs that code in the cut's basis, from the least loss to the most."""
        return [Features(self.trials.cut, codec.name) for codec in LAYERED]

    def layered_ladders(self) -> list[list[Ladder]]:
        """Ladders in which each round adds a layer, as `Ties.ladders` gives them."""
        ties = self.ties
        assert ties is not None
        levels = self.layered_family()[::-1]
        seen = self.trials.shifts(levels[_TRIED_LEVEL], self.choosing)
        tried = []
        for level, rung in enumerate(levels):
            scale = 3 ** ((_TRIED_LEVEL - level) / LEVELS_PER_LAYER)
            tried.append(Tried(rung, self.trials.size_bytes(rung, self.choosing[:3]), Shifts(scale * seen.values)))

        def from_level(start: int) -> list[Tried]:
            rounds = tried[start::LEVELS_PER_LAYER][:MOST_LAYERS]
            risky = [one for one in rounds if ties.risk(one.shifts) > _LAST_ROUND_SHARE * self.test.aim]
            return rounds[: len(risky) + 1]

        return ties.ladders(map(from_level, _LAYERED_STARTS))

    def afresh_ladders(self, family: Sequence[UploadRung]) -> list[list[Ladder]]:
        """Ladders of a family's rungs, in which each round is sent whole and the last is exact."""
        assert self.ties is not None
        trials = self.trials
        some = self.choosing[:_TRIED_INPUTS]
        tried = [Tried(rung, trials.size_bytes(rung, some), trials.shifts(rung, some)) for rung in family[::-1]]
        exact = usual_rung_class(trials.cut)(trials.cut, "lossless")
        last = Tried(exact, trials.size_bytes(exact, self.choosing), Shifts(np.zeros(1)))
        return self.ties.ladders(afresh(tried, last))

    def ladder(self, variants: Sequence[Ladder]) -> Ladder | None:
        """The boldest variant that passes, if any does, with its measured costs and shares."""
        found = self.test.boldest(variants, self.losses)
        if found is None or not self._was_tested(found[0].first):
            return None
        ladder, agreement = found
        counts = np.bincount([taken for taken, _ in self.climbs(ladder)], minlength=len(ladder.steps) + 2)
        reached = counts[::-1].cumsum()[::-1][1:]

        steps: list[Step] = []
        for place, (rung, gate, *_) in enumerate(ladder.steps):
            passed_share = float(reached[place + 1] / max(reached[place], 1))
            cost = self.cost(rung, steps[-1].rung if steps else None)
            steps.append(Step(rung, Gate(gate.threshold, passed_share), cost))
        return Ladder(tuple(steps), agreement)

    def losses(self, ladder: Ladder) -> list[Loss]:
        """Each held-out input's loss, on the rung that answers it."""
        return [loss for _, loss in self.climbs(ladder)]

    def climbs(self, ladder: Ladder) -> Iterator[tuple[int, Loss]]:
        """Each held-out input's rounds and loss. Asked for more, a device may finish alone, so the worse counts."""
        for index in self.held_out:
            for taken, step in enumerate(ladder.steps, 1):
                outcome = self.trials.outcome(step.rung, index)
                if step.gate.accepts(outcome.margin):
                    yield taken, outcome.loss if taken == 1 else max(outcome.loss, self.alone_losses[index])
                    break

    def _was_tested(self, rung: Rung) -> bool:
        """A codec that never suited these inputs, or that this machine lacks, passes without having run."""
        return any(self.trials.outcome(rung, index).was_coded for index in self.held_out)

    def _expected_loss(self, rung: Rung) -> float:
        if self.ties is not None:
            return self.ties.risk(self.trials.shifts(rung, self.choosing[:_TRIED_INPUTS]))
        return lost_share(self.trials.losses(rung, self.choosing))
