"""Sample inferences for a planner: what each would read at each cut, and how long sending from there would take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..channel import History
from ..checks import Floats, whole_number
from ..costs import CostModel, choose_placed
from ..plan import Plan
from ..rules import Rule
from .curve import RateCurve

Indices = NDArray[np.intp]

_PATHS = 4096
_DRAWS = 2**19  # shared by all the distributions of a channel


@dataclass(frozen=True)
class Outcomes:
    """How each path ended under some rule. `cuts` counts stages; it is not a row of `Paths`."""

    cuts: Indices
    latency_s: Floats
    energy_j: Floats

    def where(self, chosen: NDArray[np.bool_], other: "Outcomes") -> "Outcomes":
        """These outcomes on the chosen paths and `other` on the rest."""
        return Outcomes(
            np.where(chosen, self.cuts, other.cuts),
            np.where(chosen, self.latency_s, other.latency_s),
            np.where(chosen, self.energy_j, other.energy_j),
        )


class Paths:
    """Arrays with a row for each of `cuts` and a column for each path.

    The paths replay the channel's history from evenly spread starts. Without a history they are draws from its
    distributions, fresh at each cut and held for that upload.
    """

    def __init__(self, model: CostModel, cuts: Sequence[int]) -> None:
        self.model = model
        self.cuts: Indices = np.array(cuts, dtype=np.intp)
        self.count = _PATHS
        self.payload_bits: Floats = model.payload_bits[self.cuts]
        self.reach_s: Floats = np.take(model.latency.reach_s, self.cuts)
        channel = model.problem.channel
        self.has_memory = channel.history is not None
        if channel.history is None:
            self.rate_bps = self._draw_rates()
            self.upload_s: Floats = self.payload_bits[:, None] / self.rate_bps
        else:
            self._replay(channel.history, channel.radio.rate_bps(0.0))

    def carried_bits(self, rows: Indices, until_row: int, paths: Indices) -> Floats:
        """What uploads begun at `rows` could have carried by the time the device reaches `until_row`."""
        if self.has_memory:
            return np.asarray(self._carried_bits[until_row, paths] - self._carried_bits[rows, paths])
        return np.asarray(self.rate_bps[rows, paths] * (self.reach_s[until_row] - self.reach_s[rows]))

    def sending_from(self, rows: int | Indices) -> Outcomes:
        """The outcomes of one upload on each path."""
        every = np.broadcast_to(rows, self.count)
        cuts, upload_s = self.cuts[every], self.upload_s[every, np.arange(self.count)]
        return Outcomes(cuts, self.model.latency.latency_s(cuts, upload_s), self.model.latency.energy_j(cuts, upload_s))

    def costs(self, outcomes: Outcomes) -> Floats:
        """The cost of each path."""
        objective = self.model.problem.objective
        return objective.time_weight * outcomes.latency_s + objective.energy_weight * outcomes.energy_j

    def best_plan(self, policy: str, options: Sequence[tuple[Rule, Outcomes]], placed: int | None) -> Plan:
        """Choose among rules, of which the one at index i goes no further than `cuts[i]`."""
        model = self.model
        means = np.array([self.costs(outcomes).mean() for _, outcomes in options])
        usable = np.searchsorted(self.cuts, np.arange(model.stage_count + 1), "right") - 1
        costs = means[usable] + model.download_cost
        if placed is None and self.has_memory:
            # Stages that cost nothing to hold are insurance against rates that the history does not show.
            placed = model.stage_count - choose_placed(costs[::-1])
        placed = choose_placed(costs, placed)
        rule, outcomes = options[usable[placed]]
        return Plan(
            policy=policy,
            placed=placed,
            rule=rule,
            cost=costs[placed],
            cost_by_placed=tuple(costs),
            cut_probabilities=tuple(np.bincount(outcomes.cuts, minlength=placed + 1) / self.count),
            latency_s=float(outcomes.latency_s.mean()),
            energy_j=float(outcomes.energy_j.mean()),
            download_s=model.download_s[placed],
        )

    def _replay(self, history: History, floor_bps: float) -> None:
        rates_bps, step_s = np.array(history.rates_bps), history.step_s
        if rates_bps.mean() < floor_bps:
            rates_bps = np.maximum(rates_bps, floor_bps)
        curve = RateCurve.even(step_s, rates_bps)
        starts_s: Floats = step_s + (np.arange(self.count, dtype=np.float64) + 0.5) * (curve.duration_s / self.count)
        times_s = starts_s + self.reach_s[:, None]
        self.rate_bps = np.maximum(curve.bits_between(times_s - step_s, times_s) / step_s, floor_bps)
        self.upload_s = np.array(list(map(curve.time_to_carry_s, times_s, self.payload_bits)))
        self._carried_bits = curve.bits_between(starts_s, times_s)

    def _draw_rates(self) -> Floats:
        """Stratified, and with the exact mean of 1/R, which plain draws miss because rare deep fades carry it."""
        channel, rng = self.model.problem.channel, np.random.default_rng(0)
        cuts = self.cuts if len(channel.snr) > 1 else self.cuts[:1]
        strata = []
        for cut in cuts:
            draws = channel.snr_at(cut).sample(rng, self.count * max(_DRAWS // self.count // len(self.cuts), 1))
            s_per_bit = np.sort(1 / channel.radio.rate_bps(draws)).reshape(self.count, -1).mean(axis=1)
            exact = self.model.mean_s_per_bit[cut]
            s_per_bit[-1] = max(self.count * exact - s_per_bit[:-1].sum(), s_per_bit[-2])
            strata.append(s_per_bit.mean() / exact / s_per_bit)
        return np.array([rng.permutation(strata[row % len(strata)]) for row in range(len(self.cuts))])


def checkpoints(model: CostModel, limit: int, placed: int | None) -> list[int]:
    """The cuts at which a rule decides: all, or for a long model the smallest payload of each run of stages."""
    last = model.stage_count
    cuts = {0, last} if placed is None else {0, last, whole_number("placed", placed, 0, last)}
    runs = np.array_split(np.arange(1, last), limit - 2)
    return sorted(cuts | {int(run[np.argmin(model.payload_bits[run])]) for run in runs if len(run)})
