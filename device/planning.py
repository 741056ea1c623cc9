"""Gets plans from the edge, and judges when one has gone stale."""

import math
import random
import time
import uuid
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from ..link import RealLink
from ..policy import Plan, Problem, Profile
from ..policy.checks import Floats
from ..policy.costs import fixed_latency_s
from ..policy.strategies import Policy, policy_named
from ..protos import edge_pb2 as pb
from ..protos.documents import PLAN, PROBLEM, SavedPlan
from ..protos.offer import Offer
from ..stages.manifest import Blob
from .costs import Costs, typical_rate_bps
from .errors import EdgeError
from .rig import Rig

# Plan again when the expected latency has moved this much, or that of any one cut, or `uses` by this factor.
_MEAN_DRIFT = 0.03
_CUT_DRIFT = 0.25
_USES_FACTOR = 1.5
# A plan can cost the edge as much as several inferences. A small drift waits until they have taken this much longer.
_PAYBACK = 20
# Download more stages only for this much gain, so that noise in the estimates never causes a download.
_WORTH_DOWNLOADING = 0.1
# The edge is busy when its queue is this share of the latency. Joining or leaving it must then gain as much.
_BUSY = 0.1
_CHANCE_PER_GAIN = 0.4  # with more, a fleet overshoots before it hears the delay that its moves cause
_REVIEW_S = (1.0, 3.0)
_EARLY_REVIEWS = (2, 4, 8, 16, 32, 64, 128, 256)
# On a very fast link each upload's time is mostly noise, and a plan for every shift would slow both ends.
_LEAST_PLAN_AGE_S = 0.25
# Plans may change every few seconds, and storing each would wear out a memory card.
_STORE_EVERY_S = 600.0


@dataclass(frozen=True)
class Target:
    """A plan for one version.

    Attributes:
        edge_s: The edge's stage times as the device knew them when it asked for the plan.
        moved_s: How far the plan's mean latency had moved at the last review.
    """

    offer: Offer
    costs: Costs
    problem: Problem
    plan: Plan
    edge_s: tuple[float, ...]
    queue_s: float
    moved_s: float = 0.0
    plan_id: str = field(default_factory=lambda: uuid.uuid4().hex[:8])


class Planning:
    """Built-in policies are planned on the edge. A user's own is planned here, from the edge's completed problem."""

    def __init__(self, rig: Rig, policy: str | Policy, follow_drift: bool) -> None:
        self._rig = rig
        self._policy_name = policy_named(policy).name if isinstance(policy, str) else "edge-only"
        self._own_policy = None if isinstance(policy, str) else policy
        self._follow_drift = follow_drift and rig.settings.scenario is None
        self._review_at = 0.0
        self._reviewed_after = self._asked_after = 0
        self._payback_s = 0.0
        self._revised_at = self._stored_at = -math.inf
        self._stored = ("", 0)
        channel = rig.link.channel() if rig.link.emulated else None
        self._key = repr((rig.settings, self._policy_name, rig.link.spec, channel))

    def stored(self, offer: Offer, costs: Costs, placed: int | None) -> Target | None:
        """The plan that an earlier run made in the same setting, so that a restart wants the same stages."""
        saved = None if self._own_policy else self._rig.cache.load(PLAN, self._record_key(offer, costs, placed))
        if saved is None:
            return None
        return Target(offer, costs, saved.problem, saved.plan, offer.edge_s, self._queue_s())

    def store(self, target: Target, placed: int | None) -> None:
        """Keep a plan for the next start. `placed` is what the user asked for, if anything."""
        key, now = self._record_key(target.offer, target.costs, placed), time.monotonic()
        due = (key, target.plan.placed) != self._stored or now >= self._stored_at + _STORE_EVERY_S
        if due and self._own_policy is None:
            self._stored, self._stored_at = (key, target.plan.placed), now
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
        document = rig.client.retry(lambda: self._ask(request), rig.timeout_s)
        saved = PLAN.loads(document, "The edge's plan")
        plan = self._own_policy.plan(saved.problem, placed) if self._own_policy else saved.plan
        if len(plan.cost_by_placed) != profile.stage_count + 1 or placed not in (None, plan.placed):
            raise EdgeError(f"Policy {plan.policy!r:.40} made a plan for other stages than it was asked for. Check it.")
        return Target(offer, costs, saved.problem, plan, profile.edge_s, self._queue_s())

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

    def reviewed(self, target: Target) -> Target:
        """The same plan, with its mean latency by today's estimates."""
        if not self._follow_drift:
            return target
        return replace(target, moved_s=max(_moved_s(target, self._latency_now_s(target)), -target.plan.latency_s))

    def review_due(self, target: Target) -> bool:
        """Whether to ask `is_stale` now. Cheap enough to ask after each inference.

        The first reviews come early, while the profile's errors are being mended. Later ones come at random times,
        so that devices on a busy edge move one by one and not as a herd.
        """
        count, now = self._rig.client.inferences, time.monotonic()
        if now >= self._review_at or any(self._reviewed_after < step <= count for step in _EARLY_REVIEWS):
            return True
        return now >= self._revised_at + max(_LEAST_PLAN_AGE_S, self._payback_s) and self._link_shifted(target)

    def is_stale(self, target: Target) -> bool:
        """Whether the link, the edge or this machine has moved enough to plan again."""
        self._review_at = time.monotonic() + random.uniform(*_REVIEW_S)
        idle = self._reviewed_after == self._rig.client.inferences
        self._reviewed_after = self._rig.client.inferences
        if self.uses_changed(target) or self._link_shifted(target):
            return True
        if idle or not self._follow_drift:  # or each swing of the queue would have a whole idle fleet ask for plans
            return False
        now_s = self._latency_now_s(target)
        paid_back = (self._reviewed_after - self._asked_after) * target.plan.latency_s >= self._payback_s
        if abs(_moved_s(target, now_s)) > (_MEAN_DRIFT if paid_back else _CUT_DRIFT) * target.plan.latency_s:
            return True
        # The two ends may never agree on a cut that this device does not use, so only a change of its own view counts.
        then_s = _latency_s(replace(target.problem.profile, edge_s=target.edge_s), target.problem)
        return bool(np.any(np.abs(now_s - then_s) > _CUT_DRIFT * then_s))

    def uses_changed(self, target: Target) -> bool:
        """Whether the edge now expects quite another number of inferences between updates."""
        then, now = target.problem.objective.uses, self._rig.client.conditions.uses
        return bool(now) and then != now and abs(math.log(then) - math.log(now)) > math.log(_USES_FACTOR)

    def _ask(self, request: pb.PlanRequest) -> bytes:
        client, start = self._rig.client, time.perf_counter()
        document = client.plan(request, self._rig.timeout_s)
        self._asked_after, self._payback_s = client.inferences, _PAYBACK * (time.perf_counter() - start)
        return document

    def _latency_now_s(self, target: Target) -> Floats:
        """Each cut's latency by today's estimates, on the channel that the plan assumed."""
        problem = target.problem
        latency_s = _latency_s(target.costs.profile(problem.profile.weights_bytes, problem.channel), problem)
        latency_s[:-1] += self._queue_s()
        return latency_s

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
        staying = objective.cost(old.plan.latency_s + _moved_s(old, self._latency_now_s(old)), old.plan.energy_j)
        moving = objective.cost(new.plan.latency_s, new.plan.energy_j)
        return staying - moving <= max(_BUSY, random.random() / _CHANCE_PER_GAIN) * staying

    def _link_shifted(self, target: Target) -> bool:
        link = self._rig.link
        return isinstance(link, RealLink) and link.shifted_from(target.problem.channel)

    def _queue_s(self) -> float:
        return self._rig.client.conditions.queue_delay_s

    def _record_key(self, offer: Offer, costs: Costs, placed: int | None) -> str:
        return repr((self._key, offer.revision, costs.machine, placed))


def _latency_s(profile: Profile, problem: Problem) -> Floats:
    """Each cut's latency, at the typical rate of the problem's channel."""
    return fixed_latency_s(profile) + 8 * np.array(profile.payload_bytes) / typical_rate_bps(problem.channel)


def _moved_s(target: Target, now_s: Floats) -> float:
    """How far the expected latency is from the plan's own, whichever end's estimate has been proved wrong."""
    by_cut_s, chances = now_s - _latency_s(target.problem.profile, target.problem), target.plan.cut_probabilities
    return float(np.dot(chances, by_cut_s[: len(chances)]))


def _queued_share(target: Target) -> float:
    """The share of inferences that wait in the edge's queue: all but those at the last cut."""
    return sum(target.plan.cut_probabilities[: target.offer.manifest.stage_count])
