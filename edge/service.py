"""What the edge answers to each request, whatever carries it."""

import logging
import random
import time
import zlib
from collections.abc import Callable
from dataclasses import replace

import grpc

from ..base.errors import InputError, StorageError
from ..payloads.calibration import Calibration
from ..payloads.codecs import needs_basis
from ..payloads.ladders import BestScores, Draft, Exit, File, rung_class_sending
from ..payloads.payload import Payload, pack_outputs
from ..protos import edge_pb2 as pb
from ..protos.documents import PROBLEM
from ..protos.offer import MAX_CHUNK_BYTES
from ..protos.tensors import Received, serialise
from ..stages.model import SplitModel
from ..stages.preprocessing import Preprocessing
from ..stages.structure import STRUCTURE, Outputs
from .devices import Devices
from .layers import HeldLayers
from .limits import Refusal
from .metrics import Tally
from .queue import ComputeQueue
from .results import ResultRecorder
from .settings import DEFAULT_USES, EdgeSettings
from .solver import Solver, add_edge
from .tasks import Task, compute
from .versions import Version, Versions

_log = logging.getLogger(__name__)

_MAX_PROBLEM_BYTES = 4 << 20
_MAX_ID_LENGTH = 128
_MAX_AUDIT_WEIGHT = 1e9


class Service:
    """The RPCs as plain methods. They raise Refusal, or InputError for a malformed request."""

    def __init__(
        self, settings: EdgeSettings, model: SplitModel, calibration: Calibration | None, results: ResultRecorder
    ) -> None:
        self.versions = Versions(settings, model, calibration)
        self.tally = Tally()
        self._engine = settings.engine
        self._uses = settings.uses
        self._results = results
        self._layers = HeldLayers()
        self._devices = Devices(settings.limits)
        self._solver = Solver(max(settings.limits.calls // 4, 1))
        self._queue = ComputeQueue(settings.workers, settings.limits.queue_length, settings.batch)
        self._started_at = time.monotonic()

    def switch(self, model: SplitModel, calibration: Calibration | None) -> None:
        """Serve this version from now on. The same weights again keep their calibration."""
        current = self.versions.current
        if model.manifest.version == current.name and calibration is None:
            return
        version = self.versions.load(model, calibration)
        if version.name != current.name:
            self._devices.note_update()
        self.versions.switch(version)
        if calibration is None and current.revision != current.name:
            _log.warning("The new weights have no calibration, so devices send only exact data. Calibrate them.")
        _log.info("Serving a new version", extra={"version": version.name})

    def describe(self, request: pb.DescribeRequest) -> pb.Description:
        """The current version, in the form that the device asks for."""
        self._hear(request.caller)
        version = self.versions.current
        offer, _ = version.offer(request.variant.engine, request.variant.exact)
        return pb.Description(
            conditions=self._conditions(), offer=offer, stage_s=version.stage_s(), tail_s=version.tail_s()
        )

    def plan(self, request: pb.PlanRequest) -> pb.PlanReply:
        """A plan for the profile and link that the device reports."""
        self._hear(request.caller)
        version = self.versions.named(request.version)
        document = request.problem
        if len(document) > _MAX_PROBLEM_BYTES:
            raise Refusal(grpc.StatusCode.RESOURCE_EXHAUSTED, f"A problem may take {_MAX_PROBLEM_BYTES} bytes at most.")
        conditions = self._conditions()
        problem = PROBLEM.loads(document, "The device's problem")
        problem = add_edge(problem, version, conditions.uses, conditions.queue_delay_s, request.modelled)
        placed = request.placed if request.HasField("placed") else None
        plan = self._solver.plan(problem, request.policy[:_MAX_ID_LENGTH], placed, exact=request.modelled)
        _log.debug("Planned for a device", extra={"device_id": request.caller.device_id, "version": version.name})
        return pb.PlanReply(conditions=conditions, plan=plan)

    def fetch(self, request: pb.FetchRequest) -> pb.Chunk:
        """One chunk of a file that `describe` listed."""
        _, files = self.versions.named(request.version).offer(request.variant.engine, request.variant.exact)
        if request.digest not in files:
            raise Refusal(grpc.StatusCode.NOT_FOUND, "This version has no such file. Describe the model again.")
        content = memoryview(files[request.digest])
        if request.offset > len(content):
            raise Refusal(grpc.StatusCode.OUT_OF_RANGE, f"The file ends at byte {len(content)}. Ask for less.")
        data = bytes(content[request.offset :][: min(request.size_bytes or MAX_CHUNK_BYTES, MAX_CHUNK_BYTES)])
        self.tally.pushed(len(data))
        return pb.Chunk(data=data, crc32=zlib.crc32(data))

    def infer(self, received: Received[pb.InferRequest], wanted: Callable[[], bool]) -> bytes:
        """Finish a round of an inference, and serialise the reply. `wanted` says whether the caller still waits."""
        began_at = time.perf_counter()
        request = received.message
        self._hear(request.caller)
        if not 0 < len(request.inference_id) <= _MAX_ID_LENGTH:
            raise InputError(f"Send an inference id of 1 to {_MAX_ID_LENGTH} characters.")
        version = self.versions.named(request.version)
        manifest = version.manifest
        cut = request.cut
        if cut > manifest.stage_count:
            raise InputError(f"There is no cut {cut}: the model has cuts 0 to {manifest.stage_count}.")

        sent = received.payload()
        rung_class = rung_class_sending(sent.form)
        rung_class.check(manifest, cut, sent)
        is_early = request.early_way in (Exit.name, Draft.name) and request.early_cut < cut
        if is_early != (rung_class is BestScores) or (request.early_way and not is_early):
            raise InputError("Send the form scores with the way and the cut of its early answer, and no other form.")
        basis = version.basis(cut, sent.codec, request.revision)
        kind = version.kind_replying(request.brief[:_MAX_ID_LENGTH])
        if (payload := self._with_earlier_rounds(request, sent)) is None:
            return serialise(pb.InferReply(conditions=self._conditions(), lacks_earlier=True, held_s=0.0), None)

        if rung_class is File:
            version.check_file(payload.parts[0])
        task = Task(version, cut, rung_class, payload, basis, is_filler=request.rehearsal and cut > 0)
        reply = self._finish(request, task, wanted)
        outputs = Outputs(task.structure or manifest.output_structure, task.arrays)

        answer = None
        if request.min_margin > 0 and version.judge.margin(outputs) < request.min_margin:
            reply.wants_more = True
            if needs_basis(payload.codec):
                self._layers.keep(request.inference_id, bytes(payload.parts[0]))
        # At the last cut the device has the answer already.
        if manifest.leaves_work(cut) and (request.wants_unsure_answer or not reply.wants_more):
            answer = pack_outputs(kind.from_whole(outputs), "lossless" if kind.is_short else "raw")
            reply.brief = kind.is_short
            if kind.is_short:
                reply.chances.extend(version.kind.chances(outputs))
            if manifest.tail and not kind.is_short:
                reply.structure = STRUCTURE.dumps(outputs.structure)

        if request.audit:
            self.tally.audit(sent.size_bytes, reply)
        elif not request.rehearsal:
            if not reply.wants_more and self._record(request, version, outputs):
                self.tally.inference(request.early_cut if is_early else cut, is_early)
            self.tally.round(request.carried_bytes if request.HasField("carried_bytes") else sent.size_bytes, reply)
        reply.held_s = time.perf_counter() - began_at
        return serialise(reply, answer)

    def probe(self, request: pb.ProbeRequest) -> pb.ProbeReply:
        """Answer at once, so that the device can time the link."""
        self._hear(request.caller)
        if request.HasField("audit_agreement"):
            weight = request.audit_weight if request.HasField("audit_weight") else 1.0
            if not (0 <= request.audit_agreement <= 1 and 0 <= weight <= _MAX_AUDIT_WEIGHT):
                raise InputError("Send an audit's agreement as a share from 0 to 1, and its weight as a count.")
            self.tally.audited(request.audit_agreement, weight)
        if request.audits_missed:
            self.tally.audits_missed(request.audits_missed)
        return pb.ProbeReply(
            conditions=self._conditions(), padding=random.randbytes(min(request.reply_bytes, MAX_CHUNK_BYTES))
        )

    def status(self) -> pb.StatusReply:
        """What is being served, and the counts so far."""
        manifest = self.versions.current.manifest
        status = pb.StatusReply(
            conditions=self._conditions(),
            model=manifest.name,
            untrained=manifest.untrained,
            stage_count=manifest.stage_count,
            engine=self._engine,
            uptime_s=time.monotonic() - self._started_at,
            versions=self.versions.names(),
            rehearses=True,
            devices=len(self._devices),
            queue_length=len(self._queue),
        )
        self.tally.fill(status)
        return status

    def preprocessing(self, version: str) -> Preprocessing:
        """How a video's frame becomes a version's input."""
        preprocessing = self.versions.named(version).manifest.preprocessing
        if preprocessing is None or preprocessing.picture_count > 1:
            raise InputError("This model does not take one picture at a time. Send its inputs with Infer.")
        return preprocessing

    def close(self) -> None:
        """Finish the queued work, and end the threads."""
        self.versions.close()
        self._queue.close()

    def _with_earlier_rounds(self, request: pb.InferRequest, sent: Payload) -> Payload | None:
        """The whole payload, or None if it adds to rounds that this edge does not hold."""
        if not request.HasField("continues"):
            return sent
        if (earlier := self._layers.get(request.inference_id, request.continues)) is None:
            return None
        return replace(sent, parts=(b"".join([earlier, sent.parts[0]]), *sent.parts[1:]))

    def _finish(self, request: pb.InferRequest, task: Task, wanted: Callable[[], bool]) -> pb.InferReply:
        """Compute a task, and give a reply with its times."""
        queue_s = 0.0
        if task.version.manifest.leaves_work(task.cut):
            queue_s = self._queue.run(request.caller.device_id, task, wanted)
        else:
            compute([task])
        if task.error is not None:
            raise task.error
        return pb.InferReply(
            conditions=self._conditions(), queue_s=queue_s, decode_s=task.decode_s, compute_s=task.compute_s
        )

    def _record(self, request: pb.InferRequest, version: Version, outputs: Outputs) -> bool:
        try:
            return self._results.record(request, version.kind, outputs)
        except StorageError as error:
            _log.error("%s", error)
            raise Refusal(grpc.StatusCode.UNAVAILABLE, "The edge cannot store results. See its log.") from None

    def _hear(self, caller: pb.Caller) -> None:
        self._devices.hear(caller.device_id, caller.inferences)

    def _conditions(self) -> pb.Conditions:
        current = self.versions.current
        uses = self._devices.learned_uses(DEFAULT_USES) if self._uses == "auto" else self._uses
        return pb.Conditions(
            version=current.name, revision=current.revision, uses=uses, queue_delay_s=self._queue.delay_s
        )
