"""The paper's energy-time cost of each cut, and the exact expectation of any threshold rule."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .checks import Floats, whole_number
from .plan import Plan
from .problem import Problem
from .profile import Profile
from .rules import ThresholdRule
from .uplink import Uplink, uplink

# Costs that differ by less than this are equal but for rounding.
_TIE = 1e-12


@dataclass(frozen=True)
class Outcome:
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
        self.overhead_s: Floats = np.array(profile.overhead_s or np.zeros(self.stage_count + 1))
        self.encode_s: Floats = np.minimum(profile.encode_s or 0.0, self.overhead_s)
        self.device_s = _running_sum(profile.device_s)
        """Device time spent before each cut."""
        self.edge_s = _running_sum(profile.edge_s[::-1])[::-1]
        """Edge time left after each cut."""
        self.device_energy_j = _running_sum(profile.device_energy_j)
        """Energy spent on computing before each cut."""
        self.fixed_s = fixed_latency_s(profile)
        self.omega: Floats = objective.time_weight * self.fixed_s + objective.energy_weight * self.device_energy_j
        """The cost of each cut but for the upload."""
        self.upload_weight: Floats = objective.upload_cost_per_s * self.payload_bits
        """The cost of sending at rate R is omega + upload_weight / R."""
        self.download_s: Floats = 8 * _running_sum(profile.weights_bytes) / channel.downlink_bps
        self.download_cost: Floats = objective.time_weight * self.download_s / objective.uses

        # By identity first, because hashing a long sample once per cut would cost more than the plan.
        distinct = {id(one): one for one in channel.snr}
        by_value = {one: uplink(one, channel.radio) for one in set(distinct.values())}
        by_identity = {key: by_value[one] for key, one in distinct.items()}
        self.uplinks: list[Uplink] = [by_identity[id(channel.snr_at(cut))] for cut in range(self.stage_count + 1)]
        self.mean_s_per_bit: Floats = np.array([one.mean_s_per_bit for one in self.uplinks])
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
        """`Uplink.split` of each cut from 0 on, at that cut's threshold."""
        if len(self.problem.channel.snr) == 1:
            return self.uplinks[0].split(thresholds)
        below, above = np.empty((2, len(thresholds)))
        for cut in range(len(thresholds)):
            one = slice(cut, cut + 1)
            below[one], above[one] = self.uplinks[cut].split(thresholds[one])
        return below, above

    def evaluate(self, thresholds: Sequence[float] | Floats) -> Outcome:
        """The expectation of a threshold rule with one stage placed per threshold. `[inf] * c` is the fixed cut c."""
        placed = whole_number("The number of thresholds", len(thresholds), 0, self.stage_count)
        cuts = slice(placed + 1)
        below, above_s_per_bit = self.split(np.append(thresholds, 0.0))  # the last cut always sends
        reached = np.append(1.0, np.cumprod(below[:-1]))
        probabilities = reached * (1 - below)
        upload_s = float(reached * above_s_per_bit @ self.payload_bits[cuts])
        objective = self.problem.objective
        latency_s = float(probabilities @ self.fixed_s[cuts]) + upload_s
        energy_j = float(probabilities @ self.device_energy_j[cuts]) + objective.transmit_power_w * upload_s
        download_s = float(self.download_s[placed])
        cost = objective.cost(latency_s, energy_j, download_s)
        return Outcome(tuple(probabilities.tolist()), latency_s, energy_j, download_s, cost)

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


def fixed_latency_s(profile: Profile) -> Floats:
    """The latency of each cut but for the upload."""
    return _running_sum(profile.device_s) + _running_sum(profile.edge_s[::-1])[::-1] + (profile.overhead_s or 0.0)


def _running_sum(values: Sequence[float]) -> Floats:
    return np.append(0.0, np.cumsum(values))
