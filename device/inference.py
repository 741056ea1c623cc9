"""Takes one input to its output: does what the Decider says, and tells it what happened."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from ..base.errors import BadInput, InputError
from ..link import Link
from ..models.inputs import read_sample
from ..models.outputs import in_source_picture
from ..payloads import packing
from ..policy import Rule
from ..policy.strategies.decider import Action, Decider
from ..protos import edge_pb2 as pb
from ..protos.tensors import outputs_in, serialise
from ..stages.engines.interface import FAILED_ON_INPUT
from ..stages.specs import Array
from ..stages.structure import Outputs
from .client import EdgeClient
from .deployment import Deployment
from .errors import Cancelled, EdgeError, EdgeUnavailable, ModelFailed
from .observer import Observer
from .processor import Processor
from .timeline import Round, Span, Timeline
from .transport import Reply, Transfer, Transport
from .turns import Turns

T = TypeVar("T")

_RACING_RANK = 2.0**52  # added to a racing stage's, so that it takes only a processor that nobody else needs
_CLOSE_POLL_S = 0.1


@dataclass(frozen=True)
class Shared:
    """What the inferences in flight have in common. Only a race uses the two executors."""

    client: EdgeClient
    link: Link
    epoch: float
    transport: Transport
    processor: Processor
    processor_turns: Turns
    observer: Observer
    uploader: Executor
    racer: Executor


class Inference:
    """One input on one deployment. After `run`, `decider` and `timeline` say how it went."""

    def __init__(self, shared: Shared, deployment: Deployment, rule: Rule, timeline: Timeline) -> None:
        self.id = f"{shared.client.device_id}-{timeline.number}"
        self.deployment, self.timeline = deployment, timeline
        self.queue_s = shared.client.conditions.queue_delay_s
        self._shared, self._number, self._closed = shared, timeline.number, shared.client.closed
        self._manifest, self._model = deployment.offer.manifest, deployment.estimator.model
        placed, sends_output = len(deployment.stages), bool(self._model.codings[-1])
        self.decider = Decider(
            rule, placed, self._manifest.stage_count, sends_output, shared.transport.can_cancel, self._model.has_tail
        )
        self._tensors: list[Array] = []
        self._answer: Outputs | None = None
        self._transfer: Transfer | None = None
        self._reply: Future[Reply] | None = None

    def run(self, source: Any, start_s: float | None, has_company: Callable[[], bool]) -> Outputs:
        """The model's outputs. `has_company` says whether other inferences are in flight."""
        shared, decider, timeline = self._shared, self.decider, self.timeline
        self.sample, span = self._work("preprocess_s", 0, partial(read_sample, source, self._manifest), self._closed)
        timeline.spans.append(span)
        self._origin, self._has_company = time.perf_counter() - span.duration_s, has_company
        timeline.start_s = self._origin - shared.epoch if start_s is None else start_s
        self._passage = shared.link.begin(self._number, timeline.start_s)
        try:
            action = self._reach(0)
            while action is not Action.DONE:
                if action is Action.SEND:
                    action = self._encode()
                elif action is Action.CANCEL:
                    action = self._abandon()
                elif action is Action.WAIT:
                    action = self._await_reply()
                elif self._transfer is not None:
                    action = self._race(self._transfer)
                else:
                    action = self._advance(*self._run_stage(decider.cut, self._closed))
        finally:
            if self._reply is not None and self._transfer is not None:
                self._transfer.abandon()
        timeline.cut = timeline.rounds[-1].cut if timeline.rounds else decider.cut
        outputs = self._answer or Outputs(self._manifest.output_structure, self._tensors)
        try:
            return in_source_picture(self._manifest, outputs, self.sample.size)
        except InputError as error:
            raise ModelFailed(str(error)) from None

    def _work(
        self, part: str, cut: int, work: Callable[[], T], cancel: threading.Event, modelled_s: float = 0.0
    ) -> tuple[T, Span]:
        """Do a piece of work when it is this inference's turn."""
        turns = self._shared.processor_turns
        wait_s = turns.take(self._number + (0 if cancel is self._closed else _RACING_RANK))
        try:
            if cancel.is_set():
                raise Cancelled
            began_at = time.perf_counter()
            value, emulated_s = self._shared.processor.run(work, cancel, part != "preprocess_s", modelled_s)
            return value, Span(part, cut, wait_s, time.perf_counter() - began_at, emulated_s)
        except InputError as error:
            raise (ModelFailed if FAILED_ON_INPUT in str(error) else BadInput)(str(error)) from None
        finally:
            turns.give_back()

    def _run_stage(self, index: int, cancel: threading.Event) -> tuple[list[Array], Span]:
        stage, tensors, paper = self.deployment.stages[index].run, self._tensors, self.deployment.estimator.paper
        work = partial(stage, tensors) if index else lambda: stage(self.sample.model_input(self._manifest))
        return self._work("device_s", index + 1, work, cancel, paper.device_s[index] if paper else 0.0)

    def _advance(self, tensors: list[Array], span: Span) -> Action:
        self._tensors = tensors
        self.timeline.spans.append(span)
        return self._reach(span.cut)

    def _reach(self, cut: int) -> Action:
        reading = self._passage.read(cut, time.perf_counter() - self._origin)
        self._shared.observer.read(cut, reading)
        return self.decider.reached(reading, self._transfer.progress() if self._transfer else None)

    def _encode(self) -> Action:
        """Make a transfer of this cut, in the codec that suits the rate just read. It leaves at the next action."""
        decider, manifest, client = self.decider, self._manifest, self._shared.client
        if decider.can_finish and not client.reachable:
            return decider.edge_lost()
        cut, paper = decider.cut, self.deployment.estimator.paper
        coding = self._model.best_coding(cut, decider.readings[-1].rate_bps)
        assert coding is not None  # or the Decider would not send
        if cut:
            work = partial(
                packing.pack, manifest, cut, self._tensors, coding.codec, self.deployment.stages[cut - 1].basis
            )
        else:
            work = partial(packing.pack_input, manifest, self.sample, coding.codec)
        payload, span = self._work("encode_s", cut, work, self._closed)
        self.timeline.spans.append(span)
        version, revision, size_bytes = manifest.version, self.deployment.offer.revision, payload.size_bytes
        header = pb.InferRequest(
            caller=client.caller(), inference_id=self.id, version=version, revision=revision, cut=cut
        )
        header.source_width, header.source_height = self.sample.size or (0, 0)
        self._transfer = Transfer(
            round=Round(cut, payload.codec, size_bytes, span.duration_s),
            request=serialise(header, payload),
            upload_bytes=paper.payload_bytes[cut] if paper else size_bytes,
            reply_bytes=0
            if paper or not manifest.leaves_work(cut)
            else max(round(self._model.reply_bytes), 1),  # the paper's are free
            expected_edge_s=self._model.finish_s[cut],
            modelled_edge_s=sum(paper.edge_s[cut:]) if paper else 0.0,
            rank=self._number,
            passage=self._passage,
            origin=self._origin,
            start_s=self.timeline.start_s,
            cancel=self._closed,
            overlaps=self._has_company(),
        )
        return decider.uploading(self._transfer.progress())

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
        """Run the next stage beside the upload, each on its own thread, so that a reply need not wait for the stage."""
        if self._reply is None:
            transfer.cancel, transfer.overlaps, transfer.abortable = threading.Event(), True, True
            self._reply = self._shared.uploader.submit(self._exchange, transfer)
        cancel = threading.Event()
        stage = self._shared.racer.submit(self._run_stage, self.decider.cut, cancel)
        try:
            self._await_either(stage, self._reply)
            if self._reply.done() and self._await_reply() is Action.DONE:
                return Action.DONE
            self._await_either(stage)  # if the edge was lost, the device needs this stage to finish by itself
            return self._advance(*stage.result())
        finally:
            cancel.set()

    def _abandon(self) -> Action:
        assert self._transfer is not None
        self.timeline.abandoned.append(self._transfer.abandon())
        self._transfer = self._reply = None
        return self.decider.cancelled()

    def _await_reply(self) -> Action:
        transfer, future, manifest = self._transfer, self._reply, self._manifest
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
        if manifest.leaves_work(transfer.round.cut):
            try:
                self._answer = outputs_in(reply, manifest)
            except InputError as error:
                raise EdgeError(
                    f"The reply from {self._shared.client.address} does not fit the model. {error}"
                ) from None
        self.timeline.rounds.append(transfer.round)
        return self.decider.replied()

    def _await_either(self, *futures: Future[Any]) -> None:
        while not wait(futures, _CLOSE_POLL_S, FIRST_COMPLETED).done:
            if self._closed.is_set():
                raise Cancelled
