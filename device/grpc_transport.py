"""The real network: plain gRPC calls, and the same with the link measured."""

import logging
import math
import threading
import time
import zlib
from collections.abc import Callable, Iterator

from ..base.tuning import Audits, Calls, Rates
from ..link import RealLink
from ..protos import edge_pb2 as pb
from ..protos.details import EDGE_FAILED
from ..protos.tensors import Received
from .client import EdgeClient
from .errors import Cancelled, EdgeError, EdgeUnavailable, ModelFailed, VersionGone
from .transport import Reply, Transfer, Transport
from .turns import Turns

_log = logging.getLogger(__name__)


class GrpcTransport(Transport):
    """One call for each request."""

    def __init__(self, client: EdgeClient) -> None:
        self._client = client

    def send(self, transfer: Transfer) -> Reply:
        transfer.let_go()
        began_at = time.perf_counter()
        return self._timed(transfer, self._client.infer(transfer.request, self._deadline_s(transfer)), began_at)

    def fetch(self, request: pb.FetchRequest, charge: float, cancel: threading.Event) -> bytes:
        chunk = self._client.fetch(request)
        data = chunk.data
        if len(data) != request.size_bytes or zlib.crc32(data) != chunk.crc32:
            raise EdgeUnavailable(f"A chunk from {self._client.address} arrived damaged. Check the network.")
        return data

    def ping(self) -> None:
        self._client.probe(0)

    def _deadline_s(self, transfer: Transfer, network_s: float = 0.0) -> float:
        """Each further attempt gets longer."""
        timeout_s = self._client.timeout_s
        expected_s = transfer.expected_edge_s + self._client.conditions.queue_delay_s + network_s
        slack_s = min(min(Calls.FIRST_DEADLINE_S, timeout_s / 3) * 2.0 ** min(transfer.attempt, 8), timeout_s)
        return slack_s + min(Calls.DEADLINE_FACTOR * expected_s, 10 * timeout_s)

    def _timed(self, transfer: Transfer, reply: Reply, began_at: float) -> Reply:
        times, message = transfer.round, reply.message
        times.call_s, times.reply_bytes = time.perf_counter() - began_at, len(reply.data)
        times.queue_s, times.decode_s, times.edge_s = told_s = message.queue_s, message.decode_s, message.compute_s
        if not (min(told_s) >= 0 <= message.held_s and sum(told_s) + message.held_s < 1e9):
            raise EdgeError(f"The edge at {self._client.address} reported impossible times. Check --edge.")
        return reply


class MeasuredTransport(GrpcTransport):
    """Times each transfer for a RealLink. One upload or probe goes at a time, or each would see half the rate.

    A plain call shows only the sum of both directions, which will do while the reply is small. Otherwise the request
    goes as a stream, whose acknowledgement marks the end of the upload.
    """

    def __init__(self, client: EdgeClient, link: RealLink) -> None:
        super().__init__(client)
        self._link = link
        self._uplink = Turns()
        self._awaited_bytes: list[int] = []  # replies that later acknowledgements may queue behind
        self._replied = threading.Condition()
        self._edge_tells_its_time = True  # those of the first release do not
        self._stream_failures = 0  # in a row, each of a request that a plain call then got through
        self._plain_until = -math.inf

    @property
    def can_cancel(self) -> bool:
        return time.monotonic() >= self._plain_until

    def send(self, transfer: Transfer) -> Reply:
        needs_mark = transfer.overlaps or _distorts(transfer.reply_bytes, len(transfer.request))
        if not (self.can_cancel and (needs_mark or not self._edge_tells_its_time)):
            return self._send_plain(transfer)
        try:
            reply = self._send_spare(transfer) if transfer.spread else self._send_streamed(transfer)
        except (EdgeUnavailable, VersionGone, ModelFailed):
            raise
        except EdgeError as error:
            reply = self._send_plain(transfer)  # if that fails too, the request is at fault and not the stream
            if EDGE_FAILED not in str(error):  # the stream did reach the edge
                self._stream_failed(error)
        else:
            self._stream_failures = 0
        return reply

    def _stream_failed(self, error: EdgeError) -> None:
        """Failures in a row show a path that cannot stream. It is tried again now and then, since paths change."""
        self._stream_failures += 1
        if self._stream_failures >= Calls.STREAM_FAILURES:
            self._plain_until = time.monotonic() + Calls.PLAIN_S
        if self._stream_failures == Calls.STREAM_FAILURES:
            _log.warning(
                "%s Plain calls work, so for now uploads are not streamed or cancelled. Check any proxy.", error
            )

    def fetch(self, request: pb.FetchRequest, charge: float, cancel: threading.Event) -> bytes:
        began_at = time.perf_counter()
        data = super().fetch(request, charge, cancel)
        self._link.record_download(len(data), time.perf_counter() - began_at)
        return data

    def ping(self) -> None:
        self._link.record_round_trip(self._client.probe(0))

    def wants_probe(self) -> bool:
        return self._link.probe_bytes() > 0

    def probe(self) -> None:
        if not self.wants_probe():
            return
        self._uplink.take(-1)
        try:
            with self._replied:
                self._replied.wait_for(lambda: not _distorts(sum(self._awaited_bytes), Rates.LARGE_BYTES))
            for _ in range(Rates.MOST_PROBES):
                if size_bytes := self._link.probe_bytes():
                    self._link.record_upload(size_bytes, self._client.probe(size_bytes))
        finally:
            self._uplink.give_back()

    def probe_downlink(self) -> None:
        # A connection's first bytes come slowly, while its windows open. So only a size that took long enough counts.
        for size_bytes in Rates.DOWNLINK_PROBE_BYTES:
            got_bytes, took_s = self._client.probe_down(size_bytes)
            if took_s > Rates.LONG_S:
                break
        self._link.record_download(got_bytes, took_s)

    def _send_plain(self, transfer: Transfer) -> Reply:
        times = transfer.round
        times.wait_s += self._uplink.take(transfer.rank)
        try:
            left_at, deadline_s = self._leave(transfer)
            transfer.let_go()
            reply = self._timed(transfer, self._client.infer(transfer.request, deadline_s), left_at)
        finally:
            self._uplink.give_back()
        self._edge_tells_its_time = reply.message.HasField("held_s")
        network_s = max(times.call_s - _held_s(reply), 0.0)
        distorted = _distorts(transfer.reply_bytes + sum(self._awaited_bytes), len(transfer.request))
        if self._edge_tells_its_time and not distorted:
            self._link.record_upload(len(transfer.request), network_s)
        # Only the two directions' sum is measured here. The upload's share is its size over the updated rate.
        times.upload_s = min(transfer.passage.upload_s(times.cut, 0.0, transfer.upload_bytes), network_s)
        return reply

    def _send_streamed(self, transfer: Transfer) -> Reply:
        times, size_bytes, arrived_at = transfer.round, len(transfer.request), None
        times.wait_s += self._uplink.take(transfer.rank)
        pieces = _Pieces(transfer)
        try:
            (left_at, deadline_s), ahead_bytes = self._leave(transfer), sum(self._awaited_bytes)
            round_trip_s = self._link.measured_round_trip_s
            acknowledgements = self._client.upload(pieces.paced(round_trip_s), deadline_s, pieces.attach)
            for progress in acknowledgements:
                pieces.acknowledge(progress.received_bytes)
                if arrived_at is None and progress.received_bytes >= size_bytes:
                    arrived_at = time.perf_counter()
                    self._awaited_bytes.append(transfer.reply_bytes)
                    self._uplink.give_back()
                    times.upload_s = max(arrived_at - left_at - round_trip_s, 1e-6)
                    if not _distorts(ahead_bytes, size_bytes):
                        self._link.record_upload(size_bytes, arrived_at - left_at)
                if arrived_at is not None and progress.HasField("reply"):
                    reply = self._timed(transfer, Received(progress.reply, progress.reply.data), left_at)
                    download_s = max(left_at + times.call_s - arrived_at - _held_s(reply), 0.0)
                    if len(self._awaited_bytes) == 1:
                        self._link.record_download(times.reply_bytes, download_s + round_trip_s)
                    times.return_s = min(self._link.expected_download_s(times.reply_bytes), download_s)
                    self._client.hear(reply.message.conditions)
                    return reply
            raise EdgeError(f"The edge at {self._client.address} ended an upload without a reply.")
        except EdgeError:
            if transfer.cancel.is_set():
                raise Cancelled from None
            raise
        finally:
            pieces.end()
            if arrived_at is None:
                self._uplink.give_back()
            else:
                with self._replied:
                    self._awaited_bytes.remove(transfer.reply_bytes)
                    self._replied.notify()

    def _send_spare(self, transfer: Transfer) -> Reply:
        """Each piece leaves when the link is free and the last has arrived. That says nothing of the link's rate."""
        total, began_at, arrived = len(transfer.request), time.perf_counter(), threading.Semaphore()

        def pieces() -> Iterator[pb.UploadPiece]:
            assert transfer.spread is not None
            start = 0
            while start < total:
                arrived.acquire()
                self._uplink.take(transfer.spread.rank(start / total))
                self._uplink.give_back()
                end = transfer.piece_end(start, total)
                yield pb.UploadPiece(data=transfer.request[start:end], last=end == total)
                start = end

        try:
            for progress in self._client.upload(pieces(), Audits.DEADLINE_S, lambda _: None):
                arrived.release()
                if progress.HasField("reply"):
                    return self._timed(transfer, Received(progress.reply, progress.reply.data), began_at)
            raise EdgeError(f"The edge at {self._client.address} ended an upload without a reply.")
        finally:
            arrived.release(total)

    def _leave(self, transfer: Transfer) -> tuple[float, float]:
        """The time now, and the call's deadline."""
        if transfer.cancel.is_set():
            raise Cancelled
        left_at, times = transfer.leave(), transfer.round
        times.return_s = self._link.expected_download_s(transfer.reply_bytes)
        return left_at, self._deadline_s(transfer, times.expected_upload_s + times.return_s)


class _Pieces:
    """Feeds a stream. What the kernel has buffered cannot be cancelled, so a race keeps that to a round trip."""

    def __init__(self, transfer: Transfer) -> None:
        self._transfer = transfer
        self._acknowledged_bytes = 0
        self._ended = False
        self._changed = threading.Condition()
        transfer.carried_bytes = lambda _: self._acknowledged_bytes

    def paced(self, round_trip_s: float) -> Iterator[pb.UploadPiece]:
        transfer, total = self._transfer, len(self._transfer.request)
        bytes_per_s = transfer.upload_bytes / max(transfer.round.expected_upload_s, 1e-9)
        least, most = Calls.PIECE_BYTES
        piece_bytes = min(max(int(bytes_per_s * Calls.PIECE_S), least), most) if transfer.abortable else total
        window_bytes = Calls.PIECES_IN_FLIGHT * piece_bytes + bytes_per_s * round_trip_s
        for start in range(0, total, piece_bytes):
            end = min(start + piece_bytes, total)
            with self._changed:
                while end - self._acknowledged_bytes > window_bytes and not self._ended:
                    self._changed.wait()
            if self._ended:
                return
            if end == total:
                try:
                    transfer.let_go()
                except Cancelled:
                    return
            transfer.written_bytes = end
            yield pb.UploadPiece(data=transfer.request[start:end], last=end == total)

    def attach(self, abort: Callable[[], object]) -> None:
        self._transfer.abort = abort
        if self._transfer.cancel.is_set():  # it came too early to find the call
            abort()

    def acknowledge(self, size_bytes: int) -> None:
        with self._changed:
            self._acknowledged_bytes = size_bytes
            self._changed.notify()

    def end(self) -> None:
        self._ended = True
        self.acknowledge(self._acknowledged_bytes)


def _distorts(reply_bytes: int, upload_bytes: int) -> bool:
    return reply_bytes > max(Rates.PACKET_BYTES, Rates.REPLY_SHARE * upload_bytes)


def _held_s(reply: Reply) -> float:
    message = reply.message
    return message.held_s or message.queue_s + message.decode_s + message.compute_s
