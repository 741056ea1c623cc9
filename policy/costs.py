"""The paper's energy-time cost of each cut, and the exact expectation of any threshold rule."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .bit_time import BitTime, bit_time
from .checks import Floats, whole_number
from .latency import LatencyModel
from .plan import Plan
from .problem import Problem
from .rules import ThresholdRule

# Costs that differ by less than this are equal but for rounding.
_TIE = 1e-12


@dataclass(frozen=True)
class Expectation:
    """What a rule gives on average. `cost` includes the download's share; `latency_s` and `energy_j` do not."""

    cut_probabilities: tuple[float, ...]
    latency_s: float
    energy_j: float
    download_s: float
    cost: float


class CostModel:
    """A problem as arrays of N + 1 values, indexed by cut or by the number of stages placed."""

    def __init__(self, problem: Problem) -> None:
        profile, channel, objective = problem.profile, problem.channel, problem.objective
        self.problem = problem
        self.stage_count = profile.stage_count
        self.payload_bits: Floats = 8 * np.array(profile.payload_bytes)
        self.latency = latency = LatencyModel(problem)
        self.omega: Floats = objective.time_weight * latency.fixed_s + objective.energy_weight * latency.reach_j
        """The cost of each cut but for the upload."""
        self.upload_weight: Floats = objective.upload_cost_per_s * self.payload_bits
        """The cost of sending at rate R is omega + upload_weight / R."""
        self.download_s: Floats = 8 * np.cumsum([0.0, *profile.weights_bytes]) / channel.downlink_bps
        self.download_cost: Floats = objective.time_weight * self.download_s / objective.uses

        # By identity first, because hashing a long sample once per cut would cost more than the plan.
        distinct = {id(one): one for one in channel.snr}
        by_value = {one: bit_time(one, channel.radio) for one in set(distinct.values())}
        by_identity = {key: by_value[one] for key, one in distinct.items()}
        self.bit_times: list[BitTime] = [by_identity[id(channel.snr_at(cut))] for cut in range(self.stage_count + 1)]
        self.mean_s_per_bit: Floats = np.array([one.mean_s_per_bit for one in self.bit_times])
        self.forced_cost: Floats = self.omega + self.upload_weight * self.mean_s_per_bit
        """The expected cost of sending at each cut whatever the SNR."""

    def break_even(self, cut: int | slice, onward_cost: Floats) -> Floats:
        """The least SNR at which sending at `cut` costs no more than `onward_cost`: 0 for always, inf for never."""
        radio = self.problem.channel.radio
        weight, slack = self.upload_weight[cut], onward_cost - self.omega[cut]
        with np.errstate(all="ignore"):  # slack that is zero or negative is settled below
            snr = radio.snr(weight / slack)
        snr = np.where(slack > 0, snr, np.where((slack == 0) & (weight == 0), 0.0, np.inf))
        return np.where(snr > radio.snr_floor, snr, 0.0)

    def split(self, thresholds: Floats) -> tuple[Floats, Floats]:
        """`BitTime.split` of each cut from 0 on, at that cut's threshold."""
        if len(self.problem.channel.snr) == 1:
            return self.bit_times[0].split(thresholds)
        below, above = np.empty((2, len(thresholds)))
        for cut in range(len(thresholds)):
            one = slice(cut, cut + 1)
            below[one], above[one] = self.bit_times[cut].split(thresholds[one])
        return below, above

    def evaluate(self, thresholds: Sequence[float] | Floats) -> Expectation:
        """The expectation of a threshold rule with one stage placed per threshold. `[inf] * c` is the fixed cut c."""
        placed = whole_number("The number of thresholds", len(thresholds), 0, self.stage_count)
        cuts = np.arange(placed + 1)
        below, above_s_per_bit = self.split(np.append(thresholds, 0.0))  # the last cut always sends
        reached = np.append(1.0, np.cumprod(below[:-1]))
        probabilities = reached * (1 - below)
        upload_s = float(reached * above_s_per_bit @ self.payload_bits[cuts])
        # Both are linear in the upload's time, so its mean may stand for it at every cut.
        latency_s = float(probabilities @ self.latency.latency_s(cuts, upload_s))
        energy_j = float(probabilities @ self.latency.energy_j(cuts, upload_s))
        download_s = float(self.download_s[placed])
        cost = self.problem.objective.cost(latency_s, energy_j, download_s)
        return Expectation(tuple(probabilities.tolist()), latency_s, energy_j, download_s, cost)

    def plan(self, policy: str, thresholds: Sequence[float] | Floats, cost_by_placed: Sequence[float] | Floats) -> Plan:
        """The plan that follows `thresholds`. Its own cost takes its place in `cost_by_placed`."""
        outcome, placed = self.evaluate(thresholds), len(thresholds)
        return Plan(
            policy=policy,
            placed=placed,
            rule=ThresholdRule(tuple(thresholds)),
            cost=outcome.cost,
            cost_by_placed=(*cost_by_placed[:placed], outcome.cost, *cost_by_placed[placed + 1 :]),
            cut_probabilities=outcome.cut_probabilities,
            latency_s=outcome.latency_s,
            energy_j=outcome.energy_j,
            download_s=outcome.download_s,
        )


def choose_placed(cost_by_placed: Sequence[float] | Floats, placed: int | None = None) -> int:
    """`placed`, checked, if it is given. Otherwise the cheapest placement, and of equals the smallest."""
    costs = np.asarray(cost_by_placed)
    if placed is not None:
        return whole_number("placed", placed, 0, len(costs) - 1)
    return int(np.argmax(costs <= costs.min() * (1 + _TIE)))
