"""Turns plans, and what rehearsing them showed, into figures."""

import math
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...device.costs.formula import Costs, LinkState
from ...link import Link, Passage
from ...link.fading import FadingLink
from ...link.varying import VaryingPassage
from ...policy import Channel, Plan, Problem
from ...policy.strategies import Throughput
from ...policy.strategies.curve import RateCurve
from ..simulation import Simulator
from . import doubt

SPLIT, EDGE_ONLY, DEVICE_ONLY = CHOICES = ("split", "edge-only", "device-only")
FILE_SCRIPT = "file script"
GRAPH_SCRIPT = "graph script"

_RUN_LENGTH = 100  # the interval is for the mean of a run of this many inferences
_RUNS = 40
_REDEALT_RUNS = 1000
_STREAMED_FRAMES = 200
_PLAIN_SHARE = 0.995  # a plan that so often takes the first or the last cut is no split
PLAIN_REHEARSED_SHARE = 0.85  # the same for a rehearsal, where a few odd inputs gain next to nothing


@dataclass(frozen=True)
class Choice:
    """One way to run the model.

    Attributes:
        low_s, high_s: A 95% interval for the mean of a run of 100 inferences.
        frame_rate: Frames a second of a stream, with four in flight.
        energy_j: The device's for one inference, from assumed powers.
        cut, way: The most likely ones.
        ways: The share of the inputs that take each way, or each cut inside the model.
        size_bytes: What an inference sends, on average.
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
    way: str
    ways: dict[str, float]
    size_bytes: float
    download_bytes: float
    download_s: float
    payback_uses: int | None
    rehearsals: int


class Taken(NamedTuple):
    """How one rehearsed inference went."""

    cut: int
    way: str
    size_bytes: int


@dataclass(frozen=True)
class Rehearsal:
    """A plan, and for each spell of its rehearsal how much longer each inference took than the plan has it.

    `ways` names the way of each cut. The misses are for a file of the mean size, and `scatter_s` is what each
    example's own size adds to that. On a real link each input chooses for itself, so what was `taken` counts
    instead of the plan's chances.
    """

    problem: Problem
    plan: Plan
    ways: Sequence[str]
    misses_s: Sequence[Sequence[float]] = ()
    scatter_s: Sequence[float] = (0.0,)
    taken: Sequence[Taken] = ()

    @property
    def shares(self) -> dict[tuple[int, str], float]:
        """The share of the inputs that take each cut and way."""
        if self.taken:
            counts = Counter((one.cut, one.way) for one in self.taken)
            return {key: count / len(self.taken) for key, count in counts.items()}
        return {(cut, self.ways[cut]): chance for cut, chance in enumerate(self.plan.cut_probabilities) if chance}

    @property
    def usual(self) -> tuple[int, str]:
        """The most likely cut and way."""
        return max(self.shares.items(), key=lambda item: item[1])[0]

    @property
    def size_bytes(self) -> float:
        """What an inference sends, on average."""
        if self.taken:
            return statistics.fmean(one.size_bytes for one in self.taken)
        chances = self.plan.cut_probabilities
        return float(np.dot(chances, self.problem.profile.payload_bytes[: len(chances)]))


def choices_of(rehearsals: Mapping[str, Rehearsal]) -> dict[str, Choice]:
    """The figures of each choice and script."""
    edge_only = _choice(rehearsals[EDGE_ONLY], 0.0, streams=False)
    choices = {
        name: edge_only if name == EDGE_ONLY else _choice(one, edge_only.mean_s, name == SPLIT)
        for name, one in rehearsals.items()
    }
    if GRAPH_SCRIPT in choices and choices[GRAPH_SCRIPT].mean_s > choices[DEVICE_ONLY].mean_s:
        choices[GRAPH_SCRIPT] = choices[DEVICE_ONLY]  # it does the same with less around it, so that was chance
    return choices


def really_splits(rehearsal: Rehearsal) -> bool:
    """Whether a plan is more than sending the input, or running the whole model on the device."""
    shares = rehearsal.shares
    on_edge = sum(share for (cut, _), share in shares.items() if cut == 0)
    last = rehearsal.problem.profile.stage_count  # before a tail, that is what device-only does too
    on_device = sum(share for (cut, _), share in shares.items() if cut == last)
    return max(on_edge, on_device) <= (PLAIN_REHEARSED_SHARE if rehearsal.taken else _PLAIN_SHARE)


def way_names(costs: Costs, rate_bps: float) -> list[str]:
    """As `Result.way` would have it at each cut."""
    link = LinkState(rate_bps)
    return [
        costs.choose(costs.ladders_at(cut), link).ladder.first.name if costs.leaves_work(cut) else "device"
        for cut in range(len(costs.finish_s))
    ]


def way_label(cut: int, way: str) -> str:
    """A cut inside the model goes by its number, and either end by its way."""
    return f"cut {cut}" if cut and way != "device" else way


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
    runs_s += np.random.default_rng(0).choice(rehearsal.scatter_s, runs_s.shape)

    mean_s = max(plan.latency_s + float(misses_s.mean()), 1e-6)
    least_s = (doubt.REHEARSED if spells else doubt.PROFILED) * mean_s
    doubt_s = math.hypot(least_s, doubt.wandering([float(np.mean(spell)) for spell in spells]))
    dealt_s = runs_s
    if not past.curve:  # so few runs say little of the rarest, and without a memory their inferences make any number
        dealt_s = np.random.default_rng(0).choice(runs_s.ravel(), (_REDEALT_RUNS, _RUN_LENGTH))
    lower_s, upper_s = np.percentile(dealt_s.mean(1), [2.5, 97.5], method="weibull") - plan.latency_s
    low_s, high_s = doubt.interval(mean_s, doubt_s, min(lower_s, 0), max(upper_s, 0))
    cut, way = rehearsal.usual
    ways: dict[str, float] = {}
    for key, share in sorted(rehearsal.shares.items(), key=lambda item: -item[1]):
        ways[way_label(*key)] = ways.get(way_label(*key), 0.0) + share
    saved_s = edge_only_s - mean_s
    return Choice(
        mean_s=mean_s,
        low_s=low_s,
        high_s=high_s,
        p95_s=float(np.percentile(runs_s.ravel() + np.resize(misses_s, runs_s.size), 95)),
        frame_rate=simulator.stream(Throughput().plan(problem) if streams else plan, past, _STREAMED_FRAMES).frame_rate,
        energy_j=plan.energy_j,
        placed=plan.placed,
        cut=cut,
        way=way,
        ways=ways,
        size_bytes=rehearsal.size_bytes,
        download_bytes=sum(problem.profile.weights_bytes[: plan.placed]),
        download_s=plan.download_s,
        payback_uses=max(math.ceil(plan.download_s / saved_s), 1) if plan.placed and saved_s > 0 else None,
        rehearsals=sum(map(len, spells)),
    )
