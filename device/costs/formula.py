"""The one formula for what a ladder takes. Planning, streams, forecasts and each result's prediction all use it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from operator import attrgetter
from typing import Any, NamedTuple

from ...base.throttle import Throttle
from ...base.tuning import Choosing
from ...payloads.ladders import CameraRung, EarlyRung, Ladder
from ...policy import Objective, Profile
from ...policy.latency import Parts, stage_times
from .files import FilePrices


class LinkState(NamedTuple):
    """The link and the edge's queue at one moment.

    Attributes:
        trip_s: What the link adds to each call.
        download_s: What the size of an answer adds to that.
    """

    rate_bps: float
    trip_s: float = 0.0
    download_s: float = 0.0
    queue_s: float = 0.0


class Route(NamedTuple):
    """A ladder, with what it takes on average on some link. `cost` is by the device's objective."""

    cost: float
    ladder: Ladder
    parts: Parts
    energy_j: float

    @property
    def cut(self) -> int:
        """Where it first sends, or else the last cut."""
        return self.ladder.cut


@dataclass(frozen=True, kw_only=True)
class Costs:
    """One moment's estimates of both ends. It never changes, so any thread may read it.

    Attributes:
        stage_s: The device's time for each stage, and `power_w` its power meanwhile.
        finish_s: The edge's time from each cut to the end.
        other_s: The bookkeeping of an inference that ends at each cut.
        ladders: Those for any input, by their deepest cut. Among them may be one for the average file.
        read_s: The mean time to decode an input.
        reply_bytes: What comes back from a cut that leaves the edge work. With `has_tail`, even the last does.
        files: What each picture file costs, if the model takes one at a time.
        for_throughput: A ladder costs the time between two answers, and not their latency.
        throttle: The device's, whose stalls the times above include.
        audit_share: That of the answers that are audited.
    """

    stage_s: tuple[float, ...]
    power_w: float
    finish_s: tuple[float, ...]
    other_s: tuple[float, ...]
    ladders: Sequence[tuple[Ladder, ...]]
    objective: Objective
    read_s: float = 0.0
    reply_bytes: float = 0
    has_tail: bool = False
    files: FilePrices | None = None
    for_throughput: bool = False
    throttle: Throttle | None = None
    audit_share: float = 0.0

    @cached_property
    def reach_s(self) -> tuple[float, ...]:
        """The device's time in the stages before each cut."""
        return tuple(accumulate(self.stage_s, initial=0.0))

    @cached_property
    def can_end_silently(self) -> bool:
        """Whether a device that has run every stage needs the link no more."""
        return not self.ladders[-1][0].first.uses_link

    def leaves_work(self, cut: int) -> bool:
        """Whether an inference from this cut queues, computes and replies on the edge."""
        return cut < len(self.stage_s) or self.has_tail

    def ladders_at(self, cut: int, with_file: bool = True) -> list[Ladder]:
        """Those that keep to one way at one cut."""
        return [one for one in self.ladders[cut] if not one.is_mixed and (with_file or not one.needs_file)]

    def audit_s(self, rate_bps: float) -> tuple[float, float]:
        """For how long a true answer takes up the link, if the edge gives it, and else the device."""
        size_bytes, work_s = self.exact_upload
        return work_s + 8 * size_bytes / rate_bps, self.read_s + self.reach_s[-1]

    @cached_property
    def exact_upload(self) -> tuple[float, float]:
        """The fewest bytes in which the input goes without loss, and the device's work for those."""
        exact = (ladder.steps[0].cost for ladder in self.ladders_at(0) if ladder.is_exact)
        return min(((cost.size_bytes, cost.read_s + cost.encode_s) for cost in exact), default=(0.0, 0.0))

    def parts(self, ladder: Ladder, link: LinkState, reached: int = 0) -> Parts:
        """The mean over a ladder's inputs: each step counts with the share that reaches it.

        With a cut that the input has `reached`, only what is still to come.
        """
        read_s = device_s = encode_s = size_bytes = queue_s = decode_s = edge_s = reply_s = other_s = 0.0
        has_read_s = math.inf if reached else 0.0
        for share, (rung, gate, cost, _) in ladder.shares():
            ends = share * (1 - gate.passed_share)
            read_s += share * max(cost.read_s - has_read_s, 0.0)
            if not rung.runs_model:
                continue
            has_read_s = max(cost.read_s, has_read_s)
            device_s += share * (max(self.reach_s[rung.cut] - self.reach_s[reached], 0.0) + cost.propose_s)
            reached = max(rung.cut, reached)
            if isinstance(rung, EarlyRung):  # it ends as the whole model would, with or without a word to the edge
                other_s += ends * self.other_s[-1]
                reply_s += 0.0 if self.can_end_silently else ends * (cost.call_s + link.trip_s)
                continue
            other_s += ends * self.other_s[rung.cut]
            if not rung.uses_link:
                continue
            encode_s += share * cost.encode_s
            size_bytes += share * cost.size_bytes
            decode_s += share * cost.decode_s
            reply_s += share * (cost.call_s + link.trip_s)
            if self.leaves_work(rung.cut):
                queue_s += share * cost.run_share * link.queue_s
                edge_s += share * cost.run_share * self.finish_s[rung.cut]
                reply_s += ends * cost.run_share * link.download_s
        upload_s = 8 * size_bytes / link.rate_bps
        return Parts(read_s, device_s, encode_s, upload_s, queue_s, decode_s, edge_s, reply_s, other_s)

    def overlapped(self, parts: Parts) -> Parts:
        """A lone inference's parts, less the device's stalls that fall while it waits for the edge."""
        working_s = _working_s(parts)
        if self.throttle is None or not working_s:
            return parts
        left = 1 - self.throttle.hidden_s(working_s, max(parts.total_s - working_s, 0.0)) / working_s
        times_s = vars(parts)
        return Parts(**times_s | {name: left * times_s[name] for name in _WORK})

    def period_s(self, ladder: Ladder, parts: Parts, link: LinkState) -> float:
        """The time between two answers with frames always at hand. Device, link and edge work side by side."""
        running_s = parts.queue_s + parts.edge_s
        # A camera's call is decoded on a thread of its own.
        edge_s = max(parts.decode_s, running_s) if isinstance(ladder.last, CameraRung) else parts.decode_s + running_s
        return max(_working_s(parts), parts.upload_s, edge_s, min(parts.reply_s, link.download_s))

    def route(self, ladder: Ladder, link: LinkState, reached: int = 0) -> Route:
        """A ladder with its cost."""
        parts = self.parts(ladder, link, reached)
        energy_j = self.power_w * parts.device_s + self.objective.transmit_power_w * parts.upload_s
        audits_s = self._audits_s(ladder, link) if ladder.early else 0.0
        if self.for_throughput:
            cost = self.period_s(ladder, parts, link) + audits_s + Choosing.TIE_SHARE * parts.total_s
            return Route(cost, ladder, parts, energy_j)
        parts = self.overlapped(parts)
        cost = self.objective.cost(parts.total_s + audits_s, energy_j)
        # In a tie, what needs no link cannot be let down by it.
        if ladder.steps[len(ladder.early)].rung.uses_link and self.can_end_silently:
            cost *= 1 + Choosing.NOISE
        return Route(cost, ladder, parts, energy_j)

    def audit_work_s(self, ladder: Ladder, link: LinkState) -> float:
        """The device's work on audits for each early answer. It is done afterwards, and slows the next inputs."""
        by_link_s, here_s = self.audit_s(link.rate_bps)
        is_here = here_s < by_link_s and not self.leaves_work(ladder.last.cut)
        return self.audit_share * (here_s if is_here else self.exact_upload[1])

    def _audits_s(self, ladder: Ladder, link: LinkState) -> float:
        """An early answer costs so little that its share of the audits counts."""
        by_link_s, here_s = self.audit_s(link.rate_bps)
        return self.audit_share * (by_link_s if self.leaves_work(ladder.last.cut) else min(by_link_s, here_s))

    def choose(self, ladders: Iterable[Ladder], link: LinkState) -> Route:
        """The cheapest of these ladders."""
        return min((self.route(ladder, link) for ladder in ladders), key=attrgetter("cost"))

    def profile(self, weights_bytes: tuple[float, ...], rate_bps: float, return_s: Callable[[float], float]) -> Profile:
        """What a policy is told: each cut on its best ladder at this rate. `return_s` times a reply of some size.

        Its bytes are the mean over all rounds, and the rest of the later rounds is overhead.
        """
        link = LinkState(rate_bps, return_s(0.0), return_s(self.reply_bytes) - return_s(0.0))
        tail_s = min(self.finish_s)  # to a policy, a tail is overhead at every cut
        rows = []
        for cut in range(len(self.finish_s)):
            _, ladder, overlapped, _ = self.choose(self.ladders_at(cut), link)
            parts = self.parts(ladder, link)
            device_s = parts.preprocess_s + parts.encode_s + parts.other_s
            edge_s = max(parts.decode_s + parts.edge_s - self.finish_s[cut] + tail_s, 0.0)
            hidden_s = parts.total_s - overlapped.total_s
            rows.append(
                {
                    "payload_bytes": ladder.mean_bytes,
                    "overhead_s": max(device_s + edge_s + parts.reply_s - hidden_s, 0.0),
                    "encode_s": ladder.steps[0].cost.encode_s,
                    "device_overhead_s": device_s,
                    "edge_overhead_s": edge_s,
                    "downlink_s": link.download_s if self.leaves_work(cut) else 0.0,
                }
            )
        by_cut: dict[str, Any] = {name: tuple(row[name] for row in rows) for name in rows[0]}
        edge_stage_s = stage_times(time_s - tail_s for time_s in self.finish_s[:-1])
        stage_j = tuple(self.power_w * time_s for time_s in self.stage_s)
        return Profile(self.stage_s, edge_stage_s, stage_j, weights_bytes, **by_cut)


_WORK = ("preprocess_s", "device_s", "encode_s", "other_s")


def _working_s(parts: Parts) -> float:
    return parts.preprocess_s + parts.device_s + parts.encode_s + parts.other_s
