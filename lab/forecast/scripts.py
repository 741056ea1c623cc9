"""The plain scripts that a user would run instead: one graph on the device, or posting each input, whole or small."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from ...base.tuning import Choosing
from ...device.costs.formula import Costs
from ...device.planning.deployment import Deployment
from ...models.inputs import Input
from ...payloads.calibration import PictureScript
from ...payloads.ladders import Cost, File, Held, Ladder, Picture
from ...policy import Problem
from ...policy.strategies import policy_named
from ...policy.strategies.throughput import Loads
from .choices import (
    DEVICE_ONLY,
    EDGE_ONLY,
    FILE_SCRIPT,
    FIXED_SPLIT,
    GRAPH_SCRIPT,
    PLAIN_REHEARSED_SHARE,
    Rehearsal,
    way_names,
)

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
    if edge_only.is_free and edge_only.shares.get(planned.usual, 0.0) <= PLAIN_REHEARSED_SHARE:
        return {FILE_SCRIPT: planned}  # its misses include what it gained by other ways
    return {FILE_SCRIPT: replace(planned, misses_s=edge_only.misses_s, scatter_s=edge_only.scatter_s)}


def script_name(script: PictureScript) -> str:
    """As in "JPEG 75 script"."""
    return script.codec.replace("jpeg", "JPEG ").replace("webp", "WebP ") + " script"


def with_picture(costs: Costs, script: PictureScript, working_s: float) -> Costs:
    """Costs in which the input goes as that script sends it. It takes the device `working_s` to read and code."""
    call_s = min(ladder.steps[0].cost.call_s for ladder in costs.ladders_at(0))
    cost = Cost(script.size_bytes, decode_s=script.decode_s, read_s=working_s, call_s=call_s)
    return replace(costs, ladders=((Ladder.of(Picture(0, script.codec), cost),), *tuple(costs.ladders)[1:]))


def picture_script(
    costs: Costs, edge_only: Rehearsal, round_trip_s: float, script: PictureScript, times_s: Spells
) -> dict[str, Rehearsal]:
    """`times_s` are those of `code_picture`. The link and the edge are as edge-only has met them."""
    working_s = mean_of(times_s)
    planned = _planned(with_picture(costs, script, working_s), edge_only, EDGE_ONLY, round_trip_s)
    misses_s = [[time_s - working_s for time_s in spell] for spell in times_s]
    return {script_name(script): replace(planned, misses_s=misses_s, agreement=script.agreement)}


def fixed_split(split: Rehearsal, device_only: Rehearsal) -> dict[str, Rehearsal]:
    """The best cut strictly inside the model, to show by how much it loses. It is modelled."""
    profile = split.problem.profile
    if profile.stage_count < 2:
        return {}
    overhead_s = (Choosing.BARRED_S, *profile.overhead_s[1:-1], Choosing.BARRED_S)
    stage_s = device_only.problem.profile.device_s  # the split may have run no stage
    problem = replace(split.problem, profile=replace(profile, overhead_s=overhead_s, device_s=stage_s))
    plan = policy_named("fixed").plan(problem)
    return {FIXED_SPLIT: Rehearsal(problem, plan, split.ways, agreement=None)}


def mean_of(times_s: Spells) -> float:
    """Over all spells."""
    return statistics.fmean(time_s for spell in times_s for time_s in spell)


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


def code_picture(deployment: Deployment, script: PictureScript, given: Input) -> None:
    """Read a picture as quickly as a careful script would, and code it."""
    manifest = deployment.offer.manifest
    Picture(0, script.codec).pack(Held(manifest, given.decoded(manifest, "shrunk")))


def _planned(costs: Costs, like: Rehearsal, policy: str, round_trip_s: float) -> Rehearsal:
    plain = plain_costs(costs)
    channel = like.problem.channel
    rate_bps = channel.median_rate_bps()
    profile = plain.profile(like.problem.profile.weights_bytes, rate_bps, partial(channel.return_s, round_trip_s))
    problem = Problem(profile, channel, like.problem.objective)
    return Rehearsal(problem, policy_named(policy).plan(problem), way_names(plain, rate_bps))
