"""The paper's backward induction, over a chain of channel states fitted to the history."""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ...base.errors import InputError
from ..channel import Reading
from ..checks import MAX_STAGES, Floats, check_numbers, whole_number
from ..costs import CostModel
from ..placement import solve
from ..plan import Plan
from ..problem import Problem
from ..rules import Rule
from .interface import Policy
from .paths import Outcomes, Paths, checkpoints
from .states import MAX_BANDS, States

_MAX_CUTS = 48


@dataclass(frozen=True)
class MarkovRule(Rule):
    """Send at the first of `cuts` whose rate reaches the threshold of its state, and at the last in any case.

    `edges_bps` divides rates into states. `thresholds_bps` holds, cut after cut, one value for each state.
    """

    cuts: tuple[int, ...]
    edges_bps: tuple[float, ...]
    thresholds_bps: tuple[float, ...]
    kind: Literal["markov"] = field(default="markov", repr=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "cuts", tuple(whole_number("cuts", cut, 0, MAX_STAGES) for cut in self.cuts))
        check_numbers(self, "edges_bps", (0, MAX_BANDS + 1), math.inf)
        if not self.cuts or any(a >= b for one in (self.cuts, self.edges_bps) for a, b in itertools.pairwise(one)):
            raise InputError("cuts or edges_bps is out of order. Give rising values, and at least one cut.")
        check_numbers(self, "thresholds_bps", (len(self.cuts) - 1) * (len(self.edges_bps) + 1), math.inf)

    def should_send(self, cut: int, readings: Sequence[Reading]) -> bool:
        """Whether the rate just read reaches the threshold of this cut and state."""
        if cut >= self.cuts[-1] or cut not in self.cuts:
            return cut >= self.cuts[-1]
        rate_bps = readings[cut].rate_bps
        state = bisect.bisect_right(self.edges_bps, rate_bps)
        return rate_bps >= self.thresholds_bps[self.cuts.index(cut) * (len(self.edges_bps) + 1) + state]


class Markov(Policy):
    """Knows that a slow link tends to stay slow, and that the rate changes during an upload."""

    name = "markov"

    def plan(self, problem: Problem, placed: int | None = None) -> Plan:
        """Fit the chain to the history. With no history it has one state, and the induction is the paper's."""
        if problem.channel.history is None:
            return replace(solve(problem, "optimal", placed), policy=self.name)
        model = CostModel(problem)
        paths = Paths(model, checkpoints(model, _MAX_CUTS, placed))
        chain = _Chain(paths)
        return paths.best_plan(self.name, [chain.induct(row) for row in range(len(paths.cuts))], placed)


class _Chain:
    def __init__(self, paths: Paths) -> None:
        self._paths = paths
        self._states = states = States(paths)
        self._sent = [paths.sending_from(row) for row in range(len(paths.cuts))]
        # Within a state, sending costs omega + weight / rate as in the paper, with the weight fitted to the uploads
        # that began in that state.
        per_s = paths.model.problem.objective.upload_cost_per_s
        self._weights = [
            per_s * states.means(row, upload_s) / np.maximum(states.means(row, 1 / rate_bps), 1e-300)
            for row, (upload_s, rate_bps) in enumerate(zip(paths.upload_s, paths.rate_bps, strict=True))
        ]

    def induct(self, last_row: int) -> tuple[MarkovRule, Outcomes]:
        """The best rule that stops by `last_row`, and how it does when the history is replayed."""
        paths, states = self._paths, self._states
        outcomes = self._sent[last_row]
        values = states.means(last_row, paths.costs(outcomes))
        thresholds_bps = np.empty((last_row, states.count))
        for row in reversed(range(last_row)):
            # The mean over the paths in a state is the product with the fitted transition matrix.
            onward = states.means(row, values[states.of[row + 1]])
            fitted = _break_even_bps(self._weights[row], onward - paths.model.omega[paths.cuts[row]])
            thresholds_bps[row] = np.where(states.known[row], fitted, states.steady_thresholds(row, last_row))
            sends = paths.rate_bps[row] >= thresholds_bps[row, states.of[row]]
            values = states.means(row, np.where(sends, paths.costs(self._sent[row]), onward[states.of[row]]))
            outcomes = self._sent[row].where(sends, outcomes)
        cuts = tuple(paths.cuts[: last_row + 1].tolist())
        return MarkovRule(cuts, tuple(states.edges_bps), tuple(thresholds_bps.flat)), outcomes


def _break_even_bps(weights: Floats, slack: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(slack > 0, weights / slack, np.where((slack == 0) & (weights == 0), 0.0, np.inf))
