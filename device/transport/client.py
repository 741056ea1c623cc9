"""The device's calls to its edge. Each has a deadline."""

import math
import random
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import grpc

from ...base.errors import SplitwireError
from ...base.forks import used_before_fork
from ...base.tuning import Calls
from ...protos import edge_pb2 as pb
from ...protos.channels import open_channel, resolved
from ...protos.details import NO_VIDEO
from ...protos.edge_pb2_grpc import EdgeStub
from ...protos.offer import OFFER, Offer
from ...protos.security import Security
from ...protos.tensors import Received, parse
from ...stages.engines.interface import FAILED_ON_INPUT
from ...stages.manifest import MAX_CUT_BYTES
from ..errors import Cancelled, EdgeError, EdgeRefused, EdgeUnavailable, ModelFailed, Overdue, VersionGone
from .diagnosis import diagnose
from .older_edges import audit_fields

T = TypeVar("T")
Started = Callable[[Callable[[], object]], None]
"""Gets a way to cancel a call that has begun."""

_LEAST_REPLY_BYTES = 32 << 20
_MOST_REPLY_BYTES = (1 << 31) - 1
_NOISE_BYTES = 256 << 10
_Code = grpc.StatusCode
_LATE = (_Code.DEADLINE_EXCEEDED, _Code.CANCELLED)
_PASSING = (_Code.UNAVAILABLE, _Code.DEADLINE_EXCEEDED, _Code.RESOURCE_EXHAUSTED, _Code.CANCELLED)


@cache
def _noise() -> bytes:
    return random.randbytes(_NOISE_BYTES)


def _padding(size_bytes: int) -> bytes:
    """Bytes that no link can compress. Making them anew would cost a probe more than sending them."""
    return _noise()[:size_bytes] if size_bytes <= _NOISE_BYTES else random.randbytes(size_bytes)


def backoff() -> Iterator[float]:
    """Waits that double, with jitter so that a fleet does not retry in step."""
    ceiling_s, longest_s = Calls.BACKOFF_S
    while True:
        yield random.uniform(ceiling_s / 2, ceiling_s)
        ceiling_s = min(2 * ceiling_s, longest_s)


class EdgeClient:
    """One connection, and what was last heard over it. An edge that is away is tried for `timeout_s`."""

    def __init__(self, address: str, security: Security, timeout_s: float = 30.0) -> None:
        self.address = address
        self.timeout_s = timeout_s
        self.device_id = uuid.uuid4().hex[:16]
        self.inferences = 0
        self.conditions = pb.Conditions()
        self.heard_at = -math.inf
        self.reachable = False
        self._security = security
        self._metadata = (("authorization", f"Bearer {security.token}"),) if security.token else None
        self._reply_bytes = _LEAST_REPLY_BYTES
        self.closed = threading.Event()
        self._reopening = threading.Lock()
        self._resolving = threading.Lock()
        self._target = resolved(address)
        if used_before_fork("grpc"):
            self._check_fork()
        self._open()

    def caller(self) -> pb.Caller:
        """Who is calling."""
        return pb.Caller(device_id=self.device_id, inferences=self.inferences)

    def header(self, offer: Offer, number: int, cut: int) -> pb.InferRequest:
        """A request for the answer to the inference with this number, less its payload."""
        return pb.InferRequest(
            caller=self.caller(),
            inference_id=f"{self.device_id}-{number}",
            version=offer.manifest.version,
            revision=offer.revision,
            cut=cut,
        )

    def connect(self) -> pb.StatusReply:
        """Make first contact, or say within seconds why that fails."""
        give_up_at = time.monotonic() + Calls.CONNECT_S
        waits = backoff()
        while True:
            try:
                status: pb.StatusReply = self._call(self._stub.Status, pb.StatusRequest(), Calls.CONNECT_S)
                return status
            except EdgeUnavailable as error:
                wait_s = next(waits)
                message, may_pass = diagnose(self.address, self._security, str(error))
                if not may_pass or time.monotonic() + wait_s > give_up_at:
                    raise EdgeUnavailable(message) from None
            time.sleep(wait_s)

    def describe(self, variant: pb.Variant) -> Offer:
        """The edge's current version. The receive limit is raised to fit its outputs."""
        request = pb.DescribeRequest(caller=self.caller(), variant=variant)
        timeout_s = max(self.timeout_s, Calls.DESCRIBE_S)
        description = self.retry(lambda: self._call(self._stub.Describe, request, timeout_s))
        offer = OFFER.loads(description.offer, "The edge's offer")
        offer = replace(
            offer, edge_s=tuple(description.stage_s) or offer.edge_s, tail_s=description.tail_s or offer.tail_s
        )
        largest_bytes = MAX_CUT_BYTES if offer.manifest.tail else offer.manifest.reply_bytes
        if (wanted_bytes := min(2 * largest_bytes, _MOST_REPLY_BYTES)) > self._reply_bytes:
            self._reply_bytes = wanted_bytes
            self._reopen()
        return offer

    def plan(self, request: pb.PlanRequest) -> bytes:
        """A plan document."""
        request.caller.CopyFrom(self.caller())
        return bytes(self._call(self._stub.Plan, request, self.timeout_s).plan)

    def fetch(self, request: pb.FetchRequest) -> pb.Chunk:
        """A chunk of a stage's file."""
        chunk: pb.Chunk = self._call(self._stub.Fetch, request, self.timeout_s / 2)
        return chunk

    def infer(
        self, request: bytes, timeout_s: float, patience_s: float = math.inf, started: Started | None = None
    ) -> Received[pb.InferReply]:
        """The answer to a serialised InferRequest. A shorter `patience_s` ends in Overdue, and blames nobody."""
        method = self._infer if started is None else partial(self._cancellable, started)
        reply: Received[pb.InferReply] = self._call(method, request, min(timeout_s, patience_s), patience_s < timeout_s)
        return reply

    def upload(
        self, pieces: Iterator[pb.UploadPiece], timeout_s: float, started: Started, patience_s: float = math.inf
    ) -> Iterator[pb.UploadProgress]:
        """The acknowledgements of a streamed upload, and last its reply."""
        try:
            call = self._stub.Upload(pieces, timeout=min(timeout_s, patience_s), metadata=self._metadata)
            del pieces  # or an error's traceback would keep them unfinished
            started(call.cancel)
            yield from call
        except (grpc.RpcError, ValueError) as error:
            raise self._failure(error, patience_s < timeout_s) from None

    def follow(self, requests: Iterator[bytes], started: Started) -> Iterator[pb.FrameReply]:
        """The replies to a camera's serialised FrameRequests. There is no deadline."""
        channel: Any = self._channel
        try:
            method = channel.stream_stream("/splitwire.v1.Edge/Follow", None, pb.FrameReply.FromString)
            call = method(requests, metadata=self._metadata)
            started(call.cancel)
            yield from call
        except (grpc.RpcError, ValueError) as error:
            raise self._failure(error) from None

    def timed_out(self) -> EdgeUnavailable:
        """Note that the edge did not answer in time, and give the error for that."""
        self._lose()
        self._reopen()  # the connection may be half-open, and would swallow the retry too
        return EdgeUnavailable(
            f"The edge at {self.address} did not answer in time. Check that it runs, and the network."
        )

    def probe(self, size_bytes: int) -> float:
        """The time for `size_bytes` to reach the edge and be acknowledged."""
        # It may queue behind an upload, and missing a short deadline would reopen the connection under that upload.
        timeout_s = self.timeout_s if self.reachable or size_bytes else min(Calls.FIRST_DEADLINE_S, self.timeout_s)
        request = pb.ProbeRequest(caller=self.caller(), padding=_padding(size_bytes))
        start = time.perf_counter()
        self._call(self._stub.Probe, request, timeout_s)
        return time.perf_counter() - start

    def clear_jam(self, patience_s: float) -> bool:
        """Start a new connection if an empty call does not get through this one in time, and say whether it did.

        An upload that was given up would be sent to its end, and TCP would wait ever longer to repeat its lost packets.
        """
        try:
            self._call(self._stub.Probe, pb.ProbeRequest(caller=self.caller()), patience_s, is_impatient=True)
        except Overdue:
            self._reopen()
            return True
        return False

    def probe_down(self, size_bytes: int) -> tuple[int, float]:
        """How many of `size_bytes` the edge sent back, and the time for that. It may send none."""
        request = pb.ProbeRequest(caller=self.caller(), reply_bytes=size_bytes)
        start = time.perf_counter()
        reply = self._call(self._stub.Probe, request, self.timeout_s)
        return len(reply.padding), time.perf_counter() - start

    def report_audit(self, agreement: float, weight: float, missed: int) -> None:
        """Tell the edge how an audit came out, and how many were missed since the last."""
        request = pb.ProbeRequest(caller=self.caller(), audits_missed=missed)
        request.MergeFrom(audit_fields(agreement, weight))
        self._call(self._stub.Probe, request, self.timeout_s)

    def retry(self, attempt: Callable[[], T], cancel: threading.Event | None = None, patient: bool = True) -> T:
        """The result of `attempt`, which is tried again while the edge is unavailable if `patient`."""
        give_up_at = time.monotonic() + (self.timeout_s if patient else 0.0)
        waits = None
        while True:
            try:
                return attempt()
            except EdgeUnavailable:
                waits = waits or backoff()
                wait_s = next(waits)
                if time.monotonic() + wait_s > give_up_at or self.closed.is_set():
                    raise
            if (cancel or self.closed).wait(wait_s):
                raise Cancelled

    def hear(self, conditions: pb.Conditions) -> None:
        """Note what a reply said of the edge."""
        if not (conditions.uses >= 1 and 0 <= conditions.queue_delay_s < math.inf):
            raise EdgeError(f"The edge at {self.address} reported impossible conditions. Check --edge.")
        # A copy, since a part of a message keeps all of it in memory.
        self.conditions = pb.Conditions.FromString(conditions.SerializeToString())
        self.heard_at = time.monotonic()
        self.reachable = True

    def close(self) -> None:
        """End the connection, and every call on it."""
        with self._reopening:
            self.closed.set()
            self._channel.close()

    def _call(self, method: Any, request: object, timeout_s: float, is_impatient: bool = False) -> Any:
        try:
            reply = method(request, timeout=timeout_s, metadata=self._metadata)
        except (grpc.RpcError, ValueError) as error:
            raise self._failure(error, is_impatient) from None
        if not isinstance(reply, pb.Chunk):
            self.hear((reply.message if isinstance(reply, Received) else reply).conditions)
        return reply

    def _cancellable(self, started: Started, request: bytes, **options: Any) -> Any:
        """A blocking call is quicker, but nothing can end it."""
        call = self._infer.future(request, **options)
        started(call.cancel)
        try:
            return call.result()
        except grpc.FutureCancelledError:
            raise Cancelled from None

    def _failure(self, error: grpc.RpcError | ValueError, is_impatient: bool = False) -> EdgeError | Overdue:
        # The edge ends the call at the same deadline, and may be heard to do so first.
        if is_impatient and isinstance(error, grpc.RpcError) and error.code() in _LATE:
            return Overdue()
        if not isinstance(error, grpc.RpcError) or "Channel closed" in (error.details() or ""):  # by another thread
            return EdgeUnavailable(f"The connection to {self.address} was closed. Try again.")
        code = error.code()
        detail = "".join(filter(str.isprintable, (error.details() or "")[:600]))
        if code == _Code.DEADLINE_EXCEEDED:
            return self.timed_out()
        if code == _Code.UNAVAILABLE:
            self._lose()
            return EdgeUnavailable(
                f"The edge at {self.address} is unavailable ({detail}). Check that it runs, and the network."
            )
        if code == _Code.INVALID_ARGUMENT and FAILED_ON_INPUT in detail:
            return ModelFailed(detail)
        message = f"The edge at {self.address} refused ({code.name}): {detail}"
        if code in _PASSING and "larger than max" not in detail:
            return EdgeUnavailable(message)
        if code == _Code.UNIMPLEMENTED and NO_VIDEO not in detail:
            return EdgeRefused(f"{self.address} is a gRPC server but not a splitwire edge. Check --edge.")
        # A file goes missing when the edge gets another calibration.
        return VersionGone(message) if code in (_Code.FAILED_PRECONDITION, _Code.NOT_FOUND) else EdgeRefused(message)

    def _lose(self) -> None:
        self.reachable = False
        if self._resolving.acquire(blocking=False):  # on a thread, since a name that is gone takes seconds
            threading.Thread(target=self._follow_name, name="splitwire-resolver", daemon=True).start()

    def _follow_name(self) -> None:
        """The edge may have come back at another address."""
        try:
            if (target := resolved(self.address)) not in (None, self._target):
                self._target = target
                self._reopen()
            self.closed.wait(Calls.RESOLVE_S)
        finally:
            self._resolving.release()

    def _check_fork(self) -> None:
        """gRPC survives a fork only if no call was under way. Otherwise even a call with a deadline never returns."""

        def call() -> None:
            with (
                suppress(grpc.RpcError, SplitwireError),
                open_channel(self.address, self._target, self._security, self._reply_bytes) as channel,
            ):
                EdgeStub(channel).Status(pb.StatusRequest(), timeout=Calls.CONNECT_S, metadata=self._metadata)

        thread = threading.Thread(target=call, name="splitwire-fork-check", daemon=True)
        thread.start()
        thread.join(2 * Calls.CONNECT_S)
        if thread.is_alive():
            raise EdgeError(
                "This process was forked while gRPC was busy, and can make no calls. Make the first Device after the "
                "fork, or start processes with multiprocessing's spawn method."
            )

    def _open(self) -> None:
        self._channel = open_channel(self.address, self._target, self._security, self._reply_bytes)
        self._stub = EdgeStub(self._channel)
        channel: Any = self._channel
        self._infer = channel.unary_unary(
            "/splitwire.v1.Edge/Infer", response_deserializer=partial(parse, pb.InferReply), _registered_method=True
        )

    def _reopen(self) -> None:
        with self._reopening:
            if not self.closed.is_set():
                old = self._channel
                self._open()
                old.close()
