"""The paper's three algorithms for choosing the placement and the rule together."""

from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError
from .checks import Floats
from .costs import CostModel, choose_placed
from .plan import Plan
from .problem import Problem
from .stopping import one_step_expectations, one_step_thresholds, optimal_expectations, optimal_thresholds

ALGORITHMS = ("optimal", "one-step", "hybrid")


@dataclass(frozen=True)
class CostBreakdown:
    """The cost at each placement, 0 to N, in three parts that add up to it. `upload` includes `overhead_s`."""

    compute: tuple[float, ...]
    upload: tuple[float, ...]
    download: tuple[float, ...]


def solve(problem: Problem, algorithm: str = "optimal", placed: int | None = None) -> Plan:
    """Plan a problem by one of the paper's algorithms.

    Args:
        problem: The profile, channel and objective.
        algorithm: "optimal" is backward induction at every placement, in O(N^2). "one-step" looks one stage ahead, in
            O(N). "hybrid" takes the one-step placement and the optimal rule for it, in O(N); its `cost_by_placed` is
            therefore the one-step cost everywhere but at `placed`.
        placed: Plan for exactly this many stages, and not for the best number.

    Returns:
        A `Plan`. Of placements whose costs agree to 12 digits, it takes the smallest.

    Raises:
        InputError: The algorithm is unknown, or the model has not that many stages.

    >>> from splitwire.policy import Channel, Objective, Problem, Profile, Radio, Rayleigh, solve
    >>> profile = Profile(device_s=(0.02, 0.2), edge_s=(0.001, 0.01), device_energy_j=(0.02, 0.2),
    ...                   weights_bytes=(1e4, 1e8), payload_bytes=(150e3, 20e3, 4e3))
    >>> channel = Channel(Radio(bandwidth_hz=20e6), (Rayleigh(mean_snr=10),), downlink_bps=50e6)
    >>> solve(Problem(profile, channel, Objective(uses=100))).placed
    1
    """
    model = CostModel(problem)
    costs = _expectations(model, algorithm, model.omega) + model.download_cost
    placed = choose_placed(costs, placed)
    thresholds = one_step_thresholds(model)[:placed] if algorithm == "one-step" else optimal_thresholds(model, placed)
    return model.plan(algorithm, thresholds, costs)


def cost_breakdown(problem: Problem, plan: Plan) -> CostBreakdown | None:
    """`plan.cost_by_placed` split into compute, upload and download. None unless one of `ALGORITHMS` made the plan."""
    if plan.policy not in ALGORITHMS:
        return None
    model = CostModel(problem)
    overhead = problem.objective.time_weight * np.array(problem.profile.overhead_s or np.zeros(model.stage_count + 1))
    upload = _expectations(model, plan.policy, overhead)
    if plan.policy == "hybrid":
        upload[plan.placed] = optimal_expectations(model, overhead)[plan.placed]
    compute = (plan.cost_by_placed - model.download_cost - upload).clip(min=0)
    return CostBreakdown(tuple(compute.tolist()), tuple(upload.tolist()), tuple(model.download_cost.tolist()))


def baseline_costs(problem: Problem) -> tuple[float, float]:
    """The cost of edge-only (nothing placed) and of device-only (everything placed and run, with its download)."""
    model = CostModel(problem)
    return float(model.forced_cost[0]), float(model.forced_cost[-1] + model.download_cost[-1])


def _expectations(model: CostModel, algorithm: str, fixed: Floats) -> Floats:
    if algorithm not in ALGORITHMS:
        raise InputError(f"Unknown algorithm {algorithm!r:.40}. Choose from {', '.join(ALGORITHMS)}.")
    return (optimal_expectations if algorithm == "optimal" else one_step_expectations)(model, fixed)
