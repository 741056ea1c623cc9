"""What one inference spent its time on. Its result, its log line and every estimate derive from this."""

from dataclasses import dataclass, field
from itertools import pairwise

from ...payloads.codecs.containers import Header
from ...payloads.ways import Needs
from ...policy.latency import Parts
from ...policy.strategies import Upload
from ..planning.observations import Observation, Round
from .processor import Span


@dataclass(slots=True)
class Timeline:
    """One inference, over any number of rounds.

    Attributes:
        number: Its place among the device's inferences.
        in_hand_at: When the device was given the input, on the `perf_counter`.
        wait_s: From the input in hand until the inference could begin.
        start_s: When it began, on the link's clock.
        is_timed: The costs of its spans can be learnt from.
        read: How much of its input has been read.
        header: That of its picture file, if it has one.
        worked_s: Under a throttle, all that it took of the processor. None if that was shared with other inferences.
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
    is_timed: bool = True
    read: Needs | None = None
    header: Header | None = None
    worked_s: float | None = None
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
                times_s[part] = times_s.get(part, 0.0) + getattr(one.times, part)
        return Parts(**times_s, other_s=max(self.latency_s - sum(times_s.values()), 0.0))

    def awaited_rounds(self) -> list[Round]:
        """The rounds that are part of the latency. One that the device raced past is not."""
        return [one for one in self.rounds if one.way.cut == self.cut or not one.raced]

    def segment_s(self) -> dict[range, float]:
        """The cost of each run of stages that finished."""
        times_s = {0: 0.0} | {span.cut: span.cost_s for span in self.spans if span.part == "device_s"}
        return {range(start, stop): times_s[stop] for start, stop in pairwise(times_s)}

    def emulated_s(self) -> float:
        """How much of the latency was deliberate waiting."""
        on_device_s = sum(span.emulated_s for span in self.spans if span.cut <= self.cut)
        return on_device_s + sum(one.times.emulated_s for one in self.awaited_rounds())

    def observation(self, measured: Parts, is_throttled: bool) -> Observation:
        """What it shows of the costs. `measured` is its `parts`."""
        other_s: float | None = measured.other_s
        if self.retried or self.abandoned:
            other_s = None
        elif is_throttled:  # the calls' work is then part of it
            other_s = self.worked_s and max(self.worked_s - sum(span.cost_s for span in self.spans), 0.0)
        return Observation(
            cut=self.cut,
            is_timed=self.is_timed,
            read=self.read,
            read_s=sum(span.cost_s for span in self.spans if span.part == "preprocess_s"),
            header=self.header,
            segment_s=self.segment_s(),
            rounds=self.rounds,
            other_s=other_s,
        )
