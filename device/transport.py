"""How bytes get to the edge and back. The real network is one transport, and emulation wraps it."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

from ..base.tuning import Audits
from ..link import Passage
from ..policy.strategies import Upload
from ..protos import edge_pb2 as pb
from ..protos.tensors import Received
from .errors import Cancelled
from .timeline import Round

Reply = Received[pb.InferReply]


@dataclass(frozen=True)
class Spread:
    """An upload that gives way to others, and yet is through `inferences` after number `first`.

    `now` gives the number of the inference that is being answered.
    """

    first: int
    inferences: float
    now: Callable[[], int]

    def rank(self, sent_share: float) -> float:
        """The next piece's place among the inferences."""
        return self.first + sent_share * self.inferences

    def due_share(self) -> float:
        """How much must have left before the next answer does."""
        return (self.now() + 1 - self.first) / self.inferences


@dataclass(slots=True)
class Transfer:
    """A request on its way. A transport keeps its progress up to date, and writes its times into `round`.

    Attributes:
        upload_bytes: What the link carries: the payload, or what the paper's 64-bit values would take.
        reply_bytes: The expected size of the reply, or 0 if the link is not to be charged for it.
        rank: Its place in the queue for the link.
        origin: The inference's start on the `perf_counter`. `passage` counts from there.
        start_s: The same moment on the link's clock.
        cancel: Ends it with Cancelled.
        overlaps: Other work goes on meanwhile, so the link must be free as soon as the upload ends.
        abortable: A race may give it up, so its progress matters.
        spread: It is an audit, which goes in pieces between the uploads of answers.
        has_left: Its last byte is beyond recall. `recall` is held to set this, and by a race as it decides.
        carried_bytes: How much has arrived, given the seconds since `left_at`.
        written_bytes: How much can no longer be taken back.
        abort: Stops a call in progress, where that is possible.
    """

    round: Round
    request: bytes
    upload_bytes: float
    reply_bytes: int
    expected_edge_s: float
    modelled_edge_s: float
    rank: int
    passage: Passage
    origin: float
    start_s: float
    cancel: threading.Event
    overlaps: bool
    abortable: bool = False
    spread: Spread | None = None
    has_left: bool = False
    recall: threading.Lock = field(default_factory=threading.Lock)
    on_leave: Callable[[], object] = lambda: None
    attempt: int = 0
    left_at: float | None = None
    carried_bytes: Callable[[float], float] = lambda _: 0.0
    written_bytes: int = 0
    abort: Callable[[], object] = lambda: None

    def leave(self) -> float:
        """Note that the upload begins now, and return that time."""
        self.left_at = now = time.perf_counter()
        self.on_leave()
        self.round.expected_upload_s = self.passage.upload_s(self.round.cut, now - self.origin, self.upload_bytes)
        return now

    def let_go(self) -> None:
        """Note that the last byte leaves now. Raises Cancelled if a race has just given the upload up."""
        with self.recall:
            if self.cancel.is_set():
                raise Cancelled
            self.has_left = True

    def piece_end(self, start: int, total_bytes: int) -> int:
        """Where the next piece of a spread transfer ends. It is small, unless a busy link has made it late."""
        assert self.spread is not None
        rate_bps = self.passage.read(0, time.perf_counter() - self.origin).rate_bps
        small_bytes = max(int(rate_bps * Audits.PIECE_S / 8), Audits.LEAST_PIECE_BYTES)
        due_bytes = int(self.spread.due_share() * total_bytes)
        return min(max(start + small_bytes, due_bytes), total_bytes)

    def progress(self) -> Upload:
        """How far the upload has got."""
        elapsed_s = 0.0 if self.left_at is None else time.perf_counter() - self.left_at
        return Upload(
            self.round.cut, min(self.carried_bytes(elapsed_s), self.upload_bytes), self.upload_bytes, elapsed_s
        )

    def abandon(self) -> Upload:
        """Give the upload up, and say what it has cost in bytes and in time on the link."""
        self.cancel.set()
        self.abort()
        spent = self.progress()
        sent_bytes = min(max(spent.sent_bytes, self.written_bytes), spent.total_bytes)
        return Upload(spent.cut, sent_bytes, spent.total_bytes, self.round.upload_s or spent.elapsed_s)


class Transport(ABC):
    """Calls block, so that a lone inference changes no thread. Whoever wants a future runs one on an executor."""

    @property
    def can_cancel(self) -> bool:
        """False while the path is unable to stream."""
        return True

    @abstractmethod
    def send(self, transfer: Transfer) -> Reply:
        """One attempt at a round."""

    @abstractmethod
    def fetch(self, request: pb.FetchRequest, charge: float, cancel: threading.Event) -> bytes:
        """A chunk of a stage's file. An emulated link counts each byte `charge` times."""

    @abstractmethod
    def ping(self) -> None:
        """Hear from the edge with an empty call."""

    def wants_probe(self) -> bool:
        """Whether the estimate of the link has gone stale."""
        return False

    def probe(self) -> None:  # noqa: B027 (only a measured link has anything to do)
        """Refresh that estimate, if it is stale."""

    def probe_downlink(self) -> None:  # noqa: B027
        """Make a first estimate of the other direction."""
