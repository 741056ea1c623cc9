"""The edge as Ray Serve runs it. Importing this module needs Ray."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import grpc
import ray
from ray.serve.exceptions import BackPressureError, RayServeException

from ..base.errors import InputError, SplitwireError
from ..models import SplitModel
from ..payloads.calibration import Calibration
from ..protos import edge_pb2 as pb
from ..protos.tensors import Received, parse
from ..stages.manifest import Manifest
from .limits import Refusal
from .metrics import Tally
from .results import ResultRecorder
from .service import Service
from .settings import EdgeSettings

_log = logging.getLogger(__name__)

_POLL_S = 0.25
_LONGEST_CALL_S = 600.0
_TRIES = 3
_REQUESTS: dict[str, Any] = {
    "describe": pb.DescribeRequest,
    "plan": pb.PlanRequest,
    "fetch": pb.FetchRequest,
    "probe": pb.ProbeRequest,
}


@dataclass(frozen=True)
class Release:
    """A version as it travels between Ray's processes. `number` counts the publications."""

    number: int
    manifest: Manifest
    blobs: dict[str, bytes]
    calibration: Calibration | None

    @classmethod
    def of(cls, number: int, model: SplitModel, calibration: Calibration | None) -> "Release":
        """The release of a model."""
        digests = {blob.digest for stage in model.manifest.stages for blob in (stage.program, stage.weights)}
        return cls(number, model.manifest, {digest: bytes(model.blob(digest)) for digest in digests}, calibration)

    def model(self) -> SplitModel:
        """The model in it."""
        return SplitModel(self.manifest, self.blobs)


class Shelf:
    """An actor that holds the latest release. Replicas poll it, so one that restarts is never out of date."""

    def __init__(self, release: Release) -> None:
        self._release = release

    def put(self, release: Release) -> None:
        """Replace the release."""
        self._release = release

    def newer_than(self, number: int) -> Release | None:
        """The release, unless the caller has it."""
        return self._release if self._release.number > number else None


class RayReplica:
    """An ordinary Service, whose calls come through Ray as bytes."""

    def __init__(self, settings: EdgeSettings, shelf: Any) -> None:
        release: Release = ray.get(shelf.newer_than.remote(-1))
        self._service = Service(settings, release.model(), release.calibration, ResultRecorder(None, None))
        self._threads = ThreadPoolExecutor(settings.limits.calls, "splitwire-call")
        threading.Thread(target=self._follow, args=(shelf, release.number), daemon=True).start()

    async def answer(self, method: str, wire: bytes) -> bytes | SplitwireError:
        """The reply to a request, or its refusal. Raising that would fill Ray's log with tracebacks."""
        gone = threading.Event()
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, self._answer, method, wire, gone)
        except (Refusal, InputError) as refusal:
            return refusal
        finally:
            gone.set()  # a cancelled call is then dropped from the queue

    def _answer(self, method: str, wire: bytes, gone: threading.Event) -> bytes:
        if method == "infer":
            return self._service.infer(parse(pb.InferRequest, wire), lambda: not gone.is_set())
        requests = [_REQUESTS[method].FromString(wire)] if method in _REQUESTS else []
        return bytes(getattr(self._service, method)(*requests).SerializeToString())

    def _follow(self, shelf: Any, number: int) -> None:
        while True:
            time.sleep(_POLL_S)
            try:
                if release := ray.get(shelf.newer_than.remote(number)):
                    number = release.number
                    self._service.switch(release.model(), release.calibration)
            except ray.exceptions.RayActorError:
                return  # the publisher has gone; go on serving what is here
            except Exception:
                _log.exception("Still serving the old version")


class Replicas:
    """Hands each call to one of the replicas behind a Serve handle."""

    def __init__(self, handle: Any) -> None:
        self._handle, self.tally = handle, Tally()

    def describe(self, request: pb.DescribeRequest) -> pb.Description:
        return pb.Description.FromString(self._ask("describe", request.SerializeToString()))

    def plan(self, request: pb.PlanRequest) -> pb.PlanReply:
        return pb.PlanReply.FromString(self._ask("plan", request.SerializeToString()))

    def fetch(self, request: pb.FetchRequest) -> pb.Chunk:
        return pb.Chunk.FromString(self._ask("fetch", request.SerializeToString()))

    def infer(self, received: Received[pb.InferRequest], wanted: Callable[[], bool]) -> bytes:
        began_at = time.perf_counter()
        reply = parse(pb.InferReply, self._ask("infer", received.wire(), wanted))
        reply.message.held_s = time.perf_counter() - began_at  # or the way through Ray would count as the link's
        return reply.wire()

    def probe(self, request: pb.ProbeRequest) -> pb.ProbeReply:
        request.ClearField("padding")
        return pb.ProbeReply.FromString(self._ask("probe", request.SerializeToString()))

    def status(self) -> pb.StatusReply:
        status = pb.StatusReply.FromString(self._ask("status", b""))
        status.refusals.update(self.tally.refusals())
        return status

    def _ask(self, method: str, wire: bytes, wanted: Callable[[], bool] = lambda: True) -> bytes:
        """A call that is lost with its replica goes to another. Every call may safely be answered twice."""
        for _ in range(_TRIES):
            try:
                answer = _awaited(self._handle.answer.remote(method, wire), wanted)
            except BackPressureError:
                raise Refusal(grpc.StatusCode.RESOURCE_EXHAUSTED, "Every replica is busy. Try again shortly.") from None
            except ray.exceptions.RayTaskError:  # the replica's own failure, which another would repeat
                raise
            except (ray.exceptions.RayError, RayServeException):
                continue
            if isinstance(answer, SplitwireError):
                raise answer
            return bytes(answer)
        raise Refusal(grpc.StatusCode.UNAVAILABLE, "No replica answers. Ray is starting others; try again shortly.")


def _awaited(response: Any, wanted: Callable[[], bool]) -> Any:
    for _ in range(round(_LONGEST_CALL_S / _POLL_S)):
        with suppress(TimeoutError):
            return response.result(timeout_s=_POLL_S)
        if not wanted():
            break
    response.cancel()
    raise Refusal(grpc.StatusCode.CANCELLED, "The call expired or was cancelled while it waited.")
