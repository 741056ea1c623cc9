"""What a run is expected to take, part by part, as it stood before the first inference."""

from dataclasses import replace
from functools import cache

import numpy as np

from ..link import Link, RealLink
from ..policy.costs import CostModel
from ..policy.latency import LatencyModel, Parts, tails_of_stages
from .deployment import Deployment


class RunForecast:
    """It keeps only values that never change, so nothing that the run measures can reach it."""

    def __init__(self, goal: Deployment, link: Link, queue_s: float) -> None:
        self._issued, self._model, self._queue_s = goal.issued, goal.estimator.model, queue_s
        self._is_paper = goal.estimator.paper is not None
        channel = self._issued.problem.channel
        self._trip_s = link.round_trip_s
        real_s_per_byte = link.expected_download_s(1) if isinstance(link, RealLink) else None
        self._s_per_reply_byte = 8 / channel.downlink_bps if real_s_per_byte is None else real_s_per_byte
        self.parts = cache(self._parts)
        self.parts(None)

    def _parts(self, cut: int | None) -> Parts:
        """The mean under the first plan, or at a forced cut."""
        plan, problem = self._issued.plan, self._issued.problem
        if cut is not None:
            cut = min(cut, problem.profile.stage_count)
            return self._at(cut, 8 * problem.profile.payload_bytes[cut] * CostModel(problem).mean_s_per_bit[cut])
        chances = np.array(plan.cut_probabilities)
        upload_s = max(plan.latency_s - float(chances @ LatencyModel.of(problem).fixed_s[: len(chances)]), 0.0)
        return sum((self._at(at, upload_s) * float(chance) for at, chance in enumerate(chances) if chance), Parts())

    def _at(self, cut: int, upload_s: float) -> Parts:
        model, profile = self._model, self._issued.problem.profile
        if self._is_paper:
            return Parts(device_s=model.reach_s[cut], upload_s=upload_s, edge_s=model.finish_s[cut])
        # The edge has put its own latest times into the problem.
        edge_s = tails_of_stages(profile.edge_s)[cut] + min(model.finish_s)
        parts, share = replace(model.parts(cut, None), upload_s=float(upload_s)), 1.0
        coding = model.best_coding(cut, self._issued.rate_bps, self._trip_s)
        if coding is not None:
            parts += Parts(reply_s=model.reply_bytes * model.leaves_work(cut) * self._s_per_reply_byte)
        while coding is not None:
            parts += replace(model.round_parts(cut, coding, 0.0, self._queue_s, self._trip_s), edge_s=edge_s) * share
            share *= coding.more_share
            coding = coding.more
        return parts
