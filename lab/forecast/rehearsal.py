"""Runs each choice for a few seconds with made-up weights, through the real device, link and edge.

A profile times the parts. Only this meets them together: cold caches, a CPU quota, TCP's slow start and the probes.
"""

import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from itertools import count, cycle
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ...base.tuning import Background
from ...device import Device, Result
from ...device.costs.estimator import Estimator
from ...device.device import deployment_of, slowdown_of
from ...device.emulation.rehearsal import RehearsalRig
from ...device.transport.client import EdgeClient
from ...link import Link, Passage, RealLink
from ...models.inputs import Input
from ...models.inputs.videos.spreading import Recordings
from ...policy.strategies.throughput import Loads
from ...protos.security import Security
from ..preload import Preloading
from .choices import CHOICES, DEVICE_ONLY, EDGE_ONLY, GRAPH_SCRIPT, SPLIT, Rehearsal, Taken, really_splits, way_names
from .scripts import file_script, graph_script, run_graph, script_clock
from .sizes import file_bytes, in_even_order, time_per_byte_s
from .video import Flow, flows_of

T = TypeVar("T")

_SPELLS = 5
_LONGEST_UPLOAD_S = 0.05  # an emulated upload is known exactly, and need only last until the caches are cold
_WARM_UPS = 2
_WARMING_SPELLS = 3  # at most so long does a new device get to settle, until which it is slower
_MOST_IN_A_SPELL = 100
_CLIP_COUNT = 4
# Edge-only names no policy, so that it too may take every way of sending the input.
_ACTING: dict[str, dict[str, Any]] = {SPLIT: {}, EDGE_ONLY: {"placed": 0}, DEVICE_ONLY: {"policy": DEVICE_ONLY}}


@dataclass(frozen=True)
class Rehearsed:
    """The model's name, the rehearsal of each choice and script, the split's estimates, and a video's `flows`."""

    model: str
    rehearsals: dict[str, Rehearsal]
    estimator: Estimator
    flows: dict[str, Flow] = field(default_factory=dict)


class _Run(NamedTuple):
    result: Result
    file_bytes: int


class _Spell(NamedTuple):
    """It lasts `duration_s`, but within these counts of inferences."""

    least: int
    most: int
    duration_s: float

    def of(self, run: Callable[[], T]) -> list[T]:
        results: list[T] = []
        end_at = time.perf_counter() + self.duration_s
        while len(results) < self.least or (time.perf_counter() < end_at and len(results) < self.most):
            results.append(run())
        return results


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
        examples = options.get("example") or [actor.synthetic_input()]
        if video and actor.preprocessing and actor.preprocessing.picture_count > 1:
            examples = list(Recordings([video], deployment_of(actor).offer.manifest).spread(_CLIP_COUNT))
        spells, graph_s = _spells(devices, link, seconds, examples, slowdown)
        _plan_again(devices)
        deepest = max((run.result.cut for spell in spells[SPLIT] for run in spell), default=0)
        if not link.emulated and deepest > devices[SPLIT].plan.placed:  # its times are shown, so its download must be
            devices[SPLIT].place(deepest)
        rehearsals = _rehearsals(devices, spells, list(map(file_bytes, examples)), link.emulated)

        estimators = {name: deployment_of(device).estimator for name, device in devices.items()}
        if video is None:  # a frame has no file, and nobody would post it raw
            rehearsals |= file_script(estimators[EDGE_ONLY].costs, rehearsals[EDGE_ONLY], link.round_trip_s)
        rehearsals |= graph_script(estimators[DEVICE_ONLY].costs, rehearsals[DEVICE_ONLY], link.round_trip_s, graph_s)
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
) -> tuple[dict[str, list[list[_Run]]], list[list[float]]]:
    """Each choice's results and the graph script's times. They take turns, and each first spell only warms up."""
    history = devices[SPLIT].problem.channel.history
    past_s = history.step_s * len(history.rates_bps) if history else 1.0  # the rest of a trace is the run's
    starts_s = count()
    clock = script_clock(slowdown)
    ordered = in_even_order(examples)
    sources = {name: cycle(ordered) for name in (*CHOICES, GRAPH_SCRIPT)}

    def infer(name: str) -> _Run:
        given = next(sources[name])
        return _Run(devices[name].infer(given, start_s=next(starts_s) % past_s), file_bytes(given))

    def time_graph() -> float:
        began_s = clock()
        run_graph(deployment_of(devices[DEVICE_ONLY]), next(sources[GRAPH_SCRIPT]))
        return clock() - began_s

    spell_s = seconds / len(sources) / (_SPELLS + 1)
    give_up_at = time.perf_counter() + 1.5 * seconds
    waited_s = {name: _waited_s(one, link) for name, one in devices.items()}
    spells: dict[str, list[list[_Run]]] = {name: [] for name in CHOICES}
    graph_s = []
    warming = _Spell(_WARM_UPS, Background.SETTLING_INFERENCES + 1, _WARMING_SPELLS * spell_s)
    usual = _Spell(1, _MOST_IN_A_SPELL, spell_s)
    for spell in (warming, *[usual] * _SPELLS):
        for name in CHOICES:
            if waited_s[name] * (_WARM_UPS + 2) < seconds / 2 and time.perf_counter() + waited_s[name] < give_up_at:
                spells[name].append(spell.of(partial(infer, name)))
                if name == DEVICE_ONLY:
                    graph_s.append(usual.of(time_graph))
        if spell is warming:  # or one device would load the stages of a new plan during another's spell
            began_at = time.perf_counter()
            _plan_again(devices)
            give_up_at += time.perf_counter() - began_at
    return {name: own[1:] for name, own in spells.items()}, graph_s[1:]


def _plan_again(devices: dict[str, Device]) -> None:
    """From what they have just measured."""
    for name, device in devices.items():
        device.place(_ACTING[name].get("placed"))


def _waited_s(device: Device, link: Link) -> float:
    """About how long one rehearsed inference will take."""
    chances = device.plan.cut_probabilities
    loads = Loads(device.problem)
    busy_s = float((loads.device_s + loads.edge_s)[: len(chances)] @ chances)
    return busy_s + link.round_trip_s if link.emulated else device.plan.latency_s


def _rehearsals(
    devices: dict[str, Device], spells: dict[str, list[list[_Run]]], sizes_bytes: list[int], emulated: bool
) -> dict[str, Rehearsal]:
    """A split that does what one end does must not differ from it by chance, and its spells tell of that end too."""
    rehearsals = {name: _rehearsal(one, spells[name], sizes_bytes, emulated) for name, one in devices.items()}
    split = rehearsals[SPLIT]
    for name in (EDGE_ONLY, DEVICE_ONLY):
        cut = rehearsals[name].usual[0]
        if not really_splits(split) and split.usual[0] == cut:
            if all(run.result.cut == cut for spell in spells[SPLIT] for run in spell):
                rehearsals[name] = _rehearsal(devices[name], spells[name] + spells[SPLIT], sizes_bytes, emulated)
            rehearsals[SPLIT] = rehearsals[name]
    return rehearsals


def _rehearsal(device: Device, spells: list[list[_Run]], sizes_bytes: list[int], emulated: bool) -> Rehearsal:
    problem = device.problem
    plan = device.plan
    loads = Loads(problem)
    runs = [run for spell in spells for run in spell]
    busy_s = loads.device_s + loads.edge_s

    def miss_s(run: _Run) -> float:
        one = run.result
        if emulated:  # its uploads were hurried, and are known anyway
            return float(one.latency_s - one.measured.upload_s - one.measured.reply_s - busy_s[one.cut])
        return one.latency_s - plan.latency_s

    per_byte_s = time_per_byte_s([run.file_bytes for run in runs], list(map(miss_s, runs)))
    mean_bytes = statistics.fmean(sizes_bytes)
    misses_s = [[miss_s(run) - per_byte_s * (run.file_bytes - mean_bytes) for run in spell] for spell in spells]
    scatter_s = [per_byte_s * (size_bytes - mean_bytes) for size_bytes in sizes_bytes]
    ways = way_names(deployment_of(device).estimator.costs, problem.channel.median_rate_bps())
    taken = [] if emulated else [Taken(one.cut, one.way, one.payload_bytes) for one, _ in runs]
    return Rehearsal(problem, plan, ways, misses_s, scatter_s, taken)
