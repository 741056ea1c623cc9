"""Turns plans, and what rehearsing them showed, into figures."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...device.costs.formula import Costs, LinkState
from ...device.planning.forecast import Case, Forecast
from ...device.planning.quickest import QUICKEST
from ...device.records import RungForecast
from ...link import Link, Passage
from ...link.fading import FadingLink
from ...link.varying import VaryingPassage
from ...payloads.ladders import Draft, Exit, Local
from ...policy import Channel, Plan, Problem
from ...policy.checks import TINY, Floats
from ...policy.strategies import Throughput
from ...policy.strategies.curve import RateCurve
from ..show.rungs import rung_title
from ..simulation import Simulator
from . import doubt

SPLIT, EDGE_ONLY, DEVICE_ONLY = CHOICES = ("split", "edge-only", "device-only")
FILE_SCRIPT = "file script"
GRAPH_SCRIPT = "graph script"
FIXED_SPLIT = "fixed split"

_RUN_LENGTH = 100  # the interval is for the mean of a run of this many inferences
_RUNS = 40
_REDEALT_RUNS = 1000
_STREAMED_FRAMES = 200
_IN_FLIGHT = 4
_LEAST_FOR_P95 = 20  # rehearsed inferences, of which one then lies beyond it
_PLAIN_SHARE = 0.995  # a plan that so often takes the first or the last cut is no split
PLAIN_REHEARSED_SHARE = 0.85  # the same where each input chooses, and a few odd ones gain next to nothing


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
        knows_p95: Enough were rehearsed for `p95_s`, or the link's changes outweigh the machine's.
        agreement: With the unsplit model, as calibration measured it. None for the fixed split.
        rungs: What is expected of each rung, by its title. Empty where it rests on stored profiles.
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
    knows_p95: bool
    agreement: float | None
    rungs: dict[str, RungForecast]


@dataclass(frozen=True)
class Rehearsal:
    """A plan, and for each spell of its rehearsal how much longer each inference took than the plan has it.

    `ways` names the way of each cut. The misses are for a file of the mean size, and `scatter_s` is what each
    example's own size adds to that. Where each input chooses for itself, the `cases` count, and not the plan's chances.
    """

    problem: Problem
    plan: Plan
    ways: Sequence[str]
    misses_s: Sequence[Sequence[float]] = ()
    scatter_s: Sequence[float] = (0.0,)
    cases: Sequence[Case] = ()
    agreement: float | None = 1.0

    @property
    def is_free(self) -> bool:
        """Whether each input chooses for itself."""
        return self.plan.policy == QUICKEST

    @property
    def shares(self) -> dict[tuple[int, str], float]:
        """The share of the inputs that take each cut and way."""
        if not self.is_free:
            return {(cut, self.ways[cut]): chance for cut, chance in enumerate(self.plan.cut_probabilities) if chance}
        shares: dict[tuple[int, str], float] = defaultdict(float)
        for (way, cut, _), share, *_ in self.cases:
            shares[self.problem.profile.stage_count if way == Local.name else cut, way] += share
        return dict(shares)

    @property
    def usual(self) -> tuple[int, str]:
        """The most likely cut and way."""
        return max(self.shares.items(), key=lambda item: item[1])[0]

    @property
    def size_bytes(self) -> float:
        """What an inference sends, on average."""
        if self.is_free:
            return sum(one.share * one.size_bytes for one in self.cases)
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
    on_edge = sum(share for (cut, way), share in shares.items() if cut == 0 and way not in (Exit.name, Draft.name))
    last = rehearsal.problem.profile.stage_count  # before a tail, that is what device-only does too
    on_device = sum(share for (cut, _), share in shares.items() if cut == last)
    return max(on_edge, on_device) <= (PLAIN_REHEARSED_SHARE if rehearsal.is_free else _PLAIN_SHARE)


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
    spells = [spell for spell in rehearsal.misses_s if spell]
    misses_s = np.concatenate(spells) if spells else np.zeros(1)
    runs_s = _drawn_s(rehearsal) if rehearsal.is_free else _simulated_s(rehearsal, past)
    mean_s = max(plan.latency_s + float(misses_s.mean()), 1e-6)

    least_s = (doubt.REHEARSED if spells else doubt.PROFILED) * mean_s
    doubt_s = math.hypot(least_s, doubt.wandering([float(np.mean(spell)) for spell in spells]))
    dealt_s = runs_s
    if not past.curve:  # so few runs say little of the rarest, and without a memory their inferences make any number
        dealt_s = np.random.default_rng(0).choice(runs_s.ravel(), (_REDEALT_RUNS, _RUN_LENGTH))
    lower_s, upper_s = np.percentile(dealt_s.mean(1), [2.5, 97.5], method="weibull") - plan.latency_s
    low_s, high_s = doubt.interval(mean_s, doubt_s, min(lower_s, 0), max(upper_s, 0))

    cut, way = rehearsal.usual
    ways: dict[str, float] = defaultdict(float)
    for key, share in sorted(rehearsal.shares.items(), key=lambda item: -item[1]):
        ways[way_label(*key)] += share
    saved_s = edge_only_s - mean_s
    rehearsed_count = sum(map(len, spells))
    return Choice(
        mean_s=mean_s,
        low_s=low_s,
        high_s=high_s,
        p95_s=float(np.percentile(runs_s.ravel() + np.resize(misses_s, runs_s.size), 95)),
        frame_rate=_frame_rate(rehearsal, past, streams),
        energy_j=plan.energy_j,
        placed=plan.placed,
        cut=cut,
        way=way,
        ways=dict(ways),
        size_bytes=rehearsal.size_bytes,
        download_bytes=round(plan.download_s * problem.channel.downlink_bps / 8),
        download_s=plan.download_s,
        payback_uses=max(math.ceil(plan.download_s / saved_s), 1) if plan.download_s and saved_s > 0 else None,
        rehearsals=rehearsed_count,
        knows_p95=bool(rehearsed_count >= _LEAST_FOR_P95 or np.percentile(runs_s, 95) - plan.latency_s > least_s),
        agreement=rehearsal.agreement,
        rungs={rung_title(*ending): one for ending, one in Forecast.of(rehearsal.cases).rungs.items()},
    )


def _simulated_s(rehearsal: Rehearsal, past: _Past) -> Floats:
    """The latencies of some runs of a policy's plan."""
    simulator = Simulator(rehearsal.problem)
    runs_s = np.zeros((_RUNS, _RUN_LENGTH))
    for run in range(_RUNS):
        clock_s = past.curve.duration_s * run / _RUNS if past.curve else 0.0
        for place in range(_RUN_LENGTH):
            runs_s[run, place] = simulator.run(rehearsal.plan, past.begin(run * _RUN_LENGTH + place, clock_s)).latency_s
            clock_s += runs_s[run, place]
    runs_s += np.random.default_rng(0).choice(rehearsal.scatter_s, runs_s.shape)
    return runs_s


def _drawn_s(rehearsal: Rehearsal) -> Floats:
    """The same where each input chooses. They scatter about the plan's mean as its cases do about theirs."""
    shares, times_s = np.array([(one.share, one.parts.total_s) for one in rehearsal.cases]).T
    drawn_s: Floats = times_s[
        np.random.default_rng(0).choice(len(shares), (_RUNS, _RUN_LENGTH), p=shares / shares.sum())
    ]
    drawn_s += rehearsal.plan.latency_s - shares @ times_s
    return drawn_s


def _frame_rate(rehearsal: Rehearsal, past: _Past, streams: bool) -> float:
    """A split that `streams` may plan for throughput instead."""
    problem = rehearsal.problem
    rates = []
    if streams or not rehearsal.is_free:
        plan = Throughput().plan(problem) if streams else rehearsal.plan
        rates.append(Simulator(problem).stream(plan, past, _STREAMED_FRAMES).frame_rate)
    if rehearsal.is_free:
        parts = Forecast.of(rehearsal.cases).parts
        device_s = parts.preprocess_s + parts.device_s + parts.encode_s + parts.other_s
        rates.append(1 / max(device_s, parts.upload_s, parts.decode_s + parts.edge_s, parts.total_s / _IN_FLIGHT, TINY))
    return max(rates)
