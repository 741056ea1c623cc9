"""What one stream's source costs: the time to decode, scale and code its frames, their size, and their stillness."""

import statistics
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Literal

from ...base.drift import RunningMean
from ...base.installed import has_pyav
from ...base.tuning import Audits, Sequences, Streams
from ...models.inputs import Input
from ...payloads.ladders import Cost, Gate, Ladder, Packets, Reuse, Step, Video
from ...payloads.sequences.terms import StreamLimits
from ...protos.offer import Offer
from ..trace import FrameTask, Trace
from .estimator import Estimator

_Task = FrameTask | Literal["edge decode"]

_CRF_PER_HALVING = 6  # x264's own scale
_STAMP_COUNT = 32


class SourceCosts:
    """Gives a stream's own ladders their costs. Work that has not been timed is as quick as it was in calibration.

    Attributes:
        interval_s: Between the source's frames.
    """

    def __init__(self, cpus: float) -> None:
        self.interval_s = 1 / Streams.USUAL_FRAME_RATE
        self._cpus = cpus
        self._times_s: dict[_Task, deque[float]] = defaultdict(lambda: deque(maxlen=Sequences.TIMED_FRAMES))
        # How far the size and the share of moving frames stand above the calibration's. That holds for every ladder.
        self._size, self._share = (RunningMean(1.0, Sequences.MEAN_FRAMES / 8, 1 / Sequences.MEAN_FRAMES) for _ in "ab")
        self._calibrated: dict[object, float] = {}  # by a step's key, its size or that share
        self._stamps: deque[tuple[int, float]] = deque(maxlen=_STAMP_COUNT)

    def saw(self, frame: Input) -> None:
        """Note a frame's place and time."""
        self._stamps.append((frame.number or 0, frame.time_s))
        (first, first_s), (last, last_s) = self._stamps[0], self._stamps[-1]
        if last > first and last_s > first_s:
            self.interval_s = (last_s - first_s) / (last - first)

    def note(self, trace: Trace) -> None:
        """Learn from a frame that has been answered."""
        if (frame := trace.frame) is None:
            return
        for task, cost_s in frame.cost_s.items() if trace.is_timed else ():
            self._times_s[task].append(cost_s)
        if frame.change_gate is not None:
            self._share.add(0.0 if frame.was_still else 1 / self._calibrated[frame.change_gate.key])
        if trace.ready_at is not None and trace.rounds:
            self._times_s["edge decode"].append(trace.rounds[0].times.decode_s)
            if frame.coded is not None:
                self._size.add(trace.rounds[0].payload_bytes / self._calibrated[frame.coded.key])

    def time_s(self, task: _Task, untimed_s: float = 0.0) -> float:
        """The usual time of a piece of work."""
        times_s = tuple(self._times_s[task])
        return statistics.median(times_s) if times_s else untimed_s

    def ladders(
        self, frame: Input, offer: Offer, estimator: Estimator, limits: StreamLimits | None, here: Step | None
    ) -> Iterator[Ladder]:
        """Those that the source, the calibration and the audits so far allow.

        `limits` are the edge's, if it may be sent video. `here` is the step that runs the whole model on the device.
        """
        is_trusted = estimator.caution <= Audits.MOST_CAUTION and bool(offer.camera_ladders) and has_pyav()
        finer = int(estimator.caution / Sequences.CAUTION_STEP)
        call_s = estimator.first.call.fixed_s
        reusing = []
        for number, ladder in enumerate(offer.camera_ladders if is_trusted else ()):
            steps = [self._as_now(step, (number, finer), call_s) for step in ladder.steps]
            steps = [step for step in steps if step.gate.threshold or not isinstance(step.rung, Reuse)]
            if isinstance(ladder.last, Video):
                if limits is not None and _can_code(limits.decoders):
                    yield Ladder(self._reading_once(steps, ladder, frame))
            elif len(steps) > 1:
                reusing.append(steps[0])
                if here is not None:
                    yield Ladder((self._reading_once(steps, ladder, frame)[0], here))

        coded = frame.coded
        if limits is None or coded is None or coded.track.pixel_count > limits.most_pixels:
            return
        if coded.track.coding.codec in limits.decoders:
            cost = Cost(coded.mean_bytes + Sequences.FRAME_BYTES, decode_s=self.time_s("edge decode"), call_s=call_s)
            for _, gate, _, key in reusing or [Step(Packets(0), Gate(0, 1.0))]:  # the edge keeps that gate
                self._calibrated[Packets.name, key] = self._calibrated.get(key, 1.0)
                own = cost._replace(run_share=gate.passed_share)
                yield Ladder((Step(Packets(0), Gate(gate.threshold), own, (Packets.name, key)),))

    def _as_now(self, step: Step, ladder_key: tuple[int, int], call_s: float) -> Step:
        """Giving a ladder up would cost a hundred times the bytes, so audits that stray first make it finer."""
        rung, gate, cost, _ = step
        _, finer = ladder_key
        key = (rung.name, *ladder_key)
        crf_step, factor = Sequences.FINER
        if isinstance(rung, Reuse):
            self._calibrated[key] = gate.passed_share
            passed_share = min(gate.passed_share * self._share.value, 1.0)
            return Step(rung, Gate(int(gate.threshold * factor**finer), passed_share), key=key)
        if not isinstance(rung, Video):
            return step

        crf = max(rung.crf - finer * crf_step, min(Sequences.FINEST_CRF, rung.crf))
        self._calibrated[key] = size_bytes = cost.size_bytes * 2 ** ((rung.crf - crf) / _CRF_PER_HALVING)
        encode_s = self.time_s("encode", cost.encode_s / self._cpus)
        own = Cost(size_bytes * self._size.value + Sequences.FRAME_BYTES, encode_s, self.time_s("edge decode"))
        return Step(Video.at(crf), cost=own._replace(call_s=call_s), key=key)

    def _reading_once(self, steps: list[Step], calibrated: Ladder, frame: Input) -> tuple[Step, ...]:
        """The first step decodes and scales the frame for them all."""
        read_s = self.time_s("scale", calibrated.steps[0].cost.read_s / self._cpus)
        read_s += self.time_s("decode") if frame.coded else 0.0
        return (steps[0]._replace(cost=steps[0].cost._replace(read_s=read_s)), *steps[1:])


def _can_code(decoders: tuple[str, ...]) -> bool:
    from ...payloads.sequences.coder import CODING, can_code

    return CODING.codec in decoders and can_code()
