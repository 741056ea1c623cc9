"""What one inference spent its time on. Its result, its log line and every estimate derive from this."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from ..policy.latency import Coding, Parts
from ..policy.strategies import Upload


class Span(NamedTuple):
    """A piece of the device's work. `part` is a field of Parts, and `cut` is where the device stood after it."""

    part: str
    cut: int
    wait_s: float
    duration_s: float
    emulated_s: float


@dataclass(slots=True)
class Round:
    """One upload and its reply. The transports fill in the times, which are those of Parts but for these.

    Attributes:
        coding: What was expected of it.
        exact: The payload lost nothing.
        raced: The device went on computing meanwhile.
        wants_more: The reply asked for another round. It is None if the edge could not even look.
        expected_upload_s: What the link promised before the upload left.
        return_s: The link's share of `reply_s`: an emulated round trip, and the reply's download.
        call_s: From the upload's start to the reply in hand, less waiting for a turn.
    """

    cut: int
    coding: Coding
    payload_bytes: int
    encode_s: float
    exact: bool = True
    raced: bool = False
    wants_more: bool | None = False
    reply_bytes: int = 0
    expected_upload_s: float = 0.0
    wait_s: float = 0.0
    upload_s: float = 0.0
    queue_s: float = 0.0
    decode_s: float = 0.0
    edge_s: float = 0.0
    return_s: float = 0.0
    call_s: float = 0.0
    emulated_s: float = 0.0

    @property
    def reply_s(self) -> float:
        """The call, less the upload and the edge's work."""
        return max(self.call_s - self.upload_s - self.queue_s - self.decode_s - self.edge_s, 0.0)


@dataclass(slots=True)
class Timeline:
    """One inference, over any number of rounds.

    Attributes:
        number: Its place among the device's inferences.
        in_hand_at: When the device was given the input, on the `perf_counter`.
        wait_s: From the input in hand until the inference could begin.
        start_s: When it began, on the link's clock.
        rounds: The uploads that got a reply.
        abandoned: Those that a race gave up.
        retried: A call failed, or the version changed, so time was lost that the next inference will not lose.
    """

    number: int
    in_hand_at: float
    wait_s: float = 0.0
    start_s: float = 0.0
    latency_s: float = 0.0
    cut: int = 0
    spans: list[Span] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)
    abandoned: list[Upload] = field(default_factory=list)
    retried: bool = False

    def parts(self) -> Parts:
        """The latency, divided. Stages past the cut ran beside the upload, and are no part of it."""
        times_s = {"wait_s": self.wait_s}
        for span in self.spans:
            if span.cut <= self.cut:
                times_s[span.part] = times_s.get(span.part, 0.0) + span.duration_s
                times_s["wait_s"] += span.wait_s
        for one in self.awaited_rounds():
            for part in ("wait_s", "upload_s", "queue_s", "decode_s", "edge_s", "reply_s"):
                times_s[part] = times_s.get(part, 0.0) + getattr(one, part)
        return Parts(**times_s, other_s=max(self.latency_s - sum(times_s.values()), 0.0))

    def awaited_rounds(self) -> list[Round]:
        """The rounds that are part of the latency. One that the device raced past is not."""
        return [one for one in self.rounds if one.cut == self.cut or not one.raced]

    def step_s(self) -> dict[range, float]:
        """The time of each run of stages that finished."""
        times_s = {0: 0.0} | {span.cut: span.duration_s for span in self.spans if span.part == "device_s"}
        return {range(start, stop): times_s[stop] for start, stop in pairwise(times_s)}

    def emulated_s(self) -> float:
        """How much of the latency was deliberate waiting."""
        on_device_s = sum(span.emulated_s for span in self.spans if span.cut <= self.cut)
        return on_device_s + sum(one.emulated_s for one in self.awaited_rounds())
