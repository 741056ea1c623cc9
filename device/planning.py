"""Gets plans from the edge, and judges when one has gone stale."""

import math
import random
import time
import uuid
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from ..link import RealLink
from ..models.manifest import Blob
from ..policy import Plan, Problem
from ..policy.strategies import Policy, policy_named
from ..protos import edge_pb2 as pb
from ..protos.documents import PLAN, PROBLEM, SavedPlan
from ..protos.offer import Offer
from .costs import Costs, typical_rate_bps
from .errors import EdgeError
from .rig import Rig

# Plan again when the expected latency has moved this much, or that of any one cut, or `uses` by this factor.
_MEAN_DRIFT = 0.03
_CUT_DRIFT = 0.25
_USES_FACTOR = 1.5
# Download more stages only for this much gain, so that noise in the estimates never causes a download.
_WORTH_DOWNLOADING = 0.1
_REVIEW_S = (1.0, 3.0)
_EARLY_REVIEWS = (2, 4, 8, 16, 32)


@dataclass(frozen=True)
class Target:
    """A plan for one version, with what it assumed."""

    offer: Offer
    costs: Costs
    problem: Problem
    plan: Plan
    rate_bps: float
    latency_by_cut_s: list[float]
    plan_id: str = field(default_factory=lambda: uuid.uuid4().hex[:8])


class Planning:
    """Built-in policies are planned on the edge. A user's own is planned here, from the edge's completed problem."""

    def __init__(self, rig: Rig, policy: str | Policy, follow_drift: bool) -> None:
        self._rig = rig
        self._policy_name = policy_named(policy).name if isinstance(policy, str) else "edge-only"
        self._own_policy = None if isinstance(policy, str) else policy
        self._follow_drift = follow_drift and rig.settings.scenario is None
        self._review_at = 0.0
        self._reviewed_after = 0
        channel = rig.link.channel() if rig.link.emulated else None
        self._key = repr((rig.settings, self._policy_name, rig.link.spec, channel))

    def stored(self, offer: Offer, costs: Costs, placed: int | None) -> Target | None:
        """The plan that an earlier run made in the same setting, so that a restart wants the same stages."""
        saved = None if self._own_policy else self._rig.cache.load(PLAN, self._record_key(offer, costs, placed))
        return None if saved is None else self._target(offer, costs, saved.problem, saved.plan)

    def store(self, target: Target, placed: int | None) -> None:
        """Keep a plan for the next start. `placed` is what the user asked for, if anything."""
        if self._own_policy is None:
            key = self._record_key(target.offer, target.costs, placed)
            self._rig.cache.store(PLAN, key, SavedPlan(target.problem, target.plan))

    def fresh(self, offer: Offer, costs: Costs, placed: int | None, held: Collection[Blob] = ()) -> Target:
        """A new plan, for exactly `placed` stages if given. Weights that are `held` cost nothing to place."""
        rig = self._rig
        channel = rig.link.channel()
        weights_bytes = tuple(0.0 if files.weights in held else files.weights.size_bytes for files in offer.files)
        profile = costs.profile(weights_bytes, channel)
        request = pb.PlanRequest(
            version=offer.manifest.version,
            policy=self._policy_name,
            placed=None if self._own_policy else placed,
            problem=PROBLEM.dumps(Problem(profile, channel, rig.settings.objective)),
            modelled=costs.paper is not None,
        )
        document = rig.client.retry(lambda: rig.client.plan(request, rig.timeout_s), rig.timeout_s)
        saved = PLAN.loads(document, "The edge's plan")
        plan = self._own_policy.plan(saved.problem, placed) if self._own_policy else saved.plan
        if len(plan.cost_by_placed) != profile.stage_count + 1 or placed not in (None, plan.placed):
            raise EdgeError(f"Policy {plan.policy!r:.40} made a plan for other stages than it was asked for. Check it.")
        return self._target(offer, costs, saved.problem, plan)

    def revised(self, target: Target, pinned: bool) -> Target:
        """The plan for today's estimates. Stages that are placed stay: their download is already paid for."""
        offer, costs = target.offer, target.costs
        kept = self.fresh(offer, costs, target.plan.placed)
        more = kept.plan.cost_by_placed[kept.plan.placed :]
        if pinned or min(more) >= (1 - _WORTH_DOWNLOADING) * kept.plan.cost:
            return kept
        return self.fresh(offer, costs, kept.plan.placed + more.index(min(more)))

    def review_due(self, target: Target) -> bool:
        """Whether to ask `is_stale` now. Cheap enough to ask after each inference.

        The first reviews come early, while the profile's errors are being mended. Later ones come at random times,
        so that devices on a busy edge move one by one and not as a herd.
        """
        count = self._rig.client.inferences
        early = any(self._reviewed_after < step <= count for step in _EARLY_REVIEWS)
        return early or time.monotonic() >= self._review_at or self._link_shifted(target)

    def is_stale(self, target: Target) -> bool:
        """Whether the link, the edge or this machine has moved enough to plan again."""
        self._review_at = time.monotonic() + random.uniform(*_REVIEW_S)
        self._reviewed_after = self._rig.client.inferences
        if self.uses_changed(target) or self._link_shifted(target):
            return True
        if not self._follow_drift:
            return False
        then = np.array(target.latency_by_cut_s)
        moved = target.costs.latency_by_cut_s(target.rate_bps, self._rig.client.conditions.queue_delay_s) - then
        chances = target.plan.cut_probabilities
        mean_moved = abs(np.dot(chances, moved[: len(chances)])) > _MEAN_DRIFT * target.plan.latency_s
        return bool(mean_moved or np.any(np.abs(moved) > _CUT_DRIFT * then))

    def uses_changed(self, target: Target) -> bool:
        """Whether the edge now expects quite another number of inferences between updates."""
        then, now = target.problem.objective.uses, self._rig.client.conditions.uses
        return bool(now) and then != now and abs(math.log(then) - math.log(now)) > math.log(_USES_FACTOR)

    def _link_shifted(self, target: Target) -> bool:
        link = self._rig.link
        return isinstance(link, RealLink) and link.shifted_from(target.problem.channel)

    def _target(self, offer: Offer, costs: Costs, problem: Problem, plan: Plan) -> Target:
        rate_bps = typical_rate_bps(problem.channel)
        latencies_s = costs.latency_by_cut_s(rate_bps, self._rig.client.conditions.queue_delay_s)
        return Target(offer, costs, problem, plan, rate_bps, latencies_s)

    def _record_key(self, offer: Offer, costs: Costs, placed: int | None) -> str:
        return repr((self._key, offer.revision, costs.machine, placed))
