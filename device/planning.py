"""Gets plans from the edge, and judges when one has gone stale."""

import math
import random
import time
import uuid
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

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
# The edge is busy when its queue is this share of the latency. Joining or leaving it must then gain as much.
_BUSY = 0.1
_CHANCE_PER_GAIN = 0.4  # with more, a fleet overshoots before it hears the delay that its moves cause
_REVIEW_S = (1.0, 3.0)
_EARLY_REVIEWS = (2, 4, 8, 16, 32)
# On a very fast link each upload's time is mostly noise, and a plan for every shift would slow both ends.
_LEAST_PLAN_AGE_S = 0.25


@dataclass(frozen=True)
class Target:
    """A plan for one version, with what it assumed."""

    offer: Offer
    costs: Costs
    problem: Problem
    plan: Plan
    rate_bps: float
    queue_s: float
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
        self._revised_at = -math.inf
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
        offer, costs, self._revised_at = target.offer, target.costs, time.monotonic()
        kept = self.fresh(offer, costs, target.plan.placed)
        more = kept.plan.cost_by_placed[kept.plan.placed :]
        best = kept
        if not pinned and min(more) < (1 - _WORTH_DOWNLOADING) * kept.plan.cost:
            best = self.fresh(offer, costs, kept.plan.placed + more.index(min(more)))
        if not self._holds_back(target, best):
            return best
        return target if best is kept or self._holds_back(target, kept) else kept

    def review_due(self, target: Target) -> bool:
        """Whether to ask `is_stale` now. Cheap enough to ask after each inference.

        The first reviews come early, while the profile's errors are being mended. Later ones come at random times,
        so that devices on a busy edge move one by one and not as a herd.
        """
        count, now = self._rig.client.inferences, time.monotonic()
        if now >= self._review_at or any(self._reviewed_after < step <= count for step in _EARLY_REVIEWS):
            return True
        return now >= self._revised_at + _LEAST_PLAN_AGE_S and self._link_shifted(target)

    def is_stale(self, target: Target) -> bool:
        """Whether the link, the edge or this machine has moved enough to plan again."""
        self._review_at = time.monotonic() + random.uniform(*_REVIEW_S)
        idle = self._reviewed_after == self._rig.client.inferences
        self._reviewed_after = self._rig.client.inferences
        if self.uses_changed(target) or self._link_shifted(target):
            return True
        if idle or not self._follow_drift:  # or each swing of the queue would have a whole idle fleet ask for plans
            return False
        mean_s, by_cut_s = self._moved_s(target)
        limits_s = _CUT_DRIFT * np.array(target.latency_by_cut_s)
        return bool(abs(mean_s) > _MEAN_DRIFT * target.plan.latency_s or np.any(np.abs(by_cut_s) > limits_s))

    def uses_changed(self, target: Target) -> bool:
        """Whether the edge now expects quite another number of inferences between updates."""
        then, now = target.problem.objective.uses, self._rig.client.conditions.uses
        return bool(now) and then != now and abs(math.log(then) - math.log(now)) > math.log(_USES_FACTOR)

    def _moved_s(self, target: Target) -> tuple[float, NDArray[np.float64]]:
        """How far the expected latency has moved since the plan was made, and that of each cut."""
        now_s = target.costs.latency_by_cut_s(target.rate_bps, self._rig.client.conditions.queue_delay_s)
        by_cut_s, chances = np.subtract(now_s, target.latency_by_cut_s), target.plan.cut_probabilities
        return float(np.dot(chances, by_cut_s[: len(chances)])), by_cut_s

    def _holds_back(self, old: Target, new: Target) -> bool:
        """Whether to put off a plan that joins or leaves a busy edge's queue.

        Every device hears the same delay, a little late. If all took the better plan they would overshoot and swing
        back. So each moves with a chance in proportion to its gain, which shrinks as the fleet nears its balance.
        """
        busy = max(old.queue_s, new.queue_s) > _BUSY * new.plan.latency_s
        if not busy or abs(_queued_share(new) - _queued_share(old)) < _BUSY:
            return False
        if self.uses_changed(old) or self._link_shifted(old):
            return False
        objective = new.problem.objective
        staying = objective.cost(old.plan.latency_s + self._moved_s(old)[0], old.plan.energy_j)
        moving = objective.cost(new.plan.latency_s, new.plan.energy_j)
        return staying - moving <= max(_BUSY, random.random() / _CHANCE_PER_GAIN) * staying

    def _link_shifted(self, target: Target) -> bool:
        link = self._rig.link
        return isinstance(link, RealLink) and link.shifted_from(target.problem.channel)

    def _target(self, offer: Offer, costs: Costs, problem: Problem, plan: Plan) -> Target:
        rate_bps = typical_rate_bps(problem.channel)
        queue_s = self._rig.client.conditions.queue_delay_s
        return Target(offer, costs, problem, plan, rate_bps, queue_s, costs.latency_by_cut_s(rate_bps, queue_s))

    def _record_key(self, offer: Offer, costs: Costs, placed: int | None) -> str:
        return repr((self._key, offer.revision, costs.machine, placed))


def _queued_share(target: Target) -> float:
    """The share of inferences that wait in the edge's queue: all but those at the last cut."""
    return sum(target.plan.cut_probabilities[: target.offer.manifest.stage_count])
