"""Gets plans: from the edge, or from an earlier run."""

import math
import random
import time
from collections import deque
from collections.abc import Collection
from dataclasses import replace
from functools import partial

from ..base.tuning import Replanning
from ..link import Link, RealLink
from ..policy import Channel, Problem, Profile
from ..policy.strategies import Policy, policy_named
from ..protos import edge_pb2 as pb
from ..protos.documents import PLAN, PROBLEM, SavedPlan
from ..protos.offer import Offer
from .cache import StageCache
from .client import EdgeClient
from .errors import EdgeError
from .estimator import Estimator
from .replanner import IssuedPlan, Replanner, Situation
from .settings import Settings

TUNING = Replanning()


class Planning:
    """Built-in policies are planned on the edge. A user's own is planned here, from the edge's completed problem."""

    def __init__(
        self,
        settings: Settings,
        client: EdgeClient,
        link: Link,
        cache: StageCache,
        policy: str | Policy,
        follow_drift: bool,
    ) -> None:
        self._objective, self._client, self._link, self._cache = settings.objective, client, link, cache
        self._policy_name = policy_named(policy).name if isinstance(policy, str) else "edge-only"
        self._own_policy = None if isinstance(policy, str) else policy
        self._replanner = Replanner(follow_drift and settings.scenario is None, TUNING, random.Random())
        self._stored, self._stored_at = ("", 0), -math.inf
        self._key = repr((settings, self._policy_name, link.spec, link.channel() if link.emulated else None))
        self._key += str(settings.brief or "")
        self._stops_anywhere = (
            self._own_policy is not None and settings.optimize == "latency"
        ) or settings.scenario is not None
        self._recent_stops: deque[frozenset[int]] = deque(maxlen=2)

    def stored(self, offer: Offer, estimator: Estimator, pinned: int | None) -> IssuedPlan | None:
        """The plan that an earlier run made in the same setting, so that a restart wants the same stages."""
        saved = None if self._own_policy else self._cache.load(PLAN, self._record_key(offer, estimator, pinned))
        if saved is None:
            return None
        conditions, rate_bps = self._client.conditions, saved.problem.channel.median_rate_bps()
        issued = IssuedPlan(
            saved.problem, saved.plan, offer.edge_s, conditions.queue_delay_s, rate_bps, _queued_cuts(offer)
        )
        return None if self._replanner.uses_changed(issued, conditions.uses) else issued

    def store(self, offer: Offer, estimator: Estimator, pinned: int | None, issued: IssuedPlan) -> None:
        """Keep a plan for the next start. `pinned` is the placement that the user asked for, if any."""
        if self._own_policy is None:
            key, now = self._record_key(offer, estimator, pinned), time.monotonic()
            if (key, issued.plan.placed) != self._stored or now >= self._stored_at + TUNING.store_every_s:
                self._stored, self._stored_at = (key, issued.plan.placed), now
                self._cache.store(PLAN, key, SavedPlan(issued.problem, issued.plan))

    def fresh(self, offer: Offer, estimator: Estimator, placed: int | None, held: Collection[int] = ()) -> IssuedPlan:
        """A new plan, for exactly `placed` stages if given. Stages that are `held` cost nothing to place."""
        channel, client = self._link.channel(), self._client
        rate_bps = channel.median_rate_bps()
        weights_bytes = tuple(files.weights.size_bytes * (index not in held) for index, files in enumerate(offer.files))
        profile = self._profile(estimator, weights_bytes, channel, rate_bps)
        request = pb.PlanRequest(
            version=offer.manifest.version,
            policy=self._policy_name,
            placed=None if self._own_policy else placed,
            problem=PROBLEM.dumps(Problem(profile, channel, self._objective)),
            modelled=estimator.paper is not None,
        )
        saved = PLAN.loads(client.retry(partial(self._ask, request)), "The edge's plan")
        problem, plan = saved.problem, saved.plan
        if self._own_policy:  # an edge may answer for a like problem, and one of the first release drops the new fields
            known = problem.profile
            problem = replace(problem, profile=replace(profile, edge_s=known.edge_s, overhead_s=known.overhead_s))
            plan = self._own_policy.plan(problem, placed)
        if len(plan.cost_by_placed) != profile.stage_count + 1 or placed not in (None, plan.placed):
            raise EdgeError(f"Policy {plan.policy!r:.40} made a plan for other stages than it was asked for. Check it.")
        return IssuedPlan(problem, plan, profile.edge_s, client.conditions.queue_delay_s, rate_bps, _queued_cuts(offer))

    def without_edge(self, offer: Offer, estimator: Estimator) -> IssuedPlan:
        """A plan that holds every stage, made here from the edge's times as it last offered them."""
        channel, count = self._link.channel(), offer.manifest.stage_count
        rate_bps = channel.median_rate_bps()
        problem = Problem(self._profile(estimator, (0.0,) * count, channel, rate_bps), channel, self._objective)
        plan = (self._own_policy or policy_named(self._policy_name)).plan(problem, count)
        return IssuedPlan(problem, plan, problem.profile.edge_s, 0.0, rate_bps, _queued_cuts(offer))

    def stops(self, issued: IssuedPlan) -> Collection[int]:
        """Where to stop under a plan. The stops of the one before stay, or two close plans would load in turn."""
        placed = issued.plan.placed
        if self._stops_anywhere:
            return range(placed + 1)
        if (wanted := issued.stops(TUNING.least_stop_chance)) not in self._recent_stops:
            self._recent_stops.append(wanted)
        return {cut for stops in self._recent_stops if max(stops) == placed for cut in stops}

    def review_due(self, issued: IssuedPlan) -> bool:
        """Whether to call `reviewed` now."""
        replanner, now = self._replanner, time.monotonic()
        return replanner.review_due(now, self._client.inferences) or (
            replanner.may_follow_link(now) and self._link_shifted(issued)
        )

    def reviewed(self, offer: Offer, estimator: Estimator, issued: IssuedPlan, pinned: bool) -> IssuedPlan:
        """The plan to follow from now on: a new one, or the same with its expectation brought up to date."""
        client, problem, replanner = self._client, issued.problem, self._replanner
        profile = self._profile(estimator, problem.profile.weights_bytes, problem.channel, issued.rate_bps)
        latency_s = issued.latency_s(profile, client.conditions.queue_delay_s)
        seen = Situation(
            time.monotonic(), client.inferences, client.conditions.uses, self._link_shifted(issued), latency_s
        )
        issued, stale = replanner.review(issued, seen)
        if not stale:
            return issued
        options = [self.fresh(offer, estimator, issued.plan.placed)]
        if not pinned and (placed := replanner.worth_placing(options[0].plan)) != issued.plan.placed:
            options.insert(0, self.fresh(offer, estimator, placed))
        return next((new for new in options if not replanner.holds_back(issued, new, seen)), issued)

    def _profile(
        self, estimator: Estimator, weights_bytes: tuple[float, ...], channel: Channel, rate_bps: float
    ) -> Profile:
        link = self._link
        return_s = (
            link.expected_download_s if isinstance(link, RealLink) else partial(channel.return_s, link.round_trip_s)
        )
        return estimator.profile(weights_bytes, rate_bps, return_s)

    def _ask(self, request: pb.PlanRequest) -> bytes:
        start = time.perf_counter()
        document = self._client.plan(request)
        self._replanner.asked(self._client.inferences, time.perf_counter() - start)
        return document

    def _link_shifted(self, issued: IssuedPlan) -> bool:
        return isinstance(self._link, RealLink) and self._link.shifted_from(issued.problem.channel)

    def _record_key(self, offer: Offer, estimator: Estimator, pinned: int | None) -> str:
        return repr((self._key, offer.revision, estimator.machine, pinned))


def _queued_cuts(offer: Offer) -> int:
    return offer.manifest.stage_count + (offer.manifest.tail is not None)
