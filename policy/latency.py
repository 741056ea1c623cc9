"""The one formula for the time and energy of a cut."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from operator import add
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from .checks import Floats
from .problem import Objective, Problem
from .profile import Profile

Cuts = int | NDArray[np.intp]
_TIE_SHARE = 0.05  # of a frame's latency, which decides between ways that give much the same frame rate

Times = TypeVar("Times", float, Floats)


@dataclass(frozen=True)
class Parts:
    """Where the time of one inference goes. No clock is shared: the edge reports its own three durations.

    Attributes:
        preprocess_s: Reading and resizing the input.
        device_s: The stages before the cut.
        encode_s: Encoding the payload.
        upload_s: The payload's time on the link.
        queue_s: Waiting on the edge.
        decode_s: Decoding on the edge.
        edge_s: The stages after the cut.
        reply_s: The rest of the call: the round trip, the RPC's own cost and the output's way back.
        other_s: Bookkeeping, retries, and waiting for a new version.
        wait_s: Waiting while other inferences, or a probe, had the device's processor or link. It is never predicted.
    """

    preprocess_s: float = 0.0
    device_s: float = 0.0
    encode_s: float = 0.0
    upload_s: float = 0.0
    queue_s: float = 0.0
    decode_s: float = 0.0
    edge_s: float = 0.0
    reply_s: float = 0.0
    other_s: float = 0.0
    wait_s: float = 0.0

    def __add__(self, other: "Parts") -> "Parts":
        return Parts(*map(add, vars(self).values(), vars(other).values()))

    def __mul__(self, factor: float) -> "Parts":
        return Parts(*(factor * time_s for time_s in vars(self).values()))

    @property
    def total_s(self) -> float:
        """The sum of the parts."""
        return float(sum(vars(self).values()))


class Coding(NamedTuple):
    """One round of a way to send a cut.

    Attributes:
        call_s: What its call costs beyond the link's time and the edge's work.
        key: A name for it among all the rounds of all cuts.
        min_margin: With a smaller margin the edge asks for `more`, which it does `more_share` of the time.
    """

    codec: str
    size_bytes: float
    encode_s: float
    decode_s: float
    call_s: float
    key: Hashable = None
    min_margin: float = 0.0
    more_share: float = 0.0
    more: "Coding | None" = None


class Rounds(NamedTuple):
    """What sending a cut takes, on average over its rounds: bytes, the device's time, the edge's, and waiting."""

    size_bytes: float
    encode_s: float
    edge_s: float
    waiting_s: float

    def time_s(self, rate_bps: float) -> float:
        """All of it, at this rate."""
        return 8 * self.size_bytes / rate_bps + self.encode_s + self.edge_s + self.waiting_s


@dataclass(frozen=True, kw_only=True)
class LatencyModel:
    """What each cut costs, given the link's share. Planners, the simulator and a device's predictions all use it.

    Attributes:
        stage_s: The device's time for each stage.
        stage_j: Its energy for each stage.
        finish_s: The edge's time from each cut to the end.
        codings: The ways to send each cut. A cut that sends nothing has none.
        other_s: Bookkeeping at each cut.
        reply_bytes: What comes back from a cut that leaves the edge work.
        has_tail: Even the last cut does.
    """

    stage_s: tuple[float, ...]
    stage_j: tuple[float, ...]
    finish_s: tuple[float, ...]
    codings: tuple[tuple[Coding, ...], ...]
    other_s: tuple[float, ...]
    transmit_power_w: float
    preprocess_s: float = 0.0
    reply_bytes: float = 0
    has_tail: bool = False
    for_throughput: bool = False

    @classmethod
    def of(cls, problem: Problem) -> "LatencyModel":
        """The model that a problem's profile states: one coding for each cut, whose call holds all the overhead."""
        profile = problem.profile
        zeros = (0.0,) * (profile.stage_count + 1)
        cuts = zip(profile.payload_bytes, profile.overhead_s or zeros, profile.encode_s or zeros, strict=True)
        return cls(
            stage_s=profile.device_s,
            stage_j=profile.device_energy_j,
            finish_s=tails_of_stages(profile.edge_s),
            codings=tuple(
                (Coding("", size_bytes, min(encode_s, overhead_s), 0.0, max(overhead_s - encode_s, 0.0)),)
                for size_bytes, overhead_s, encode_s in cuts
            ),
            other_s=zeros,
            transmit_power_w=problem.objective.transmit_power_w,
        )

    @cached_property
    def reach_s(self) -> tuple[float, ...]:
        """The device's time in the stages before each cut."""
        return tuple(accumulate(self.stage_s, initial=0.0))

    @cached_property
    def reach_j(self) -> Floats:
        """Its energy in those stages."""
        return np.array([*accumulate(self.stage_j, initial=0.0)])

    @cached_property
    def fixed_s(self) -> Floats:
        """Each cut's latency in its first coding, but for the upload."""
        return np.array([self.parts(cut, ways[0] if ways else None).total_s for cut, ways in enumerate(self.codings)])

    def leaves_work(self, cut: int) -> bool:
        """Whether an inference from this cut queues, computes and replies on the edge."""
        return cut < len(self.stage_s) or self.has_tail

    def parts(
        self, cut: int, coding: Coding | None, upload_s: float = 0.0, queue_s: float = 0.0, return_s: float = 0.0
    ) -> Parts:
        """The parts of an inference that ends at `cut` in one round. `return_s` is the link's share of the reply."""
        own = Parts(self.preprocess_s, self.reach_s[cut], other_s=self.other_s[cut])
        return own + self.round_parts(cut, coding, upload_s, queue_s, return_s) if coding else own

    def latency_s(self, cuts: Cuts, upload_s: Times) -> Times:
        """The latency of one inference or of many, given their uploads."""
        return cast(Times, self.fixed_s[cuts] + upload_s)

    def energy_j(self, begun: Cuts, transmit_s: Times) -> Times:
        """The energy of beginning this many stages and transmitting for this long. A stage cannot stop half way."""
        return cast(Times, self.reach_j[begun] + self.transmit_power_w * transmit_s)

    def round_parts(self, cut: int, coding: Coding, upload_s: float, queue_s: float, return_s: float) -> Parts:
        """The parts of one round alone."""
        return Parts(
            encode_s=coding.encode_s,
            upload_s=upload_s,
            queue_s=queue_s * self.leaves_work(cut),
            decode_s=coding.decode_s,
            edge_s=self.finish_s[cut],
            reply_s=coding.call_s + return_s,
        )

    def rounds_from(self, cut: int, coding: Coding | None, trip_s: float) -> Rounds:
        """The means over this round and all that may follow.

        `trip_s` is what each round waits for, whatever its size: the link's round trip and the edge's queue.
        """
        if coding is None:
            return Rounds(0.0, 0.0, 0.0, 0.0)
        own = coding.size_bytes, coding.encode_s, coding.decode_s + self.finish_s[cut], coding.call_s + trip_s
        more = self.rounds_from(cut, coding.more, trip_s)
        return Rounds(*(now + coding.more_share * later for now, later in zip(own, more, strict=True)))

    def best_coding(self, cut: int, rate_bps: float, trip_s: float = 0.0) -> Coding | None:
        """The first round of the way that suits a cut at this rate, or None if the cut sends nothing.

        That is the soonest answered, or `for_throughput` the one that keeps the busiest resource least busy.
        """

        def time_s(way: Coding) -> float:
            rounds = self.rounds_from(cut, way, trip_s)
            if not self.for_throughput:
                return rounds.time_s(rate_bps) - way.call_s
            device_s = self.preprocess_s + self.reach_s[cut] + rounds.encode_s
            return max(device_s, 8 * rounds.size_bytes / rate_bps, rounds.edge_s) + _TIE_SHARE * rounds.time_s(rate_bps)

        if len(ways := self.codings[cut]) < 2:
            return ways[0] if ways else None
        return min(ways, key=time_s)

    def finishing_pays(
        self, objective: Objective, reached: int, cut: int, more: Coding, rate_bps: float, trip_s: float
    ) -> bool:
        """Whether running the stages after `reached` costs less than sending `more` of an earlier or the same cut."""

        def cost(at: int, coding: Coding | None) -> float:
            rounds = self.rounds_from(at, coding, trip_s)
            return objective.cost(rounds.time_s(rate_bps), self.transmit_power_w * 8 * rounds.size_bytes / rate_bps)

        last = len(self.stage_s)
        computing = objective.cost(
            self.reach_s[last] - self.reach_s[reached], self.reach_j[last] - self.reach_j[reached]
        )
        return bool(computing + cost(last, self.best_coding(last, rate_bps)) < cost(cut, more))

    def profile(self, weights_bytes: tuple[float, ...], rate_bps: float, return_s: Callable[[float], float]) -> Profile:
        """What a planner is told: each cut in its best coding at this rate. `return_s` times a reply of some size.

        Its bytes are the mean over all rounds, and the rest of the later rounds is overhead.
        """
        rows = []
        tail_s, trip_s = min(self.finish_s), return_s(0.0)  # to a planner, a tail is overhead at every cut
        for cut in range(len(self.codings)):
            coding = self.best_coding(cut, rate_bps, trip_s)
            rounds = self.rounds_from(cut, coding, trip_s)
            downlink_s = return_s(self.reply_bytes * self.leaves_work(cut)) - trip_s
            device_s = self.preprocess_s + rounds.encode_s + self.other_s[cut]
            edge_s = max(rounds.edge_s - self.finish_s[cut] + tail_s, 0.0)
            overhead_s = device_s + edge_s + downlink_s + rounds.waiting_s
            rows.append(
                (rounds.size_bytes, overhead_s, coding.encode_s if coding else 0.0, device_s, edge_s, downlink_s)
            )
        names = "payload_bytes", "overhead_s", "encode_s", "device_overhead_s", "edge_overhead_s", "downlink_s"
        by_cut: dict[str, Any] = dict(zip(names, zip(*rows, strict=True), strict=True))
        stages_s = stages_of_tails(time_s - tail_s for time_s in self.finish_s[:-1])
        return Profile(self.stage_s, stages_s, self.stage_j, weights_bytes, **by_cut)


def tails_of_stages(stage_s: Iterable[float]) -> tuple[float, ...]:
    """The time to finish from each cut, the last included."""
    return tuple(accumulate(reversed([*stage_s]), initial=0.0))[::-1]


def stages_of_tails(tails_s: Iterable[float]) -> tuple[float, ...]:
    """Each stage's time, from the time to finish at each cut but the last.

    Where a later cut seems the slower, the earlier is believed, since stalls only ever add time.
    """
    return tuple(longer - shorter for longer, shorter in pairwise([*accumulate(tails_s, min), 0.0]))
