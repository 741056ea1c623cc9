"""An upload in pieces, whose progress is known and which can be cancelled."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import replace

import grpc

from ..link.pacing import sleep_until
from ..policy.strategies import Upload
from ..protos import edge_pb2 as pb
from ..protos.tensors import Received
from .errors import EdgeError, EdgeUnavailable
from .rig import Rig
from .uplink import Parcel
from .walk import Walk

_PIECE_S = 0.02
_PIECE_BYTES = (4 << 10, 1 << 20)
_PIECES_IN_FLIGHT = 2


class Stream:
    """Sends a parcel from the moment that it is made. `done` gets the reply and when it came.

    On an emulated link each piece leaves when the link would have carried it. On a real one only a round trip's
    worth is unacknowledged at a time: whatever sits in the kernel's buffers cannot be cancelled, and would delay
    the next upload.
    """

    def __init__(self, rig: Rig, walk: Walk, parcel: Parcel, deadline_s: float) -> None:
        self.parcel = parcel
        self.done: Future[tuple[Received[pb.InferReply], float]] = Future()
        self._rig = rig
        self._walk = walk
        self._emulated = rig.link.emulated
        self.left_at = walk.began_at + parcel.left_s if self._emulated else time.perf_counter()
        bytes_per_s = walk.readings[-1].rate_bps / 8
        self._piece_bytes = min(max(int(bytes_per_s * _PIECE_S), _PIECE_BYTES[0]), _PIECE_BYTES[1])
        call = walk.costs.machine.call
        self._window_bytes = _PIECES_IN_FLIGHT * self._piece_bytes + bytes_per_s * (call.fixed_s if call else 0.0)
        self._acknowledged_bytes = self._written_bytes = 0
        self._progressed = threading.Condition()
        self._ended = threading.Event()
        hold_s = parcel.expected_upload_s if self._emulated else 0.0
        self._call = rig.client.upload(self._pieces(), deadline_s + hold_s)
        threading.Thread(target=self._listen, name="splitwire-upload", daemon=True).start()

    def progress(self) -> Upload:
        """How far the upload has got."""
        parcel, elapsed_s = self.parcel, time.perf_counter() - self.left_at
        if self._emulated:
            sent_bytes = self._walk.passage.carried_bytes(parcel.cut, parcel.left_s, elapsed_s)
        else:
            sent_bytes = self._acknowledged_bytes
        return Upload(parcel.cut, min(sent_bytes, parcel.charged_bytes), parcel.charged_bytes, elapsed_s)

    def cancel(self) -> Upload:
        """Give the upload up, and say what it has cost: on a real link, also what the kernel will still send."""
        self._call.cancel()
        self._end()
        spent = self.progress()
        if self._emulated:
            return replace(spent, elapsed_s=min(spent.elapsed_s, self.parcel.expected_upload_s))
        return replace(spent, sent_bytes=min(self._written_bytes, spent.total_bytes))

    def _pieces(self) -> Iterator[pb.UploadPiece]:
        parcel, total = self.parcel, len(self.parcel.request)
        for start in range(0, total, self._piece_bytes):
            end = min(start + self._piece_bytes, total)
            if self._emulated:
                due_s = self._walk.passage.upload_s(parcel.cut, parcel.left_s, parcel.charged_bytes * end / total)
                sleep_until(self.left_at + due_s, self._ended)
            else:
                with self._progressed:
                    while end - self._acknowledged_bytes > self._window_bytes and not self._ended.is_set():
                        self._progressed.wait()
            if self._ended.is_set():
                return
            self._written_bytes = end
            yield pb.UploadPiece(data=parcel.request[start:end], last=end == total)

    def _listen(self) -> None:
        client = self._rig.client
        try:
            for progress in self._call:
                with self._progressed:
                    self._acknowledged_bytes = progress.received_bytes
                    self._progressed.notify()
                if progress.HasField("reply"):
                    client.hear(progress.reply.conditions)
                    self.done.set_result((Received(progress.reply, progress.reply.data), time.perf_counter()))
                    return
            raise EdgeUnavailable(f"The edge at {client.address} ended an upload without a reply. Try again.")
        except grpc.RpcError as error:
            self.done.set_exception(client.failure(error))
        except EdgeError as error:
            self.done.set_exception(error)
        finally:
            self._end()

    def _end(self) -> None:
        with self._progressed:
            self._ended.set()
            self._progressed.notify()
