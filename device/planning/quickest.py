"""The default on a real link: plans made on the device, which leave each inference a choice of a few stops."""

import math
import random
import time
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

from ...base.lazy import changed
from ...base.ration import Ration
from ...base.tuning import Background, Choosing, Rates, Reviews
from ...policy import Plan, Problem
from ...policy.checks import TINY
from ...policy.costs import choose_placed
from ...policy.profile import with_queue
from ...policy.rules import stop_at
from ...protos.offer import Offer
from ..settings import Settings
from ..transport.client import EdgeClient
from ..transport.gauge import Gauge
from .estimator import Estimator
from .plans import Plans, queued_cuts
from .reviewer import IssuedPlan, Reviewer
from .routes import Pricing, Route, are_within
from .store import StageStore

QUICKEST = "quickest"


class QuickestPlans(Plans):
    """A plan is a placement, a usual cut and some stops. It changes once keeping it has cost more than changing would.

    Cached stages cost nothing to place, so a restart needs no stored plan.
    """

    def __init__(self, settings: Settings, client: EdgeClient, gauge: Gauge, store: StageStore) -> None:
        self._settings = settings
        self._client = client
        self._gauge = gauge
        self._store = store
        self._reviewer = Reviewer(settings.follow_drift, Reviews(), random.Random())
        self._ration = Ration(*Background.REVIEWING)
        self._reviewed_at = -math.inf
        self._reviewed_rate_bps = 0.0
        self._missing_bytes: tuple[str, Sequence[float]] = ("", ())  # of each stage of a revision, as last looked up
        self._regret: float | None = None  # what keeping the plan has cost beyond the noise, while another is better

    def fresh(self, offer: Offer, estimator: Estimator, placed: int | None, held: Collection[int] = ()) -> IssuedPlan:
        return self._plan(offer, estimator, placed, held)

    def without_edge(self, offer: Offer, estimator: Estimator) -> IssuedPlan:
        return self._plan(offer, estimator, offer.manifest.stage_count)

    def stops(self, issued: IssuedPlan) -> Collection[int]:
        return issued.free_stops

    def review_due(self, issued: IssuedPlan) -> bool:
        now = time.monotonic()
        inferences = self._client.inferences
        is_wanted = self._reviewer.review_due(now, inferences) or (
            now >= self._reviewed_at + Reviews.least_plan_age_s
            and not are_within(Rates.SURPRISE, self._reviewed_rate_bps, self._gauge.rate_bps)
        )
        return is_wanted and (inferences <= Background.SETTLING_INFERENCES or self._ration.is_due())

    def reviewed(self, offer: Offer, estimator: Estimator, issued: IssuedPlan, pinned: bool) -> IssuedPlan:
        with self._ration.spending():
            self._reviewed_at = time.monotonic()
            inferences = self._reviewer.begin_review(self._reviewed_at, self._client.inferences)
            estimator.learn()
            pricing = self._pricing(estimator)
            self._reviewed_rate_bps = pricing.rate_bps
            uses_changed = self._reviewer.uses_changed(issued, self._client.conditions.uses)
            has_moved = not are_within(Rates.SURPRISE, issued.rate_bps, pricing.rate_bps)
            if not (self._settings.follow_drift or uses_changed or has_moved):
                return issued

            usual = pricing.route(issued.usual_cut)
            best = self._best_route(offer, issued, pricing, pinned)
            kept = changed(issued, moved_s=usual.latency_s - issued.plan.latency_s)
            if best.cost >= (1 - Choosing.NOISE) * usual.cost and not uses_changed:
                self._regret = None
                return changed(kept, queue_s=pricing.queue_s)
            if not (uses_changed or self._has_paid(issued, usual, best, pricing, inferences)):
                return kept
        return self._plan(offer, estimator, max(issued.plan.placed, best.cut), earlier=issued.free_stops)

    def _best_route(self, offer: Offer, issued: IssuedPlan, pricing: Pricing, pinned: bool) -> Route:
        """One that needs more stages bears their download, and must gain clearly."""
        manifest = offer.manifest
        placed = issued.plan.placed
        cuts = {*manifest.narrow_cuts, *issued.free_stops, manifest.stage_count}
        held = pricing.best(cut for cut in cuts if cut <= placed)
        if pinned or placed == manifest.stage_count:
            return held

        revision, missing_bytes = self._missing_bytes
        if revision != offer.revision:
            missing_bytes = self._look_up_missing(offer, ())
        per_byte_s = 8 / self._gauge.downlink_bps
        objective = replace(pricing.objective, uses=self._uses)

        def with_download(route: Route) -> Route:
            download_s = per_byte_s * sum(missing_bytes[placed : route.cut])
            return route._replace(cost=objective.cost(route.latency_s, route.energy_j, download_s))

        further = min((with_download(pricing.route(cut)) for cut in cuts if cut > placed), key=lambda one: one.cost)
        return further if further.cost < (1 - Reviews.worth_downloading) * held.cost else held

    def _has_paid(self, issued: IssuedPlan, usual: Route, best: Route, pricing: Pricing, inferences: int) -> bool:
        """Whether to leave the usual route for the best. One review alone may have met a passing stall."""
        gain = usual.cost - best.cost
        was_better = self._regret is not None
        self._regret = (self._regret or 0.0) + inferences * (gain - Choosing.NOISE * usual.cost)
        needs_loading = best.cut not in issued.free_stops
        changing_s = usual.latency_s + (self._store.loading_s if needs_loading else 0.0)
        if not (was_better and self._regret > pricing.objective.cost(changing_s, 0.0)):
            return False

        model = pricing.model
        is_busy = max(issued.queue_s, pricing.queue_s) > Reviews.busy_share * best.latency_s
        crosses_queue = model.leaves_work(usual.cut) != model.leaves_work(best.cut)
        return not (is_busy and crosses_queue and self._reviewer.hesitates(gain / usual.cost))

    @property
    def _uses(self) -> float:
        return self._client.conditions.uses or math.inf

    def _pricing(self, estimator: Estimator) -> Pricing:
        queue_s = self._client.conditions.queue_delay_s
        return Pricing.of(estimator.model, self._settings.objective, self._gauge, self._gauge.rate_bps, queue_s)

    def _look_up_missing(self, offer: Offer, held: Collection[int]) -> Sequence[float]:
        sizes_bytes = [
            0 if index in held or self._store.cache.has(files.weights) else files.weights.size_bytes
            for index, files in enumerate(offer.files)
        ]
        self._missing_bytes = (offer.revision, sizes_bytes)
        return sizes_bytes

    def _plan(
        self,
        offer: Offer,
        estimator: Estimator,
        placed: int | None,
        held: Collection[int] = (),
        earlier: Sequence[int] = (),
    ) -> IssuedPlan:
        estimator.learn()
        pricing = self._pricing(estimator)
        problem = self._problem(offer, estimator, pricing, held)
        objective = problem.objective
        profile = problem.profile

        routes = list(map(pricing.route, range(profile.stage_count + 1)))
        best_by_placed = list(accumulate(routes, partial(min, key=lambda route: route.cost)))
        downloads_s = [8 * size / problem.channel.downlink_bps for size in accumulate(profile.weights_bytes, initial=0)]
        costs = [
            objective.cost(route.latency_s, route.energy_j, download_s)
            for route, download_s in zip(best_by_placed, downloads_s, strict=True)
        ]
        if placed is None:  # stages that are here already cost nothing, and serve if the link falls
            cheapest = choose_placed(costs)
            as_cheap = {count for count, time_s in enumerate(downloads_s) if time_s <= downloads_s[cheapest]}
            placed = max(as_cheap - estimator.first.barred, default=cheapest)

        usual = best_by_placed[placed]
        plan = Plan(
            policy=QUICKEST,
            placed=placed,
            rule=stop_at(usual.cut, placed),
            cost=costs[placed],
            cost_by_placed=tuple(costs),
            cut_probabilities=tuple(float(cut == usual.cut) for cut in range(placed + 1)),
            latency_s=usual.latency_s,
            energy_j=usual.energy_j,
            download_s=downloads_s[placed],
        )
        self._regret = None
        return IssuedPlan(
            problem=problem,
            plan=plan,
            edge_s=profile.edge_s,
            queue_s=pricing.queue_s,
            rate_bps=pricing.rate_bps,
            queued_cuts=queued_cuts(offer),
            free_stops=self._stops(offer, pricing, plan.placed, usual.cut, earlier),
        )

    def _problem(self, offer: Offer, estimator: Estimator, pricing: Pricing, held: Collection[int]) -> Problem:
        """The same figures in the form that logs, reports and other policies read."""
        channel = self._gauge.link.channel()
        weights_bytes = tuple(self._look_up_missing(offer, held))
        profile = estimator.profile(weights_bytes, pricing.rate_bps, partial(self._gauge.return_s, channel))
        profile = with_queue(profile, pricing.queue_s, pricing.model.has_tail)
        return Problem(profile, channel, replace(pricing.objective, uses=self._uses))

    def _stops(
        self, offer: Offer, pricing: Pricing, placed: int, usual: int, earlier: Sequence[int]
    ) -> tuple[int, ...]:
        """The ends, the usual cut, and the earlier stops, which need no loading.

        A first plan adds those that gain most at other rates. Where stages are joined, a stop slows whatever runs past
        it, so none is added before the usual cut.
        """
        joins = self._store.joins
        between = list(dict.fromkeys(cut for cut in (usual, *earlier) if 0 < cut < placed))
        others = [cut for cut in offer.manifest.narrow_cuts if (usual if joins else 0) < cut < placed]
        if others and not (joins and earlier):
            costs = [
                {cut: pricing._replace(rate_bps=rate_bps).route(cut).cost for cut in (0, placed, *between, *others)}
                for rate_bps in Choosing.RATES_BPS
            ]

            def share_left(cut: int) -> float:
                return min((at[cut] + TINY) / (min(at[stop] for stop in (0, placed, *between)) + TINY) for at in costs)

            least_gain = Choosing.WORTH_A_STOP if joins else Choosing.NOISE
            while share_left(best := min(others, key=share_left)) < 1 - least_gain:
                between.append(best)
        return tuple(dict.fromkeys((0, placed, *(between[: Choosing.MOST_STOPS] if joins else between))))
