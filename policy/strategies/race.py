"""Plans a race: keep computing during the upload, and switch to a later cut when that should finish sooner."""

from dataclasses import replace

import numpy as np

from ..checks import Floats
from ..costs import CostModel
from ..plan import Plan
from ..problem import Problem
from .interface import Policy
from .markov import MarkovRule
from .paths import Indices, Outcomes, Paths, checkpoints
from .race_rule import SCENARIOS, Flights, RaceRule
from .states import States

_MAX_CUTS = 14  # planning takes the fourth power of this
_NEGLIGIBLE_SHARE = 0.01  # of the quickest answer


class Race(Policy):
    """Races the device against the link, counting the energy spent on both."""

    name = "race"

    def plan(self, problem: Problem, placed: int | None = None) -> Plan:
        """Run the race on sample paths at every placement, and learn from them when to start the first upload."""
        model = CostModel(problem)
        paths = Paths(model, checkpoints(model, _MAX_CUTS, placed))
        fitter = _Fitter(paths)
        return paths.best_plan(self.name, [fitter.fit(row) for row in range(len(paths.cuts))], placed)


class _Fitter:
    def __init__(self, paths: Paths) -> None:
        self._paths, self._states = paths, States(paths)
        self._objective = paths.model.problem.objective
        self._latency = latency = paths.model.latency
        self._reply_s = latency.fixed_s[paths.cuts] - paths.reach_s
        self._encode_s = latency.encode_s[paths.cuts]
        quickest_s = np.min(latency.latency_s(paths.cuts, np.median(paths.upload_s, axis=1)))
        self._encoding_counts = self._encode_s.max() > _NEGLIGIBLE_SHARE * quickest_s
        self._outlook = self._fit_outlook()

    def fit(self, last_row: int) -> tuple[RaceRule, Outcomes]:
        """The rule that stops by `last_row`, and how it does on the paths."""
        paths, states, objective = self._paths, self._states, self._objective
        rows = slice(last_row + 1)
        thresholds_bps = np.zeros((last_row, states.count))
        rule = RaceRule(
            start=MarkovRule(tuple(paths.cuts[rows].tolist()), tuple(states.edges_bps), tuple(thresholds_bps.flat)),
            payload_bits=tuple(paths.payload_bits[rows]),
            reach_s=tuple(paths.reach_s[rows]),
            compute_costs=tuple(objective.energy_weight * self._latency.reach_j[paths.cuts[rows]]),
            reply_s=tuple(self._reply_s[rows]),
            time_weight=objective.time_weight,
            air_cost_per_s=objective.energy_weight * objective.transmit_power_w,
            has_memory=paths.has_memory,
            outlook=tuple((self._outlook if paths.has_memory else self._outlook[rows]).flat),
            encode_s=tuple(self._encode_s[rows]) if self._encoding_counts else (),
        )
        if objective.energy_weight == 0 and not self._encoding_counts:  # then an early start has nothing to lose
            return rule, self._run(rule, 0)
        outcomes = paths.sending_from(last_row)
        for row in reversed(range(last_row)):
            raced = self._run(rule, row)
            savings = paths.costs(outcomes) - paths.costs(raced)
            thresholds_bps[row] = states.steady_thresholds(row, last_row)
            for state in np.flatnonzero(states.known[row]):
                inside = states.of[row] == state
                thresholds_bps[row, state] = _best_threshold_bps(paths.rate_bps[row, inside], savings[inside])
            outcomes = raced.where(paths.rate_bps[row] >= thresholds_bps[row, states.of[row]], outcomes)
        return replace(rule, start=replace(rule.start, thresholds_bps=tuple(thresholds_bps.flat))), outcomes

    def _run(self, rule: RaceRule, first_row: int) -> Outcomes:
        """A race from `first_row` on all paths at once. A Decider for each would be far too slow to plan with."""
        paths, latency = self._paths, self._latency
        rows = np.full(paths.count, first_row)  # where the upload in flight left from
        aims = np.full(paths.count, paths.cuts[first_row])  # the cut that the device set out to reach
        wasted_s, held_up_s = np.zeros((2, paths.count))  # transmitting, and encoding what was then dropped
        racing = np.arange(paths.count)
        for row in range(first_row + 1, len(rule.reach_s)):
            racing = racing[rule.continues(row - 1, self._flights(rows, row - 1, racing))]
            aims[racing] = paths.cuts[row]
            sent = rows[racing]
            after_s = paths.upload_s[sent, racing] + self._reply_s[sent] - self._encode_s[sent]
            racing = racing[paths.reach_s[sent] + after_s > rule.reach_s[row]]
            switching = racing[rule.switches(row, self._flights(rows, row, racing))]
            dropped = rows[switching]
            age_s = paths.reach_s[row] - paths.reach_s[dropped]
            wasted_s[switching] += np.minimum(paths.upload_s[dropped, switching], age_s)
            held_up_s[switching] += self._encode_s[dropped]
            rows[switching] = row
        won = paths.sending_from(rows)
        begun = np.clip(np.searchsorted(latency.reach_s, won.latency_s - self._encode_s[rows]), won.cuts, aims)
        transmit_s = paths.upload_s[rows, np.arange(paths.count)] + wasted_s
        return Outcomes(won.cuts, won.latency_s + held_up_s, latency.energy_j(begun, transmit_s))

    def _flights(self, rows: Indices, now_row: int, chosen: Indices) -> Flights:
        paths, rows = self._paths, rows[chosen]
        return Flights(
            rows=rows,
            left_bits=np.maximum(paths.payload_bits[rows] - paths.carried_bits(rows, now_row, chosen), 0),
            age_s=paths.reach_s[now_row] - paths.reach_s[rows],
            first_bps=paths.rate_bps[rows, chosen],
            now_bps=paths.rate_bps[now_row, chosen],
        )

    def _fit_outlook(self) -> Floats:
        paths, states = self._paths, self._states
        if not paths.has_memory:
            return np.array([_scenarios(1 / rate_bps) for rate_bps in paths.rate_bps])
        outlook = np.ones((states.count, SCENARIOS))
        by_size = [row for row in np.argsort(paths.payload_bits) if paths.payload_bits[row] > 0]
        if by_size:
            row = by_size[len(by_size) // 2]
            slowdowns = paths.upload_s[row] * paths.rate_bps[row] / paths.payload_bits[row]
            for state in np.flatnonzero(states.known[row]):
                outlook[state] = _scenarios(slowdowns[states.of[row] == state])
        return outlook


def _scenarios(values: Floats) -> list[float]:
    """Means of equal slices rather than quantiles, so that the long tail keeps its weight."""
    return [float(part.mean()) for part in np.array_split(np.sort(values), SCENARIOS)]


def _best_threshold_bps(rates_bps: Floats, savings: Floats) -> float:
    """The rate from which on the savings add up to most, and of equals the lowest."""
    distinct_bps, which = np.unique(rates_bps, return_inverse=True)
    totals = np.append(np.cumsum(np.bincount(which, savings)[::-1])[::-1], 0.0)
    between_bps = (distinct_bps[:-1] + distinct_bps[1:]) / 2
    return float(np.concatenate([[0.0], between_bps, [np.inf]])[np.argmax(totals)])
