"""Runs policies on the same channel samples and start times, live or in simulation."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from ...device import Device
from ...link import Link
from ...policy import Problem
from ...policy.costs import CostModel, choose_placed
from ...policy.strategies import Policy, Throughput, policy_named
from ..preload import preloaded_device
from ..simulation import Simulated, Simulator, StreamScore

CLAIRVOYANT = "clairvoyant"

Interval = tuple[float, float]

# Inferences close in time meet much the same channel, so whole stretches of a run are resampled together.
_BLOCKS = 20
_RESAMPLES = 400
_MADE_UP_INPUTS = 3
_WARM_UPS = 10
_WARM_UP_S = 5.0


@dataclass(frozen=True)
class Score:
    """One policy over a run. Each `_ci` is a 95% interval. Energy is modelled, and so is `download_s`.

    `cost` is the planner's: weighted time and energy, with the download spread over `uses`. `sent_bytes` is a mean, and
    includes uploads that were abandoned.
    """

    count: int
    placed: int
    download_s: float
    cost: float
    mean_s: float
    mean_s_ci: Interval
    p50_s: float
    p50_s_ci: Interval
    p99_s: float
    p99_s_ci: Interval
    energy_j: float
    energy_j_ci: Interval
    sent_bytes: float
    sent_bytes_ci: Interval


def score(problem: Problem, placed: int, runs: Sequence[Simulated]) -> Score:
    """Summarise inferences that are in order of time."""
    values = np.array([(run.latency_s, run.energy_j, run.sent_bytes) for run in runs])

    def figures(rows: Any) -> list[float]:
        mean_s, energy_j, sent_bytes = rows.mean(axis=0).tolist()
        return [mean_s, *np.percentile(rows[:, 0], [50, 99]).tolist(), energy_j, sent_bytes]

    blocks, rng = np.array_split(values, min(_BLOCKS, len(values))), np.random.default_rng(0)
    picks = rng.integers(len(blocks), size=(_RESAMPLES, len(blocks)))
    low, high = np.percentile(
        [figures(np.concatenate([blocks[i] for i in pick])) for pick in picks], [2.5, 97.5], axis=0
    )
    named: dict[str, Any] = {}
    for index, (name, value) in enumerate(
        zip(("mean_s", "p50_s", "p99_s", "energy_j", "sent_bytes"), figures(values), strict=True)
    ):
        named |= {name: value, f"{name}_ci": (float(low[index]), float(high[index]))}
    download_s = float(CostModel(problem).download_s[placed])
    cost = problem.objective.cost(named["mean_s"], named["energy_j"], download_s)
    return Score(count=len(runs), placed=placed, download_s=download_s, cost=cost, **named)


def measured_problem(edge: str, link: Link, options: dict[str, Any]) -> Problem:
    """The problem of a device on this link: both ends' stage times, the real sizes and the call's cost.

    A stage that follows a wait runs slower than in a profile's tight loop, so the times come from real inferences.
    """
    if options.get("scenario") or not link.emulated:  # nothing will be simulated from measured times
        with Device(edge, link=link, policy="edge-only", **options) as device:
            return device.problem
    with preloaded_device(edge, link, policy="device-only", **options) as device:
        source, stop_at = options.get("example") or device.synthetic_input(), time.monotonic() + _WARM_UP_S
        for start_s in link.start_times(_WARM_UPS):
            device.infer(source, start_s=start_s)
            if time.monotonic() > stop_at:
                break
        device.place(device.stage_count)  # plans again, from what was just measured
        return device.problem


def simulate(problem: Problem, link: Link, policies: Sequence[str | Policy], count: int) -> dict[str, Score]:
    """Score each policy at its best placement, and `clairvoyant`. Plans see only what `link.channel()` shows."""
    simulator = Simulator(problem)
    passages = [link.begin(index, start_s) for index, start_s in enumerate(link.start_times(count))]
    scores = {}
    for given in policies:
        policy = policy_named(given) if isinstance(given, str) else given
        plan = policy.plan(problem)
        scores[policy.name] = score(problem, plan.placed, [simulator.run(plan, passage) for passage in passages])

    sends = [simulator.every_cut(passage) for passage in passages]
    costs = np.array([[problem.objective.cost(sent.latency_s, sent.energy_j) for sent in row] for row in sends])
    placed = choose_placed(np.minimum.accumulate(costs, axis=1).mean(axis=0) + CostModel(problem).download_cost)
    best = costs[:, : placed + 1].argmin(axis=1)
    scores[CLAIRVOYANT] = score(problem, placed, [row[cut] for row, cut in zip(sends, best, strict=True)])
    return scores


def simulate_streams(
    problem: Problem, link: Link, policies: Sequence[str], count: int, frame_rate: float
) -> dict[str, StreamScore]:
    """Score each policy, and the plan for throughput, on a live source."""
    simulator, every = Simulator(problem), [*map(policy_named, policies), Throughput()]
    return {one.name: simulator.stream(one.plan(problem), link, count, frame_rate=frame_rate) for one in every}


def run_live(
    edge: str,
    link: Link,
    policy: str | Policy,
    count: int,
    inputs: Sequence[Any],
    options: dict[str, Any],
    progress: Callable[[], None] = lambda: None,
) -> Score:
    """Score one policy on a real device, whose inference number n meets the channel that simulation gives n."""
    with preloaded_device(edge, link, policy=policy, **options) as device:
        sources = cycle(inputs or [device.synthetic_input(seed) for seed in range(_MADE_UP_INPUTS)])
        runs = []
        for start_s in link.start_times(count):
            result = device.infer(next(sources), start_s=start_s)
            sent_bytes = result.payload_bytes + result.abandoned_bytes
            runs.append(Simulated(result.cut, result.latency_s, result.modelled_energy_j, sent_bytes))
            progress()
        return score(device.problem, device.placed, runs)
