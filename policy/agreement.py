"""How often the one-step rule does what the optimal rule does."""

import numpy as np

from .checks import whole_number
from .costs import CostModel
from .problem import Problem
from .stopping import one_step_thresholds, optimal_thresholds


def same_cut_probability(problem: Problem, placed: int) -> float:
    """The exact probability that both rules take the same cut when they meet the same SNRs."""
    model = CostModel(problem)
    placed = whole_number("placed", placed, 0, model.stage_count)
    optimal, one_step = optimal_thresholds(model, placed), one_step_thresholds(model)[:placed]
    both_go_on, _ = model.split(np.minimum(optimal, one_step))
    either_goes_on, _ = model.split(np.maximum(optimal, one_step))
    both_reach = np.append(1.0, np.cumprod(both_go_on))
    return float(both_reach @ np.append(1 - either_goes_on, 1.0))


def monotone_probability(problem: Problem, placed: int) -> float:
    """Proposition 4.2's expression: the probability that the one-step rule, once it says send, says so at every
    later cut too.

    The paper calls this the probability that the rule is optimal. It is not; `same_cut_probability` is.
    """
    model = CostModel(problem)
    placed = whole_number("placed", placed, 0, model.stage_count)
    goes_on, _ = model.split(one_step_thresholds(model)[:placed])
    reached = np.append(1.0, np.cumprod(goes_on))
    sends_from_here_on = np.append(np.cumprod(1 - goes_on[::-1])[::-1], 1.0)
    return float(reached @ sends_from_here_on)
