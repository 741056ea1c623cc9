"""Chooses ladders on the choosing inputs, and keeps those that pass the test on the others."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...payloads.codecs import LAYERED
from ...payloads.codecs.layered import LEVELS_PER_LAYER, MOST_LAYERS
from ...payloads.ladders import Cost, Features, File, Gate, Ladder, Local, Picture, Rung, Step, UploadRung
from .certifying import Loss, Test, lost_share
from .ladders import Design, Shifts, Ties, Tried, afresh
from .trials import Outcome, Trials

_MEASURED_INPUTS = 16
_EXACTLY_MEASURED_INPUTS = 5
_TRIED_INPUTS = 64
_TRIED_LEVEL = 10  # about a bit and a half for each value, where shifts are in proportion to the step
_LAST_ROUND_SHARE = 0.03  # of the aim. Few inputs come so far, so a fine end costs next to nothing
_LAYERED_STARTS = range(3, 32)


@dataclass(frozen=True)
class Chooser:
    """`ties` is for answers that have rivals.

    `read_losses` are each input's by the reading of its file alone, and `alone_losses` when the device also runs the
    whole model on it.
    """

    trials: Trials
    test: Test
    choosing: Sequence[int]
    held_out: Sequence[int]
    ties: Ties | None
    read_losses: Mapping[int, Loss]
    alone_losses: Mapping[int, Loss]
    _costs: dict[tuple[Rung, bool], Cost] = field(default_factory=dict)

    def cost(self, rung: Rung, earlier: Rung | None = None) -> Cost:
        """What a rung takes after an `earlier` one. A device prices files and its own work by itself."""
        if not isinstance(rung, UploadRung) or isinstance(rung, File):
            return Cost()
        adds = earlier is not None and rung.adds_to(earlier)
        if (rung, adds) not in self._costs:
            is_exact_feature = rung.is_exact and rung.cut > 0  # which is large, and much the same for every input
            some = self.choosing[: _EXACTLY_MEASURED_INPUTS if is_exact_feature else _MEASURED_INPUTS]
            self._costs[rung, adds] = self.trials.cost(rung, some, adds)
        return self._costs[rung, adds]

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

    def layered_designs(self, cut: int) -> list[Design]:
        """Those in which each round adds a layer."""
        ties = self.ties
        assert ties is not None
        levels = layered_family(cut)[::-1]
        seen = self.trials.shifts(levels[_TRIED_LEVEL], self.choosing)
        tried = []
        for level, rung in enumerate(levels):
            scale = 3 ** ((_TRIED_LEVEL - level) / LEVELS_PER_LAYER)
            tried.append(Tried(rung, self.trials.size_bytes(rung, self.choosing[:3]), Shifts(scale * seen.values)))

        def from_level(start: int) -> list[Tried]:
            rounds = tried[start::LEVELS_PER_LAYER][:MOST_LAYERS]
            risky = [one for one in rounds if ties.risk(one.shifts) > _LAST_ROUND_SHARE * self.test.aim]
            return rounds[: len(risky) + 1]

        return ties.best(map(from_level, _LAYERED_STARTS))

    def afresh_designs(self, family: Sequence[UploadRung]) -> list[Design]:
        """Those of a family's rungs, in which each round is sent whole and the last is exact, or nearly."""
        assert self.ties is not None
        trials = self.trials
        some = self.choosing[:_TRIED_INPUTS]
        tried = [Tried(rung, trials.size_bytes(rung, some), trials.shifts(rung, some)) for rung in family[::-1]]
        exact = type(family[0])(family[0].cut, "lossless")
        last = Tried(exact, trials.size_bytes(exact, self.choosing), Shifts(np.zeros(1)))
        return self.ties.best(afresh(tried, last))

    def ladder(self, variants: Sequence[Ladder]) -> Ladder | None:
        """The boldest variant that passes, if any does, with its measured costs and shares."""
        found = self.test.boldest(variants, lambda ladder: self.losses(ladder.steps))
        return self.measured(found[0].steps) if found and self._was_tested(found[0].first) else None

    def measured(self, steps: Sequence[Step]) -> Ladder:
        """The ladder of these rungs and thresholds, with its costs, and what it does to the held-out inputs."""
        taken, losses = zip(*self.climbs(steps), strict=True)
        reached = np.bincount(taken, minlength=len(steps) + 2)[::-1].cumsum()[::-1][1:]
        found: list[Step] = []
        for place, (rung, gate, *_) in enumerate(steps):
            passed_share = float(reached[place + 1] / max(reached[place], 1))
            found.append(
                Step(rung, Gate(gate.threshold, passed_share), self.cost(rung, found[-1].rung if found else None))
            )
        return Ladder(tuple(found), 1 - lost_share(losses))

    def losses(self, steps: Sequence[Step], from_memory: bool = False) -> list[Loss]:
        """Each held-out input's worst loss on any of these steps that would accept its answer.

        So a test of these losses holds for every ladder of some of the steps, and with any higher thresholds.
        With `from_memory`, a proposer that would read a file by itself gets the decoded picture.
        """
        return [self._worst(steps, index, from_memory) for index in self.held_out]

    def climbs(self, steps: Sequence[Step]) -> Iterator[tuple[int, Loss]]:
        """Each held-out input's steps and loss. Asked for more, a device may finish alone, so the worse counts."""
        for index in self.held_out:
            for taken, (rung, gate, *_) in enumerate(steps, 1):
                outcome = self._outcome(rung, index)
                if gate.accepts(outcome.margin):
                    yield taken, outcome.loss if taken == 1 else max(outcome.loss, self.alone_losses[index])
                    break

    def _worst(self, steps: Sequence[Step], index: int, from_memory: bool) -> Loss:
        losses = []
        is_passed_on = False
        passed_by: Rung | None = None
        exact = [step.rung for step in steps[1:] if step.rung.is_exact]
        for earlier, (rung, gate, *_) in zip((None, *(step.rung for step in steps)), steps, strict=False):
            is_addition = earlier is not None and isinstance(rung, UploadRung) and rung.adds_to(earlier)
            if rung in exact or (is_addition and passed_by != earlier):  # no skipping leads to an addition
                continue
            outcome = self._outcome(rung, index)
            outcome = (outcome.if_decoded or outcome) if from_memory else outcome
            if gate.accepts(outcome.margin):
                losses.append(outcome.loss)
            else:
                is_passed_on, passed_by = True, rung
        if is_passed_on:
            losses += [self.alone_losses[index], *(self._outcome(rung, index).loss for rung in exact)]
        return max(losses)

    def _outcome(self, rung: Rung, index: int) -> Outcome:
        """What an exact rung at either end loses is known already."""
        if isinstance(rung, File):
            return Outcome(Loss(0.0))
        if isinstance(rung, Local):
            return Outcome(self.alone_losses[index])
        if isinstance(rung, Picture) and rung.is_exact:
            return Outcome(self.read_losses[index])
        return self.trials.outcome(rung, index)

    def _was_tested(self, rung: Rung) -> bool:
        """A codec that never suited these inputs, or that this machine lacks, passes without having run."""
        return any(self.trials.outcome(rung, index).was_coded for index in self.held_out)

    def _expected_loss(self, rung: Rung) -> float:
        if self.ties is not None:
            return self.ties.risk(self.trials.shifts(rung, self.choosing[:_TRIED_INPUTS]))
        return lost_share(self.trials.losses(rung, self.choosing))


def layered_family(cut: int) -> list[UploadRung]:
    """The rungs that code in a cut's basis, from the least loss to the most."""
    return [Features(cut, codec.name) for codec in LAYERED]
