"""The calls that each carry one camera, and the limits on them."""

import math
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

import grpc

from ..base.errors import InputError
from ..base.installed import has_pyav
from ..payloads.sequences.terms import DECODERS, StreamLimits
from ..protos import edge_pb2 as pb
from ..protos.details import NO_VIDEO
from ..protos.tensors import Received
from .answering import Answering
from .limits import Limits, Refusal

if TYPE_CHECKING:
    from .follower import Asking

T = TypeVar("T")

_POLL_S = 0.2
_MOST_AHEAD = 8  # after that gRPC holds a camera's requests back


def stream_limits(limits: Limits) -> StreamLimits | None:
    """What an edge tells devices of the video that it decodes."""
    return StreamLimits(DECODERS, limits.stream_pixels) if limits.streams and has_pyav() else None


class _Frame:
    """One that has been decoded, and waits for its turn."""

    def __init__(self, reply: pb.FrameReply, ask: "Asking | None", size_bytes: int, arrived_at: float) -> None:
        self.reply = reply
        self.size_bytes = size_bytes
        self.arrived_at = arrived_at
        self.is_overtaken = False
        self._ask = ask
        self._received: Received[pb.InferRequest] | None = None

    def received(self) -> Received[pb.InferRequest] | None:
        """The request that gives its answer, if it needs one. Resizing for that counts as decoding."""
        if self._ask is not None:
            began_at = time.perf_counter()
            self._received = self._ask()
            self._ask = None
            self.reply.decode_s += time.perf_counter() - began_at
        return self._received


class _Stamps:
    """Notes when requests arrive. `last_at` is the time of the newest."""

    def __init__(self) -> None:
        self.last_at = -math.inf

    def on(self, requests: Iterable[bytes]) -> Iterator[tuple[bytes, float]]:
        """Each with its time."""
        with suppress(grpc.RpcError):  # the device has gone
            for wire in requests:
                self.last_at = time.perf_counter()
                yield wire, self.last_at


class LongCalls:
    """A camera's state lives in its call, so it stays with one edge behind a proxy, and goes when the call does."""

    def __init__(self, service: Answering, limits: Limits) -> None:
        self._service = service
        self._limits = limits
        self._places = threading.Semaphore(limits.streams)
        self._closed = threading.Event()

    def replies(self, requests: Iterable[bytes], is_wanted: Callable[[], bool]) -> Generator[bytes, None, None]:
        """One for each request, until they end or pause for too long."""
        if stream_limits(self._limits) is None:
            raise Refusal(grpc.StatusCode.UNIMPLEMENTED, f"{NO_VIDEO} Send pictures.")
        if not self._places.acquire(blocking=False):
            message = f"The edge decodes {self._limits.streams} videos already. Send pictures, or raise --max-streams."
            raise Refusal(grpc.StatusCode.RESOURCE_EXHAUSTED, message)

        # Reading has a thread so that a wait here never counts as the link's time, and decoding one beside the model.
        ended = threading.Event()
        carried_bytes = 0  # those of frames that are not run count with the next that is
        try:
            stamps = _Stamps()
            arrivals = self._ahead(stamps.on(requests), ended, self._limits.stream_idle_s)
            for frame in self._ahead(self._prepared(arrivals, stamps), ended, math.inf):
                reply = frame.reply
                carried_bytes += frame.size_bytes
                if frame.is_overtaken:
                    reply.is_dropped = True
                elif (received := frame.received()) is not None:
                    received.message.carried_bytes = carried_bytes
                    carried_bytes = 0
                    reply.answer = self._service.infer(received, is_wanted)
                reply.held_s = time.perf_counter() - frame.arrived_at
                yield reply.SerializeToString()
        finally:
            ended.set()
            self._places.release()

    def close(self) -> None:
        """End them all, or they would keep a stopping edge waiting."""
        self._closed.set()

    def _prepared(self, arrivals: Iterable[tuple[bytes, float]], stamps: _Stamps) -> Iterator[_Frame]:
        from .follower import Follower

        follower = None
        droppable = None
        for wire, arrived_at in arrivals:
            request = pb.FrameRequest.FromString(wire)
            if request.HasField("opening"):
                recipe = self._service.preprocessing(request.opening.version)
                follower = Follower(request.opening, recipe, self._limits.stream_pixels)
            if follower is None:
                raise InputError("A camera's first request needs an opening.")
            reply, ask = follower.prepare(request)
            frame = _Frame(reply, ask, sum(map(len, request.packets)), arrived_at)

            # A still frame takes the answer of the last that was run, so only the very next frame can overtake one.
            if droppable and ask and not reply.is_still:
                droppable.is_overtaken = True
            droppable = frame if request.may_drop and ask else None

            # It is resized now, beside the model, unless the frame that may overtake it has come already.
            if not request.may_drop or arrived_at == stamps.last_at:
                frame.received()
            yield frame

    def _ahead(self, items: Iterable[T], ended: threading.Event, idle_s: float) -> Iterator[T]:
        """The same items, made a few in advance by another thread, until none has come for `idle_s`."""
        made: queue.Queue[T | Exception] = queue.Queue(_MOST_AHEAD)
        threading.Thread(target=_make, args=(items, made, ended), name="splitwire-camera", daemon=True).start()

        idle_at = time.monotonic() + idle_s
        while not (self._closed.is_set() or ended.is_set()) and time.monotonic() < idle_at:
            try:
                item = made.get(timeout=_POLL_S)
            except queue.Empty:
                continue
            if isinstance(item, StopIteration):
                return
            if isinstance(item, Exception):
                raise item
            yield item
            idle_at = time.monotonic() + idle_s


def _make(items: Iterable[T], made: queue.Queue[T | Exception], ended: threading.Event) -> None:
    def put(item: T | Exception) -> None:
        while not ended.is_set():
            with suppress(queue.Full):
                made.put(item, timeout=_POLL_S)
                return

    try:
        for item in items:
            put(item)
            if ended.is_set():
                return
        put(StopIteration())
    except Exception as error:  # raised in the thread that asked
        put(error)
