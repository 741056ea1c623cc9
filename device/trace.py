"""What one inference spent its time on. Its result, its log line and every estimate derive from this."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import pairwise
from typing import Literal, NamedTuple

from ..payloads.codecs.containers import Header
from ..payloads.ladders import Needs, Step
from ..policy import Reading, Rule
from ..policy.latency import Parts
from ..policy.strategies import Upload

FrameTask = Literal["decode", "scale", "encode"]


class Span(NamedTuple):
    """A piece of the device's work. `cut` is where the device stood after it.

    `part` is a field of Parts, or "propose_s" for an exit's or a draft's own work, which counts as `device_s`.
    `cost_s` is its duration. For work that is timed under a throttle, it is what that would be on average.
    """

    part: str
    cut: int
    wait_s: float
    duration_s: float
    emulated_s: float
    cost_s: float


@dataclass(slots=True)
class CallTimes:
    """Where the time of a call went. The fields are those of Parts but for these.

    Attributes:
        expected_upload_s: What the link promised before the upload left.
        on_air_s: How long the radio sent.
        return_s: The link's share of `reply_s`.
        call_s: From the upload's start to the reply in hand, less waiting for a turn.
        emulated_s: How much of that was deliberate waiting.
    """

    expected_upload_s: float = 0.0
    on_air_s: float = 0.0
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


class Verdict(Enum):
    """What the edge made of an upload."""

    ANSWERED = auto()
    PASSED_ON = auto()
    """The answer was too close for the gate."""
    LACKS_EARLIER = auto()
    """The edge no longer holds what the upload added to, and could not even look."""
    STILL = auto()
    """The frame was like the last that was run, so the edge did not run it."""


class Round(NamedTuple):
    """One upload and its reply.

    Attributes:
        step: As it was planned, with what was expected of it.
        encode_s: What its packing cost.
        raced: The device went on computing meanwhile.
    """

    step: Step
    codec: str
    payload_bytes: int
    encode_s: float
    raced: bool
    verdict: Verdict
    reply_bytes: int
    times: CallTimes


class Proposed(NamedTuple):
    """One try of an exit or a draft. If it `is_sure`, its gate accepted the answer."""

    step: Step
    cost_s: float
    is_sure: bool
    is_strange: bool


@dataclass(slots=True)
class FrameTrace:
    """What a stream's camera did with a frame.

    Attributes:
        cost_s: That of each piece of its work.
        change_gate: The step whose gate compared it with the last frame that was run, and whether it `was_still`.
        coded: The step that coded it against earlier frames.
    """

    cost_s: dict[FrameTask, float] = field(default_factory=dict)
    change_gate: Step | None = None
    was_still: bool = False
    coded: Step | None = None


@dataclass(slots=True)
class Trace:
    """One inference, over any number of rungs. It holds no input and no stage, so a result may keep it.

    Attributes:
        number: Its place among the device's inferences.
        in_hand_at: When the device was given the input, on the `perf_counter`.
        wait_s: How long it waited to begin, and to go on.
        is_timed: The costs of its spans can be learnt from.
        start_s: When it began, on the link's clock.
        cut: How many stages the device ran for the answer.
        begun: How many it started. One that a reply overtakes counts, since it cannot be stopped.
        read: How much of its input has been read.
        header: That of its picture file, if it has one.
        worked_s: Under a throttle, all that it took of the processor. None if that was shared with other inferences.
        readings: The channel at each cut so far. Cuts between two stops get the reading of the later.
        rule: The policy's, if one chose the cut.
        proposed: The exits and drafts that were tried. If it `is_early`, the last of them answered.
        rounds: The uploads that got a reply.
        abandoned: Those that were given up.
        retried: A call failed, or the version changed, so time was lost that the next inference will not lose.
        alone: The edge was needed and lost, so the device ran every stage.
        frame: What a camera did with it first, if it came in a stream.
        ready_at: For an answer that waited in a camera's order to be fetched, when it could have been.
    """

    number: int
    in_hand_at: float
    wait_s: float = 0.0
    is_timed: bool = True
    retried: bool = False
    start_s: float = 0.0
    latency_s: float = 0.0
    cut: int = 0
    begun: int = 0
    read: Needs | None = None
    header: Header | None = None
    worked_s: float | None = None
    readings: list[Reading] = field(default_factory=list)
    rule: Rule | None = None
    spans: list[Span] = field(default_factory=list)
    proposed: list[Proposed] = field(default_factory=list)
    is_early: bool = False
    rounds: list[Round] = field(default_factory=list)
    abandoned: list[Upload] = field(default_factory=list)
    alone: bool = False
    frame: FrameTrace | None = None
    ready_at: float | None = None

    def ended(self, cut: int, is_early: bool) -> "Trace":
        """A copy as it would be if the inference ended here. The time that it goes on for teaches nothing."""
        lists = {name: list(getattr(self, name)) for name in ("readings", "spans", "proposed", "rounds", "abandoned")}
        return replace(self, cut=cut, is_early=is_early, retried=True, **lists)  # type: ignore[arg-type]

    def parts(self) -> Parts:
        """The latency, divided."""
        times_s = {"wait_s": self.wait_s, "other_s": 0.0}
        for span in self.awaited_spans():
            part = "device_s" if span.part == "propose_s" else span.part
            times_s[part] = times_s.get(part, 0.0) + span.duration_s
            times_s["wait_s"] += span.wait_s
        for one in self.awaited_rounds():
            for part in ("wait_s", "upload_s", "queue_s", "decode_s", "edge_s", "reply_s"):
                times_s[part] = times_s.get(part, 0.0) + getattr(one.times, part)

        # A camera's frame spends the rest behind those before it.
        times_s["other_s" if self.ready_at is None else "wait_s"] += max(self.latency_s - sum(times_s.values()), 0.0)
        return Parts(**times_s)

    def awaited_spans(self) -> list[Span]:
        """The work that is part of the latency. In a race, stages past the cut ran beside the upload."""
        return self.spans if self.proposed else [span for span in self.spans if span.cut <= self.cut]

    def awaited_rounds(self) -> list[Round]:
        """The rounds that are part of the latency. One that the device raced past is not."""
        return [one for one in self.rounds if one.step.rung.cut == self.cut or not one.raced]

    def read_s(self) -> float:
        """The cost of reading its input, beyond what a camera did."""
        camera_s = [cost_s for task, cost_s in self.frame.cost_s.items() if task != "encode"] if self.frame else []
        return max(sum(span.cost_s for span in self.spans if span.part == "preprocess_s") - sum(camera_s), 0.0)

    def segment_s(self) -> dict[range, float]:
        """The cost of each run of stages that finished."""
        times_s = {0: 0.0} | {span.cut: span.cost_s for span in self.spans if span.part == "device_s"}
        return {range(start, stop): times_s[stop] for start, stop in pairwise(times_s)}

    def other_s(self, is_throttled: bool) -> float | None:
        """The cost of its bookkeeping. None if that cannot be told, as after a retry or an abandoned upload."""
        if self.retried or self.abandoned or self.ready_at is not None:
            return None
        if is_throttled:  # the calls' work is then part of it
            return self.worked_s and max(self.worked_s - sum(span.cost_s for span in self.spans), 0.0)
        return self.parts().other_s

    def emulated_s(self) -> float:
        """How much of the latency was deliberate waiting."""
        on_device_s = sum(span.emulated_s for span in self.awaited_spans())
        return on_device_s + sum(one.times.emulated_s for one in self.awaited_rounds())
