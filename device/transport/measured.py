"""gRPC over a real link, whose rate is measured by the transfers themselves."""

import logging
import math
import threading
import time
from collections.abc import Iterator

from ...base.tuning import Audits, Calls, Choosing
from ...link import RealLink
from ...policy.strategies import Upload
from ...protos import edge_pb2 as pb
from ...protos.details import EDGE_FAILED
from ...protos.tensors import Received
from ..errors import Cancelled, EdgeError, EdgeUnavailable, ModelFailed, Overdue, VersionGone
from .client import EdgeClient
from .interface import Call, LongCall, Reply, Request, Spread
from .long_call import MeasuredLongCall
from .older_edges import held_s, tells_its_time
from .plain import PlainCall, PlainTransport
from .uplink import Jam, Uplink, distorts

_log = logging.getLogger(__name__)


class MeasuredTransport(PlainTransport):
    """Times each transfer for a RealLink.

    A plain call shows only the sum of both directions, which will do while the reply is small. Otherwise the request
    goes as a stream, whose acknowledgement marks the end of the upload.
    """

    def __init__(self, client: EdgeClient, link: RealLink, uplink: Uplink) -> None:
        super().__init__(client)
        self.link = link
        self.uplink = uplink
        self.edge_tells_its_time = True
        self._stream_failures = 0  # in a row, each of a request that a plain call then got through
        self._plain_until = -math.inf

    @property
    def can_cancel(self) -> bool:
        return time.monotonic() >= self._plain_until

    @property
    def can_give_up(self) -> bool:
        return True

    def call(self, request: Request) -> Call:
        return _MeasuredCall(self, request)

    def long_call(self) -> LongCall:
        return MeasuredLongCall(self.client, self.link, self.uplink)

    def fetch(self, request: pb.FetchRequest, link_bytes: float, cancel: threading.Event) -> bytes:
        began_at = time.perf_counter()
        data = super().fetch(request, link_bytes, cancel)
        self.link.record_download(len(data), time.perf_counter() - began_at)
        return data

    def stream_worked(self) -> None:
        """Note that the path can stream."""
        self._stream_failures = 0

    def stream_failed(self, error: EdgeError) -> None:
        """Failures in a row show a path that cannot stream. It is tried again now and then, since paths change."""
        self._stream_failures += 1
        if self._stream_failures >= Calls.STREAM_FAILURES:
            self._plain_until = time.monotonic() + Calls.PLAIN_S
        if self._stream_failures == Calls.STREAM_FAILURES:
            _log.warning(
                "%s Plain calls work, so for now uploads are not streamed or cancelled. Check any proxy.", error
            )


class _MeasuredCall(PlainCall):
    def __init__(self, transport: MeasuredTransport, request: Request) -> None:
        super().__init__(transport.client, request)
        self._transport = transport
        self._link = transport.link
        self._uplink = transport.uplink
        self._has_turn = False
        self._left_at: float | None = None
        self._window: _Window | None = None

    def await_link(self) -> None:
        if not self._has_turn:
            self._times.wait_s += self._uplink.take(self._request.rank)
            self._has_turn = True

    def send(self) -> Reply:
        self._attempts += 1
        request = self._request
        transport = self._transport
        needs_mark = request.overlaps or distorts(request.reply_bytes, len(self._wire))
        needs_mark |= request.has_cutoff and self._would_linger()
        if not (transport.can_cancel and (needs_mark or not transport.edge_tells_its_time)):
            return self._send_plain()

        try:
            reply = self._send_spread(request.spread) if request.spread else self._send_streamed()
        except (EdgeUnavailable, VersionGone, ModelFailed):
            raise
        except EdgeError as error:
            reply = self._send_plain()  # if that fails too, the request is at fault and not the stream
            if EDGE_FAILED not in str(error):  # otherwise the stream did reach the edge
                transport.stream_failed(error)
        else:
            transport.stream_worked()
        return reply

    def progress(self) -> Upload:
        total_bytes = self._request.upload_bytes
        sent_bytes = self._window.acknowledged_bytes if self._window else 0
        elapsed_s = 0.0 if self._left_at is None else time.perf_counter() - self._left_at
        return Upload(self._request.step.rung.cut, min(sent_bytes, total_bytes), total_bytes, elapsed_s)

    def abandon(self) -> Upload:
        spent = super().abandon()
        written_bytes = self._window.written_bytes if self._window else spent.total_bytes * self._has_left
        sent_bytes = min(max(spent.sent_bytes, written_bytes), spent.total_bytes)
        return Upload(spent.cut, sent_bytes, spent.total_bytes, self._times.upload_s or spent.elapsed_s)

    def _would_linger(self) -> bool:
        """Whether a plain call that is cut off would leave more on the link than a streamed one."""
        is_large = len(self._wire) > Calls.PIECES_IN_FLIGHT * Calls.PIECE_BYTES[0]
        return is_large and self._request.upload_s(time.perf_counter()) > Calls.PIECES_IN_FLIGHT * Calls.PIECE_S

    def _note_jam(self, size_bytes: int, left_at: float, edge_s: float = 0.0) -> None:
        """A call that was given up is a jam, if something should long have been heard of these bytes."""
        expected_s = self._times.expected_upload_s * size_bytes / len(self._wire) + self._link.measured_round_trip_s
        if size_bytes and time.perf_counter() - left_at > Choosing.OVERDUE * (expected_s + edge_s):
            self._uplink.jam = self._uplink.jam or Jam(size_bytes, left_at)

    def _free_link(self) -> None:
        if self._has_turn:
            self._has_turn = False
            self._uplink.give_back()

    def _leave(self) -> tuple[float, float]:
        """The time now, and the call's deadline."""
        if self._request.cancel.is_set():
            raise Cancelled
        if self._uplink.jam and self._request.patience_s < math.inf:
            raise Overdue
        times = self._times
        self._left_at = now = time.perf_counter()
        times.expected_upload_s = self._request.upload_s(now)
        times.return_s = self._link.expected_download_s(self._request.reply_bytes)
        return now, self._deadline_s(times.expected_upload_s + times.return_s)

    def _send_plain(self) -> Reply:
        self.await_link()
        try:
            left_at, deadline_s = self._leave()
            extras_ended = self._uplink.extras_ended
            self._let_go()
            try:
                received = self._infer(deadline_s, self._request.patience_s)
            except Overdue:
                self._uplink.jam = Jam(len(self._wire), left_at)
                raise
            except Cancelled:
                edge_s = self._request.edge_s + self._client.conditions.queue_delay_s + self._times.return_s
                self._note_jam(len(self._wire), left_at, edge_s)
                raise
            reply = self._timed(received, left_at)
        finally:
            self._free_link()

        message = reply.received.message
        both_ways_s = max(reply.times.call_s - held_s(message), 0.0)
        network_s = max(both_ways_s - reply.times.return_s, both_ways_s / 2)
        self._transport.edge_tells_its_time = is_told = tells_its_time(message)
        is_timable = not distorts(self._request.reply_bytes + self._uplink.awaited_bytes, len(self._wire))
        if is_told and is_timable and self._uplink.was_alone(extras_ended):
            self._link.record_upload(len(self._wire), network_s)
        # Only the two directions' sum is measured here. The upload's share is its size over the updated rate.
        reply.times.upload_s = reply.times.on_air_s = min(self._request.upload_s(left_at), network_s)
        return reply

    def _send_streamed(self) -> Reply:
        arrived_at = left_at = None
        request = self._request
        self._window = window = _Window()
        self.await_link()
        try:
            left_at, deadline_s = self._leave()
            is_timable = not distorts(self._uplink.awaited_bytes, len(self._wire))
            extras_ended = self._uplink.extras_ended
            for progress in self._client.upload(self._pieces(window), deadline_s, self._started, request.patience_s):
                window.acknowledge(progress.received_bytes)
                if arrived_at is None and progress.received_bytes >= len(self._wire):
                    arrived_at = time.perf_counter()
                    self._arrived(arrived_at - left_at, is_timable and self._uplink.was_alone(extras_ended))
                if arrived_at is not None and progress.HasField("reply"):
                    return self._streamed_reply(progress.reply, left_at, arrived_at)
            raise self._no_reply()
        except (EdgeError, Overdue) as error:
            is_cancelled = request.cancel.is_set()
            is_given_up = request.has_cutoff if is_cancelled else isinstance(error, Overdue)
            if is_given_up and left_at is not None and arrived_at is None:
                self._learn_from_part(window, left_at)
            if is_cancelled:
                raise Cancelled from None
            raise
        finally:
            window.end()
            self._free_link()
            if arrived_at is not None:
                self._uplink.got_reply(self._request.reply_bytes)

    def _learn_from_part(self, window: "_Window", left_at: float) -> None:
        """Or a link that has slowed would never be found out, since no upload would end."""
        if window.acknowledged_bytes:
            self._link.record_upload(window.acknowledged_bytes, window.acknowledged_at - left_at)
        else:
            self._note_jam(window.written_bytes, left_at)

    def _pieces(self, window: "_Window") -> Iterator[pb.UploadPiece]:
        """What the kernel has buffered cannot be cancelled, so a race or a cutoff keeps that to a round trip."""
        total_bytes = len(self._wire)
        bytes_per_s = self._request.upload_bytes / max(self._times.expected_upload_s, 1e-9)
        piece_bytes = total_bytes
        if self._request.is_raced or self._request.has_cutoff:
            least, most = Calls.PIECE_BYTES
            piece_bytes = min(max(int(bytes_per_s * Calls.PIECE_S), least), most)
        window_bytes = Calls.PIECES_IN_FLIGHT * piece_bytes + bytes_per_s * self._link.measured_round_trip_s

        for start in range(0, total_bytes, piece_bytes):
            end = min(start + piece_bytes, total_bytes)
            if not window.await_acknowledged(end - window_bytes):
                return
            if end == total_bytes:
                try:
                    self._let_go()
                except Cancelled:
                    return
            window.written_bytes = end
            yield pb.UploadPiece(data=self._wire[start:end], last=end == total_bytes)

    def _arrived(self, took_s: float, is_timable: bool) -> None:
        self._uplink.expect_reply(self._request.reply_bytes)
        self._free_link()
        self._times.upload_s = self._times.on_air_s = max(took_s - self._link.measured_round_trip_s, 1e-6)
        if is_timable:
            self._link.record_upload(len(self._wire), took_s)

    def _streamed_reply(self, message: pb.InferReply, left_at: float, arrived_at: float) -> Reply:
        reply = self._timed(Received(message, message.data), left_at)
        size_bytes = len(reply.received.data)
        download_s = max(left_at + reply.times.call_s - arrived_at - held_s(message), 0.0)
        if self._uplink.awaited_count == 1:
            self._link.record_download(size_bytes, download_s + self._link.measured_round_trip_s)
        reply.times.return_s = min(self._link.expected_download_s(size_bytes), download_s)
        self._client.hear(message.conditions)
        return reply

    def _send_spread(self, spread: Spread) -> Reply:
        """Each piece leaves when the link is free and the last has arrived. That says nothing of the link's rate."""
        total_bytes = len(self._wire)
        began_at = time.perf_counter()
        arrived = threading.Semaphore(0)

        def pieces() -> Iterator[pb.UploadPiece]:
            start = 0
            while start < total_bytes:
                quiet_s = self._uplink.await_pause()
                self._uplink.turns.take(spread.rank(start, total_bytes))
                self._uplink.turns.give_back()
                end = spread.piece_end(start, total_bytes, self._request.clock.read(0).rate_bps, quiet_s)
                with self._uplink.carrying_extra():
                    yield pb.UploadPiece(data=self._wire[start:end], last=end == total_bytes)
                    arrived.acquire()
                start = end

        self._free_link()
        try:
            for progress in self._client.upload(pieces(), Audits.DEADLINE_S, lambda _: None):
                arrived.release()
                if progress.HasField("reply"):
                    return self._timed(Received(progress.reply, progress.reply.data), began_at)
            raise self._no_reply()
        finally:
            arrived.release()  # gRPC asks for no piece after the call has ended

    def _no_reply(self) -> EdgeError:
        return EdgeError(f"The edge at {self._client.address} ended an upload without a reply.")


class _Window:
    """How far a streamed upload has got. Its pieces are written on one thread, and acknowledged on another."""

    def __init__(self) -> None:
        self.acknowledged_bytes = 0
        self.acknowledged_at = 0.0
        self.written_bytes = 0
        self._has_ended = False
        self._changed = threading.Condition()

    def await_acknowledged(self, size_bytes: float) -> bool:
        """False if the upload ends first."""
        with self._changed:
            self._changed.wait_for(lambda: self.acknowledged_bytes >= size_bytes or self._has_ended)
        return not self._has_ended

    def acknowledge(self, size_bytes: int) -> None:
        with self._changed:
            self.acknowledged_bytes = size_bytes
            self.acknowledged_at = time.perf_counter()
            self._changed.notify()

    def end(self) -> None:
        with self._changed:
            self._has_ended = True
            self._changed.notify()
