"""How a request gets to the edge, and its reply back."""

import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ...base.tuning import Audits
from ...link import Passage
from ...payloads.ladders import Step
from ...payloads.payload import Payload
from ...policy import Reading
from ...policy.strategies import Upload
from ...protos import edge_pb2 as pb
from ...protos.offer import Offer
from ...protos.tensors import Received
from ...stages.manifest import Manifest
from ..trace import CallTimes


class LinkClock(NamedTuple):
    """The channel that one inference meets. It began at `origin` on the `perf_counter`, and `start_s` on the link."""

    passage: Passage
    origin: float
    start_s: float

    def read(self, cut: int) -> Reading:
        """The channel now."""
        return self.passage.read(cut, time.perf_counter() - self.origin)


@dataclass(frozen=True)
class Spread:
    """An upload that gives way to others, and yet is through `inferences` after number `first`.

    `now` gives the number of the inference that is being answered.
    """

    first: int
    inferences: float
    now: Callable[[], int]

    def rank(self, sent_bytes: int, total_bytes: int) -> float:
        """The next piece's place among the inferences."""
        return self.first + self.inferences * sent_bytes / total_bytes

    def piece_end(self, sent_bytes: int, total_bytes: int, rate_bps: float, quiet_s: float = 0.0) -> int:
        """Where the next piece ends. It is small, unless the link will stay quiet or a busy one has made it late."""
        small_bytes = max(int(rate_bps * max(Audits.PIECE_S, quiet_s / 2) / 8), Audits.LEAST_PIECE_BYTES)
        due_share = (self.now() + 1 - self.first) / self.inferences
        return min(max(sent_bytes + small_bytes, int(due_share * total_bytes)), total_bytes)


class Request(NamedTuple):
    """One round, ready to leave.

    Attributes:
        upload_bytes: What the link must carry.
        reply_bytes: The expected size of the reply, or 0 if it takes no time on the link.
        edge_s: How long the edge should take.
        rank: Its place in the queue for the link.
        cancel: Ends it with Cancelled.
        overlaps: Other work goes on meanwhile, so the link must be free as soon as the upload ends.
        is_raced: A race may give it up, so its progress matters.
        has_cutoff: A deadline or its caller may end it at any time, and nothing of it should be left on the link then.
        patience_s: After this long a real link gives it up with Overdue, since the device could finish alone.
        spread: It is an audit, which goes in pieces between the uploads of answers.
    """

    header: pb.InferRequest
    payload: Payload
    step: Step
    manifest: Manifest
    upload_bytes: float
    reply_bytes: int
    edge_s: float
    rank: int
    clock: LinkClock
    cancel: threading.Event
    overlaps: bool
    is_raced: bool = False
    has_cutoff: bool = False
    patience_s: float = math.inf
    spread: Spread | None = None

    def upload_s(self, leaving_at: float) -> float:
        """How long the link promises to take, for an upload that begins at this time."""
        return self.clock.passage.upload_s(self.step.rung.cut, leaving_at - self.clock.origin, self.upload_bytes)


class Reply(NamedTuple):
    """What the edge said, and how long that took."""

    received: Received[pb.InferReply]
    times: CallTimes


class Call(ABC):
    """A request on its way. It blocks, so that a lone inference changes no thread.

    Attributes:
        last_byte: Held while the upload's last byte is let go. Whoever holds it keeps `has_left` as it is.
    """

    last_byte: threading.Lock

    @property
    @abstractmethod
    def has_left(self) -> bool:
        """Whether the whole upload is beyond recall."""

    @abstractmethod
    def await_link(self) -> None:
        """Wait for this request's turn on the link. `send` must follow, and does this itself if nobody has."""

    @abstractmethod
    def send(self) -> Reply:
        """One attempt. It may be tried again after EdgeUnavailable."""

    @abstractmethod
    def progress(self) -> Upload:
        """How far the upload has got. Any thread may ask."""

    @abstractmethod
    def abandon(self) -> Upload:
        """Give the upload up, and say what it has cost in bytes and in time on the link."""


class FrameHeard(NamedTuple):
    """The reply to a frame, and when it came on the `perf_counter`.

    Attributes:
        upload_s: The request's own time on the link, without its wait behind those before it.
        reply_s: The round trip, and the reply's way back.
    """

    message: pb.FrameReply
    at: float
    upload_s: float
    reply_s: float
    emulated_s: float = 0.0


class LongCall(ABC):
    """One camera's call. Requests need not wait for the replies to those before, which come in order."""

    @abstractmethod
    def send(self, request: bytes, rank: int) -> None:
        """Hand on a serialised FrameRequest. A failure shows in `receive`."""

    @abstractmethod
    def receive(self, timeout_s: float) -> FrameHeard:
        """The next reply. After an EdgeError the call is of no more use."""

    @abstractmethod
    def close(self) -> None:
        """End it. Any thread may."""


class Transport(ABC):
    """The real network is one transport, and others wrap it."""

    @property
    def can_cancel(self) -> bool:
        """False while the path is unable to stream."""
        return True

    @property
    def can_give_up(self) -> bool:
        """Whether it heeds a request's `patience_s`."""
        return False

    def upload_bytes(self, manifest: Manifest, cut: int, payload: Payload) -> float:
        """What the link must carry for a payload."""
        return payload.size_bytes

    def download_bytes(self, offer: Offer, index: int) -> float:
        """What it must carry for a stage's weights."""
        return offer.files[index].weights.size_bytes

    @abstractmethod
    def call(self, request: Request) -> Call:
        """A call that has not begun."""

    @abstractmethod
    def long_call(self) -> LongCall:
        """A call for a camera's frames."""

    @abstractmethod
    def fetch(self, request: pb.FetchRequest, link_bytes: float, cancel: threading.Event) -> bytes:
        """A chunk of a stage's file, for which the link must carry `link_bytes`."""
