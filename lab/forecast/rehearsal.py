"""Runs each choice for a few seconds with made-up weights, through the real device, link and edge.

A profile times the parts. Only this meets them together: cold caches, a CPU quota, TCP's slow start and the probes.
"""

import os
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from itertools import count, cycle
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...device import Device, Result
from ...device.device import deployment_of, slowdown_of
from ...device.emulation.rehearsal import RehearsalRig
from ...device.planning.estimator import Estimator
from ...device.transport.client import EdgeClient
from ...link import Link, Passage, RealLink
from ...models.inputs import Input
from ...policy.strategies.throughput import Loads
from ...protos.security import Security
from ..preload import Preloading
from .choices import CHOICES, DEVICE_ONLY, EDGE_ONLY, GRAPH_SCRIPT, SPLIT, Rehearsal, really_splits, way_names
from .scripts import file_script, graph_script, run_graph, script_clock
from .video import Flow, flows_of

T = TypeVar("T")

_SPELLS = 4
_LONGEST_UPLOAD_S = 0.05  # an emulated upload is known exactly, and need only last until the caches are cold
_WARM_UPS = 2
_MOST_IN_A_SPELL = 100
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples fill the unit interval evenly
# Edge-only names no policy, so that it too may take every way of sending the input.
_ACTING: dict[str, dict[str, Any]] = {SPLIT: {}, EDGE_ONLY: {"placed": 0}, DEVICE_ONLY: {"policy": DEVICE_ONLY}}


@dataclass(frozen=True)
class Rehearsed:
    """The model's name, the rehearsal of each choice and script, the split's estimates, and a video's `flows`."""

    model: str
    rehearsals: dict[str, Rehearsal]
    estimator: Estimator
    flows: dict[str, Flow] = field(default_factory=dict)


class _Actor(Device):
    _rig_class = RehearsalRig


class _Hurried(Preloading):
    """An emulated link that plans as it is, and holds nothing up for long while `preloading`."""

    def begin(self, index: int, start_s: float) -> Passage:
        passage = super().begin(index, start_s)
        return _HurriedPassage(passage) if self.preloading else passage


class _HurriedPassage(Passage):
    def __init__(self, inner: Passage) -> None:
        self._inner = inner

    def read(self, cut: int, elapsed_s: float) -> Any:
        return self._inner.read(cut, elapsed_s)

    def upload_s(self, cut: int, elapsed_s: float, size_bytes: float) -> float:
        return min(self._inner.upload_s(cut, elapsed_s, size_bytes), _LONGEST_UPLOAD_S)

    def carried_bytes(self, cut: int, elapsed_s: float, duration_s: float) -> float:
        return self._inner.carried_bytes(cut, elapsed_s, duration_s)


def rehearse(
    edge: str,
    link: Link,
    seconds: float,
    options: dict[str, Any],
    note: Callable[[str], object],
    video: Path | None = None,
) -> Rehearsed:
    """Rehearse for about this long in all, and as long again on a `video`. `options` go to each Device."""
    with closing(EdgeClient(edge, options.get("security") or Security())) as client:
        if not client.connect().rehearses:
            note("This edge is too old to rehearse with, so the forecast rests on profiles alone.")
            seconds = 0.0

    with ExitStack() as stack:
        cache = stack.enter_context(tempfile.TemporaryDirectory(prefix="splitwire-forecast-"))
        links = {name: _Hurried(link) if link.emulated else RealLink() for name in CHOICES}  # each measures a real one
        devices: dict[str, Device] = {}
        for name in CHOICES:
            actor = _Actor(edge, link=links[name], cache=cache, wait=True, audit_share=0, **_ACTING[name], **options)
            devices[name] = stack.enter_context(actor)

        slowdown = slowdown_of(actor)
        spells, graph_s = _spells(devices, link, seconds, options.get("example") or [actor.synthetic_input()], slowdown)
        for name, device in devices.items():
            device.place(_ACTING[name].get("placed"))  # plans again, from what was just measured
        rehearsals = {name: _rehearsal(device, spells[name], link.emulated) for name, device in devices.items()}
        for name in (EDGE_ONLY, DEVICE_ONLY):  # they are one and the same then, and must not differ by chance
            if not really_splits(rehearsals[SPLIT]) and rehearsals[SPLIT].usual_cut == rehearsals[name].usual_cut:
                rehearsals[SPLIT] = rehearsals[name]

        estimators = {name: deployment_of(device).estimator for name, device in devices.items()}
        if video is None:  # a frame has no file, and nobody would post it raw
            rehearsals |= file_script(estimators[EDGE_ONLY].model, rehearsals[EDGE_ONLY], link.round_trip_s)
        rehearsals |= graph_script(estimators[DEVICE_ONLY].model, rehearsals[DEVICE_ONLY], link.round_trip_s, graph_s)
        rehearsed = Rehearsed(actor.model_name, rehearsals, estimators[SPLIT])

        if video and seconds and actor.preprocessing and actor.preprocessing.picture_count == 1:
            note(f"Streaming the start of {video.name}...")
            for name in (EDGE_ONLY, DEVICE_ONLY):
                devices[name].close()
            devices[SPLIT].place("all")
            if isinstance(own_link := links[SPLIT], _Hurried):
                own_link.preloading = False
            rehearsed.flows.update(flows_of(devices[SPLIT], video, seconds, slowdown, link.round_trip_s))
        return rehearsed


def _spells(
    devices: dict[str, Device], link: Link, seconds: float, examples: list[Input], slowdown: float
) -> tuple[dict[str, list[list[Result]]], list[list[float]]]:
    """Each choice's results and the graph script's times. They take turns, and each first spell only warms up."""
    history = devices[SPLIT].problem.channel.history
    past_s = history.step_s * len(history.rates_bps) if history else 1.0  # the rest of a trace is the run's
    starts_s = count()
    clock = script_clock(slowdown)
    ordered = _in_even_order(examples)
    sources = {name: cycle(ordered) for name in (*CHOICES, GRAPH_SCRIPT)}

    def infer(name: str) -> Result:
        return devices[name].infer(next(sources[name]), start_s=next(starts_s) % past_s)

    def time_graph() -> float:
        began_s = clock()
        run_graph(deployment_of(devices[DEVICE_ONLY]), next(sources[GRAPH_SCRIPT]))
        return clock() - began_s

    spell_s = seconds / len(sources) / (_SPELLS + 1)
    give_up_at = time.perf_counter() + 1.5 * seconds
    waited_s = {name: _waited_s(one, link) for name, one in devices.items()}
    spells: dict[str, list[list[Result]]] = {name: [] for name in CHOICES}
    graph_s = []
    for number in range(_SPELLS + 1):
        least = 1 if number else _WARM_UPS
        for name in CHOICES:
            if waited_s[name] * (_WARM_UPS + 2) < seconds / 2 and time.perf_counter() + waited_s[name] < give_up_at:
                spells[name].append(_spell(partial(infer, name), least, spell_s))
                if name == DEVICE_ONLY:
                    graph_s.append(_spell(time_graph, least, spell_s))
    return {name: own[1:] for name, own in spells.items()}, graph_s[1:]


def _in_even_order(examples: list[Input]) -> list[Input]:
    """Any few in a row span the files' sizes, on which both decoding and sending depend."""
    by_size = sorted(examples, key=lambda one: os.path.getsize(one.path) if one.path else 0)
    ranks = np.argsort(np.argsort(np.arange(len(examples)) * _GOLDEN_RATIO % 1))
    return [by_size[rank] for rank in ranks]


def _spell(run: Callable[[], T], least: int, spell_s: float) -> list[T]:
    results: list[T] = []
    end_at = time.perf_counter() + spell_s
    while len(results) < least or (time.perf_counter() < end_at and len(results) < _MOST_IN_A_SPELL):
        results.append(run())
    return results


def _waited_s(device: Device, link: Link) -> float:
    """About how long one rehearsed inference will take."""
    chances = device.plan.cut_probabilities
    loads = Loads(device.problem)
    busy_s = float((loads.device_s + loads.edge_s)[: len(chances)] @ chances)
    return busy_s + link.round_trip_s if link.emulated else device.plan.latency_s


def _rehearsal(device: Device, spells: list[list[Result]], emulated: bool) -> Rehearsal:
    problem = device.problem
    plan = device.plan
    loads = Loads(problem)
    results = [result for spell in spells for result in spell]
    if emulated:
        planned_s = loads.device_s + loads.edge_s
        taken_s = {one.id: one.latency_s - one.measured.upload_s - one.measured.reply_s for one in results}
    else:  # the plan's mean is over all the rates seen, and so is the rehearsal's
        planned_s = loads.latency_s(problem.channel.median_rate_bps())
        planned_s += plan.latency_s - planned_s[: plan.placed + 1] @ plan.cut_probabilities
        taken_s = {one.id: one.latency_s for one in results}
    misses_s = [[taken_s[one.id] - planned_s[one.cut] for one in spell] for spell in spells]
    ways = way_names(deployment_of(device).estimator.model, problem.channel.median_rate_bps())
    return Rehearsal(problem, plan, ways, misses_s)
