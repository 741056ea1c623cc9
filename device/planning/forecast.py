"""What a run is expected to take, part by part, as it stood before the first inference."""

from dataclasses import replace
from functools import cache

import numpy as np

from ...payloads.codecs.containers import Header
from ...payloads.ladders import Ladder
from ...policy.costs import CostModel
from ...policy.latency import LatencyModel, Parts, times_to_finish
from ..costs.files import work
from ..costs.formula import LinkState
from ..transport.gauge import Gauge
from .deployment import Deployment
from .planner import Choice, file_lines, for_file, ladders_among, outlook


class RunForecast:
    """`at` gives the parts and their sum, under the first plan or at a forced cut.

    It keeps only values that never change, so nothing that the run measures can reach it.
    """

    def __init__(self, goal: Deployment, gauge: Gauge, queue_s: float) -> None:
        issued = self._issued = goal.issued
        costs = goal.estimator.costs
        # The edge has put its own latest times into the problem.
        finish_s = tuple(time_s + min(costs.finish_s) for time_s in times_to_finish(issued.problem.profile.edge_s))
        self._costs = replace(costs, ladders=tuple(costs.ladders), finish_s=finish_s)

        trip_s = gauge.return_s(issued.problem.channel, 0.0)
        download_s = gauge.return_s(issued.problem.channel, costs.reply_bytes) - trip_s
        self._link = LinkState(issued.rate_bps, trip_s, download_s, queue_s)
        files = goal.estimator.first.files
        self._headers = files.examples if files and issued.free_stops else ()
        self.at = cache(self._with_total)
        self.at(None)

    def _with_total(self, cut: int | None) -> tuple[Parts, float]:
        parts = self._parts(cut)
        return parts, parts.total_s

    def _parts(self, cut: int | None) -> Parts:
        plan = self._issued.plan
        problem = self._issued.problem
        if cut is not None:
            cut = min(cut, problem.profile.stage_count)
            return self._at(cut, 8 * problem.profile.payload_bytes[cut] * CostModel(problem).mean_s_per_bit[cut])
        if any(self._headers) or self._has_mixed_ladders():
            return self._over_examples()

        chances = np.array(plan.cut_probabilities)
        upload_s = max(plan.latency_s - float(chances @ LatencyModel(problem).fixed_s[: len(chances)]), 0.0)
        return sum((self._at(at, upload_s) * float(chance) for at, chance in enumerate(chances) if chance), Parts())

    def _has_mixed_ladders(self) -> bool:
        """A problem states one cut for each input, and so cannot price those."""
        return any(ladder.is_mixed for ladder in self._ladders())

    def _ladders(self) -> list[Ladder]:
        return list(ladders_among(self._costs, self._issued.free_stops, may_be_early=self._issued.answers_early))

    def _over_examples(self) -> Parts:
        """Each input chooses between its file and the plan's route, which gains on what the average file would do."""
        costs = self._costs
        ladders = self._ladders()
        route = costs.choose((ladder for ladder in ladders if not ladder.needs_file), self._link)
        choice = Choice(route, file_lines(costs, route, self._link, ladders), outlook(costs))

        def own(header: Header | None) -> Parts:
            ladder = choice.ladder_for(header)
            if header is None or costs.files is None:
                return self._on(ladder)
            return self._on(Ladder(for_file(costs, ladder.steps, work(header, costs.files.preprocessing))))

        headers = self._headers or [None]
        return sum(map(own, headers), Parts()) * (1 / len(headers))

    def _at(self, cut: int, upload_s: float) -> Parts:
        return self._on(self._costs.choose(self._costs.ladders_at(cut), self._link).ladder, float(upload_s))

    def _on(self, ladder: Ladder, upload_s: float | None = None) -> Parts:
        parts = self._costs.parts(ladder, self._link)
        return self._costs.overlapped(parts if upload_s is None else replace(parts, upload_s=upload_s))
