"""The rungs that need a frame's neighbours: reuse, coded video, and the source's own packets."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from google.protobuf.message import DecodeError

from ...base.errors import InputError
from ...base.tuning import Calls, Rates, Sequences
from ...payloads.ladders import Packets, Reuse, Step, Video
from ...payloads.sequences.change_gate import ChangeGate
from ...payloads.sequences.stillness import Glimpse
from ...protos import edge_pb2 as pb
from ...protos.offer import Offer
from ...protos.tensors import outputs_in, parse
from ..errors import EdgeError
from ..model.processor import Work
from ..trace import CallTimes, FrameTask, FrameTrace, Round, Verdict
from ..transport.interface import FrameHeard
from .frame_requests import FrameCall
from .inference import Answer, Attempt, Inference, Unsuited, start


class DroppedFrame(Exception):
    """The edge ran a newer frame of a live source instead."""


class CallLost(Exception):
    """A camera's call failed with `error`, so every frame that relied on it must begin again."""

    def __init__(self, error: EdgeError) -> None:
        self.error = error


@dataclass
class _Reference:
    """The last frame that was run. Its `answer` is here once the frames before the one that reuses it have theirs."""

    offer: Offer
    gate: ChangeGate
    answer: Answer | None = None

    def keep(self, answer: Answer) -> None:
        self.answer = answer.copied()


class Camera:
    """What one stream's frames share: a long call, and the last frame that was run. Frames come to it in order.

    Attributes:
        call: Its present call, if it has one.
        has_moved: The frame that begins now is on another ladder than the one before.
        is_coded: That ladder ends in coded video.
        small: That frame as large as the model sees it, with its own size, once it has been scaled.
    """

    def __init__(self, is_live: bool) -> None:
        self.is_live = is_live
        self.call: FrameCall | None = None
        self.reference: _Reference | None = None
        self.has_moved = False
        self.is_coded = False
        self.small: tuple[Any, tuple[int, int]] | None = None
        self._ladder_key: object = None

    def next_frame(self, ladder_key: object) -> None:
        """A frame begins on the ladder with this key. No answer is reused across a move to another."""
        self.has_moved = ladder_key != self._ladder_key
        self._ladder_key = ladder_key
        self.small = None
        if self.has_moved:
            self.reference = None

    def end_call(self) -> None:
        """Give up the present call, and all that the edge and later frames were to rely on."""
        if self.call is not None:
            self.call.close()
        self.call = self.reference = None

    def opened(self, inference: Inference) -> FrameCall:
        """The present call, or a new one."""
        if self.call is None:
            self.call = FrameCall(inference.resources.client, inference.resources.transport.long_call())
        return self.call


def decode(inference: Inference) -> None:
    """Decode a frame whose source keeps its packets. A decoder needs them in order."""
    if inference.input.coded and inference.input.frame:
        _do(inference, "decode", inference.input.frame)


class _Reusing(Attempt):
    only_waits = True

    def __init__(self, reference: _Reference, inference: Inference) -> None:
        self._reference = reference
        inference.trace.ready_at = time.perf_counter()

    def result(self) -> Answer:
        if (earlier := self._reference.answer) is None:  # that frame failed
            raise Unsuited
        return _reused(earlier)


class _Following(Attempt):
    """A frame on the camera's call. Replies come in order, so `result` must be asked for in order."""

    only_waits = True

    def __init__(self, request: pb.FrameRequest, step: Step, inference: Inference, call: FrameCall) -> None:
        coded = inference.input.coded
        self._step = step
        self._inference = inference
        self._call = call
        self._codec = coded.track.coding.codec if coded and isinstance(step.rung, Packets) else "h264"
        self._payload_bytes = sum(map(len, request.packets))
        self._packet_count = len(request.packets)
        self._may_drop = request.may_drop
        self._may_be_still = bool(request.threshold)
        request.inference = inference.trace.number
        call.send(request)

    def result(self) -> Answer:
        """Raises DroppedFrame, DamagedFrame, Unsuited or CallLost."""
        call = self._call
        try:
            heard = call.receive(self._patience_s())
            payload_bytes = self._payload_bytes + call.dropped_bytes
            call.dropped_bytes = 0
            if heard.message.is_dropped and self._may_drop:
                call.dropped_bytes = payload_bytes
                raise DroppedFrame
            answer, times = self._read(heard)
        except EdgeError as error:
            raise CallLost(error) from None

        trace = self._inference.trace
        assert trace.frame is not None
        times.expected_upload_s = 8 * (payload_bytes + Sequences.FRAME_BYTES) / trace.readings[0].rate_bps
        verdict = Verdict.ANSWERED if answer else Verdict.STILL
        trace.rounds.append(Round(self._step, self._codec, payload_bytes, 0.0, False, verdict, 0, times))
        trace.ready_at = heard.at
        if self._may_be_still:
            trace.frame.change_gate = self._step
            trace.frame.was_still = heard.message.is_still

        earlier = call.kept
        if answer is None:
            assert earlier is not None
            return _reused(earlier)
        call.kept = answer.copied() if self._may_be_still else None
        return answer._replace(spared=earlier) if heard.message.is_still else answer

    def _read(self, heard: FrameHeard) -> tuple[Answer | None, CallTimes]:
        """A reply's answer, or None if the last one stands, and where its time went."""
        client = self._inference.resources.client
        kind = self._inference.kind
        rung = self._step.rung
        message = heard.message
        times = CallTimes(upload_s=heard.upload_s, on_air_s=heard.upload_s, emulated_s=heard.emulated_s)
        times.decode_s = message.decode_s
        times.call_s = heard.upload_s + message.decode_s + heard.reply_s
        if message.is_damaged and isinstance(rung, Packets):
            given = self._inference.input
            assert given.coded is not None
            decode(self._inference)  # which raises DamagedFrame if the fault is the frame's, and not the edge's
            given.coded.track.is_refused = True
            raise Unsuited
        if not message.answer:
            if message.is_still and self._may_be_still and self._call.kept:
                return None, times
            raise EdgeError(f"The edge at {client.address} could not decode a frame.")

        try:
            received = parse(pb.InferReply, message.answer)
            outputs = outputs_in(received, kind)
        except (InputError, DecodeError) as error:
            raise EdgeError(f"The reply from {client.address} does not fit the model. {error}") from None
        reply = received.message
        client.hear(reply.conditions)
        told_s = (reply.queue_s, reply.decode_s, reply.compute_s)
        size = (message.source_width, message.source_height)
        if not (min(told_s) >= 0 and sum(told_s) < 1e9 and all(size)):
            raise EdgeError(f"The edge at {client.address} reported impossible times or sizes. Check --edge.")
        times.queue_s = reply.queue_s
        times.edge_s = reply.decode_s + reply.compute_s
        times.call_s += sum(told_s)
        chances = tuple(reply.chances) if kind.is_short else kind.chances(outputs)
        return Answer(rung.name, outputs, kind, size, chances, rung.is_exact), times

    def _patience_s(self) -> float:
        inference = self._inference
        resources = inference.resources
        cost = self._step.cost
        timeout_s = resources.client.timeout_s
        rate_bps = inference.clock.read(0).rate_bps
        expected_s = 8 * self._call.unanswered_bytes[0] / rate_bps + cost.call_s + resources.gauge.link.round_trip_s
        expected_s += self._packet_count * (cost.decode_s or Sequences.DECODE_S) + inference.outlook.edge_s[0]
        expected_s += resources.client.conditions.queue_delay_s
        expected_s += resources.gauge.download_s(inference.outlook.reply_bytes)

        slack_s = min(Calls.FIRST_DEADLINE_S, timeout_s / 3)
        if inference.model.holds_all:
            slack_s = min(Sequences.LEAST_PATIENCE_S, slack_s)
        probe_s = 8 * Rates.LEAST_PROBE_BYTES / rate_bps  # one may be ahead of it
        return slack_s + min(probe_s + Calls.DEADLINE_FACTOR * expected_s, 10 * timeout_s)


@start.register
def _start_reuse(rung: Reuse, step: Step, inference: Inference) -> Attempt | None:
    camera = _camera(inference)
    frame = inference.input
    decode(inference)
    glimpse = _do(inference, "scale", lambda: Glimpse.of(*_scaled(inference), frame.number or 0, frame.time_s))
    reference = camera.reference
    if reference is not None and reference.offer is not inference.model.offer:
        reference = None
    gate = reference.gate if reference else ChangeGate()
    must_run = gate.passes(glimpse, int(step.gate.threshold), camera.is_coded)
    if reference is not None:
        trace = _frame_trace(inference)
        trace.change_gate = step
        trace.was_still = not must_run
        if trace.was_still:
            return _Reusing(reference, inference)

    camera.reference = _Reference(inference.model.offer, gate)
    inference.keeps = camera.reference.keep
    inference.decoding = "exact"  # reuse was certified on top of exact answers
    return None


@start.register
def _start_video(rung: Video, step: Step, inference: Inference) -> Attempt:
    camera = _camera(inference)
    if camera.small is None:
        decode(inference)
    small, size = camera.small or _do(inference, "scale", lambda: _scaled(inference))
    call = camera.opened(inference)
    offer = inference.model.offer
    look = camera.reference.gate.closer_look() if camera.reference else None
    request = _do(inference, "encode", lambda: call.coding(small, size, rung.crf, look, offer, inference.kind))
    if not request.from_key:
        _frame_trace(inference).coded = step
    return _Following(request, step, inference, call)


@start.register
def _start_packets(rung: Packets, step: Step, inference: Inference) -> Attempt:
    camera = _camera(inference)
    frame = inference.input
    call = camera.opened(inference)
    request = call.forwarding(frame, inference.model.offer, inference.kind)
    if step.gate.threshold:
        request.threshold = int(step.gate.threshold)
        request.frame = frame.number or 0
        request.time_s = frame.time_s
        request.must_run = camera.has_moved or inference.must_run
    # Its packets must go in any case, so the edge can choose the newest frame later than the device could.
    request.may_drop = bool(camera.is_live and frame.coded and frame.coded.track.coding.is_chained)
    request.may_drop &= not inference.must_run
    return _Following(request, step, inference, call)


def _reused(earlier: Answer) -> Answer:
    return earlier.copied()._replace(way=Reuse.name, is_exact=False, spared=None)


def _scaled(inference: Inference) -> tuple[Any, tuple[int, int]]:
    recipe = inference.manifest.preprocessing
    if recipe is None or (shown := inference.input.as_frame(inference.manifest)) is None:
        raise Unsuited
    camera = _camera(inference)
    camera.small = shown.small(recipe), shown.size
    return camera.small


def _do(inference: Inference, task: FrameTask, run: Callable[[], Any]) -> Any:
    part = "encode_s" if task == "encode" else "preprocess_s"
    value, span = inference.do(Work(part, inference.manifest, 0, run, has_state=True))
    inference.trace.spans.append(span)
    _frame_trace(inference).cost_s[task] = span.cost_s
    return value


def _camera(inference: Inference) -> Camera:
    assert isinstance(inference.shared, Camera)
    return inference.shared


def _frame_trace(inference: Inference) -> FrameTrace:
    assert inference.trace.frame is not None
    return inference.trace.frame
