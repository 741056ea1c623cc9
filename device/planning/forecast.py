"""What a run is expected to take, part by part, as it stood before the first inference."""

from dataclasses import replace
from functools import cache

import numpy as np

from ...payloads.ways import Way
from ...policy.costs import CostModel
from ...policy.latency import LatencyModel, Parts, times_to_finish
from ..transport.gauge import Gauge
from .deployment import Deployment
from .files import PricedFile
from .routes import Pricing, Router, file_beats


class RunForecast:
    """It keeps only values that never change, so nothing that the run measures can reach it."""

    def __init__(self, goal: Deployment, gauge: Gauge, queue_s: float) -> None:
        self._issued = goal.issued
        self._model = replace(goal.estimator.model, ways=tuple(goal.estimator.model.ways))
        self._queue_s = queue_s

        channel = goal.issued.problem.channel
        self._trip_s = gauge.return_s(channel, 0.0)
        self._download_s = gauge.return_s(channel, self._model.reply_bytes) - self._trip_s

        files = goal.estimator.first.files if goal.issued.free_stops else None
        self._files = [goal.estimator.priced_file(header) for header in files.examples] if files else []
        self._pricing = Pricing.of(self._model, goal.issued.problem.objective, gauge, goal.issued.rate_bps, queue_s)
        self.parts = cache(self._parts)
        self.parts(None)

    def _parts(self, cut: int | None) -> Parts:
        """The mean under the first plan, or at a forced cut."""
        plan = self._issued.plan
        problem = self._issued.problem
        if cut is not None:
            cut = min(cut, problem.profile.stage_count)
            return self._at(cut, 8 * problem.profile.payload_bytes[cut] * CostModel(problem).mean_s_per_bit[cut])
        if any(self._files):
            return self._over_files()

        chances = np.array(plan.cut_probabilities)
        upload_s = max(plan.latency_s - float(chances @ LatencyModel.of(problem).fixed_s[: len(chances)]), 0.0)
        return sum((self._at(at, upload_s) * float(chance) for at, chance in enumerate(chances) if chance), Parts())

    def _over_files(self) -> Parts:
        """Each input chooses between its file and the plan's route, which gains on what the average file would do."""
        pricing = self._pricing
        route = Router().decoded_route(self._issued, self._issued.free_stops, pricing)

        def steady(cut: int, way: Way | None) -> Parts:
            return self._by(cut, way, 8 * self._model.sending(cut, way, 0.0).size_bytes / pricing.rate_bps)

        decoded = steady(route.cut, route.way)

        def own(file: PricedFile | None) -> Parts:
            if file is None:
                return decoded
            if file_beats(file, route, pricing):
                return steady(0, file.way)
            return decoded + Parts(preprocess_s=file.decoding_s - self._model.read_s)

        return sum(map(own, self._files), Parts()) * (1 / len(self._files))

    def _at(self, cut: int, upload_s: float) -> Parts:
        return self._by(cut, self._model.best_way(cut, self._issued.rate_bps, self._trip_s), upload_s)

    def _by(self, cut: int, way: Way | None, upload_s: float) -> Parts:
        model = self._model
        parts = replace(model.device_parts(cut, way), upload_s=float(upload_s))
        if way is None:
            return parts
        if model.leaves_work(cut):
            parts += Parts(reply_s=self._download_s)

        # The edge has put its own latest times into the problem.
        edge_s = times_to_finish(self._issued.problem.profile.edge_s)[cut] + min(model.finish_s)
        share = 1.0
        for one in way.rounds():
            own = model.round_parts(cut, one, queue_s=self._queue_s, return_s=self._trip_s)
            parts += replace(own, edge_s=edge_s) * share
            share *= one.more_share
        return model.overlapped(parts)
