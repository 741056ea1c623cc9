"""Takes one input to its output: does what the Decider says, and tells it what happened."""

import math
import random
import threading
import time
import zlib
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

from ..base.errors import InputError
from ..base.tuning import Rounds
from ..models.briefs import Brief
from ..models.inputs import read_sample
from ..payloads import packing
from ..payloads.codecs import adds_to
from ..payloads.codecs.basis import Basis
from ..policy import Reading, ThresholdRule
from ..policy.latency import Coding
from ..policy.strategies.decider import Action, Decider
from ..policy.strategies.throughput import MixRule
from ..protos.tensors import outputs_in, serialise
from ..stages.specs import Array
from ..stages.structure import Outputs
from .deployment import Deployment
from .errors import Cancelled, EdgeError, EdgeUnavailable
from .shared import SPARE_RANK, Shared
from .timeline import Round, Span, Timeline
from .transport import Reply, Transfer

_CLOSE_POLL_S = 0.1


@dataclass
class _Sending:
    """A cut on its way over any number of rounds. `crc32` is that of the layers that the edge holds of it, if any."""

    cut: int
    tensors: list[Array]
    basis: Basis | None
    coding: Coding
    crc32: int | None = None
    continued: bool = False


class Inference:
    """One input on one deployment. After `run`, `decider` and `timeline` say how it went.

    With a `cut`, it sends there whatever the plan says.
    """

    _sending: _Sending

    def __init__(
        self, shared: Shared, deployment: Deployment, cut: int | None, timeline: Timeline, brief: Brief | None
    ) -> None:
        self._brief = brief
        self._forced = cut is not None
        self.id = f"{shared.client.device_id}-{timeline.number}"
        self.deployment, self.timeline = deployment, timeline
        self.queue_s = shared.client.conditions.queue_delay_s
        self._shared, self._number, self._closed = shared, timeline.number, shared.client.closed
        self._manifest, self._model = manifest, model = deployment.offer.manifest, deployment.estimator.model
        rule = deployment.issued.plan.rule if cut is None else _stop_at(cut, deployment.placed)
        self.decider = Decider(
            rule.for_frame(timeline.number) if isinstance(rule, MixRule) else rule,
            deployment.placed,
            manifest.stage_count,
            bool(model.codings[-1]),
            shared.transport.can_cancel,
            model.has_tail,
            deployment.next_stops,
        )
        self._tensors: list[Array] = []
        self._basis: Basis | None = None
        self._answer: Outputs | None = None
        self._transfer: Transfer | None = None
        self._reply: Future[Reply] | None = None

    def run(
        self, source: Any, start_s: float | None, has_company: Callable[[], bool], on_leave: Callable[[], object]
    ) -> Outputs:
        """The model's outputs, or the part that was asked for.

        `has_company` says whether others are in flight, and `on_leave` is told when an upload begins.
        """
        self._on_leave = on_leave
        shared, decider, timeline, brief = self._shared, self.decider, self.timeline, self._brief
        read = partial(read_sample, source, self._manifest, shared.settings.quick_decode)
        self.sample, span = shared.work("preprocess_s", 0, read, self._number, self._closed)
        timeline.spans.append(span)
        self._origin, self._has_company = time.perf_counter() - span.duration_s, has_company
        timeline.start_s = self._origin - shared.epoch if start_s is None else start_s
        self._passage = shared.link.begin(self._number, timeline.start_s)
        try:
            action = decider.reached(self._read(0))
            while action is not Action.DONE:
                if action is Action.SEND or action is Action.REFINE:
                    action = self._encode(action is Action.SEND)
                elif action is Action.CANCEL:
                    action = self._abandon()
                elif action is Action.WAIT:
                    action = self._await_reply() or self._asked_for_more()
                elif self._transfer is not None:
                    action = self._race(self._transfer)
                else:
                    action = decider.reached(self._advance(*self._run_step(decider.cut, self._closed)))
        finally:
            if self._reply is not None and self._transfer is not None:
                self._transfer.abandon()
        if self._answer is not None:
            timeline.cut = self._sending.cut
            return self._answer
        timeline.cut, outputs = decider.cut, Outputs(self._manifest.output_structure, self._tensors)
        return brief.of(self._manifest, outputs) if brief else outputs

    def _run_step(self, cut: int, cancel: threading.Event) -> tuple[list[Array], Span]:
        step, tensors, paper = self.deployment.steps[cut], self._tensors, self.deployment.estimator.paper
        work = partial(step.run, tensors) if cut else lambda: step.run(self.sample.model_input(self._manifest))
        rank = self._number + (0 if cancel is self._closed else SPARE_RANK)
        modelled_s = sum(paper.device_s[cut : step.span.stop]) if paper else 0.0
        return self._shared.work("device_s", step.span.stop, work, rank, cancel, modelled_s)

    def _advance(self, tensors: list[Array], span: Span) -> Reading:
        self._tensors, self._basis = tensors, self.deployment.steps[self.decider.cut].basis
        self.timeline.spans.append(span)
        return self._read(span.cut)

    def _read(self, cut: int) -> Reading:
        reading = self._passage.read(cut, time.perf_counter() - self._origin)
        self._shared.observer.read(cut, reading)
        return reading

    def _encode(self, first: bool) -> Action:
        """Make a transfer of the next round, or of this cut in the way that suits the rate just read."""
        decider, manifest, shared, paper = self.decider, self._manifest, self._shared, self.deployment.estimator.paper
        if decider.can_finish and not shared.client.reachable:
            return decider.edge_lost()
        if first:
            coding = self._model.best_coding(decider.cut, decider.readings[-1].rate_bps, shared.trip_s)
            assert coding is not None  # or the Decider would not send
            self._sending = _Sending(decider.cut, self._tensors, self._basis, coding)
        sending = self._sending
        cut, coding = sending.cut, sending.coding
        (payload, continues), span = shared.work("encode_s", cut, self._pack, self._number, self._closed)
        self.timeline.spans.append(span)
        header = shared.request(self.deployment.offer, self.id, cut)
        header.source_width, header.source_height = self.sample.size or (0, 0)
        header.brief, exact = str(self._brief or ""), continues is None and payload.exact
        header.provisional = decider.may_finish_unheard and manifest.leaves_work(cut)
        sending.continued = continues is not None
        if continues is not None:
            header.continues = continues
        if coding.more and not exact:
            header.min_margin = coding.min_margin
            sending.crc32 = (
                zlib.crc32(payload.parts[0], continues or 0) if adds_to(coding.more.codec, coding.codec) else None
            )
        if shared.settings.rehearses:
            header.rehearsal, sending.crc32 = True, None
            if cut and coding.more:  # filler has no margin, so a coin decides
                header.min_margin = math.inf if random.random() < coding.more_share else 0.0
        charges_reply = manifest.leaves_work(cut) and not paper  # the paper's replies are free
        self._transfer = Transfer(
            round=Round(cut, coding, payload.size_bytes, span.duration_s, exact),
            request=serialise(header, payload),
            upload_bytes=paper.payload_bytes[cut] if paper else payload.size_bytes,
            reply_bytes=max(round(self._model.reply_bytes), 1) * charges_reply,
            expected_edge_s=self._model.finish_s[cut],
            modelled_edge_s=sum(paper.edge_s[cut:]) if paper else 0.0,
            rank=self._number,
            passage=self._passage,
            origin=self._origin,
            start_s=self.timeline.start_s,
            cancel=self._closed,
            overlaps=self._has_company(),
            on_leave=self._on_leave,
        )
        return decider.uploading(self._transfer.progress())

    def _pack(self) -> tuple[packing.Payload, int | None]:
        """A round's payload, and the checksum of what it continues, if it is only a layer."""
        sending, manifest, codec = self._sending, self._manifest, self._sending.coding.codec
        if not sending.cut:
            return packing.pack_input(manifest, self.sample, codec), None
        if self._shared.settings.rehearses:
            encode_s = sending.coding.encode_s / self._shared.settings.slowdown
            return packing.filler(manifest, sending.cut, codec, round(sending.coding.size_bytes), encode_s), None
        adds = sending.crc32 is not None and self._number >= self._shared.whole_until
        if adds and (layer := packing.pack_layer(manifest, sending.cut, sending.tensors[0], codec, sending.basis)):
            return layer, sending.crc32
        return packing.pack(manifest, sending.cut, sending.tensors, codec, sending.basis), None

    def _exchange(self, transfer: Transfer) -> Reply:
        """Send, and try again while the edge is away, unless the device could as well finish by itself."""

        def attempt() -> Reply:
            try:
                return self._shared.transport.send(transfer)
            except EdgeUnavailable:
                transfer.attempt += 1
                raise

        return self._shared.client.retry(attempt, transfer.cancel, patient=not self.decider.can_finish)

    def _race(self, transfer: Transfer) -> Action:
        """Run the next step beside the upload, each on its own thread, so that an answer need not wait for the step."""
        if self._reply is None:
            transfer.cancel = threading.Event()
            transfer.overlaps = transfer.abortable = True
            self._reply = self._shared.uploader.submit(self._exchange, transfer)
            rule, readings = self.decider.rule, self.decider.readings
            # In a stream other frames need the processor, so this one races only once its reply is overdue.
            if isinstance(rule, MixRule) and self._await_either(self._reply, within_s=rule.patience_s(readings)):
                self.decider.begun = self.decider.cut
                return self._await_reply() or self._asked_for_more()
            transfer.round.raced = True
        cancel = threading.Event()
        step = self._shared.racer.submit(self._run_step, self.decider.cut, cancel)
        try:
            self._await_either(step, self._reply)
            action = self._await_reply() if self._reply.done() else Action.RUN
            if action is Action.DONE:
                return action
            self._await_either(step)  # whatever comes next needs the processor
            reading = self._advance(*step.result())
            if action is not None:
                return self._reached_in_race(reading)
            self.decider.passed(reading)
            return self._asked_for_more()
        finally:
            cancel.set()

    def _reached_in_race(self, reading: Reading) -> Action:
        if (transfer := self._transfer) is None:
            return self.decider.reached(reading)
        with transfer.recall:  # the last byte must not leave between the decision and the cancelling
            action = self.decider.reached(reading, transfer.progress(), transfer.has_left)
            if action is Action.CANCEL:
                transfer.cancel.set()
        return action

    def _abandon(self) -> Action:
        assert self._transfer is not None
        self.timeline.abandoned.append(self._transfer.abandon())
        self._transfer = self._reply = None
        return self.decider.cancelled()

    def _await_reply(self) -> Action | None:
        """The next action, or None if the edge asks for more."""
        transfer, future, sending = self._transfer, self._reply, self._sending
        assert transfer is not None
        if future is not None:
            self._await_either(future)
        self._transfer = self._reply = None
        try:
            reply = self._exchange(transfer) if future is None else future.result()
        except EdgeUnavailable:
            if not self.decider.can_finish:
                raise
            return self.decider.edge_lost()
        finally:
            self.timeline.retried |= transfer.attempt > 0
        self.timeline.rounds.append(transfer.round)
        if reply.message.lacks_earlier and sending.continued:
            transfer.round.wants_more = sending.crc32 = None
            self._shared.whole_until = self._number + Rounds.WHOLE_INFERENCES
            return None
        if reply.message.wants_more and sending.coding.more:
            transfer.round.wants_more, sending.coding = True, sending.coding.more
            return None
        if self._manifest.leaves_work(sending.cut):
            try:
                self._answer = outputs_in(reply, self._manifest, self._brief)
            except InputError as error:
                address = self._shared.client.address
                raise EdgeError(f"The reply from {address} does not fit the model. {error}") from None
        return self.decider.replied()

    def _asked_for_more(self) -> Action:
        decider, sending, shared = self.decider, self._sending, self._shared
        rate_bps = self._passage.read(decider.cut, time.perf_counter() - self._origin).rate_bps
        pays = self._model.finishing_pays(
            shared.settings.objective, decider.cut, sending.cut, sending.coding, rate_bps, shared.trip_s
        )
        return decider.asked_for_more(pays and not self._forced)

    def _await_either(self, *futures: Future[Any], within_s: float = math.inf) -> bool:
        give_up_at = time.monotonic() + within_s
        while not wait(futures, min(_CLOSE_POLL_S, max(give_up_at - time.monotonic(), 0)), FIRST_COMPLETED).done:
            if self._closed.is_set():
                raise Cancelled
            if time.monotonic() >= give_up_at:
                return False
        return True


@lru_cache(maxsize=64)
def _stop_at(cut: int, placed: int) -> ThresholdRule:
    return ThresholdRule(tuple(math.inf if index < cut else 0.0 for index in range(placed)))
