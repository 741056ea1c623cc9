"""The rungs on which the device sends what it holds in one call."""

import math
import zlib
from dataclasses import replace

from ...base.errors import InputError
from ...base.lazy import changed
from ...base.tuning import Calls, Choosing
from ...payloads.codecs.containers import bare_orientation
from ...payloads.ladders import File, Held, Step, UploadRung, rung_class_sending
from ...payloads.payload import Payload
from ...protos.tensors import outputs_in
from ...stages.preprocessing import upright_size
from ..errors import EdgeError, EdgeRefused, EdgeUnavailable, Overdue, VersionGone
from ..model.processor import Work
from ..trace import Round, Verdict
from ..transport.interface import Call, Reply, Request
from .inference import Answer, Attempt, Inference, Unsuited, start
from .local import LocalRun


class Sending(Attempt):
    """One step's upload: `request` packs it, `exchange` sends it, and `hear` reads the reply."""

    def __init__(self, rung: UploadRung, step: Step, inference: Inference) -> None:
        self._rung = rung
        self._step = step
        self._inference = inference
        self._encode_s = 0.0

    def result(self) -> Answer | None:
        """Raises EdgeUnavailable or Overdue at once if the device can finish alone, and Unsuited for a refused file."""
        inference = self._inference
        inference.run_to(self._rung.cut)
        self.check_edge()
        request = self.request()
        return self.hear(request, self.exchange(request, inference.resources.transport.call(request)))

    def check_edge(self) -> None:
        """Raises EdgeUnavailable if the edge is known to be away, and the device can do without it."""
        client = self._inference.resources.client
        if not client.reachable and self._can_do_without:
            raise EdgeUnavailable(f"The edge at {client.address} is away.")

    def request(self, held: Held | None = None, may_be_left: bool = False) -> Request:
        """Pack what the device holds, or `held` at the rung's cut. With `may_be_left`, it may never await the reply."""
        inference = self._inference
        resources = inference.resources
        outlook = inference.outlook
        rung = self._rung
        number = inference.trace.number
        inference.read(rung.needs)
        inference.sent = held or inference.held

        header = resources.client.header(inference.model.offer, number, rung.cut)
        (payload, continues), span = inference.do(Work("encode_s", inference.manifest, rung.cut, self._packed))
        inference.trace.spans.append(span)
        self._encode_s = span.cost_s
        if continues is not None:
            header.continues = continues
        if not payload.exact:
            header.min_margin = self._step.gate.threshold
        inference.edge_holds = (rung, payload.parts[0], continues or 0) if header.min_margin else None

        leaves_work = inference.manifest.leaves_work(rung.cut)
        upload_bytes = resources.transport.upload_bytes(inference.manifest, rung.cut, payload)
        overlaps = inference.has_link is not None or len(resources.unanswered) > 1
        patience_s = self._patience_s(upload_bytes) if outlook.alone_s and inference.has_link is None else math.inf
        header.source_width, header.source_height = inference.input.size or (0, 0)
        header.brief = inference.kind.reply_name
        header.provisional = leaves_work and (may_be_left or patience_s < math.inf or inference.offers is not None)
        if inference.offers:
            header.wants_unsure_answer = leaves_work
            if not (leaves_work or inference.trace.is_early):  # the answer stands, even if the edge never hears of it
                inference.offers(LocalRun(inference).result(), True, rung.cut, False)
        return Request(
            header=header,
            payload=payload,
            step=self._step,
            manifest=inference.manifest,
            upload_bytes=upload_bytes,
            reply_bytes=outlook.reply_bytes if leaves_work else 0,
            edge_s=outlook.edge_s[rung.cut],
            rank=number,
            clock=inference.clock,
            cancel=inference.cancel,
            overlaps=overlaps,
            has_cutoff=inference.cutoff is not None,
            patience_s=patience_s,
        )

    def exchange(self, request: Request, call: Call) -> Reply:
        """Send a request and await its reply. A device that cannot finish alone tries again while the edge is away."""
        inference = self._inference

        def attempt() -> Reply:
            if inference.has_link is not None:
                call.await_link()
                inference.has_link.set()
            try:
                return call.send()
            except EdgeUnavailable:
                inference.trace.retried = True
                raise

        if cutoff := inference.cutoff:
            cutoff.call = call
        try:
            return inference.resources.client.retry(attempt, request.cancel, not self._can_do_without)
        except Overdue:
            if call.has_left:  # the kernel has it all
                spent = call.progress()
                inference.trace.abandoned.append(replace(spent, sent_bytes=spent.total_bytes))
            raise
        except EdgeRefused as refusal:
            if not isinstance(self._rung, File) or isinstance(refusal, VersionGone):
                raise
            raise Unsuited(is_too_large="INVALID_ARGUMENT" not in str(refusal)) from None
        finally:
            if cutoff:
                cutoff.call = None

    def note(self, request: Request, reply: Reply, is_raced: bool = False) -> Verdict:
        """Put a round into the trace."""
        message = reply.received.message
        verdict = Verdict.PASSED_ON if message.wants_more and self._step.gate.threshold else Verdict.ANSWERED
        if message.lacks_earlier and request.header.HasField("continues"):
            verdict = Verdict.LACKS_EARLIER
        figures = request.payload.size_bytes, self._encode_s, is_raced, verdict, len(reply.received.data), reply.times
        self._inference.trace.rounds.append(Round(self._step, self._rung.codec, *figures))
        return verdict

    def hear(self, request: Request, reply: Reply, is_raced: bool = False) -> Answer | None:
        """The answer in a reply, or None if the gate passes the input on."""
        inference = self._inference
        resources = inference.resources
        verdict = self.note(request, reply, is_raced)
        if verdict is Verdict.LACKS_EARLIER:
            resources.adds_from = inference.trace.number + Calls.WHOLE_INFERENCES
            inference.edge_holds = None
            whole = self.request(inference.sent, request.header.provisional)
            return self.hear(whole, self.exchange(whole, resources.transport.call(whole)), is_raced)
        if verdict is Verdict.PASSED_ON:
            if inference.offers and reply.received.message.tensors:  # an older edge sends none
                inference.offers(self._answer_in(request, reply), False, self._rung.cut, False)
            return None
        if not request.reply_bytes:  # the edge was only told the device's own answer
            return LocalRun(inference).result()
        inference.trace.cut = self._rung.cut
        return self._answer_in(request, reply)

    @property
    def _can_do_without(self) -> bool:
        """Whether the device has something to give while the edge is away."""
        return self._inference.model.holds_all or self._inference.has_reserve

    def _answer_in(self, request: Request, reply: Reply) -> Answer:
        inference = self._inference
        resources = inference.resources
        payload = request.payload
        kind = inference.kind
        try:
            outputs = outputs_in(reply.received, kind)
        except InputError as error:
            raise EdgeError(f"The reply from {resources.client.address} does not fit the model. {error}") from None
        chances = reply.received.message.chances if kind.is_short else kind.chances(outputs)
        # A rung may hand an input that does not suit it over to another.
        way = self._rung.name if payload.form == self._rung.form else rung_class_sending(payload.form).name
        return Answer(way, outputs, kind, inference.input.size, chances, payload.exact)

    def _packed(self) -> tuple[Payload, int | None]:
        """The payload. If it is only an addition, also the checksum of what the edge must hold."""
        inference = self._inference
        rung = self._rung
        held = inference.sent
        assert held is not None
        if isinstance(rung, File):
            return self._packed_file(held), None
        if inference.edge_holds and inference.trace.number >= inference.resources.adds_from:
            earlier, part, checksum = inference.edge_holds
            if rung.adds_to(earlier) and (addition := rung.pack_addition(held)) is not None:
                return addition, zlib.crc32(part, checksum)
        return rung.pack(held), None

    def _packed_file(self, held: Held) -> Payload:
        """The edge will turn the picture, and the device must know its size to place boxes in it."""
        inference = self._inference
        header = inference.trace.header
        assert header is not None
        try:
            payload = self._rung.pack(held)
        except InputError:
            raise Unsuited from None
        size = upright_size((header.width, header.height), bare_orientation(payload.parts[0]))
        inference.input = changed(inference.input, size=size)
        return payload

    def _patience_s(self, upload_bytes: float) -> float:
        """How long a reply is worth waiting for, where the device could as well finish by itself."""
        inference = self._inference
        cut = self._rung.cut
        cost = self._step.cost
        upload_s = 8 * upload_bytes / inference.trace.readings[-1].rate_bps
        resources = inference.resources
        outlook = inference.outlook
        edge_s = cost.decode_s + outlook.edge_s[cut] + resources.client.conditions.queue_delay_s
        expected_s = upload_s + cost.call_s + edge_s + resources.gauge.download_s(outlook.reply_bytes)
        sharing_count = min(len(resources.unanswered), Calls.IN_FLIGHT)  # they take turns at both ends
        return max(sharing_count * (Choosing.OVERDUE * expected_s + outlook.alone_s[cut]), Choosing.LEAST_PATIENCE_S)


start.register(UploadRung, Sending)
