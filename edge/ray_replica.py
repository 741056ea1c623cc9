"""The edge as Ray Serve runs it. Importing this module needs Ray."""

import asyncio
import logging
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import grpc
import ray

from ..models import SplitModel
from ..payloads.calibration import Calibration
from ..protos import edge_pb2 as pb
from ..stages.manifest import Manifest
from .results import ResultRecorder
from .service import Service
from .servicer import Servicer
from .settings import EdgeSettings

_log = logging.getLogger(__name__)

_POLL_S = 0.25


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


class _Aborted(Exception):
    """A refusal whose status has been set on the call."""


class _Context:
    """Ray's call context, with the two methods of gRPC's that it lacks."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self.invocation_metadata = context.invocation_metadata
        self.active = True

    def is_active(self) -> bool:
        return self.active

    def abort(self, code: grpc.StatusCode, details: str) -> None:
        self._context.set_code(code)
        self._context.set_details(details)
        raise _Aborted


class RayReplica:
    """Hands each call from Ray's event loop to the ordinary servicer, on a thread."""

    def __init__(self, settings: EdgeSettings, message_bytes: int, shelf: Any) -> None:
        release: Release = ray.get(shelf.newer_than.remote(-1))
        self._service = Service(settings, release.model(), release.calibration, ResultRecorder(None, None))
        self._servicer = Servicer(self._service, settings.token, message_bytes)
        self._threads = ThreadPoolExecutor(settings.limits.calls, "splitwire-call")
        threading.Thread(target=self._follow, args=(shelf, release.number), daemon=True).start()

    async def Describe(self, request: pb.DescribeRequest, grpc_context: Any) -> Any:
        return await self._call(self._servicer.Describe, request, grpc_context, pb.Description)

    async def Plan(self, request: pb.PlanRequest, grpc_context: Any) -> Any:
        return await self._call(self._servicer.Plan, request, grpc_context, pb.PlanReply)

    async def Fetch(self, request: pb.FetchRequest, grpc_context: Any) -> Any:
        return await self._call(self._servicer.Fetch, request, grpc_context, pb.Chunk)

    async def Infer(self, request: pb.InferRequest, grpc_context: Any) -> Any:
        return await self._call(self._servicer.Infer, request, grpc_context, pb.InferReply)

    async def Probe(self, request: pb.ProbeRequest, grpc_context: Any) -> Any:
        return await self._call(self._servicer.Probe, request, grpc_context, pb.ProbeReply)

    async def Status(self, request: pb.StatusRequest, grpc_context: Any) -> Any:
        return await self._call(self._servicer.Status, request, grpc_context, pb.StatusReply)

    async def Upload(self, stream: AsyncIterator[pb.UploadPiece], grpc_context: Any) -> AsyncIterator[Any]:
        loop, context = asyncio.get_running_loop(), _Context(grpc_context)

        async def next_piece() -> pb.UploadPiece | None:
            return await anext(stream, None)

        def pieces() -> Iterator[pb.UploadPiece]:
            while (piece := asyncio.run_coroutine_threadsafe(next_piece(), loop).result()) is not None:
                yield piece

        answers = self._servicer.Upload(pieces(), context)
        try:
            while (answer := await loop.run_in_executor(self._threads, lambda: next(answers, None))) is not None:
                yield answer
        except _Aborted:
            yield pb.UploadProgress()
        finally:
            context.active = False

    async def _call(self, method: Callable[[Any, Any], Any], request: Any, grpc_context: Any, reply: type) -> Any:
        context = _Context(grpc_context)
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, method, request, context)
        except _Aborted:
            return reply()  # Ray sends the status along with a message
        finally:
            context.active = False  # a cancelled call is then dropped from the queue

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
