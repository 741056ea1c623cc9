"""Gets plans: from the edge, or from an earlier run."""

import math
import random
import time
from collections import deque
from collections.abc import Collection
from dataclasses import replace
from functools import partial

from ...base.tuning import Reviews
from ...payloads.ladders import Ladder
from ...policy import Channel, Problem, Profile, Reading
from ...policy.strategies import Policy, policy_named
from ...protos import edge_pb2 as pb
from ...protos.documents import PLAN, PROBLEM, SavedPlan
from ...protos.offer import Offer
from ..costs.estimator import Estimator
from ..errors import EdgeError
from ..model.cache import StageCache
from ..planning.deployment import Deployment, IssuedPlan, Plans, queued_cuts
from ..planning.planner import Planner
from ..rungs.inference import Inference
from ..settings import Settings
from ..threads import RaceThreads
from ..transport.client import EdgeClient
from ..transport.gauge import Gauge
from .reviewer import Reviewer, Situation, latency_s, stops_of
from .rung import ladder_of_rule


class PlanSource(Plans):
    """Built-in policies are planned on the edge. A user's own is planned here, from the edge's completed problem.

    `key` names the device, its link and its policy among the plans in the cache.
    """

    def __init__(
        self,
        settings: Settings,
        client: EdgeClient,
        gauge: Gauge,
        cache: StageCache,
        planner: Planner,
        threads: RaceThreads,
        *,
        policy: str | Policy,
        key: str,
        tuning: Reviews,
        rng: random.Random,
    ) -> None:
        self._tuning = tuning
        self._planner = planner
        self._threads = threads
        self._may_overrule = settings.chooses_ways and settings.optimize == "latency"
        self._objective = settings.objective
        self._client = client
        self._gauge = gauge
        self._cache = cache
        self._key = key
        self._policy_name = policy_named(policy).name if isinstance(policy, str) else "edge-only"
        self._own_policy = None if isinstance(policy, str) else policy
        self._reviewer = Reviewer(settings.follow_drift, tuning, rng)
        self._stops_anywhere = settings.stops_anywhere
        self._recent_stops: deque[frozenset[int]] = deque(maxlen=2)
        self._stored = ("", 0)
        self._stored_at = -math.inf

    def stored(self, offer: Offer, estimator: Estimator, pinned: int | None) -> IssuedPlan | None:
        saved = None if self._own_policy else self._cache.load(PLAN, self._record_key(offer, estimator, pinned))
        if saved is None:
            return None
        conditions = self._client.conditions
        issued = _issued(offer, saved, offer.edge_s, conditions.queue_delay_s, saved.problem.channel.median_rate_bps())
        return None if self._reviewer.uses_changed(issued.problem.objective.uses, conditions.uses) else issued

    def store(self, offer: Offer, estimator: Estimator, pinned: int | None, issued: IssuedPlan) -> None:
        if self._own_policy is not None:
            return
        key = self._record_key(offer, estimator, pinned)
        now = time.monotonic()
        if (key, issued.plan.placed) != self._stored or now >= self._stored_at + self._tuning.store_every_s:
            self._stored = (key, issued.plan.placed)
            self._stored_at = now
            self._cache.store(PLAN, key, SavedPlan(issued.problem, issued.plan))

    def fresh(self, offer: Offer, estimator: Estimator, placed: int | None, held: Collection[int] = ()) -> IssuedPlan:
        channel = self._gauge.link.channel()
        rate_bps = channel.median_rate_bps()
        weights_bytes = tuple(
            0 if index in held else files.weights.size_bytes for index, files in enumerate(offer.files)
        )
        profile = self._profile(estimator, weights_bytes, channel, rate_bps)
        request = pb.PlanRequest(
            version=offer.manifest.version,
            policy=self._policy_name,
            placed=None if self._own_policy else placed,
            problem=PROBLEM.dumps(Problem(profile, channel, self._objective)),
            modelled=estimator.sets_edge_times,
        )
        saved = PLAN.loads(self._client.retry(partial(self._ask, request)), "The edge's plan")
        issued = _issued(offer, saved, profile.edge_s, self._client.conditions.queue_delay_s, rate_bps)

        if self._own_policy:  # an edge may answer for a like problem, and may drop fields that it does not know
            known = saved.problem.profile
            problem = replace(saved.problem, profile=replace(profile, edge_s=known.edge_s, overhead_s=known.overhead_s))
            issued = replace(issued, problem=problem, plan=self._own_policy.plan(problem, placed))

        plan = issued.plan
        if len(plan.cost_by_placed) != profile.stage_count + 1 or placed not in (None, plan.placed):
            raise EdgeError(f"Policy {plan.policy!r:.40} made a plan for other stages than it was asked for. Check it.")
        return issued

    def without_edge(self, offer: Offer, estimator: Estimator) -> IssuedPlan:
        count = offer.manifest.stage_count
        channel = self._gauge.link.channel()
        rate_bps = channel.median_rate_bps()
        problem = Problem(self._profile(estimator, (0.0,) * count, channel, rate_bps), channel, self._objective)
        policy = self._own_policy or policy_named(self._policy_name)
        return IssuedPlan(
            problem=problem,
            plan=policy.plan(problem, count),
            edge_s=problem.profile.edge_s,
            queue_s=0.0,
            rate_bps=rate_bps,
            queued_cuts=queued_cuts(offer),
        )

    def stops(self, issued: IssuedPlan) -> Collection[int]:
        """The stops of the plan before stay, or two close plans would load in turn."""
        placed = issued.plan.placed
        if self._stops_anywhere:
            return range(placed + 1)
        if (wanted := stops_of(issued, self._tuning.least_stop_chance)) not in self._recent_stops:
            self._recent_stops.append(wanted)
        return {cut for stops in self._recent_stops if max(stops) == placed for cut in stops}

    def ladder_for(self, inference: Inference, deployment: Deployment, reading: Reading, may_send_file: bool) -> Ladder:
        how = {"may_send_file": may_send_file, "may_overrule": self._may_overrule}
        return ladder_of_rule(inference, deployment, reading, self._planner, self._threads, **how)

    def review_due(self, issued: IssuedPlan) -> bool:
        now = time.monotonic()
        if self._reviewer.review_due(now, self._client.inferences):
            return True
        return self._reviewer.may_follow_link(now) and self._gauge.has_shifted(issued.problem.channel)

    def reviewed(self, offer: Offer, estimator: Estimator, issued: IssuedPlan, pinned: bool) -> IssuedPlan:
        client = self._client
        reviewer = self._reviewer
        problem = issued.problem
        profile = self._profile(estimator, problem.profile.weights_bytes, problem.channel, issued.rate_bps)
        seen = Situation(
            now_s=time.monotonic(),
            inferences=client.inferences,
            uses=client.conditions.uses,
            link_shifted=self._gauge.has_shifted(problem.channel),
            latency_s=latency_s(issued, profile, client.conditions.queue_delay_s),
        )
        issued, is_stale = reviewer.review(issued, seen)
        if not is_stale:
            return issued

        options = [self.fresh(offer, estimator, issued.plan.placed)]
        if not pinned and (placed := reviewer.worth_placing(options[0].plan)) != issued.plan.placed:
            options.insert(0, self.fresh(offer, estimator, placed))
        return next((new for new in options if not reviewer.holds_back(issued, new, seen)), issued)

    def _profile(
        self, estimator: Estimator, weights_bytes: tuple[float, ...], channel: Channel, rate_bps: float
    ) -> Profile:
        return estimator.profile(weights_bytes, rate_bps, partial(self._gauge.return_s, channel))

    def _ask(self, request: pb.PlanRequest) -> bytes:
        start = time.perf_counter()
        document = self._client.plan(request)
        self._reviewer.asked(self._client.inferences, time.perf_counter() - start)
        return document

    def _record_key(self, offer: Offer, estimator: Estimator, pinned: int | None) -> str:
        return repr((self._key, offer.revision, estimator.first.machine, pinned))


def _issued(offer: Offer, saved: SavedPlan, edge_s: tuple[float, ...], queue_s: float, rate_bps: float) -> IssuedPlan:
    return IssuedPlan(
        saved.problem, saved.plan, edge_s=edge_s, queue_s=queue_s, rate_bps=rate_bps, queued_cuts=queued_cuts(offer)
    )
