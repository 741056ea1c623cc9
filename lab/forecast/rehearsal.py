"""Runs each choice for a few seconds with made-up weights, through the real device, link and edge.

A profile times the parts. Only this meets them together: cold caches, a CPU quota, TCP's slow start and the probes.
"""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from ...device import Device, Result
from ...device.device import deployment_of
from ...device.emulation.rehearsal import RehearsalRig
from ...device.planning.estimator import Estimator
from ...device.transport.client import EdgeClient
from ...link import Link, Passage, RealLink
from ...policy.strategies.throughput import Loads
from ...protos.security import Security
from ..preload import Preloading
from .choices import CHOICES, DEVICE_ONLY, EDGE_ONLY, SPLIT, Rehearsal

_SPELLS = 4
_LONGEST_UPLOAD_S = 0.05  # an emulated upload is known exactly, and need only last until the caches are cold
_WARM_UPS = 2
_MOST_IN_A_SPELL = 100
# Edge-only names no policy, so that it too may take every way of sending the input.
_ACTING: dict[str, dict[str, Any]] = {SPLIT: {}, EDGE_ONLY: {"placed": 0}, DEVICE_ONLY: {"policy": DEVICE_ONLY}}


@dataclass(frozen=True)
class Rehearsed:
    """Each choice's rehearsal, the model's name, and the split's estimates."""

    model: str
    rehearsals: dict[str, Rehearsal]
    estimator: Estimator


class _Actor(Device):
    _rig_class = RehearsalRig


class _Hurried(Preloading):
    """An emulated link that plans as it is, and holds nothing up for long."""

    def begin(self, index: int, start_s: float) -> Passage:
        return _HurriedPassage(super().begin(index, start_s))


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
    edge: str, link: Link, seconds: float, options: dict[str, Any], note: Callable[[str], object]
) -> Rehearsed:
    """Rehearse for about this long in all. `options` go to each Device."""
    with closing(EdgeClient(edge, options.get("security") or Security())) as client:
        if not client.connect().rehearses:
            note("This edge is too old to rehearse with, so the forecast rests on profiles alone.")
            seconds = 0.0
    with ExitStack() as stack:
        cache = stack.enter_context(tempfile.TemporaryDirectory(prefix="splitwire-forecast-"))
        devices = {}
        for name in CHOICES:
            own_link = _Hurried(link) if link.emulated else RealLink()  # each measures a real one for itself
            actor = _Actor(edge, link=own_link, cache=cache, wait=True, audit_share=0, **_ACTING[name], **options)
            devices[name] = stack.enter_context(actor)
        sources = cycle(options.get("example") or [actor.synthetic_input()])
        spell_s = seconds / len(CHOICES) / (_SPELLS + 1)
        spells = {name: list[list[Result]]() for name in CHOICES}
        starts_s = iter(range(10**9))

        def spell(device: Device, least: int) -> list[Result]:
            results: list[Result] = []
            end_at = time.perf_counter() + spell_s
            while len(results) < least or (time.perf_counter() < end_at and len(results) < _MOST_IN_A_SPELL):
                results.append(device.infer(next(sources), start_s=next(starts_s) % past_s))
            return results

        history = actor.problem.channel.history
        past_s = history.step_s * len(history.rates_bps) if history else 1.0  # the rest of a trace is the run's
        give_up_at = time.perf_counter() + 1.5 * seconds
        waited_s = {name: _waited_s(one, link) for name, one in devices.items()}
        for number in range(_SPELLS + 1):
            for name, device in devices.items():
                if waited_s[name] * (_WARM_UPS + 2) < seconds / 2 and time.perf_counter() + waited_s[name] < give_up_at:
                    spells[name].append(spell(device, 1 if number else _WARM_UPS))
        for name, device in devices.items():
            device.place(_ACTING[name].get("placed"))  # plans again, from what was just measured
        rehearsals = {name: _rehearsal(device, spells[name][1:], link.emulated) for name, device in devices.items()}
        if not rehearsals[SPLIT].plan.placed:  # they are one and the same, and must not differ by chance
            rehearsals[SPLIT] = rehearsals[EDGE_ONLY]
        return Rehearsed(actor.model_name, rehearsals, deployment_of(devices[SPLIT]).estimator)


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
    return Rehearsal(problem, plan, [[taken_s[one.id] - planned_s[one.cut] for one in spell] for spell in spells])
