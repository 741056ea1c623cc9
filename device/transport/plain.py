"""One plain gRPC call for each request."""

import math
import threading
import time
import zlib
from collections.abc import Callable

from ...base.tuning import Calls
from ...policy.strategies import Upload
from ...protos import edge_pb2 as pb
from ...protos.tensors import Received, serialise
from ..errors import Cancelled, EdgeError, EdgeUnavailable
from ..trace import CallTimes
from .client import EdgeClient
from .interface import Call, LongCall, Reply, Request, Transport
from .long_call import PlainLongCall


class PlainTransport(Transport):
    """It knows nothing of the link, and any number of its calls go at once."""

    def __init__(self, client: EdgeClient) -> None:
        self.client = client

    def call(self, request: Request) -> Call:
        return PlainCall(self.client, request)

    def long_call(self) -> LongCall:
        return PlainLongCall(self.client)

    def fetch(self, request: pb.FetchRequest, link_bytes: float, cancel: threading.Event) -> bytes:
        chunk = self.client.fetch(request)
        data = chunk.data
        if len(data) != request.size_bytes or zlib.crc32(data) != chunk.crc32:
            raise EdgeUnavailable(f"A chunk from {self.client.address} arrived damaged. Check the network.")
        return data


class PlainCall(Call):
    """It hands the whole request to gRPC at once, after which nothing can be taken back."""

    def __init__(self, client: EdgeClient, request: Request) -> None:
        self.last_byte = threading.Lock()
        self._client = client
        self._request = request
        self._wire = serialise(request.header, request.payload)
        self._times = CallTimes()
        self._attempts = 0
        self._has_left = False
        self._abort: Callable[[], object] | None = None

    @property
    def has_left(self) -> bool:
        return self._has_left

    def await_link(self) -> None:
        """There is no turn to wait for."""

    def send(self) -> Reply:
        self._attempts += 1
        self._let_go()
        began_at = time.perf_counter()
        return self._timed(self._infer(self._deadline_s(0.0)), began_at)

    def progress(self) -> Upload:
        total_bytes = self._request.upload_bytes
        return Upload(self._request.step.rung.cut, total_bytes if self._has_left else 0.0, total_bytes, 0.0)

    def abandon(self) -> Upload:
        self._request.cancel.set()
        if self._abort:
            self._abort()
        return self.progress()

    def _infer(self, deadline_s: float, patience_s: float = math.inf) -> Received[pb.InferReply]:
        started = self._started if self._request.has_cutoff else None
        return self._client.infer(self._wire, deadline_s, patience_s, started)

    def _started(self, abort: Callable[[], object]) -> None:
        self._abort = abort
        if self._request.cancel.is_set():  # it came too early to find the call
            abort()

    def _let_go(self) -> None:
        """Note that the last byte leaves now. Raises Cancelled if the upload has just been given up."""
        with self.last_byte:
            if self._request.cancel.is_set():
                raise Cancelled
            self._has_left = True

    def _deadline_s(self, network_s: float) -> float:
        """Each further attempt gets longer."""
        timeout_s = self._client.timeout_s
        expected_s = self._request.edge_s + self._client.conditions.queue_delay_s + network_s
        first_slack_s = min(Calls.FIRST_DEADLINE_S, timeout_s / 3)
        slack_s = min(first_slack_s * 2.0 ** min(self._attempts - 1, 8), timeout_s)
        return slack_s + min(Calls.DEADLINE_FACTOR * expected_s, 10 * timeout_s)

    def _timed(self, received: Received[pb.InferReply], began_at: float) -> Reply:
        times = self._times
        message = received.message
        times.call_s = time.perf_counter() - began_at
        times.queue_s = message.queue_s
        times.decode_s = message.decode_s
        times.edge_s = message.compute_s

        told_s = (times.queue_s, times.decode_s, times.edge_s, message.held_s)
        if not (min(told_s) >= 0 and sum(told_s) < 1e9):
            raise EdgeError(f"The edge at {self._client.address} reported impossible times. Check --edge.")
        return Reply(received, times)
