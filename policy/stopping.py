"""The paper's two stopping rules: their thresholds, and their expected cost at every placement.

The `*_expectations` functions take `fixed`, the part of each cut's cost that does not depend on the channel. With
`model.omega` they give the expected cost of an inference; with less, the part of it that the rest accounts for.
"""

import numpy as np

from .checks import Floats
from .costs import CostModel


def optimal_thresholds(model: CostModel, placed: int) -> Floats:
    """Proposition 3.1: backward induction from the last placed stage, in O(placed)."""
    thresholds = np.empty(placed)
    onward = model.forced_cost[placed : placed + 1]
    for cut in reversed(range(placed)):
        threshold = model.break_even(cut, onward)
        below, above_s_per_bit = model.bit_times[cut].split(threshold)
        onward = model.omega[cut] * (1 - below) + model.upload_weight[cut] * above_s_per_bit + below * onward
        thresholds[cut] = threshold[0]
    return thresholds


def optimal_expectations(model: CostModel, fixed: Floats) -> Floats:
    """The optimal rule at every placement. The N backward inductions take each step together, as one array."""
    parts = np.stack([model.omega, fixed])  # the first row decides, and the second is carried along
    onward = parts + model.upload_weight * model.mean_s_per_bit
    for cut in reversed(range(model.stage_count)):
        deeper = onward[:, cut + 1 :]  # a view of the placements that can go on from this cut
        below, above_s_per_bit = model.bit_times[cut].split(model.break_even(cut, deeper[0]))
        deeper *= below
        deeper += parts[:, cut, None] * (1 - below) + model.upload_weight[cut] * above_s_per_bit
    return np.array(onward[1])


def one_step_thresholds(model: CostModel) -> Floats:
    """Proposition 4.1: send if that beats running one more stage and sending then. No placement changes these."""
    return model.break_even(slice(model.stage_count), model.forced_cost[1:])


def one_step_expectations(model: CostModel, fixed: Floats) -> Floats:
    """The one-step rule at every placement, in O(N): placements share their thresholds, and so their running sums."""
    below, above_s_per_bit = model.split(one_step_thresholds(model))
    reached = np.append(1.0, np.cumprod(below))
    sent = reached[:-1] * (fixed[:-1] * (1 - below) + model.upload_weight[:-1] * above_s_per_bit)
    forced = fixed + model.upload_weight * model.mean_s_per_bit
    return np.asarray(np.append(0.0, np.cumsum(sent)) + reached * forced, dtype=np.float64)
