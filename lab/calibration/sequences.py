"""Finds how far a stream may reuse answers, and how coarsely it may code its frames."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from itertools import pairwise

from ...payloads.ladders import Ladder
from ...payloads.sequences.coder import can_code
from .certifying import Loss, Test, lost_share
from .footage import STRETCH_S
from .stretches import Stretches, run_share

# Each from the least loss to the most.
_THRESHOLDS = (4, 8, 12, 18, 26, 36)
_USUAL_THRESHOLD = 12
_STRETCHES_PER_THRESHOLD = 15  # for each beyond the usual one. A share of all boxes hardly shows a missed arrival
_CRFS = (14, 18, 22, 26, 29, 32, 35, 38, 41, 44)
_USUAL_CRF = 22
_STRETCHES_PER_STEP = 4  # for each CRF beyond the usual one. A few seconds show too little of what a camera sees

_CHOOSING_STEP = 4  # one stretch in so many is for choosing
_MOST_RUN_SHARE = 0.9  # a threshold under which fewer answers were reused was hardly tested, and gains nothing
_REUSE_SHARE = 0.5  # of the aim, at most, may go to reuse where the frames are also coded
_FALL_BACKS = 2


class SequenceSearch:
    """With stretches enough, ladders are chosen on some and must pass the `test` on the others.

    With fewer, nothing can be certified, and a ladder must lean safe on them all.
    """

    def __init__(self, stretches: Stretches, budget: float) -> None:
        weights = stretches.weights
        every = range(len(weights))
        weighty = [one for one in every if weights[one]]
        empty = [one for one in every if not weights[one]]
        self._stretches = stretches
        self._choosing = {*weighty[::_CHOOSING_STEP], *empty[::_CHOOSING_STEP]}
        held_out = set(every) - self._choosing

        self.test = Test(budget, len(held_out), binary=False, weight=float(weights.mean()) or 1.0)
        self._tested = held_out if self.test.certifies else set(every)
        self._weighty_count = len(weighty)
        steps = int(self._telling_count(_USUAL_THRESHOLD) / _STRETCHES_PER_THRESHOLD)
        self._thresholds = _THRESHOLDS[: _THRESHOLDS.index(_USUAL_THRESHOLD) + 1 + steps]

    @property
    def needed_s(self) -> float:
        """The least video like this that could certify the budget."""
        return self.test.least_count * _CHOOSING_STEP / (_CHOOSING_STEP - 1) * STRETCH_S

    def ladders(self) -> list[Ladder]:
        """The boldest that reuses exact answers, and the boldest that codes frames."""
        if not self._weighty_count:
            return []
        found = [self._boldest(self._stretches.reusing(one, self._tested) for one in self._thresholds)]
        if found[0] is not None and run_share(found[0]) > _MOST_RUN_SHARE:
            found = []
        if can_code():
            threshold = self._threshold_for_coding()
            found.append(self._coded(threshold) or (self._coded(0) if threshold else None))
        return [ladder for ladder in found if ladder is not None]

    def _threshold_for_coding(self) -> int:
        found = 0
        for threshold in self._thresholds:
            ladder, losses = self._stretches.reusing(threshold, self._choosing if self.test.certifies else self._tested)
            if lost_share(losses) > _REUSE_SHARE * self.test.aim:
                break
            if run_share(ladder) <= _MOST_RUN_SHARE:
                found = threshold
        return found

    def _coded(self, threshold: int) -> Ladder | None:
        def trial(crf: int) -> tuple[Ladder, list[Loss]]:
            return self._stretches.coding(crf, threshold, self._tested, is_whole=True)

        if self.test.certifies:
            count = self._hopeful_count(threshold)
            return self._boldest(map(trial, _CRFS[max(count - 1 - _FALL_BACKS, 0) : count]))

        @cache
        def passed(crf: int) -> Ladder | None:
            return self._boldest([trial(crf)])

        # On little video a coarse coding can pass by luck. So beyond the usual CRF, the next coarser must pass too.
        usual = _CRFS.index(_USUAL_CRF)
        steps = int(self._telling_count(threshold) / _STRETCHES_PER_STEP)
        for crf, coarser in reversed(list(pairwise(_CRFS[usual + 1 : usual + steps + 2]))):
            if passed(crf) and passed(coarser):
                return passed(crf)
        return next(filter(None, map(passed, reversed(_CRFS[: usual + 1]))), None)

    def _telling_count(self, threshold: int) -> float:
        """How many stretches' worth of the video has objects and moves. A still frame shows nothing new."""
        return self._weighty_count * run_share(self._stretches.reusing(threshold, ())[0])

    def _hopeful_count(self, threshold: int) -> int:
        """How many of the CRFs meet the aim on the choosing stretches."""
        good, bad = -1, len(_CRFS)
        while bad - good > 1:
            middle = (good + bad) // 2
            _, losses = self._stretches.coding(_CRFS[middle], threshold, self._choosing, is_whole=False)
            if lost_share(losses) <= self.test.aim:
                good = middle
            else:
                bad = middle
        return good + 1

    def _boldest(self, trials: Iterable[tuple[Ladder, list[Loss]]]) -> Ladder | None:
        found = self.test.boldest(trials, lambda trial: trial[1])
        return None if found is None else replace(found[0][0], agreement=found[1])
