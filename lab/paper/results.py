"""The data behind the paper's Figures 7 to 14."""

import math
from dataclasses import dataclass

import numpy as np

from ...policy import Objective, PaperScenario, Problem, Radio, solve
from ...policy.agreement import monotone_probability, same_cut_probability
from ...policy.architectures import paper_tables
from ...policy.checks import Floats
from ...policy.placement import ALGORITHMS
from ...policy.scenario import paper_channel

# The paper has no floor, and its integral diverges. This one was fitted so that the autoencoder's gap at M = 2 is the
# paper's 8.73%.
FITTED_FLOOR_DB = -113.0
FLOORS_DB = (FITTED_FLOOR_DB, Radio.snr_floor_db)
MODELS = {"autoencoder": "Autoencoder", "alexnet-paper": "AlexNet"}

DISTANCE_M = 50.0
COST_USES = 50.0
# The paper's text gives neither the range of distances nor the values of K in its figures. These are our choice.
DISTANCES_M = tuple(range(10, 101, 5))
USES = (10.0, COST_USES, 1000.0, math.inf)


@dataclass(frozen=True)
class Results:
    """Everything the figures show of one model at one floor."""

    monotone: Floats
    """Proposition 4.2's expression at 50 m, by placed."""
    same_cut: Floats
    """The probability that both rules take the same cut at 50 m, by placed."""
    cost_by_placed: dict[str, Floats]
    """For each rule, at 50 m with unlimited uses."""
    placed_by_distance: dict[tuple[str, float], Floats]
    """For each algorithm and number of uses."""
    cost_by_distance: dict[str, Floats]
    """For each algorithm, at 50 uses."""
    all_placed_gap: Floats
    """With unlimited uses, how much more placing every stage costs than the best placement, by distance."""

    @property
    def gap(self) -> Floats:
        """How much more the one-step rule costs than the optimal one, as a fraction, by placed."""
        return self.cost_by_placed["one-step"] / self.cost_by_placed["optimal"] - 1

    def gap_by_distance(self, algorithm: str) -> Floats:
        """How much more an algorithm costs than the optimal one at 50 uses, as a fraction."""
        return self.cost_by_distance[algorithm] / self.cost_by_distance["optimal"] - 1


Study = dict[float, dict[str, Results]]
"""Results by floor, then by model."""


def compute_study() -> Study:
    """Both models at both floors."""
    return {floor_db: {model: _results(model, floor_db) for model in MODELS} for floor_db in FLOORS_DB}


def floor_name(floor_db: float) -> str:
    """A floor, with where it comes from."""
    return f"{floor_db:g} dB ({'fitted' if floor_db == FITTED_FLOOR_DB else 'default'})"


def _results(model: str, floor_db: float) -> Results:
    profile = PaperScenario().profile(paper_tables()[model])

    def problem(distance_m: float, uses: float) -> Problem:
        return Problem(profile, paper_channel(distance_m, Radio(snr_floor_db=floor_db)), Objective(uses=uses))

    base, placements = problem(DISTANCE_M, math.inf), range(profile.stage_count + 1)
    plans = {
        (algorithm, uses): [solve(problem(distance_m, uses), algorithm) for distance_m in DISTANCES_M]
        for algorithm in ALGORITHMS
        for uses in USES
    }
    return Results(
        monotone=np.array([monotone_probability(base, placed) for placed in placements]),
        same_cut=np.array([same_cut_probability(base, placed) for placed in placements]),
        cost_by_placed={rule: np.array(solve(base, rule).cost_by_placed) for rule in ("optimal", "one-step")},
        placed_by_distance={key: np.array([plan.placed for plan in row]) for key, row in plans.items()},
        cost_by_distance={name: np.array([plan.cost for plan in plans[name, COST_USES]]) for name in ALGORITHMS},
        all_placed_gap=np.array([plan.cost_by_placed[-1] / plan.cost - 1 for plan in plans["optimal", math.inf]]),
    )
