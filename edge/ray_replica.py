"""The edge as Ray Serve runs it. Importing this module needs Ray."""

import asyncio
import atexit
import logging
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import grpc
import ray
from pydantic import TypeAdapter
from ray.serve.exceptions import BackPressureError, RayServeException

from ..base.errors import InputError, SplitwireError
from ..models import LoadedModel, SplitModel
from ..payloads.calibration import Calibration
from ..protos import edge_pb2 as pb
from ..protos.tensors import Received, parse
from ..stages.manifest import Manifest
from ..stages.preprocessing import Preprocessing
from .limits import Refusal
from .metrics import Tally
from .results import ResultRecorder
from .service import Service
from .settings import EdgeSettings

_log = logging.getLogger(__name__)

_POLL_S = 0.25
_LONGEST_CALL_S = 600.0
_SHELF_WAIT_S = 60.0  # a new shelf needs a process, which a busy node takes seconds to start
_TRIES = 3
_PREPROCESSING = TypeAdapter(Preprocessing)
_REQUESTS: dict[str, Any] = {
    "describe": pb.DescribeRequest,
    "plan": pb.PlanRequest,
    "fetch": pb.FetchRequest,
    "probe": pb.ProbeRequest,
}


@dataclass(frozen=True)
class Release:
    """A version as it travels between Ray's processes. `number` counts the publications.

    A tail is the user's own code, which does not travel. Each replica gets it from `load_again`.
    """

    number: int
    manifest: Manifest
    blobs: dict[str, bytes]
    calibration: Calibration | None
    load_again: Callable[[], LoadedModel] | None

    @classmethod
    def of(cls, number: int, model: SplitModel, calibration: Calibration | None, source: object) -> "Release":
        """The release of a model that was cut from `source`."""
        manifest = model.manifest
        digests = {blob.digest for stage in manifest.stages for blob in (stage.program, stage.weights)}
        blobs = {digest: bytes(model.blob(digest)) for digest in digests}
        if model.tail is None:
            return cls(number, manifest, blobs, calibration, None)

        load_again = source.load_again if isinstance(source, LoadedModel) else None
        if load_again is None or not _has_tail_of(manifest, load_again()):
            raise InputError(
                f"{manifest.name} needs a tail ({model.tail.reason}), which each replica must load for itself. Give "
                "the model as load_model returns it, unchanged, or run plain edges behind nginx."
            )
        return cls(number, manifest, blobs, calibration, load_again)

    def model(self) -> SplitModel:
        """The model in it."""
        if self.load_again is None:
            return SplitModel(self.manifest, self.blobs)
        own = self.load_again().split(check=False)
        if own.manifest.tail != self.manifest.tail or own.manifest.cuts != self.manifest.cuts:
            raise InputError(f"This node has another {self.manifest.name}. Give every node the same code and weights.")
        return SplitModel(self.manifest, self.blobs, own.tail)


def _has_tail_of(manifest: Manifest, loaded: LoadedModel) -> bool:
    from ..stages.export.tail_search import digest

    return manifest.tail is not None and digest(loaded.module) == manifest.tail.digest


class Shelf:
    """An actor that holds the latest release. Replicas poll it, so one that restarts is never out of date."""

    def __init__(self) -> None:
        self._release: Release | None = None

    def put(self, release: Release) -> None:
        """Replace the release."""
        self._release = release

    def number(self) -> int:
        """The number of the release, or -1 while there is none."""
        return -1 if self._release is None else self._release.number

    def newer_than(self, number: int) -> Release | None:
        """The release, unless the caller has it."""
        return self._release if self.number() > number else None


class Publisher:
    """Keeps a `Shelf` alive under one name, with the latest release on it.

    Ray could restart the actor itself, but only as it was first made, and so with the first release.
    """

    def __init__(self, release: Release) -> None:
        self.shelf_name = f"splitwire-shelf-{uuid.uuid4().hex}"
        self.namespace: str = ray.get_runtime_context().namespace

        self._release = release
        self._shelf: Any = None
        self._shelved = -1
        self._change = threading.Condition()
        self._closed = threading.Event()

        self._thread = threading.Thread(target=self._keep_stocked, name="splitwire-shelf", daemon=True)
        self._thread.start()
        atexit.register(self.close)  # before Ray's own exit, after which a call would start Ray anew

    def publish(self, release: Release) -> None:
        """Make this the latest release, and wait until the replicas can have it."""
        with self._change:
            self._release = release
            self._change.notify_all()
            is_shelved = self._change.wait_for(lambda: self._shelved >= release.number, _SHELF_WAIT_S)
        if not is_shelved:
            _log.warning("Ray has not taken the new version yet. The replicas get it when it does. Check the cluster.")

    def close(self) -> None:
        """End the shelf, and start no other."""
        atexit.unregister(self.close)
        self._closed.set()
        self._thread.join()
        if self._shelf is not None and ray.is_initialized():
            ray.kill(self._shelf)

    def _keep_stocked(self) -> None:
        while self._is_running():
            try:
                self._stock(self._release)
            except ray.exceptions.ActorDiedError:
                _log.warning("The Ray actor that holds the model has died. Starting another.")
                self._shelf = None
            except (ray.exceptions.RayError, ValueError) as error:  # out of reach, or its name is not yet free
                _log.debug("The shelf is not ready: %s", error)

            with self._change:
                self._change.wait(_POLL_S)

    def _stock(self, release: Release) -> None:
        if self._shelf is None:
            actor: Any = ray.remote(Shelf).options(name=self.shelf_name, namespace=self.namespace, num_cpus=0)
            self._shelf = actor.remote()

        if self._result(self._shelf.number.remote()) < release.number:
            self._result(self._shelf.put.remote(release))

        with self._change:
            self._shelved = release.number
            self._change.notify_all()

    def _result(self, call: Any) -> Any:
        """A call's result, however long it takes, unless this is closed first."""
        while self._is_running():
            with suppress(ray.exceptions.GetTimeoutError):
                return ray.get(call, timeout=_POLL_S)
        raise ray.exceptions.RayError("The edge has closed.")

    def _is_running(self) -> bool:
        return ray.is_initialized() and not self._closed.is_set()


class _Subscription:
    """A replica's way to whichever `Shelf` now has the name."""

    def __init__(self, shelf_name: str, namespace: str) -> None:
        self._shelf_name = shelf_name
        self._namespace = namespace
        self._shelf: Any = None
        self._number = -1

    def first(self) -> Release:
        """The latest release, once there is a shelf that holds it."""
        deadline = time.monotonic() + _SHELF_WAIT_S
        while (release := self.poll()) is None:
            if time.monotonic() > deadline:
                raise SplitwireError("No edge offers this replica a model. Start `splitwire edge` again.")
            time.sleep(_POLL_S)
        return release

    def poll(self) -> Release | None:
        """A release that is newer than the last, if one is to be had now."""
        try:
            if self._shelf is None:
                self._shelf = ray.get_actor(self._shelf_name, self._namespace)
            release: Release | None = ray.get(self._shelf.newer_than.remote(self._number))
        except (ray.exceptions.RayError, ValueError):  # it has died, and the next may not be there yet
            self._shelf = None
            return None

        if release is not None:
            self._number = release.number
        return release


class RayReplica:
    """An ordinary Service, whose calls come through Ray as bytes."""

    def __init__(self, settings: EdgeSettings, shelf_name: str, namespace: str) -> None:
        releases = _Subscription(shelf_name, namespace)
        release = releases.first()
        self._service = Service(settings, release.model(), release.calibration, ResultRecorder(None, None))
        self._threads = ThreadPoolExecutor(settings.limits.calls, "splitwire-call")
        threading.Thread(target=self._follow, args=(releases,), daemon=True).start()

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
        if method == "preprocessing":
            return _PREPROCESSING.dump_json(self._service.preprocessing(wire.decode()))
        requests = [_REQUESTS[method].FromString(wire)] if method in _REQUESTS else []
        return bytes(getattr(self._service, method)(*requests).SerializeToString())

    def _follow(self, releases: _Subscription) -> None:
        while True:
            time.sleep(_POLL_S)
            try:
                if release := releases.poll():
                    self._service.switch(release.model(), release.calibration)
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

    def preprocessing(self, version: str) -> Preprocessing:
        return _PREPROCESSING.validate_json(self._ask("preprocessing", version.encode()))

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
