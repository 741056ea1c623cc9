"""The device's calls to its edge. Each has a deadline."""

import math
import random
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import grpc

from ..protos import edge_pb2 as pb
from ..protos.channels import open_channel
from ..protos.edge_pb2_grpc import EdgeStub
from ..protos.security import Security
from ..protos.tensors import Received, parse
from .diagnosis import diagnose
from .errors import EdgeError, EdgeUnavailable, Interrupted, VersionGone

T = TypeVar("T")

_CONNECT_S = 3.0
_LEAST_REPLY_BYTES = 32 << 20
_MOST_REPLY_BYTES = (1 << 31) - 1
_Code = grpc.StatusCode
_PASSING = (_Code.UNAVAILABLE, _Code.DEADLINE_EXCEEDED, _Code.RESOURCE_EXHAUSTED, _Code.CANCELLED)


def backoff() -> Iterator[float]:
    """Waits that double up to two seconds, with jitter so that a fleet does not retry in step."""
    ceiling_s = 0.05
    while True:
        yield random.uniform(ceiling_s / 2, ceiling_s)
        ceiling_s = min(2 * ceiling_s, 2.0)


class EdgeClient:
    """One connection, and what was last heard over it."""

    def __init__(self, address: str, security: Security) -> None:
        self.address = address
        self.device_id = uuid.uuid4().hex[:16]
        self.inferences = 0
        self.conditions = pb.Conditions()
        self.heard_at = -math.inf
        self.reachable = False
        self._security = security
        self._metadata = (("authorization", f"Bearer {security.token}"),) if security.token else None
        self._reply_bytes = _LEAST_REPLY_BYTES
        self._closed = threading.Event()
        self._reopening = threading.Lock()
        self._open()

    def caller(self) -> pb.Caller:
        """Who is calling."""
        return pb.Caller(device_id=self.device_id, inferences=self.inferences)

    def connect(self) -> pb.StatusReply:
        """Make first contact, or say within seconds why that fails."""
        give_up_at = time.monotonic() + _CONNECT_S
        waits = backoff()
        while True:
            try:
                status: pb.StatusReply = self._call(self._stub.Status, pb.StatusRequest(), _CONNECT_S)
                return status
            except EdgeUnavailable as error:
                wait_s = next(waits)
                message, may_pass = diagnose(self.address, self._security, str(error))
                if not may_pass or time.monotonic() + wait_s > give_up_at:
                    raise EdgeUnavailable(message) from None
            time.sleep(wait_s)

    def describe(self, variant: pb.Variant, timeout_s: float) -> bytes:
        """The offer document of the current version."""
        request = pb.DescribeRequest(caller=self.caller(), variant=variant)
        return bytes(self._call(self._stub.Describe, request, timeout_s).offer)

    def plan(self, request: pb.PlanRequest, timeout_s: float) -> bytes:
        """A plan document."""
        request.caller.CopyFrom(self.caller())
        return bytes(self._call(self._stub.Plan, request, timeout_s).plan)

    def fetch(self, request: pb.FetchRequest, timeout_s: float) -> pb.Chunk:
        """A chunk of a stage's file."""
        chunk: pb.Chunk = self._call(self._stub.Fetch, request, timeout_s)
        return chunk

    def infer(self, request: bytes, timeout_s: float) -> Received[pb.InferReply]:
        """The answer to a serialised InferRequest."""
        reply: Received[pb.InferReply] = self._call(self._infer, request, timeout_s)
        return reply

    def upload(self, pieces: Iterator[pb.UploadPiece], timeout_s: float) -> Any:
        """Start a streamed upload. Iterate over the call for its progress, or cancel it."""
        return self._stub.Upload(pieces, timeout=timeout_s, metadata=self._metadata)

    def probe(self, size_bytes: int, timeout_s: float) -> float:
        """The time for `size_bytes` to reach the edge and be acknowledged."""
        request = pb.ProbeRequest(caller=self.caller(), padding=random.randbytes(size_bytes))
        start = time.perf_counter()
        self._call(self._stub.Probe, request, timeout_s)
        return time.perf_counter() - start

    def retry(self, attempt: Callable[[], T], patience_s: float, cancel: threading.Event | None = None) -> T:
        """The result of `attempt`, tried again while the edge is unavailable for up to `patience_s`."""
        give_up_at = time.monotonic() + patience_s
        waits = backoff()
        while True:
            try:
                return attempt()
            except EdgeUnavailable:
                wait_s = next(waits)
                if time.monotonic() + wait_s > give_up_at or self._closed.is_set():
                    raise
            if (cancel or self._closed).wait(wait_s):
                raise Interrupted

    def expect_replies_of(self, size_bytes: int) -> None:
        """Raise the receive limit to fit a model's outputs."""
        if 2 * size_bytes > self._reply_bytes:
            self._reply_bytes = min(2 * size_bytes, _MOST_REPLY_BYTES)
            self._reopen()

    def hear(self, conditions: pb.Conditions) -> None:
        """Note what a reply said of the edge."""
        if not (conditions.uses >= 1 and 0 <= conditions.queue_delay_s < math.inf):
            raise EdgeError(f"The edge at {self.address} reported impossible conditions. Check --edge.")
        # A copy, since a part of a message keeps all of it in memory.
        self.conditions = pb.Conditions.FromString(conditions.SerializeToString())
        self.heard_at = time.monotonic()
        self.reachable = True

    def failure(self, error: grpc.RpcError) -> EdgeError:
        """Our error for a failed call."""
        code, detail = error.code(), "".join(filter(str.isprintable, (error.details() or "")[:600]))
        if code in (_Code.UNAVAILABLE, _Code.DEADLINE_EXCEEDED):
            self.reachable = False
            if code == _Code.DEADLINE_EXCEEDED:
                self._reopen()  # the connection may be half-open, and would swallow the retry too
            cause = "did not answer in time" if code == _Code.DEADLINE_EXCEEDED else f"is unavailable ({detail})"
            return EdgeUnavailable(f"The edge at {self.address} {cause}. Check that it runs, and the network.")
        message = f"The edge at {self.address} refused ({code.name}): {detail}"
        if code in _PASSING and "larger than max" not in detail:
            return EdgeUnavailable(message)
        if code == _Code.UNIMPLEMENTED:
            return EdgeError(f"{self.address} is a gRPC server but not a splitwire edge. Check --edge.")
        # A file goes missing when the edge gets another calibration.
        return VersionGone(message) if code in (_Code.FAILED_PRECONDITION, _Code.NOT_FOUND) else EdgeError(message)

    def close(self) -> None:
        """End the connection, and every call on it."""
        with self._reopening:
            self._closed.set()
            self._channel.close()

    def _call(self, method: Any, request: object, timeout_s: float) -> Any:
        try:
            reply = method(request, timeout=timeout_s, metadata=self._metadata)
        except grpc.RpcError as error:
            raise self.failure(error) from None
        except ValueError:  # another thread closed the channel first
            raise EdgeUnavailable(f"The connection to {self.address} was closed. Try again.") from None
        if not isinstance(reply, pb.Chunk):
            self.hear((reply.message if isinstance(reply, Received) else reply).conditions)
        return reply

    def _open(self) -> None:
        self._channel = open_channel(self.address, self._security, self._reply_bytes)
        self._stub = EdgeStub(self._channel)
        channel: Any = self._channel
        self._infer = channel.unary_unary(
            "/splitwire.v1.Edge/Infer", response_deserializer=partial(parse, pb.InferReply), _registered_method=True
        )

    def _reopen(self) -> None:
        with self._reopening:
            if not self._closed.is_set():
                old = self._channel
                self._open()
                old.close()
