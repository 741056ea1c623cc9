"""Holds bytes back for as long as a slower link would."""

import math
import threading
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from ...base.tuning import Downloads, Sequences
from ...base.turns import Turns
from ...link import Link
from ...policy import Channel
from ...policy.strategies import Upload
from ...protos import edge_pb2 as pb
from ..errors import Cancelled, EdgeUnavailable
from ..transport.gauge import Gauge
from ..transport.interface import Call, FrameHeard, LongCall, Reply, Request, Spread, Transport
from .clock import Clock
from .wrappers import WrappedCall, WrappedTransport


class EmulatedGauge(Gauge):
    """An emulated link is known exactly, and never probed."""

    @property
    def round_trip_s(self) -> float:
        return self.link.round_trip_s

    def return_s(self, channel: Channel, size_bytes: float) -> float:
        return channel.return_s(self.link.round_trip_s, size_bytes)


class EmulatedLink(WrappedTransport):
    """Each direction carries one transfer at a time. The link's clock starts at `epoch` on the `perf_counter`."""

    def __init__(self, inner: Transport, link: Link, epoch: float, clock: Clock) -> None:
        super().__init__(inner)
        self.hold = clock.hold
        self.link = link
        self.uplink = Turns()
        self.downlink = Turns()
        self._epoch = epoch
        self._fetched_at = -math.inf

    def call(self, request: Request) -> Call:
        return _EmulatedCall(self, self._inner.call(request), request)

    def long_call(self) -> LongCall:
        return _EmulatedLongCall(self, self._inner.long_call(), self._epoch)

    def fetch(self, request: pb.FetchRequest, link_bytes: float, cancel: threading.Event) -> bytes:
        # One chunk follows on from the last, so that the time to store it does not slow the link.
        now = time.perf_counter()
        began_at = self._fetched_at if now - self._fetched_at < Downloads.CHUNK_S else now
        data = self._inner.fetch(request, link_bytes, cancel)
        duration_s = self.link.download_s(link_bytes, began_at - self._epoch)
        self.hold(began_at, duration_s, cancel)
        self._fetched_at = began_at + duration_s
        return data


class _EmulatedCall(WrappedCall):
    """The upload's time passes first, and then the real call is made."""

    def __init__(self, emulated: EmulatedLink, inner: Call, request: Request) -> None:
        super().__init__(inner)
        self._emulated = emulated
        self._request = request
        self._has_turn = False
        self._left_at: float | None = None
        self._wait_s = 0.0
        self._expected_upload_s = 0.0
        self._upload_s = 0.0

    def await_link(self) -> None:
        if not self._has_turn:
            self._wait_s += self._emulated.uplink.take(self._request.rank)
            self._has_turn = True

    def send(self) -> Reply:
        request = self._request
        if request.spread:
            self._upload_in_pieces(request.spread)
        else:
            self._upload()
        reply = self._inner.send()
        download_s = self._download(len(reply.received.data)) if request.reply_bytes else 0.0

        times = reply.times
        times.wait_s += self._wait_s
        times.expected_upload_s = self._expected_upload_s
        times.on_air_s = self._expected_upload_s  # a wait that overran is no time on the radio
        times.upload_s = self._upload_s
        times.return_s = download_s + self._emulated.hold(
            time.perf_counter(), self._emulated.link.round_trip_s, request.cancel
        )
        times.call_s += times.upload_s + times.return_s
        times.emulated_s += times.upload_s + times.return_s
        return reply

    def progress(self) -> Upload:
        request = self._request
        cut = request.step.rung.cut
        if self._left_at is None:
            return Upload(cut, 0.0, request.upload_bytes, 0.0)
        elapsed_s = time.perf_counter() - self._left_at
        carried_bytes = request.clock.passage.carried_bytes(cut, self._left_at - request.clock.origin, elapsed_s)
        return Upload(cut, min(carried_bytes, request.upload_bytes), request.upload_bytes, elapsed_s)

    def abandon(self) -> Upload:
        self._inner.abandon()
        spent = self.progress()
        return Upload(spent.cut, spent.sent_bytes, spent.total_bytes, self._upload_s or spent.elapsed_s)

    def _free_link(self) -> None:
        if self._has_turn:
            self._has_turn = False
            self._emulated.uplink.give_back()

    def _upload(self) -> None:
        self.await_link()
        try:
            self._left_at = now = time.perf_counter()
            self._expected_upload_s = self._request.upload_s(now)
            self._upload_s = self._emulated.hold(now, self._expected_upload_s, self._request.cancel)
        finally:
            self._free_link()

    def _upload_in_pieces(self, spread: Spread) -> None:
        clock = self._request.clock
        total_bytes = int(self._request.upload_bytes)
        start = 0
        self._free_link()
        while start < total_bytes:
            self._emulated.uplink.take(spread.rank(start, total_bytes))
            try:
                now = time.perf_counter()
                end = spread.piece_end(start, total_bytes, clock.read(0).rate_bps)
                self._emulated.hold(
                    now, clock.passage.upload_s(0, now - clock.origin, end - start), self._request.cancel
                )
            finally:
                self._emulated.uplink.give_back()
            start = end

    def _download(self, size_bytes: int) -> float:
        clock = self._request.clock
        self._wait_s += self._emulated.downlink.take(self._request.rank)
        try:
            now = time.perf_counter()
            duration_s = self._emulated.link.download_s(size_bytes, clock.start_s + now - clock.origin)
            return self._emulated.hold(now, duration_s, self._request.cancel)
        finally:
            self._emulated.downlink.give_back()


class _EmulatedLongCall(LongCall):
    """A thread of its own holds each request back, so that the device works on meanwhile."""

    def __init__(self, emulated: EmulatedLink, inner: LongCall, epoch: float) -> None:
        self._emulated = emulated
        self._inner = inner
        self._epoch = epoch
        self._closed = threading.Event()
        self._carrier = ThreadPoolExecutor(1, "splitwire-link")
        self._uploads_s: deque[Future[float]] = deque()
        self._downlink_free_at = -math.inf

    def send(self, request: bytes, rank: int) -> None:
        with suppress(RuntimeError):  # closed meanwhile
            self._uploads_s.append(self._carrier.submit(self._carry, request, rank))

    def receive(self, timeout_s: float) -> FrameHeard:
        link = self._emulated.link
        try:
            upload_s = self._uploads_s.popleft().result(timeout_s)
            heard = self._inner.receive(timeout_s)
            began_at = max(heard.at, self._downlink_free_at)
            self._downlink_free_at = began_at + link.download_s(len(heard.message.answer), began_at - self._epoch)
            return_s = self._downlink_free_at + link.round_trip_s - heard.at
            self._emulated.hold(heard.at, return_s, self._closed)
        except (TimeoutError, Cancelled, IndexError):
            raise EdgeUnavailable("The emulated link did not carry a frame in time. Give a quicker one.") from None
        return FrameHeard(heard.message, heard.at + return_s, upload_s, heard.reply_s + return_s, upload_s + return_s)

    def close(self) -> None:
        self._closed.set()
        self._carrier.shutdown(wait=False)
        self._inner.close()

    def _carry(self, request: bytes, rank: int) -> float:
        self._emulated.uplink.take(rank)
        try:
            now = time.perf_counter()
            passage = self._emulated.link.begin(rank, now - self._epoch)
            upload_s = self._emulated.hold(
                now, passage.upload_s(0, 0.0, len(request) + Sequences.FRAME_BYTES), self._closed
            )
        finally:
            self._emulated.uplink.give_back()
        self._inner.send(request, rank)
        return upload_s
