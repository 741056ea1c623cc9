"""Closed forms for the one-step rule when all stages are alike, as in an MLP of equal width."""

import math
from dataclasses import dataclass

from .costs import CostModel
from .problem import Problem


@dataclass(frozen=True)
class ClosedForm:
    """Lemma 4.2's one threshold, and Proposition 4.3's placement: corrected, and as the paper prints it."""

    threshold: float
    placed: int
    placed_as_printed: int


def closed_form(problem: Problem) -> ClosedForm | None:
    """The one-step plan without a search. None unless all stages, all cuts and their SNR distributions are alike.

    Placing stage M changes the cost by F^M G + D. F is the probability of going on from a cut, G (negative) is what
    going on then adds to the cost, and D is one stage's share of the download. The best placement is the last M at
    which that is negative. The paper leaves the time weight out of D, and rounds to the nearest M.
    """
    profile = problem.profile
    columns = (profile.device_s, profile.edge_s, profile.device_energy_j, profile.weights_bytes, profile.payload_bytes)
    if any(len(set(column)) > 1 for column in (*columns, profile.overhead_s, problem.channel.snr)):
        return None
    model = CostModel(problem)
    threshold = model.break_even(0, model.forced_cost[1:2])
    (below,), (above_s_per_bit,) = model.split(threshold)
    if below == 0:
        return ClosedForm(float(threshold[0]), 0, 0)
    mean_s_per_bit = model.mean_s_per_bit[0]
    faded_s_per_bit = (mean_s_per_bit - above_s_per_bit) / below
    gain = float(model.upload_weight[0] * (faded_s_per_bit - mean_s_per_bit) - (model.omega[1] - model.omega[0]))
    corrected = _root(below, gain, float(model.download_cost[1]), model.stage_count)
    printed = _root(below, gain, float(model.download_s[1]) / problem.objective.uses, model.stage_count)
    return ClosedForm(float(threshold[0]), math.floor(corrected), round(printed))


def _root(below: float, gain: float, download: float, stage_count: int) -> float:
    """The real M, from 0 to N, at which one more stage gains as much as its download costs."""
    if below * gain <= download:
        return 0
    if download == 0 or below**stage_count * gain > download:
        return stage_count
    return math.log(download / gain) / math.log(below)
