"""A camera's long gRPC call."""

import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable

from ...base.tuning import Sequences
from ...link import RealLink
from ...protos import edge_pb2 as pb
from ..errors import EdgeError, EdgeUnavailable
from .client import EdgeClient
from .interface import FrameHeard, LongCall
from .uplink import Uplink, distorts


class PlainLongCall(LongCall):
    """It knows nothing of the link."""

    def __init__(self, client: EdgeClient) -> None:
        self._client = client
        self._requests: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[tuple[pb.FrameReply, float] | EdgeError] = queue.SimpleQueue()
        self._unanswered: deque[tuple[int, float]] = deque()  # each request's size, and when it left
        self._arrived_at = -math.inf
        self._cancel: Callable[[], object] = lambda: None
        self._is_closed = False
        threading.Thread(target=self._listen, name="splitwire-long-call", daemon=True).start()

    def send(self, request: bytes, rank: int) -> None:
        self._unanswered.append((len(request) + Sequences.FRAME_BYTES, time.perf_counter()))
        self._requests.put(request)

    def receive(self, timeout_s: float) -> FrameHeard:
        size_bytes, left_at = self._unanswered.popleft()
        left_at = max(left_at, self._arrived_at - self._round_trip_s)  # it may have queued behind the last
        try:
            heard = self._replies.get(timeout=timeout_s)
        except queue.Empty:
            raise self._client.timed_out() from None
        if isinstance(heard, EdgeError):
            raise heard

        message, at = heard
        if not (0 <= message.decode_s < 1e9 and 0 <= message.held_s < 1e9):
            raise EdgeError(f"The edge at {self._client.address} reported impossible times. Check --edge.")
        self._arrived_at = at - message.held_s  # as if the edge had acknowledged it at once
        took_s = max(self._arrived_at - left_at, 0.0)
        upload_s = self._upload_s(size_bytes, len(message.answer), took_s)
        return FrameHeard(message, at, upload_s, took_s - upload_s)

    def close(self) -> None:
        self._is_closed = True
        self._cancel()
        self._requests.put(None)

    @property
    def _round_trip_s(self) -> float:
        return 0.0

    def _upload_s(self, size_bytes: int, reply_bytes: int, took_s: float) -> float:
        """The upload's share of a request's time on the network."""
        return 0.0

    def _listen(self) -> None:
        failure: EdgeError = EdgeUnavailable(f"The edge at {self._client.address} ended a camera's call. Try again.")
        try:
            for message in self._client.follow(iter(self._requests.get, None), self._attach):
                self._replies.put((message, time.perf_counter()))
        except EdgeError as error:
            failure = error
        self._replies.put(failure)
        self._requests.put(None)

    def _attach(self, cancel: Callable[[], object]) -> None:
        self._cancel = cancel
        if self._is_closed:  # that came too early to find the call
            cancel()


class MeasuredLongCall(PlainLongCall):
    """Each frame's time on the network tells a RealLink of the rate."""

    def __init__(self, client: EdgeClient, link: RealLink, uplink: Uplink) -> None:
        super().__init__(client)
        self._link = link
        self._uplink = uplink
        self._extras_ended: deque[int] = deque()

    def send(self, request: bytes, rank: int) -> None:
        self._uplink.take(rank)  # which also keeps routine probes off a link that frames are using
        try:
            self._extras_ended.append(self._uplink.extras_ended)
            super().send(request, rank)
        finally:
            self._uplink.give_back()

    @property
    def _round_trip_s(self) -> float:
        return self._link.measured_round_trip_s

    def _upload_s(self, size_bytes: int, reply_bytes: int, took_s: float) -> float:
        one_way_s = max(took_s - self._link.expected_download_s(reply_bytes), took_s / 2)
        if self._uplink.was_alone(self._extras_ended.popleft()) and not distorts(reply_bytes, size_bytes):
            self._link.record_upload(size_bytes, max(one_way_s, self._round_trip_s))
        return min(8 * size_bytes / self._link.measured_rate_bps, max(one_way_s - self._round_trip_s, 0.0))
