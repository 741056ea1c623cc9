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
from ...device.client import EdgeClient
from ...device.estimator import Estimator
from ...link import Link, Passage, parse_link
from ...policy.strategies.throughput import Loads
from ...protos.security import Security
from ..preload import Preloading
from .choices import CHOICES, EDGE_ONLY, SPLIT, Trial

_SPELLS = 4
_LONGEST_UPLOAD_S = 0.05  # an emulated upload is known exactly, and need only last until the caches are cold
_WARM_UPS = 2
_MOST_IN_A_SPELL = 100


@dataclass(frozen=True)
class Rehearsed:
    """Each choice's trial, the model's name, and the split's estimates."""

    model: str
    trials: dict[str, Trial]
    estimator: Estimator


class _Actor(Device):
    _rehearses = True

    @property
    def estimator(self) -> Estimator:
        return self._updater.deployment.estimator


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


def rehearse(edge: str, spec: str, seconds: float, options: dict[str, Any], note: Callable[[str], object]) -> Rehearsed:
    """Rehearse for about this long in all. `options` go to each Device."""
    with closing(EdgeClient(edge, options.get("security") or Security())) as client:
        if not client.connect().rehearses:
            note("This edge is too old to rehearse with, so the forecast rests on profiles alone.")
            seconds = 0.0
    with ExitStack() as stack:
        cache, devices = stack.enter_context(tempfile.TemporaryDirectory(prefix="splitwire-forecast-")), {}
        for name in CHOICES:
            link: Link = _Hurried(given) if (given := parse_link(spec)).emulated else given
            actor = _Actor(edge, link=link, cache=cache, policy=None if name == SPLIT else name, wait=True, **options)
            devices[name] = stack.enter_context(actor)
        sources = cycle(options.get("example") or [actor.synthetic_input()])
        spell_s, spells = seconds / len(CHOICES) / (_SPELLS + 1), {name: list[list[Result]]() for name in CHOICES}
        starts_s = iter(range(10**9))

        def spell(device: Device, least: int) -> list[Result]:
            results, end_at = list[Result](), time.perf_counter() + spell_s
            while len(results) < least or (time.perf_counter() < end_at and len(results) < _MOST_IN_A_SPELL):
                results.append(device.infer(next(sources), start_s=next(starts_s) % past_s))
            return results

        history = actor.problem.channel.history
        past_s = history.step_s * len(history.rates_bps) if history else 1.0  # the rest of a trace is the run's
        give_up_at, waited_s = (
            time.perf_counter() + 1.5 * seconds,
            {name: _waited_s(one, link) for name, one in devices.items()},
        )
        for number in range(_SPELLS + 1):
            for name, device in devices.items():
                if waited_s[name] * (_WARM_UPS + 2) < seconds / 2 and time.perf_counter() + waited_s[name] < give_up_at:
                    spells[name].append(spell(device, 1 if number else _WARM_UPS))
        trials = {name: _trial(device, spells[name][1:], link.emulated) for name, device in devices.items()}
        if not trials[SPLIT].plan.placed:  # they are one and the same, and must not differ by chance
            trials[SPLIT] = trials[EDGE_ONLY]
        return Rehearsed(actor.model_name, trials, devices[SPLIT].estimator)


def _waited_s(device: Device, link: Link) -> float:
    """About how long one rehearsed inference will take."""
    chances, loads = device.plan.cut_probabilities, Loads(device.problem)
    busy_s = float((loads.device_s + loads.edge_s)[: len(chances)] @ chances)
    return busy_s + link.round_trip_s if link.emulated else device.plan.latency_s


def _trial(device: Device, spells: list[list[Result]], emulated: bool) -> Trial:
    device.place(None)  # plans again, from what was just measured
    problem, plan = device.problem, device.plan
    loads, results = Loads(problem), [result for spell in spells for result in spell]
    if emulated:
        planned_s = loads.device_s + loads.edge_s
        taken_s = {one.id: one.latency_s - one.measured.upload_s - one.measured.reply_s for one in results}
    else:  # the plan's mean is over all the rates seen, and so is the rehearsal's
        planned_s = loads.latency_s(problem.channel.median_rate_bps())
        planned_s += plan.latency_s - planned_s[: plan.placed + 1] @ plan.cut_probabilities
        taken_s = {one.id: one.latency_s for one in results}
    return Trial(problem, plan, [[taken_s[one.id] - planned_s[one.cut] for one in spell] for spell in spells])
