"""What a run is expected to take, rung by rung and part by part, as it stood before the first inference."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...payloads.codecs.containers import Header
from ...payloads.ladders import Draft, EarlyRung, Exit, Features, File, Gate, Ladder, Local, Packets, Reuse, Step, Video
from ...policy.checks import Floats
from ...policy.costs import CostModel
from ...policy.latency import LatencyModel, Parts, times_to_finish
from ..costs.files import work
from ..costs.formula import Costs, LinkState
from ..records import RungForecast
from ..transport.gauge import Gauge
from .deployment import Deployment
from .planner import Choice, file_lines, for_file, ladders_among, outlook

_TOLD_BY_WAY = (File.name, Local.name, Reuse.name, Video.name, Packets.name)


class Ending(NamedTuple):
    """The rung that answers an input, with as much of its cut and codec as tells it from others."""

    way: str
    cut: int = 0
    codec: str = "none"

    @classmethod
    def of(cls, way: str, cut: int, codec: str) -> "Ending":
        """That of a result with these fields."""
        if way in (Exit.name, Draft.name):
            return cls(way, 0, codec)
        return cls(way) if way in _TOLD_BY_WAY else cls(way, cut, codec)


class Case(NamedTuple):
    """A `share` of the inputs that end alike, with what each takes and sends, and their ladder's `agreement`.

    `audits_s` is how much of the `parts` is work on audits.
    """

    ending: Ending
    share: float
    parts: Parts
    size_bytes: float
    agreement: float = 1.0
    audits_s: float = 0.0


class Forecast(NamedTuple):
    """The mean `parts` of some cases, their sum, and what is expected of each rung."""

    parts: Parts
    total_s: float
    rungs: dict[Ending, RungForecast]

    @classmethod
    def of(cls, cases: Iterable[Case]) -> "Forecast":
        """That of cases whose shares add up to 1."""
        parts = Parts()
        sums: dict[Ending, Floats] = defaultdict(lambda: np.zeros(3))
        for one in cases:
            parts += one.parts * one.share
            sums[one.ending] += one.share * np.array([1.0, one.parts.total_s, one.size_bytes])
        rungs = {ending: RungForecast(float(own[0]), *(own[1:] / own[0]).tolist()) for ending, own in sums.items()}
        return cls(parts, parts.total_s, rungs)


def cases_of(costs: Costs, ladder: Ladder, link: LinkState) -> Iterator[Case]:
    """One for each rung at which some inputs end."""
    passed: list[Step] = []
    for share, step in ladder.shares():
        rung, gate, cost, _ = step
        ends = share if len(passed) + 1 == len(ladder.steps) else share * (1 - gate.passed_share)
        has_run_all = isinstance(rung, Features) and not costs.leaves_work(rung.cut)
        ending = Ending.of(Local.name if has_run_all else rung.name, rung.cut, rung.codec)
        audits_s = costs.audit_work_s(ladder, link) if isinstance(rung, EarlyRung) else 0.0
        # Of forwarded frames, the edge answers the still ones as it did the last.
        for own, run_share, part in ((ending, 1.0, cost.run_share), (Ending(Reuse.name), 0.0, 1 - cost.run_share)):
            if ends * part > 0:
                taken = Ladder((*passed, Step(rung, cost=cost._replace(run_share=run_share))))
                parts = costs.overlapped(costs.parts(taken, link)) + Parts(device_s=audits_s)
                yield Case(own, ends * part, parts, taken.mean_bytes, ladder.agreement, audits_s)
        passed.append(step._replace(gate=Gate(0.0, 1.0)))


def choice_among(costs: Costs, ladders: Sequence[Ladder], link: LinkState) -> Choice:
    """What a device with these ladders would do."""
    route = costs.choose((ladder for ladder in ladders if not ladder.needs_file), link)
    return Choice(route, file_lines(costs, route, link, ladders), outlook(costs))


def cases_of_file(costs: Costs, choice: Choice, link: LinkState, header: Header | None) -> Iterator[Case]:
    """Those of an input with this file, or with none."""
    ladder = choice.ladder_for(header)
    if header and costs.files:
        ladder = for_file(costs, ladder, work(header, costs.files.preprocessing))
    return cases_of(costs, ladder, link)


class RunForecast:
    """`at` gives the `Forecast` under the first plan, or at a forced cut.

    It keeps only values that never change, so nothing that the run measures can reach it.
    """

    def __init__(self, goal: Deployment, gauge: Gauge, queue_s: float) -> None:
        issued = self._issued = goal.issued
        costs = goal.estimator.costs
        channel = issued.problem.channel
        # The edge has put its own latest times into the problem.
        finish_s = tuple(time_s + min(costs.finish_s) for time_s in times_to_finish(issued.problem.profile.edge_s))
        self._costs = replace(costs, ladders=tuple(costs.ladders), finish_s=finish_s)

        trip_s = gauge.return_s(channel, 0.0)
        self._link = LinkState(issued.rate_bps, trip_s, gauge.return_s(channel, costs.reply_bytes) - trip_s, queue_s)
        files = goal.estimator.first.files
        self._headers = (files.examples if files else ()) or [None]
        rates_bps = gauge.likely_rates_bps(issued.rate_bps)
        links = [self._link._replace(rate_bps=rate_bps) for rate_bps in rates_bps] if issued.free_stops else []
        self._choices = [(self._choice_on(link), link) for link in links]
        self.at = cache(self._forecast)
        self.at(None)

    def cases(self) -> list[Case]:
        """Those of the whole run."""
        if not self._choices:
            return self._by_policy()
        share = 1 / len(self._headers)
        return [one._replace(share=share * one.share) for header in self._headers for one in self.cases_for(header)]

    def cases_for(self, header: Header | None) -> Iterator[Case]:
        """Those of an input with this file, or with none, where each input chooses for itself."""
        for choice, link in self._choices:
            for one in cases_of_file(self._costs, choice, link, header):
                yield one._replace(share=one.share / len(self._choices))

    def _forecast(self, cut: int | None) -> Forecast:
        if cut is None:
            return Forecast.of(self.cases())
        problem = self._issued.problem
        cut = min(cut, problem.profile.stage_count)
        return Forecast.of(
            self._at(cut, 8 * problem.profile.payload_bytes[cut] * CostModel(problem).mean_s_per_bit[cut])
        )

    def _choice_on(self, link: LinkState) -> Choice:
        costs = self._costs
        issued = self._issued
        may_finish = issued.plan.placed == len(costs.stage_s) and not costs.has_tail
        return choice_among(
            costs, list(ladders_among(costs, issued.free_stops, may_finish, issued.answers_early)), link
        )

    def _by_policy(self) -> list[Case]:
        """A plan states only the mean upload, which the cuts share by their bytes."""
        plan = self._issued.plan
        problem = self._issued.problem
        chances = np.array(plan.cut_probabilities)
        sizes_bytes = np.array(problem.profile.payload_bytes[: len(chances)])
        upload_s = max(plan.latency_s - float(chances @ LatencyModel(problem).fixed_s[: len(chances)]), 0.0)
        per_byte_s = upload_s / (float(chances @ sizes_bytes) or math.inf)
        return [
            one._replace(share=float(chance) * one.share)
            for cut, chance in enumerate(chances)
            for one in (self._at(cut, per_byte_s * sizes_bytes[cut]) if chance else ())
        ]

    def _at(self, cut: int, upload_s: float) -> Iterable[Case]:
        ladder = self._costs.choose(self._costs.ladders_at(cut), self._link).ladder
        rate_bps = 8 * ladder.mean_bytes / float(upload_s) if upload_s and ladder.mean_bytes else math.inf
        return cases_of(self._costs, ladder, self._link._replace(rate_bps=rate_bps))
