"""Runs each choice for a few seconds with made-up weights, through the real device, link and edge.

A profile times the parts. Only this meets them together: cold caches, a CPU quota, TCP's slow start and the probes.
"""

import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from itertools import count, cycle
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ...base.tuning import Background
from ...device import Device
from ...device.costs.estimator import Estimator
from ...device.device import deployment_of, forecast_now, slowdown_of
from ...device.emulation.rehearsal import EndRehearsalRig, RehearsalRig
from ...device.transport.client import EdgeClient
from ...link import Link, Passage, RealLink
from ...models.inputs import Input
from ...models.inputs.videos.spreading import Recordings
from ...payloads.calibration import PictureScript
from ...payloads.codecs import CODECS
from ...protos.security import Security
from ..preload import Preloading
from .choices import CHOICES, DEVICE_ONLY, EDGE_ONLY, GRAPH_SCRIPT, SPLIT, Rehearsal, really_splits
from .misses import Run, rehearsal_of
from .scripts import (
    code_picture,
    file_script,
    fixed_split,
    graph_script,
    mean_of,
    picture_script,
    run_graph,
    script_clock,
)
from .sizes import in_even_order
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
    """The model's name, the rehearsal of each choice and script, the split's estimates, and a video's `flows`.

    `coding_s` is the device's time for each of the calibration's picture scripts.
    """

    model: str
    rehearsals: dict[str, Rehearsal]
    estimator: Estimator
    flows: dict[str, Flow] = field(default_factory=dict)
    coding_s: dict[PictureScript, float] = field(default_factory=dict)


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


_CODING = _Spell(4, 4, 0.0)


class _Actor(Device):
    _rig_class = RehearsalRig


class _EndActor(_Actor):
    _rig_class = EndRehearsalRig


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
            acting = partial(_Actor if name == SPLIT else _EndActor, edge, cache=cache, wait=True)
            actor = acting(link=links[name], **_ACTING[name], **options)
            devices[name] = stack.enter_context(actor)

        slowdown = slowdown_of(actor)
        examples = options.get("example") or [actor.synthetic_input()]
        if video and actor.preprocessing and actor.preprocessing.picture_count > 1:
            examples = list(Recordings([video], deployment_of(actor).offer.manifest).spread(_CLIP_COUNT))
        deployment = deployment_of(actor)
        pictures = [one for one in deployment.offer.scripts if one.codec in CODECS and video is None]
        works = {one: partial(code_picture, deployment, one) for one in pictures}
        spells, graph_s, coding_s = _spells(devices, link, seconds, examples, slowdown, works)
        _plan_again(devices)
        rehearsals = _rehearsals(devices, spells, examples, link.emulated)

        estimators = {name: deployment_of(device).estimator for name, device in devices.items()}
        if video is None:  # a frame has no file, and nobody would post it raw
            rehearsals |= file_script(estimators[EDGE_ONLY].costs, rehearsals[EDGE_ONLY], link.round_trip_s)
        rehearsals |= graph_script(estimators[DEVICE_ONLY].costs, rehearsals[DEVICE_ONLY], link.round_trip_s, graph_s)
        for script, times_s in coding_s.items():
            sending = estimators[EDGE_ONLY].costs, rehearsals[EDGE_ONLY], link.round_trip_s
            rehearsals |= picture_script(*sending, script, times_s)
        rehearsals |= fixed_split(rehearsals[SPLIT], rehearsals[DEVICE_ONLY])
        means_s = {script: mean_of(times_s) for script, times_s in coding_s.items()}
        rehearsed = Rehearsed(actor.model_name, rehearsals, estimators[SPLIT], coding_s=means_s)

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
    devices: dict[str, Device],
    link: Link,
    seconds: float,
    examples: list[Input],
    slowdown: float,
    coding: Mapping[PictureScript, Callable[[Input], None]],
) -> tuple[dict[str, list[list[Run]]], list[list[float]], dict[PictureScript, list[list[float]]]]:
    """Each choice's results, and the scripts' times. They take turns, and each first spell only warms up."""
    history = devices[SPLIT].problem.channel.history
    past_s = history.step_s * len(history.rates_bps) if history else 1.0  # the rest of a trace is the run's
    starts_s = count()
    clock = script_clock(slowdown)
    ordered = in_even_order(examples)
    sources = {name: cycle(ordered) for name in (*CHOICES, GRAPH_SCRIPT)}
    pictures = {script: cycle(ordered) for script in coding}

    def infer(name: str) -> Run:
        given = next(sources[name])
        return Run(devices[name].infer(given, start_s=next(starts_s) % past_s), given)

    def time_s(work: Callable[[Input], None], coming: Iterator[Input]) -> float:
        began_s = clock()
        work(next(coming))
        return clock() - began_s

    def time_graph() -> float:
        return time_s(partial(run_graph, deployment_of(devices[DEVICE_ONLY])), sources[GRAPH_SCRIPT])

    spell_s = seconds / len(sources) / (_SPELLS + 1)
    give_up_at = time.perf_counter() + 1.5 * seconds
    waited_s = {name: _waited_s(one, link) for name, one in devices.items()}
    spells: dict[str, list[list[Run]]] = {name: [] for name in CHOICES}
    graph_s = []
    coding_s: dict[PictureScript, list[list[float]]] = {script: [] for script in coding}
    warming = _Spell(_WARM_UPS, Background.SETTLING_INFERENCES + 1, _WARMING_SPELLS * spell_s)
    usual = _Spell(1, _MOST_IN_A_SPELL, spell_s)
    for spell in (warming, *[usual] * _SPELLS):
        for name in CHOICES:
            if waited_s[name] * (_WARM_UPS + 2) < seconds / 2 and time.perf_counter() + waited_s[name] < give_up_at:
                spells[name].append(spell.of(partial(infer, name)))
                if name == DEVICE_ONLY:
                    graph_s.append(usual.of(time_graph))
        for script, work in coding.items():
            coding_s[script].append(_CODING.of(partial(time_s, work, pictures[script])))
        if spell is warming:  # or one device would load the stages of a new plan during another's spell
            began_at = time.perf_counter()
            _plan_again(devices)
            give_up_at += time.perf_counter() - began_at
    coding_s = {script: own[1:] for script, own in coding_s.items()}
    return {name: own[1:] for name, own in spells.items()}, graph_s[1:], coding_s


def _plan_again(devices: dict[str, Device]) -> None:
    """From what they have just measured."""
    for name, device in devices.items():
        device.place(_ACTING[name].get("placed"))


def _waited_s(device: Device, link: Link) -> float:
    """About how long one rehearsed inference will take."""
    parts = forecast_now(device).at(None).parts
    return parts.total_s - (parts.upload_s if link.emulated else 0.0)


def _rehearsals(
    devices: dict[str, Device], spells: dict[str, list[list[Run]]], examples: list[Input], emulated: bool
) -> dict[str, Rehearsal]:
    """A split that does what one end does must not differ from it by chance, and its spells tell of that end too."""
    rehearsals = {name: rehearsal_of(one, spells[name], examples, emulated) for name, one in devices.items()}
    split = rehearsals[SPLIT]
    for name in (EDGE_ONLY, DEVICE_ONLY):
        cut = rehearsals[name].usual[0]
        if not really_splits(split) and split.usual[0] == cut:
            if all(run.result.cut == cut for spell in spells[SPLIT] for run in spell):
                rehearsals[name] = rehearsal_of(devices[name], spells[name] + spells[SPLIT], examples, emulated)
            rehearsals[SPLIT] = rehearsals[name]
    return rehearsals
