"""Turns plans, and what rehearsing them showed, into figures and a verdict."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from ...link import Link, Passage
from ...link.fading import FadingLink
from ...link.varying import VaryingPassage
from ...policy import Channel, Plan, Problem
from ...policy.strategies import Throughput
from ...policy.strategies.curve import RateCurve
from ..show.plan_view import size_text, time_text
from ..simulation import Simulator

SPLIT, EDGE_ONLY, DEVICE_ONLY = CHOICES = ("split", "edge-only", "device-only")

_RUN_LENGTH = 100  # the interval is for the mean of a run of this many inferences
_RUNS = 20
_STREAMED_FRAMES = 200
# How far a run's own times may stray from those that were seen, at 95%. They are judgements, which
# benchmarks/forecasts.py checks.
_REHEARSED_DOUBT = 0.06
_PROFILED_DOUBT = 0.25
_LEAST_GAIN = 0.03  # for which splitting is worth its download and its moving parts
_PLAIN_SHARE = 0.995  # a plan that so often takes the first or the last cut is no split


@dataclass(frozen=True)
class Choice:
    """One way to run the model.

    Attributes:
        low_s, high_s: A 95% interval for the mean of a run of 100 inferences.
        frame_rate: Frames a second of a stream, with four in flight.
        energy_j: The device's for one inference, from assumed powers.
        cut: The most likely one.
        payback_uses: After how many inferences it has won back its download against edge-only. None if never.
        rehearsals: How many inferences with made-up weights it rests on. With none, it rests on profiles alone.
    """

    mean_s: float
    low_s: float
    high_s: float
    p95_s: float
    frame_rate: float
    energy_j: float
    placed: int
    cut: int
    download_bytes: float
    download_s: float
    payback_uses: int | None
    rehearsals: int


@dataclass(frozen=True)
class Rehearsal:
    """A plan, and for each spell of its rehearsal how much longer each inference took than the plan has it."""

    problem: Problem
    plan: Plan
    misses_s: Sequence[Sequence[float]] = ()


def choices_of(rehearsals: Mapping[str, Rehearsal]) -> dict[str, Choice]:
    """The figures of each choice."""
    edge_only = _choice(rehearsals[EDGE_ONLY], 0.0, streams=False)
    return {name: _choice(rehearsals[name], edge_only.mean_s, name == SPLIT) for name in CHOICES}


def verdict(choices: Mapping[str, Choice], split: Plan, uses: float) -> tuple[str, str]:
    """The best choice when the download is spread over `uses` inferences, and a sentence that says so."""
    costs_s = {name: one.mean_s + one.download_s / uses for name, one in choices.items()}
    plain = min((EDGE_ONLY, DEVICE_ONLY), key=costs_s.__getitem__)
    chances, whole = split.cut_probabilities, split.placed == choices[DEVICE_ONLY].placed
    is_plain = max(chances[0], chances[-1] * whole) > _PLAIN_SHARE
    best = plain if is_plain or costs_s[SPLIT] > (1 - _LEAST_GAIN) * costs_s[plain] else SPLIT
    own = choices[best]
    paid = (
        f", and its download of {size_text(own.download_bytes)} pays after {own.payback_uses:,} uses"
        if own.payback_uses
        else ""
    )
    if best == SPLIT:
        return (
            best,
            f"Split: it takes {time_text(own.mean_s)} where {plain} takes {time_text(choices[plain].mean_s)}{paid}.",
        )
    what = "send the input to the edge" if best == EDGE_ONLY else "run the whole model on the device"
    quicker = min(choices, key=lambda name: choices[name].mean_s)
    unpaid = choices[quicker].mean_s < (1 - 3 * _LEAST_GAIN) * own.mean_s
    but = f"; {quicker} is quicker, but its download would not pay in {uses:,g} uses" if unpaid else ""
    return best, f"Do not split: {what}, which takes {time_text(own.mean_s)}{paid}{but}."


class _Past(Link):
    """A link that only replays what a planner may know. The rest of a trace is the run itself, and must stay unseen."""

    spec = "past"

    def __init__(self, channel: Channel) -> None:
        self._channel, history = channel, channel.history
        self._floor_bps = channel.radio.rate_bps(0.0)
        self.curve = history and RateCurve.even(history.step_s, np.maximum(history.rates_bps, self._floor_bps))
        self._fading = FadingLink(channel, seed=2**31)  # no run's seed

    def channel(self) -> Channel:
        return self._channel

    def begin(self, index: int, start_s: float) -> Passage:
        return VaryingPassage(self.curve, start_s, self._observe) if self.curve else self._fading.begin(index, start_s)

    def _observe(self, time_s: float) -> tuple[float, float]:
        assert self.curve and self._channel.history
        rate_bps = float(self.curve.rates_bps[self.curve.step_at(time_s - self._channel.history.step_s)])
        return self._channel.radio.snr(rate_bps), rate_bps


def _choice(rehearsal: Rehearsal, edge_only_s: float, streams: bool) -> Choice:
    problem, plan, past = rehearsal.problem, rehearsal.plan, _Past(rehearsal.problem.channel)
    simulator, spells = Simulator(problem), [spell for spell in rehearsal.misses_s if spell]
    misses_s = np.concatenate([*spells, []] if spells else [[0.0]])
    runs_s = np.zeros((_RUNS, _RUN_LENGTH))
    for run in range(_RUNS):
        clock_s = past.curve.duration_s * run / _RUNS if past.curve else 0.0
        for place in range(_RUN_LENGTH):
            runs_s[run, place] = simulator.run(plan, past.begin(run * _RUN_LENGTH + place, clock_s)).latency_s
            clock_s += runs_s[run, place]

    mean_s = max(plan.latency_s + float(misses_s.mean()), 1e-6)
    doubt_s = (_REHEARSED_DOUBT if spells else _PROFILED_DOUBT) * mean_s
    if len(spells) > 1:  # the machine's speed wanders, and a later run is one more draw of that
        spread_s = np.std([np.mean(spell) for spell in spells], ddof=1) * math.sqrt(2 / len(spells))
        doubt_s = math.hypot(doubt_s, stdtrit(len(spells) - 1, 0.975) * spread_s)
    lower_s, upper_s = np.percentile(runs_s.mean(1), [2.5, 97.5]) - plan.latency_s
    saved_s = edge_only_s - mean_s
    return Choice(
        mean_s=mean_s,
        low_s=max(mean_s - math.hypot(doubt_s, min(lower_s, 0)), 0.0),
        high_s=mean_s + math.hypot(doubt_s, max(upper_s, 0)),
        p95_s=float(np.percentile(runs_s.ravel() + np.resize(misses_s, runs_s.size), 95)),
        frame_rate=simulator.stream(Throughput().plan(problem) if streams else plan, past, _STREAMED_FRAMES).frame_rate,
        energy_j=plan.energy_j,
        placed=plan.placed,
        cut=int(np.argmax(plan.cut_probabilities)),
        download_bytes=sum(problem.profile.weights_bytes[: plan.placed]),
        download_s=plan.download_s,
        payback_uses=max(math.ceil(plan.download_s / saved_s), 1) if plan.placed and saved_s > 0 else None,
        rehearsals=sum(map(len, spells)),
    )
