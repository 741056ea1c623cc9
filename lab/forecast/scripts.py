"""The plain scripts that a user would run instead: one graph on the device, or posting each input as it is."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from ...device.costs.formula import Costs
from ...device.planning.deployment import Deployment
from ...models.inputs import Input
from ...payloads.ladders import File
from ...policy import Problem
from ...policy.strategies import policy_named
from ...policy.strategies.throughput import Loads
from .choices import DEVICE_ONLY, EDGE_ONLY, FILE_SCRIPT, GRAPH_SCRIPT, PLAIN_REHEARSED_SHARE, Rehearsal, way_names

Spells = Sequence[Sequence[float]]


def plain_costs(costs: Costs) -> Costs:
    """What a script meets: no bookkeeping, and an input that goes as its file, or else as exact values."""
    files = [ladder for ladder in costs.ladders[0] if isinstance(ladder.first, File)]
    exact = [ladder for ladder in costs.ladders[0] if ladder.is_exact] or costs.ladders[0]
    later = [tuple(costs.ladders_at(cut)) for cut in range(1, len(costs.ladders))]
    sent = files or [max(exact, key=lambda ladder: ladder.mean_bytes)]
    return replace(costs, ladders=(tuple(sent), *later), other_s=(0.0,) * len(costs.other_s))


def file_script(costs: Costs, edge_only: Rehearsal, round_trip_s: float) -> dict[str, Rehearsal]:
    """It is modelled from the parts that edge-only has met. It can be the quicker only where the two do the same."""
    planned = _planned(costs, edge_only, EDGE_ONLY, round_trip_s)
    if edge_only.taken and edge_only.shares.get(planned.usual, 0.0) <= PLAIN_REHEARSED_SHARE:
        return {FILE_SCRIPT: planned}  # its misses include what it gained by other ways
    return {FILE_SCRIPT: replace(planned, misses_s=edge_only.misses_s, scatter_s=edge_only.scatter_s)}


def graph_script(
    costs: Costs, device_only: Rehearsal, round_trip_s: float, times_s: Spells = ()
) -> dict[str, Rehearsal]:
    """`times_s` are those of `run_graph`. A model with a tail has no such script."""
    if costs.has_tail:
        return {}
    planned = _planned(costs, device_only, DEVICE_ONLY, round_trip_s)
    planned_s = Loads(planned.problem).device_s[-1]
    return {GRAPH_SCRIPT: replace(planned, misses_s=[[time_s - planned_s for time_s in spell] for spell in times_s])}


def script_clock(slowdown: float) -> Callable[[], float]:
    """An emulated processor multiplies only the time on it, and not the host's interruptions."""
    return time.perf_counter if slowdown == 1 else lambda: slowdown * time.thread_time()


def run_graph(deployment: Deployment, given: Input) -> None:
    """Read an input as quickly as a careful script would, and run every stage with nothing around it."""
    manifest = deployment.offer.manifest
    tensors = given.decoded(manifest, "shrunk" if given.frame is None else "scaled").model_input(manifest)
    for cut in sorted(deployment.segments):
        tensors = deployment.segments[cut].run(tensors)


def _planned(costs: Costs, like: Rehearsal, policy: str, round_trip_s: float) -> Rehearsal:
    plain = plain_costs(costs)
    channel = like.problem.channel
    rate_bps = channel.median_rate_bps()
    profile = plain.profile(like.problem.profile.weights_bytes, rate_bps, partial(channel.return_s, round_trip_s))
    problem = Problem(profile, channel, like.problem.objective)
    return Rehearsal(problem, policy_named(policy).plan(problem), way_names(plain, rate_bps))
