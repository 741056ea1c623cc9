"""Turns a profile, and then the timelines of inferences, into the next LatencyModel."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

from ..base.drift import Drift
from ..base.tuning import Audits, Learning, Rounds
from ..models.timing import CallCost, MachineProfile
from ..payloads.calibration import CodecChoice, Ladder, every_ladder
from ..payloads.codecs import codec_named
from ..payloads.packing import codec_for_output
from ..policy import Profile
from ..policy.latency import Coding, LatencyModel, tails_of_stages
from .settings import Settings
from .timeline import Timeline


@dataclass(frozen=True, kw_only=True)
class Known:
    """What a device knows at its start beyond its profile.

    Attributes:
        ladders: The calibration's ways to send each cut.
        coding_factor: How much longer coding takes here than the calibration says.
        round_trip_s: That of a real link, or 0 if it could not be measured. None for an emulated one.
    """

    ladders: Sequence[tuple[int, Ladder]] = ()
    paper: Profile | None = None
    tail_s: float = 0.0
    reply_bytes: float | None = None
    preprocess_s: float | None = None
    coding_factor: float = 1.0
    round_trip_s: float | None = None


class Estimator:
    """Estimates for one architecture. `model` is replaced and never changed, so any thread may read it.

    With a `paper` profile, plans are made from that and stages take its times. `caution` is the share by
    which audits have raised the thresholds.
    """

    def __init__(self, machine: MachineProfile, edge_s: Sequence[float], settings: Settings, known: Known) -> None:
        self.machine, self.paper = machine, (paper := known.paper)
        self._settings = settings
        self._last = last = len(machine.stages)
        self._working_cuts = range(last + machine.has_tail)  # those that leave the edge work
        self._sends_last = machine.has_tail or settings.result_at == "edge"
        self._unlearnt: deque[Timeline] = deque()
        self._unlearnt_s = 0.0
        self._noted = 0
        self.caution = 0.0
        self._lock = threading.Lock()

        slowdown, call = settings.slowdown, machine.call or CallCost(0.0, 0.0)
        if known.round_trip_s is not None:  # a real link's measured rate includes the cost of a byte
            call = CallCost(known.round_trip_s or call.fixed_s, 0.0)
        profiled = []
        for cut, timing in enumerate(machine.cuts):
            codec = machine.codec if cut in self._working_cuts else codec_for_output(machine.codec)
            profiled.append((CodecChoice(codec, timing.size_bytes, timing.encode.mean_s, timing.decode.mean_s),))
        self._calibrated = bool(known.ladders)
        self._ladders = list(known.ladders or every_ladder(profiled, {}))
        ways = {
            (cut, number, place): rung
            for number, (cut, ladder) in enumerate(self._ladders)
            for place, rung in enumerate(ladder)
        }
        self._many_rounds = [(number, way) for number, way in enumerate(self._ladders) if way[1][1:]]
        self._more_shares = {key: way.more_share for key, way in ways.items()}
        self._size_bytes = {key: Drift({0: way.size_bytes}) for key, way in ways.items()}
        self._encode_s = Drift({key: way.encode_s * known.coding_factor * slowdown for key, way in ways.items()})
        self._decode_s = Drift({key: way.decode_s for key, way in ways.items()})
        self._reply_bytes = float(machine.output_bytes if known.reply_bytes is None else known.reply_bytes)
        call_bytes = {
            key: way.size_bytes + self._reply_bytes * (key[0] in self._working_cuts) for key, way in ways.items()
        }
        self._call_s = Drift({key: call.fixed_s + call.per_byte_s * size for key, size in call_bytes.items()})
        self._preprocess_s = Drift({0: (known.preprocess_s or machine.preprocess.mean_s) * slowdown})
        stage_s = paper.device_s if paper else [stage.mean_s * slowdown for stage in machine.stages]
        self._stage_s = Drift(dict(enumerate(stage_s)))
        stages_left_s = tails_of_stages(paper.edge_s if paper else edge_s)
        self._finish_s = Drift({cut: stages_left_s[cut] + known.tail_s for cut in self._working_cuts})
        self._other_s = Drift(dict.fromkeys(range(last + 1), Learning.BOOKKEEPING_S))
        self.model = self._next_model()

    def note(self, timeline: Timeline) -> bool:
        """Keep a finished inference for `learn`, and say whether that is due. This much is on the answer's path."""
        self._unlearnt.append(timeline)
        self._noted += 1
        self._unlearnt_s += timeline.latency_s
        if due := self._noted <= Learning.SETTLED or self._unlearnt_s >= Learning.BATCH_S:
            self._unlearnt_s = 0.0
        return due

    def learn(self) -> None:
        """Bring `model` up to date."""
        with self._lock:
            if self._unlearnt:
                for _ in range(len(self._unlearnt)):
                    self._observe(self._unlearnt.popleft())
                self.model = self._next_model()

    def suspects_drift(self) -> bool:
        """Whether the inputs seem unlike the calibration's: audits have strayed, or many more answers are close."""
        return self.caution > Audits.ALERT or any(
            self._more_shares[cut, number, 0] > ladder[0].more_share + Audits.DRIFTED_SHARE
            for number, (cut, ladder) in self._many_rounds
        )

    def audited(self, loss: float, allowance: float, weight: float = 1.0) -> None:
        """Move `caution` by an audit. It is bounded, so in the long run their mean loss is no more than the aim.

        An audit of average `weight` counts as 1.
        """
        with self._lock:
            moved = weight * Audits.GAIN * (loss - Audits.AIM * allowance) / max(allowance, Audits.LEAST_ALLOWANCE)
            self.caution = max(self.caution + moved, 0.0)
            self.model = self._next_model()

    def profile(self, weights_bytes: tuple[float, ...], rate_bps: float, return_s: Callable[[float], float]) -> Profile:
        """The profile to plan from. See `LatencyModel.profile`."""
        if self.paper:
            last_bytes = self.paper.payload_bytes[-1] if self._sends_last else 0.0
            return replace(self.paper, payload_bytes=(*self.paper.payload_bytes[:-1], last_bytes))
        self.learn()
        return replace(self.model.profile(weights_bytes, rate_bps, return_s), names=self.machine.stage_names)

    def _observe(self, timeline: Timeline) -> None:
        """Waits for a turn, retries and abandoned uploads say nothing of what a cut costs, and are left out."""
        measured = timeline.parts()
        self._preprocess_s.observe({0: measured.preprocess_s})
        stage_s: dict[int, float] = {}
        for span, time_s in timeline.step_s().items():  # joined stages keep their shares of the whole
            ratio = time_s / sum(map(self._stage_s.__getitem__, span))
            stage_s |= {index: ratio * self._stage_s[index] for index in span}
        self._stage_s.observe(stage_s)
        if not (timeline.retried or timeline.abandoned):
            self._other_s.observe({timeline.cut: measured.other_s})
        for one in timeline.rounds:
            if one.wants_more is None:
                continue
            key = cast(tuple[int, int, int], one.coding.key)
            self._more_shares[key] += Rounds.SHARE_STEP * (one.wants_more - self._more_shares[key])
            self._size_bytes[key].observe({0: one.payload_bytes})
            self._encode_s.observe({key: one.encode_s})
            self._decode_s.observe({key: one.decode_s})
            self._call_s.observe({key: one.reply_s - one.return_s})
            if one.cut in self._working_cuts:
                self._finish_s.observe({one.cut: one.edge_s})
            if one.cut in self._working_cuts and not one.wants_more:
                self._reply_bytes += Learning.STEP * (one.reply_bytes - self._reply_bytes)  # a tail's vary

    def _coding(self, key: tuple[int, int, int], ladder: Ladder) -> Coding:
        more = self._coding((*key[:2], key[2] + 1), ladder[1:]) if ladder[1:] else None
        times_s = self._encode_s[key], self._decode_s[key], self._call_s[key]
        min_margin = ladder[0].min_margin * (1 + self.caution)
        return Coding(
            ladder[0].codec, self._size_bytes[key][0], *times_s, key, min_margin, self._more_shares[key], more
        )

    def _next_model(self) -> LatencyModel:
        settings, stages = self._settings, range(self._last)
        codings: list[list[Coding]] = [[] for _ in range(self._last + 1)]
        for number, (cut, ladder) in enumerate(self._ladders):
            # A lossy codec of one round has no threshold to raise, so caution withdraws it.
            most_caution = Audits.MOST_CAUTION if ladder[1:] else Audits.ALERT
            allowed = self.caution <= most_caution or not self._calibrated or codec_named(ladder[0].codec).exact
            if allowed and (cut < self._last or self._sends_last):
                codings[cut].append(self._coding((cut, number, 0), ladder))
        stage_s, power_w = tuple(self._stage_s[index] for index in stages), settings.computing_power_w
        return LatencyModel(
            stage_s=stage_s,
            stage_j=tuple(power_w * time_s for time_s in stage_s),
            finish_s=tuple(self._finish_s[cut] if cut in self._working_cuts else 0.0 for cut in range(self._last + 1)),
            codings=tuple(map(tuple, codings)),
            other_s=tuple(self._other_s[cut] for cut in range(self._last + 1)),
            transmit_power_w=settings.objective.transmit_power_w,
            preprocess_s=self._preprocess_s[0],
            reply_bytes=self._reply_bytes,
            has_tail=self.machine.has_tail,
            for_throughput=settings.optimize == "throughput",
        )
