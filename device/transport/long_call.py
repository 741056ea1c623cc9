"""A camera's long gRPC call."""

import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable

from ...base.tuning import Rates, Sequences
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
        link_freed_at = self._arrived_at - self._round_trip_s
        has_queued = left_at < link_freed_at
        left_at = max(left_at, link_freed_at)
        try:
            heard = self._replies.get(timeout=timeout_s)
        except queue.Empty:
            raise self._client.timed_out() from None
        if isinstance(heard, EdgeError):
            try:
                raise heard
            finally:  # or it and its traceback would hold each other, and with them the callers' frames and decoders
                del heard

        message, at = heard
        if not (0 <= message.decode_s < 1e9 and 0 <= message.held_s < 1e9):
            raise EdgeError(f"The edge at {self._client.address} reported impossible times. Check --edge.")
        self._arrived_at = at - message.held_s  # as if the edge had acknowledged it at once
        took_s = max(self._arrived_at - left_at, 0.0)
        upload_s = self._upload_s(size_bytes, len(message.answer), took_s, has_queued)
        return FrameHeard(message, at, upload_s, took_s - upload_s)

    def close(self) -> None:
        self._is_closed = True
        self._cancel()
        self._requests.put(None)

    @property
    def _round_trip_s(self) -> float:
        return 0.0

    def _upload_s(self, size_bytes: int, reply_bytes: int, took_s: float, has_queued: bool) -> float:
        """The upload's share of a request's time on the network, where it perhaps `has_queued` behind the last."""
        return 0.0

    def _listen(self) -> None:
        try:
            for message in self._client.follow(iter(self._requests.get, None), self._attach):
                self._replies.put((message, time.perf_counter()))
            raise EdgeUnavailable(f"The edge at {self._client.address} ended a camera's call. Try again.")
        except EdgeError as error:
            self._replies.put(error)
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
        self._train: list[tuple[int, float]] = []

    def send(self, request: bytes, rank: int) -> None:
        self._uplink.take(rank)  # which also keeps routine probes off a link that frames are using
        try:
            self._extras_ended.append(self._uplink.extras_ended)
            self._uplink.note_frame()
            super().send(request, rank)
        finally:
            self._uplink.give_back()

    @property
    def _round_trip_s(self) -> float:
        return self._link.measured_round_trip_s

    def _upload_s(self, size_bytes: int, reply_bytes: int, took_s: float, has_queued: bool) -> float:
        one_way_s = max(took_s - self._link.expected_download_s(reply_bytes), took_s / 2)
        upload_s = max(one_way_s - self._round_trip_s, 0.0)
        is_timable = self._uplink.was_alone(self._extras_ended.popleft()) and not distorts(reply_bytes, size_bytes)
        if is_timable and size_bytes >= Rates.PACKET_BYTES:
            self._link.record_upload(size_bytes, upload_s + self._round_trip_s)
        if is_timable and size_bytes < Rates.PACKET_BYTES and has_queued:
            self._add_to_train(size_bytes, upload_s)
        else:
            self._train.clear()
        return min(8 * size_bytes / self._link.measured_rate_bps, upload_s)

    def _add_to_train(self, size_bytes: int, upload_s: float) -> None:
        """Less than a packet passes any shaper at once. Such frames show the rate only when they leave back to back."""
        self._train.append((size_bytes, upload_s))
        train_bytes, train_s = map(sum, zip(*self._train, strict=True))
        if train_bytes >= Rates.PACKET_BYTES:
            self._train.clear()
            self._link.record_upload(train_bytes, train_s + self._round_trip_s)
