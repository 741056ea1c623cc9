"""Transports that wrap another, and hold its bytes back for as long as a slower link or edge would."""

import math
import threading
import time
from functools import partial

from ..base.tuning import Downloads
from ..link import Link
from ..link.pacing import sleep_until
from ..protos import edge_pb2 as pb
from .errors import Cancelled
from .transport import Reply, Transfer, Transport
from .turns import Turns


class _Wrapper(Transport):
    def __init__(self, inner: Transport) -> None:
        self._inner = inner

    @property
    def can_cancel(self) -> bool:
        return self._inner.can_cancel

    def fetch(self, request: pb.FetchRequest, charge: float, cancel: threading.Event) -> bytes:
        return self._inner.fetch(request, charge, cancel)

    def ping(self) -> None:
        self._inner.ping()

    def wants_probe(self) -> bool:
        return self._inner.wants_probe()

    def probe(self) -> None:
        self._inner.probe()

    def probe_downlink(self) -> None:
        self._inner.probe_downlink()


class EmulatedLink(_Wrapper):
    """Each direction carries one transfer at a time. The link's clock starts at `epoch` on the `perf_counter`."""

    def __init__(self, inner: Transport, link: Link, epoch: float) -> None:
        super().__init__(inner)
        self._link, self._epoch = link, epoch
        self._uplink, self._downlink = Turns(), Turns()
        self._fetched_at = -math.inf

    def send(self, transfer: Transfer) -> Reply:
        times = transfer.round
        if transfer.spread:
            start, total_bytes = 0, int(transfer.upload_bytes)
            while start < total_bytes:
                self._uplink.take(transfer.spread.rank(start / total_bytes))
                try:
                    now = time.perf_counter()
                    end = transfer.piece_end(start, total_bytes)
                    _hold(now, transfer.passage.upload_s(0, now - transfer.origin, end - start), transfer.cancel)
                finally:
                    self._uplink.give_back()
                start = end
        else:
            self._upload(transfer)
        reply, download_s = self._inner.send(transfer), 0.0
        if transfer.reply_bytes:
            times.wait_s += self._downlink.take(transfer.rank)
            try:
                now = time.perf_counter()
                clock_s = transfer.start_s + now - transfer.origin
                download_s = _hold(now, self._link.download_s(times.reply_bytes, clock_s), transfer.cancel)
            finally:
                self._downlink.give_back()
        times.return_s = download_s + _hold(time.perf_counter(), self._link.round_trip_s, transfer.cancel)
        times.call_s += times.upload_s + times.return_s
        times.emulated_s += times.upload_s + times.return_s
        return reply

    def fetch(self, request: pb.FetchRequest, charge: float, cancel: threading.Event) -> bytes:
        # One chunk follows on from the last, so that the time to store it does not slow the link.
        now = time.perf_counter()
        began_at = self._fetched_at if now - self._fetched_at < Downloads.CHUNK_S else now
        data = self._inner.fetch(request, charge, cancel)
        duration_s = self._link.download_s(charge * len(data), began_at - self._epoch)
        _hold(began_at, duration_s, cancel)
        self._fetched_at = began_at + duration_s
        return data

    def _upload(self, transfer: Transfer) -> None:
        times = transfer.round
        times.wait_s += self._uplink.take(transfer.rank)
        try:
            left_at = transfer.leave()
            transfer.carried_bytes = partial(transfer.passage.carried_bytes, times.cut, left_at - transfer.origin)
            times.upload_s = _hold(left_at, times.expected_upload_s, transfer.cancel)
        finally:
            self._uplink.give_back()


class EmulatedEdge(_Wrapper):
    """Makes the edge take as long as a scenario's processor would."""

    def send(self, transfer: Transfer) -> Reply:
        reply, times = self._inner.send(transfer), transfer.round
        held_s = _hold(time.perf_counter(), transfer.modelled_edge_s - times.edge_s, transfer.cancel)
        times.edge_s += held_s
        times.call_s += held_s
        times.emulated_s += held_s
        return reply


def _hold(began_at: float, duration_s: float, cancel: threading.Event) -> float:
    """Wait, and say how long that really took."""
    if not sleep_until(began_at + duration_s, cancel):
        raise Cancelled
    return time.perf_counter() - began_at if duration_s > 0 else 0.0
