"""The policies whose rule is one threshold per cut: the paper's three, and those that never look at the channel."""

from abc import abstractmethod

import numpy as np

from ..checks import Floats
from ..costs import CostModel, choose_placed
from ..placement import solve
from ..plan import Plan
from ..problem import Problem
from ..rules import stop_at
from .interface import Policy
from .paths import Indices, Paths


class Paper(Policy):
    """One of the paper's algorithms. It takes the channel to be memoryless, whatever its history says."""

    def __init__(self, algorithm: str) -> None:
        self.name = algorithm

    def plan(self, problem: Problem, placed: int | None = None) -> Plan:
        """What `solve` gives."""
        return solve(problem, self.name, placed)


class _OneCut(Policy):
    """Takes the same cut every time."""

    @abstractmethod
    def _cut_by_placed(self, cost_by_cut: Floats) -> Indices: ...

    def _placed(self, cost_by_placed: Floats) -> int:
        return choose_placed(cost_by_placed)

    def plan(self, problem: Problem, placed: int | None = None) -> Plan:
        """The cut's mean cost is exact on a memoryless channel, and taken over the history on any other."""
        model = CostModel(problem)
        if problem.channel.history is None:
            upload_s = model.payload_bits * model.mean_s_per_bit
        else:
            upload_s = Paths(model, range(model.stage_count + 1)).upload_s.mean(axis=1)
        cost_by_cut = model.omega + problem.objective.upload_cost_per_s * upload_s
        cuts = self._cut_by_placed(cost_by_cut)
        costs = cost_by_cut[cuts] + model.download_cost
        placed = self._placed(costs) if placed is None else choose_placed(costs, placed)
        cut = cuts[placed]
        return Plan(
            policy=self.name,
            placed=placed,
            rule=stop_at(cut, placed),
            cost=costs[placed],
            cost_by_placed=tuple(costs),
            cut_probabilities=tuple(float(other == cut) for other in range(placed + 1)),
            latency_s=model.latency.latency_s(cut, upload_s[cut]),
            energy_j=model.latency.energy_j(cut, upload_s[cut]),
            download_s=model.download_s[placed],
        )


class EdgeOnly(_OneCut):
    """Sends the input."""

    name = "edge-only"

    def _cut_by_placed(self, cost_by_cut: Floats) -> Indices:
        return np.zeros(len(cost_by_cut), dtype=np.intp)


class DeviceOnly(_OneCut):
    """Places every stage, and runs all that the device holds."""

    name = "device-only"

    def _cut_by_placed(self, cost_by_cut: Floats) -> Indices:
        return np.arange(len(cost_by_cut))

    def _placed(self, cost_by_placed: Floats) -> int:
        return len(cost_by_placed) - 1


class Fixed(_OneCut):
    """Takes the one cut that is best on average."""

    name = "fixed"

    def _cut_by_placed(self, cost_by_cut: Floats) -> Indices:
        return np.array([np.argmin(cost_by_cut[: placed + 1]) for placed in range(len(cost_by_cut))])
