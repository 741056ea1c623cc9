"""Turns a profile, and then the timelines of inferences, into the next LatencyModel."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..base.drift import Drift
from ..base.tuning import Learning
from ..models.timing import CallCost, MachineProfile
from ..payloads.calibration import CodecChoice
from ..policy import Profile
from ..policy.latency import Coding, LatencyModel, tails_of_stages
from .settings import Settings
from .timeline import Timeline


class Estimator:
    """Estimates for one architecture. `model` is replaced and never changed, so any thread may read it.

    With a `paper` profile, plans are made from that and stages take its times.
    """

    def __init__(
        self,
        machine: MachineProfile,
        edge_s: Sequence[float],
        settings: Settings,
        emulated_link: bool,
        calibrated: Sequence[Sequence[CodecChoice]] = (),
        paper: Profile | None = None,
        tail_s: float = 0.0,
    ) -> None:
        self.machine, self.paper = machine, paper
        self._settings = settings
        self._last = last = len(machine.stages)
        self._working_cuts = range(last + machine.has_tail)  # those that leave the edge work
        self._sends_last = machine.has_tail or settings.result_at == "edge"
        self._unlearnt: deque[Timeline] = deque()
        self._unlearnt_s = 0.0
        self._noted = 0
        self._lock = threading.Lock()

        slowdown, call = settings.slowdown, machine.call or CallCost(0.0, 0.0)
        by_cut = calibrated or [
            (CodecChoice(machine.codec, cut.size_bytes, cut.encode.mean_s, cut.decode.mean_s),) for cut in machine.cuts
        ]
        ways = {(cut, way.codec): way for cut, choices in enumerate(by_cut) for way in choices}
        self._size_bytes = {key: Drift({0: way.size_bytes}) for key, way in ways.items()}
        self._encode_s = Drift({key: way.encode_s * slowdown for key, way in ways.items()})
        self._decode_s = Drift({key: way.decode_s for key, way in ways.items()})
        per_byte_s = call.per_byte_s if emulated_link else 0.0  # a real link's measured rate includes it
        call_bytes = {
            key: way.size_bytes + machine.output_bytes * (key[0] in self._working_cuts) for key, way in ways.items()
        }
        self._call_s = Drift({key: call.fixed_s + per_byte_s * size for key, size in call_bytes.items()})
        self._preprocess_s = Drift({0: machine.preprocess.mean_s * slowdown})
        stage_s = paper.device_s if paper else [stage.mean_s * slowdown for stage in machine.stages]
        self._stage_s = Drift(dict(enumerate(stage_s)))
        stages_left_s = tails_of_stages(paper.edge_s if paper else edge_s)
        self._finish_s = Drift({cut: stages_left_s[cut] + tail_s for cut in self._working_cuts})
        self._reply_bytes = float(machine.output_bytes)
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
        self._stage_s.observe(timeline.stage_s())
        if not (timeline.retried or timeline.abandoned):
            self._other_s.observe({timeline.cut: measured.other_s})
        for one in timeline.rounds:
            key = (one.cut, one.codec)
            self._size_bytes[key].observe({0: one.payload_bytes})
            self._encode_s.observe({key: one.encode_s})
            self._decode_s.observe({key: one.decode_s})
            self._call_s.observe({key: one.reply_s - one.return_s})
            if one.cut in self._working_cuts:
                self._finish_s.observe({one.cut: one.edge_s})
                self._reply_bytes += Learning.STEP * (one.reply_bytes - self._reply_bytes)  # a tail's vary

    def _next_model(self) -> LatencyModel:
        settings, stages = self._settings, range(self._last)
        codings: list[list[Coding]] = [[] for _ in range(self._last + 1)]
        for key, size in self._size_bytes.items():
            if key[0] < self._last or self._sends_last:
                codings[key[0]].append(
                    Coding(key[1], size[0], self._encode_s[key], self._decode_s[key], self._call_s[key])
                )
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
        )
