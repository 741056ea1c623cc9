"""The default on a real link: plans made on the device, which leave each inference a choice of a few stops."""

import math
import random
import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import accumulate, starmap
from operator import attrgetter

from ...base.lazy import changed
from ...base.ration import Ration
from ...base.tuning import Background, Choosing, Rates, Reviews
from ...payloads.ladders import Ladder
from ...policy import Plan, Problem, Reading
from ...policy.checks import TINY
from ...policy.costs import choose_placed
from ...policy.profile import with_queue
from ...policy.rules import stop_at
from ...protos.offer import Offer
from ..costs.estimator import Estimator
from ..costs.formula import Costs, LinkState, Route
from ..model.store import StageStore
from ..rungs.inference import Inference
from ..settings import Settings
from ..transport.client import EdgeClient
from ..transport.gauge import Gauge
from .deployment import Deployment, IssuedPlan, Plans, queued_cuts
from .planner import Planner, gain_by_files
from .switching import ReviewTimer, Switch

QUICKEST = "quickest"

_COST = attrgetter("cost")


class QuickestPlans(Plans):
    """A plan is a placement, a usual cut and some stops.

    Cached stages cost nothing to place, so a restart needs no stored plan.
    """

    def __init__(
        self, settings: Settings, client: EdgeClient, gauge: Gauge, store: StageStore, planner: Planner
    ) -> None:
        self._settings = settings
        self._client = client
        self._gauge = gauge
        self._store = store
        self._planner = planner
        self._timer = ReviewTimer(Reviews(), random.Random())
        self._switch = Switch()
        self._ration = Ration(*Background.REVIEWING)
        self._reviewed_at = -math.inf
        self._reviewed_rate_bps = 0.0
        self.wants_reserve = settings.deadline_s is not None
        self._missing_bytes: tuple[str, Sequence[float]] = ("", ())  # of each stage of a revision, as last looked up

    def fresh(self, offer: Offer, estimator: Estimator, placed: int | None, held: Collection[int] = ()) -> IssuedPlan:
        return self._plan(offer, estimator, placed, held, may_place_more=placed is None)

    def without_edge(self, offer: Offer, estimator: Estimator) -> IssuedPlan:
        is_here = bool(offer.proposers) and not self._store.missing_early_bytes(offer)
        return self._plan(offer, estimator, offer.manifest.stage_count, answers_early=is_here)

    def stops(self, issued: IssuedPlan) -> Collection[int]:
        return issued.free_stops

    def ladder_for(self, inference: Inference, deployment: Deployment, reading: Reading, may_send_file: bool) -> Ladder:
        issued = deployment.issued
        inference.note(reading)
        stops = issued.free_stops if self._settings.follow_drift else issued.usual_stops
        if deployment.holds_all and self._gauge.is_jammed and self._settings.result_at != "edge":
            stops, may_send_file = (deployment.placed,), False
        choice = self._planner.choice(deployment, stops, reading.rate_bps, is_free=True)
        inference.outlook = choice.outlook
        return choice.ladder_for(inference.trace.header if may_send_file else None)

    def review_due(self, issued: IssuedPlan) -> bool:
        now = time.monotonic()
        inferences = self._client.inferences
        is_wanted = self._timer.review_due(now, inferences) or (
            now >= self._reviewed_at + Reviews.least_plan_age_s
            and _differ(self._reviewed_rate_bps, self._gauge.rate_bps)
        )
        if self.wants_reserve and not issued.has_reserve:
            return True
        return is_wanted and (inferences <= Background.SETTLING_INFERENCES or self._ration.is_due())

    def reviewed(self, offer: Offer, estimator: Estimator, issued: IssuedPlan, pinned: bool) -> IssuedPlan:
        if self.wants_reserve and not issued.has_reserve:
            return self._plan(
                offer, estimator, issued.plan.placed, earlier=issued.free_stops, may_place_more=not pinned
            )
        with self._ration.spending():
            self._reviewed_at = time.monotonic()
            inferences = self._timer.begin_review(self._reviewed_at, self._client.inferences)
            costs, link = self._now(estimator)
            self._reviewed_rate_bps = link.rate_bps
            uses_changed = self._timer.uses_changed(issued.problem.objective.uses, self._client.conditions.uses)
            if not (self._settings.follow_drift or uses_changed or _differ(issued.rate_bps, link.rate_bps)):
                return issued

            usual = self._usual_route(costs, link, issued)
            best = self._best_route(offer, issued, costs, link, pinned)
            if not (uses_changed or self._is_worth_leaving(issued, usual, best, costs, link, inferences)):
                kept = changed(issued, moved_s=usual.parts.total_s - issued.plan.latency_s)
                return kept if self._switch.regret else changed(kept, queue_s=link.queue_s)
        placed = max(issued.plan.placed, *best.ladder.cuts)
        answers_early = issued.answers_early or bool(best.ladder.early)
        return self._plan(offer, estimator, placed, earlier=issued.free_stops, answers_early=answers_early)

    def _usual_route(self, costs: Costs, link: LinkState, issued: IssuedPlan) -> Route:
        ladders = (one for cut in issued.free_stops for one in _ladders(costs, cut, issued.answers_early))
        stops = set(issued.free_stops)
        return costs.choose((one for one in ladders if one.cut == issued.usual_cut and one.cuts <= stops), link)

    def _best_route(self, offer: Offer, issued: IssuedPlan, costs: Costs, link: LinkState, pinned: bool) -> Route:
        """One that needs more stages bears their download, and must gain clearly."""
        manifest = offer.manifest
        placed = issued.plan.placed
        cuts = {*manifest.narrow_cuts, *issued.free_stops, *(one.proposer.cut for one in offer.proposers)}
        cuts = {cut for cut in (*cuts, manifest.stage_count) if cut <= placed or not pinned}
        held = min((_route(costs, link, cut, issued.answers_early) for cut in cuts if cut <= placed), key=_COST)
        if offer.proposers and not issued.answers_early:
            others = [(cut, early) for cut in cuts for early in (False, True) if cut > placed or early]
        else:
            others = [(cut, issued.answers_early) for cut in cuts if cut > placed]
        if not others:
            return held

        revision, missing_bytes = self._missing_bytes
        if revision != offer.revision:
            missing_bytes = self._look_up_missing(offer, ())
        per_byte_s = 8 / self._gauge.downlink_bps
        objective = replace(costs.objective, uses=self._uses)

        early_bytes = 0.0 if issued.answers_early else self._store.missing_early_bytes(offer)

        def with_download(cut: int, early: bool) -> Route:
            route = _route(costs, link, cut, early)
            download_s = per_byte_s * (sum(missing_bytes[placed:cut]) + (early_bytes if route.ladder.early else 0.0))
            return route._replace(cost=objective.cost(route.parts.total_s, route.energy_j, download_s))

        further = min(starmap(with_download, others), key=_COST)
        decoding = (_route(costs, link, cut, issued.answers_early, with_file=False) for cut in cuts if cut <= placed)
        held_cost = _mean_cost(costs, link, held, min(decoding, key=_COST))
        gain = held_cost - _mean_cost(costs, link, further, further)
        return further._replace(cost=held.cost - gain) if gain > Reviews.worth_downloading * held_cost else held

    def _is_worth_leaving(
        self, issued: IssuedPlan, usual: Route, best: Route, costs: Costs, link: LinkState, inferences: int
    ) -> bool:
        loading_s = 0.0 if best.ladder.cuts.issubset(issued.free_stops) else self._store.loading_s
        if not self._switch.pays(usual.cost, best.cost, inferences, costs.objective.cost(loading_s, 0.0)):
            return False
        is_busy = max(issued.queue_s, link.queue_s) > Reviews.busy_share * best.parts.total_s
        crosses_queue = costs.leaves_work(usual.cut) != costs.leaves_work(best.cut)
        return not (is_busy and crosses_queue and self._timer.hesitates(1 - best.cost / usual.cost))

    @property
    def _uses(self) -> float:
        return self._client.conditions.uses or math.inf

    def _now(self, estimator: Estimator) -> tuple[Costs, LinkState]:
        estimator.learn()
        costs = estimator.costs
        return costs, self._planner.link(costs, self._gauge.rate_bps)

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
        answers_early: bool | None = None,
        may_place_more: bool = False,
    ) -> IssuedPlan:
        """Exits and drafts are by default held if they are here already, worth their download, or needed in reserve."""
        costs, link = self._now(estimator)
        problem = self._problem(offer, estimator, link, held)
        early_bytes = self._store.missing_early_bytes(offer)
        placing = partial(_placement, costs, link, problem, estimator.first.barred)
        wants_reserve = self.wants_reserve
        if answers_early is None:
            answers_early = bool(offer.proposers) and (
                wants_reserve or not early_bytes or placing(placed, early_bytes)[0].cost < placing(placed, None)[0].cost
            )
        plan, usual = placing(placed, early_bytes if answers_early else None)
        reserve_cut = min(one.proposer.cut for one in offer.proposers) if wants_reserve and answers_early else 0
        if may_place_more and plan.placed < reserve_cut:
            plan, usual = placing(reserve_cut, early_bytes)
        self._switch.reset()
        return IssuedPlan(
            problem=problem,
            plan=plan,
            edge_s=problem.profile.edge_s,
            queue_s=link.queue_s,
            rate_bps=link.rate_bps,
            queued_cuts=queued_cuts(offer),
            free_stops=self._stops(offer, costs, link, plan.placed, usual, earlier, reserve_cut),
            usual_stops=tuple(usual.ladder.cuts),
            answers_early=answers_early,
            has_reserve=wants_reserve,
        )

    def _problem(self, offer: Offer, estimator: Estimator, link: LinkState, held: Collection[int]) -> Problem:
        """The same figures in the form that logs, reports and other policies read."""
        channel = self._gauge.link.channel()
        weights_bytes = tuple(self._look_up_missing(offer, held))
        profile = estimator.profile(weights_bytes, link.rate_bps, partial(self._gauge.return_s, channel))
        profile = with_queue(profile, link.queue_s, offer.manifest.tail is not None)
        return Problem(profile, channel, replace(self._settings.objective, uses=self._uses))

    def _stops(
        self,
        offer: Offer,
        costs: Costs,
        link: LinkState,
        placed: int,
        usual: Route,
        earlier: Sequence[int],
        reserve_cut: int,
    ) -> tuple[int, ...]:
        """The ends, the cuts of the usual ladder and of a reserve, and the earlier stops, which need no loading.

        A first plan adds those that gain most at other rates. Where stages are joined, a stop slows whatever runs past
        it, so none is added before the usual cut.
        """
        joins = self._store.joins
        between = list(dict.fromkeys(cut for cut in (*usual.ladder.cuts, reserve_cut, *earlier) if 0 < cut < placed))
        others = [cut for cut in offer.manifest.narrow_cuts if (usual.cut if joins else 0) < cut < placed]
        if others and not (joins and earlier):
            by_rate = [
                {
                    cut: _route(costs, link._replace(rate_bps=rate_bps), cut).cost
                    for cut in (0, placed, *between, *others)
                }
                for rate_bps in Choosing.RATES_BPS
            ]

            def share_left(cut: int) -> float:
                return min(
                    (at[cut] + TINY) / (min(at[stop] for stop in (0, placed, *between)) + TINY) for at in by_rate
                )

            least_gain = Choosing.WORTH_A_STOP if joins else Choosing.NOISE
            while share_left(best := min(others, key=share_left)) < 1 - least_gain:
                between.append(best)
        most = max(Choosing.MOST_STOPS, len(usual.ladder.cuts) + bool(reserve_cut)) if joins else len(between)
        return tuple(dict.fromkeys((0, placed, *between[:most])))


def _placement(
    costs: Costs,
    link: LinkState,
    problem: Problem,
    barred: frozenset[int],
    placed: int | None,
    early_bytes: float | None,
) -> tuple[Plan, Route]:
    """A plan and its usual route. `early_bytes` is the download of the exits and drafts, or None to do without."""
    profile = problem.profile

    def best_up_to_each_cut(with_file: bool) -> list[Route]:
        routes = (_route(costs, link, cut, early_bytes is not None, with_file) for cut in range(len(costs.ladders)))
        return list(accumulate(routes, partial(min, key=_COST)))

    best_by_placed = best_up_to_each_cut(with_file=True)
    gains = [0.0] * len(best_by_placed)
    if costs.files and any(costs.files.recent):
        pairs = zip(best_by_placed, best_up_to_each_cut(with_file=False), strict=True)
        mean_cost = cache(partial(_mean_cost, costs, link))  # most placements have the routes of the one before
        gains = [best.cost - mean_cost(best, decoding) for best, decoding in pairs]
    sizes_bytes = accumulate(profile.weights_bytes, initial=early_bytes or 0)
    downloads_s = [8 * size_bytes / problem.channel.downlink_bps for size_bytes in sizes_bytes]
    cost_by_placed = [
        problem.objective.cost(route.parts.total_s, route.energy_j, download_s) - gain
        for route, download_s, gain in zip(best_by_placed, downloads_s, gains, strict=True)
    ]
    if placed is None:  # stages that are here already cost nothing, and serve if the link falls
        cheapest = choose_placed(cost_by_placed)
        as_cheap = {count for count, time_s in enumerate(downloads_s) if time_s <= downloads_s[cheapest]}
        placed = max(as_cheap - barred, default=cheapest)

    usual = best_by_placed[placed]
    plan = Plan(
        policy=QUICKEST,
        placed=placed,
        rule=stop_at(usual.cut, placed),
        cost=cost_by_placed[placed],
        cost_by_placed=tuple(cost_by_placed),
        cut_probabilities=tuple(float(cut == usual.cut) for cut in range(placed + 1)),
        latency_s=usual.parts.total_s,
        energy_j=usual.energy_j,
        download_s=downloads_s[placed],
    )
    return plan, usual


def _ladders(costs: Costs, cut: int, may_be_early: bool) -> Iterator[Ladder]:
    """Those that need the stages up to this cut, and no more."""
    return (ladder for ladder in costs.ladders[cut] if may_be_early or not ladder.early)


def _route(costs: Costs, link: LinkState, cut: int, may_be_early: bool = False, with_file: bool = True) -> Route:
    return costs.choose((one for one in _ladders(costs, cut, may_be_early) if with_file or not one.needs_file), link)


def _mean_cost(costs: Costs, link: LinkState, best: Route, decoding: Route) -> float:
    """`best` is for the average file, but each input chooses between its own file and the best route that decodes."""
    if decoding.ladder.needs_file:
        return best.cost
    return min(best.cost, decoding.cost - gain_by_files(costs, decoding, link))


def _differ(one_bps: float, other_bps: float) -> bool:
    return not one_bps / Rates.SURPRISE < other_bps < one_bps * Rates.SURPRISE
