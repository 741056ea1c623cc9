"""Decide once, from the rate at the start, as Neurosurgeon does (Kang et al., ASPLOS 2017)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from ..channel import Reading
from ..checks import MAX_STAGES, TINY, Floats, check_numbers
from ..costs import CostModel
from ..plan import Plan
from ..problem import Problem
from ..rules import Rule
from .interface import Policy
from .paths import Paths, checkpoints

_LARGEST_COST = 1e200


@dataclass(frozen=True)
class OnceRule(Rule):
    """Take the cut that would be cheapest if the first rate held: the least `fixed_costs + upload_weights / rate`."""

    fixed_costs: tuple[float, ...]
    upload_weights: tuple[float, ...]
    kind: Literal["once"] = field(default="once", repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_numbers(self, "fixed_costs", (1, MAX_STAGES + 1), _LARGEST_COST)
        check_numbers(self, "upload_weights", len(self.fixed_costs), _LARGEST_COST)

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats]:
        return np.array(self.fixed_costs), np.array(self.upload_weights)

    def should_send(self, cut: int, readings: Sequence[Reading]) -> bool:
        """Whether this is the cut that the first reading chose."""
        fixed_costs, upload_weights = self._arrays
        return cut >= int((fixed_costs + upload_weights / max(readings[0].rate_bps, TINY)).argmin())


class Once(Policy):
    """Picks the cut before the first stage and keeps to it."""

    name = "once"

    def plan(self, problem: Problem, placed: int | None = None) -> Plan:
        """Score the rule on sample paths at every placement."""
        model = CostModel(problem)
        paths = Paths(model, checkpoints(model, 256, placed))
        fixed_costs = np.full(model.stage_count + 1, _LARGEST_COST)  # rules out the cuts between checkpoints
        fixed_costs[paths.cuts] = model.omega[paths.cuts]
        least, rows = np.full(paths.count, np.inf), np.zeros(paths.count, dtype=np.intp)
        options = []
        for row, cut in enumerate(paths.cuts):
            believed = model.omega[cut] + model.upload_weight[cut] / paths.rate_bps[0]
            rows, least = np.where(believed < least, row, rows), np.minimum(believed, least)
            rule = OnceRule(tuple(fixed_costs[: cut + 1]), tuple(model.upload_weight[: cut + 1]))
            options.append((rule, paths.sending_from(rows)))
        return paths.best_plan(self.name, options, placed)
