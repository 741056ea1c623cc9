"""Exact tests that a mean loss lies within a budget. It is the method of Angelopoulos and others, "Learn then Test"."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.stats import beta, binom

T = TypeVar("T")

DOUBT = 0.05
LEAST_INPUTS = 10

_PASS_CHANCE = 0.8  # a choice that passes only by luck would make calibration a lottery
_STAKE = 0.9  # of the gambler's wealth, so that one total loss does not end the game
_UNCERTIFIED_SHARE = 0.5  # of the allowance
_CHOOSING = (40, 120)  # a basis wants the first, and gains little past the second
_MOST_FITTING = 1200  # each becomes an anchor, which every input is compared with


def choosing_count(count: int) -> int:
    """How many of these inputs to fit and choose on. The test needs the rest far more."""
    return min(max(count // 5, min(count // 2, _CHOOSING[0])), _CHOOSING[1])


class Loss(NamedTuple):
    """How much of one input's answer is `lost`, out of its `weight`. Both lie from 0 to 1.

    The weight is 1 unless the answer is boxes. Then it is their number, over that of the busiest input.
    """

    lost: float
    weight: float = 1.0


def lost_share(losses: Sequence[Loss]) -> float:
    """The share that is lost of all the answers together."""
    weight = sum(loss.weight for loss in losses)
    return sum(loss.lost for loss in losses) / weight if weight else 0.0


def divide(weights: Sequence[float]) -> tuple[list[int], list[int]]:
    """The inputs to choose on and those to hold out. Each part gets its share of those that weigh anything."""
    count = choosing_count(len(weights))
    weighty = [index for index, weight in enumerate(weights) if weight]
    empty = [index for index, weight in enumerate(weights) if not weight]
    taken = max(len(weighty) * count // len(weights), 1)
    choosing = weighty[:taken] + empty[: count - taken]
    return choosing, sorted(set(range(len(weights))) - set(choosing))


def testing_count(count: int, budget: float) -> int:
    """How many of these inputs to keep from the learning of heads: about half, and none that the test cannot use.

    The test allows one more error only at certain counts, and the heads can use every input.
    """
    counts = np.arange(1, max(count - _CHOOSING[0], count // 2) + 1)
    allowed = binom.ppf(DOUBT, counts, 1 - budget)
    steps = counts[1:][np.diff(allowed) > 0]
    wanted = max(count // 2, count - _MOST_FITTING)
    count_at_step = int(steps[np.abs(steps - wanted).argmin()]) if len(steps) else wanted
    return max(count_at_step, count - _MOST_FITTING)


@dataclass(frozen=True)
class Test:
    """A test of `budget` on `count` inputs that nothing was fitted on.

    A `binary` loss is always 0 or 1. `weight` is the mean weight of the inputs' true answers. Inputs that are
    not `independent`, as a video's neighbouring frames, certify nothing. Each `protected` group of inputs, given by
    their places, must pass alone too. That adds no doubt, since a choice is refused if any one test fails.
    """

    __test__ = False  # or pytest would collect it

    budget: float
    count: int
    binary: bool
    weight: float = 1.0
    independent: bool = True
    protected: tuple[tuple[int, ...], ...] = ()

    @property
    def allowance(self) -> float:
        """The mean loss that the budget allows."""
        return 1 - self.budget

    @cached_property
    def least_count(self) -> float:
        """The fewest inputs on which a choice that never differs passes."""
        gain = -math.log(self.budget) if self.binary else math.log1p(_STAKE * self.allowance / self.budget)
        return math.ceil(-math.log(DOUBT) / (gain * self.weight)) if gain else math.inf

    @property
    def certifies(self) -> bool:
        """Whether there are inputs enough. Otherwise a choice passes if it loses half the allowance at most."""
        return self.independent and self.count >= self.least_count

    @property
    def needed_count(self) -> int:
        """The fewest inputs in all that leave enough for the test."""
        least = int(self.least_count)
        return next(count for count in range(least, least + _CHOOSING[1] + 1) if count - choosing_count(count) >= least)

    @cached_property
    def aim(self) -> float:
        """The mean loss to aim for: one with which a choice usually passes."""
        if not self.allowance:
            return 0.0
        if self.binary:
            count = max(self.count, int(self.least_count))
            most = int(np.count_nonzero(binom.cdf(np.arange(count), count, self.allowance) <= DOUBT)) - 1
            return float(beta.ppf(1 - _PASS_CHANCE, most + 1, count - most))
        if not self.certifies:
            return _PASS_CHANCE * _UNCERTIFIED_SHARE * self.allowance
        needed_gain = math.expm1(-math.log(DOUBT) / (self.count * self.weight))
        return _PASS_CHANCE * (self.allowance - self.budget * needed_gain / _STAKE)

    def passes(self, losses: Sequence[Loss]) -> bool:
        """Whether these losses would be this small at most once in 20 times, were their true share over the allowance.

        Losses between 0 and 1 are bet against, each input at a stake in proportion to its weight. A gambler cannot
        expect to gain in a fair game, so by Markov's inequality their wealth grows twentyfold no more often than that.
        """
        for places in self.protected:
            if not replace(self, count=len(places), protected=()).passes([losses[place] for place in places]):
                return False
        if not self.certifies:
            return bool(self.allowance) and lost_share(losses) <= _UNCERTIFIED_SHARE * self.allowance
        lost, weights = np.array(losses, float).T
        if self.binary:
            return bool(binom.cdf(round(lost.sum()), self.count, self.allowance) <= DOUBT)
        gains = _STAKE / self.budget * (self.allowance * weights - lost)
        return bool(np.log1p(gains).sum() >= -math.log(DOUBT))

    def boldest(self, choices: Iterable[T], losses_of: Callable[[T], Sequence[Loss]]) -> tuple[T, float] | None:
        """The last choice before the first that fails, and its agreement. That order keeps the doubt at 5% in all."""
        found = None
        for choice in choices:
            if not self.passes(losses := losses_of(choice)):
                break
            found = choice, 1 - lost_share(losses)
        return found
