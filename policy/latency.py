"""The one formula for the time and energy of a cut."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from operator import add
from typing import Any, Generic, NamedTuple, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from ..base.lazy import changed
from ..base.throttle import Throttle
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


class Cost(NamedTuple):
    """What one round of a way takes, apart from the stages and the link.

    Attributes:
        read_s: Reading as much of the input as the way needs. Only a first round has any.
        call_s: The call, beyond the link's time and the edge's work.
    """

    size_bytes: float = 0.0
    encode_s: float = 0.0
    decode_s: float = 0.0
    read_s: float = 0.0
    call_s: float = 0.0


_FREE = Cost()


@dataclass(frozen=True, kw_only=True)
class Priced:
    """The side of a `Way` that planners see. The edge asks for the round `more` in `more_share` of the cases."""

    cost: Cost = _FREE
    more_share: float = 0.0
    more: Self | None = None

    def rounds(self) -> Iterator[Self]:
        """This round, and each that may follow."""
        yield self
        if self.more is not None:
            yield from self.more.rounds()

    def mean(self, of: Callable[[Self], float]) -> float:
        """The sum of a figure over the rounds that one inference takes, on average."""
        return of(self) + (self.more_share * self.more.mean(of) if self.more else 0.0)

    @property
    def mean_bytes(self) -> float:
        """The bytes of all its rounds, on average."""
        return self.mean(lambda one: one.cost.size_bytes)

    @property
    def mean_rounds(self) -> float:
        """How many rounds it takes, on average."""
        return self.mean(lambda _: 1.0)


W = TypeVar("W", bound=Priced)


class Sending(NamedTuple):
    """What sending a cut takes, on average over its rounds: bytes, the device's time, the edge's, and waiting."""

    size_bytes: float
    encode_s: float
    edge_s: float
    waiting_s: float

    def time_s(self, rate_bps: float) -> float:
        """All of it, at this rate."""
        return 8 * self.size_bytes / rate_bps + self.encode_s + self.edge_s + self.waiting_s


@dataclass(frozen=True, kw_only=True)
class LatencyModel(Generic[W]):
    """What each cut costs, given the link's share. Planners, the simulator and a device's predictions all use it.

    Attributes:
        stage_s: The device's time for each stage.
        stage_j: Its energy for each stage.
        finish_s: The edge's time from each cut to the end.
        ways: The ways to send each cut. A cut that sends nothing has none.
        other_s: Bookkeeping at each cut.
        read_s: Reading the input, where the device runs every stage and sends nothing.
        reply_bytes: What comes back from a cut that leaves the edge work.
        has_tail: Even the last cut does.
        throttle: The device's, whose stalls the times above include.
    """

    stage_s: tuple[float, ...]
    stage_j: tuple[float, ...]
    finish_s: tuple[float, ...]
    ways: Sequence[tuple[W, ...]]
    other_s: tuple[float, ...]
    transmit_power_w: float
    read_s: float = 0.0
    reply_bytes: float = 0
    has_tail: bool = False
    for_throughput: bool = False
    throttle: Throttle | None = None

    @staticmethod
    def of(problem: Problem) -> "LatencyModel[Priced]":
        """The model that a problem's profile states: one way for each cut, whose call holds all the overhead."""
        profile = problem.profile
        zeros = (0.0,) * (profile.stage_count + 1)
        cuts = zip(profile.payload_bytes, profile.overhead_s or zeros, profile.encode_s or zeros, strict=True)
        costs = [
            Cost(size_bytes, encode_s=min(encode_s, overhead_s), call_s=max(overhead_s - encode_s, 0.0))
            for size_bytes, overhead_s, encode_s in cuts
        ]
        return LatencyModel(
            stage_s=profile.device_s,
            stage_j=profile.device_energy_j,
            finish_s=times_to_finish(profile.edge_s),
            ways=tuple((Priced(cost=cost),) for cost in costs),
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
        """Each cut's latency in the first round of its first way, but for the upload."""
        times_s = []
        for cut, ways in enumerate(self.ways):
            way = ways[0] if ways else None
            parts = self.device_parts(cut, way)
            if way is not None:
                parts += self.round_parts(cut, way)
            times_s.append(parts.total_s)
        return np.array(times_s)

    def leaves_work(self, cut: int) -> bool:
        """Whether an inference from this cut queues, computes and replies on the edge."""
        return cut < len(self.stage_s) or self.has_tail

    def device_parts(self, cut: int, way: W | None) -> Parts:
        """The parts of an inference that ends at `cut`, but for its rounds."""
        return Parts(self._read_s(way), self.reach_s[cut], other_s=self.other_s[cut])

    def round_parts(
        self, cut: int, way: W, *, upload_s: float = 0.0, queue_s: float = 0.0, return_s: float = 0.0
    ) -> Parts:
        """The parts of one round alone. `return_s` is the link's share of the reply."""
        return Parts(
            encode_s=way.cost.encode_s,
            upload_s=upload_s,
            queue_s=queue_s if self.leaves_work(cut) else 0.0,
            decode_s=way.cost.decode_s,
            edge_s=self.finish_s[cut],
            reply_s=way.cost.call_s + return_s,
        )

    def latency_s(self, cuts: Cuts, upload_s: Times) -> Times:
        """The latency of one inference or of many, given their uploads."""
        return cast(Times, self.fixed_s[cuts] + upload_s)

    def energy_j(self, begun: Cuts, transmit_s: Times) -> Times:
        """The energy of beginning this many stages and transmitting for this long. A stage cannot stop half way."""
        return cast(Times, self.reach_j[begun] + self.transmit_power_w * transmit_s)

    def sending(self, cut: int, way: W | None, trip_s: float) -> Sending:
        """The means over this round and all that may follow.

        `trip_s` is what each round waits for, whatever its size: the link's round trip and the edge's queue.
        """
        size_bytes = encode_s = edge_s = waiting_s = 0.0
        share = 1.0
        for one in way.rounds() if way else ():
            cost = one.cost
            size_bytes += share * cost.size_bytes
            encode_s += share * cost.encode_s
            edge_s += share * (cost.decode_s + self.finish_s[cut])
            waiting_s += share * (cost.call_s + trip_s)
            share *= one.more_share
        return Sending(size_bytes, encode_s, edge_s, waiting_s)

    def expected(self, cut: int, way: W | None, rate_bps: float, trip_s: float) -> tuple[float, float]:
        """The mean latency and energy of a way, at this rate."""
        sending = self.sending(cut, way, trip_s)
        upload_s = 8 * sending.size_bytes / rate_bps
        working_s = self._read_s(way) + self.reach_s[cut] + sending.encode_s + self.other_s[cut]
        waiting_s = upload_s + sending.edge_s + sending.waiting_s
        energy_j = self.reach_j[cut] + self.transmit_power_w * upload_s
        return working_s + waiting_s - self._hidden_s(working_s, waiting_s), float(energy_j)

    def overlapped(self, parts: Parts) -> Parts:
        """An inference's parts, less the stalls that fall while it waits for the edge."""
        if self.throttle is None:
            return parts
        working_s = parts.preprocess_s + parts.device_s + parts.encode_s + parts.other_s
        left = 1 - self._hidden_s(working_s, max(parts.total_s - working_s, 0.0)) / working_s
        shortened = {name: left * getattr(parts, name) for name in ("preprocess_s", "device_s", "encode_s", "other_s")}
        return changed(parts, **shortened)

    def best_way(self, cut: int, rate_bps: float, trip_s: float = 0.0, among: Sequence[W] | None = None) -> W | None:
        """The way that suits a cut at this rate, or None if the cut sends nothing. The default is `among` all of them.

        That is the soonest answered, or `for_throughput` the one that keeps the busiest resource least busy.
        """

        def time_s(way: W) -> float:
            sending = self.sending(cut, way, trip_s)
            latency_s = way.cost.read_s + sending.time_s(rate_bps)
            if not self.for_throughput:
                return latency_s - way.cost.call_s
            device_s = way.cost.read_s + self.reach_s[cut] + sending.encode_s
            return max(device_s, 8 * sending.size_bytes / rate_bps, sending.edge_s) + _TIE_SHARE * latency_s

        ways = self.ways[cut] if among is None else among
        if len(ways) == 1:
            return ways[0]
        return min(ways, key=time_s, default=None)

    def finishing_pays(
        self, objective: Objective, *, reached: int, cut: int, more: W, rate_bps: float, trip_s: float
    ) -> bool:
        """Whether running the stages after `reached` costs less than sending `more` of an earlier or the same cut."""

        def cost(at: int, way: W | None) -> float:
            sending = self.sending(at, way, trip_s)
            return objective.cost(sending.time_s(rate_bps), self.transmit_power_w * 8 * sending.size_bytes / rate_bps)

        last = len(self.stage_s)
        computing = objective.cost(
            self.reach_s[last] - self.reach_s[reached], self.reach_j[last] - self.reach_j[reached]
        )
        return bool(computing + cost(last, self.best_way(last, rate_bps)) < cost(cut, more))

    def profile(self, weights_bytes: tuple[float, ...], rate_bps: float, return_s: Callable[[float], float]) -> Profile:
        """What a planner is told: each cut in its best way at this rate. `return_s` times a reply of some size.

        Its bytes are the mean over all rounds, and the rest of the later rounds is overhead.
        """
        tail_s = min(self.finish_s)  # to a planner, a tail is overhead at every cut
        trip_s = return_s(0.0)
        rows = []
        for cut in range(len(self.ways)):
            way = self.best_way(cut, rate_bps, trip_s)
            sending = self.sending(cut, way, trip_s)
            downlink_s = return_s(self.reply_bytes) - trip_s if self.leaves_work(cut) else 0.0
            device_s = self._read_s(way) + sending.encode_s + self.other_s[cut]
            edge_s = max(sending.edge_s - self.finish_s[cut] + tail_s, 0.0)
            waiting_s = 8 * sending.size_bytes / rate_bps + sending.edge_s + sending.waiting_s
            hidden_s = 0.0 if self.for_throughput else self._hidden_s(device_s + self.reach_s[cut], waiting_s)
            rows.append(
                {
                    "payload_bytes": sending.size_bytes,
                    "overhead_s": max(device_s + edge_s + downlink_s + sending.waiting_s - hidden_s, 0.0),
                    "encode_s": way.cost.encode_s if way else 0.0,
                    "device_overhead_s": device_s,
                    "edge_overhead_s": edge_s,
                    "downlink_s": downlink_s,
                }
            )
        by_cut: dict[str, Any] = {name: tuple(row[name] for row in rows) for name in rows[0]}
        edge_stage_s = stage_times(time_s - tail_s for time_s in self.finish_s[:-1])
        return Profile(self.stage_s, edge_stage_s, self.stage_j, weights_bytes, **by_cut)

    def _hidden_s(self, working_s: float, waiting_s: float) -> float:
        return self.throttle.hidden_s(working_s, waiting_s) if self.throttle else 0.0

    def _read_s(self, way: W | None) -> float:
        return self.read_s if way is None else way.cost.read_s


def times_to_finish(stage_s: Iterable[float]) -> tuple[float, ...]:
    """The time to finish from each cut, the last included."""
    return tuple(accumulate(reversed([*stage_s]), initial=0.0))[::-1]


def stage_times(finish_s: Iterable[float]) -> tuple[float, ...]:
    """Each stage's time, from the time to finish at each cut but the last.

    Where a later cut seems the slower, the earlier is believed, since stalls only ever add time.
    """
    return tuple(longer - shorter for longer, shorter in pairwise([*accumulate(finish_s, min), 0.0]))
