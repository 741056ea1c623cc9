"""Decides whether to plan again, and whether to take the new plan. It has no I/O and no clock."""

import math
import random
import uuid
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...base.tuning import Reviews
from ...policy import Plan, Problem, Profile
from ...policy.checks import Floats
from ...policy.latency import LatencyModel
from ...policy.strategies.throughput import MixRule


@dataclass(frozen=True)
class IssuedPlan:
    """A plan, and what was believed when it was asked for.

    Attributes:
        edge_s: The edge's stage times as the device knew them. `problem` has the edge's own.
        rate_bps: The channel's median rate.
        queued_cuts: How many cuts wait in the edge's queue: all but the last, unless the model has a tail.
        moved_s: How far the mean latency had moved at the last review.
        free_stops: The cuts among which each inference may choose for itself, if the plan leaves it that choice.
    """

    problem: Problem
    plan: Plan
    edge_s: tuple[float, ...]
    queue_s: float
    rate_bps: float
    queued_cuts: int
    moved_s: float = 0.0
    free_stops: tuple[int, ...] = ()
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:8])

    def latency_s(self, profile: Profile, queue_s: float = 0.0) -> Floats:
        """Each cut's latency by some profile, on this plan's channel."""
        cuts = np.arange(profile.stage_count + 1)
        model = LatencyModel.of(replace(self.problem, profile=profile))
        upload_s: Floats = 8 * np.array(profile.payload_bytes) / self.rate_bps
        return model.latency_s(cuts, upload_s) + np.where(cuts < self.queued_cuts, queue_s, 0.0)

    def drift_s(self, now_s: Floats) -> float:
        """How far the mean latency is from the plan's own, whichever end's estimate has been proved wrong."""
        chances = self.plan.cut_probabilities
        return float(np.dot(chances, (now_s - self.latency_s(self.problem.profile))[: len(chances)]))

    def stops(self, least_chance: float) -> frozenset[int]:
        """The cuts that the plan may take, and its last. If the link may stray, those best at any steady rate too."""
        plan = self.plan
        problem = self.problem
        if isinstance(plan.rule, MixRule):
            return frozenset({*plan.rule.cuts, plan.placed})
        cuts = {cut for cut, chance in enumerate(plan.cut_probabilities) if chance > least_chance}
        if problem.channel.history is not None:
            model = LatencyModel.of(problem)
            held = np.arange(plan.placed + 1)
            for rate_bps in np.geomspace(1e3, 1e11, 65):
                upload_s: Floats = 8 * np.array(problem.profile.payload_bytes)[held] / rate_bps
                costs = problem.objective.time_weight * model.latency_s(held, upload_s)
                cuts.add(int(np.argmin(costs + problem.objective.energy_weight * model.energy_j(held, upload_s))))
        return frozenset({*cuts, plan.placed})

    @cached_property
    def usual_cut(self) -> int:
        """The cut that the plan takes most often."""
        chances = self.plan.cut_probabilities
        return chances.index(max(chances))

    @property
    def queued_share(self) -> float:
        """The share of inferences that wait in the edge's queue."""
        return sum(self.plan.cut_probabilities[: self.queued_cuts])


@dataclass(frozen=True)
class Situation:
    """What the device knows at a review. `latency_s` is each cut's, by today's estimates and queue."""

    now_s: float
    inferences: int
    uses: float
    link_shifted: bool
    latency_s: Floats


class Reviewer:
    """Without `follow_drift`, only a shift of the link or of `uses` makes a plan stale."""

    def __init__(self, follow_drift: bool, tuning: Reviews, rng: random.Random) -> None:
        self._follow_drift = follow_drift
        self._tuning = tuning
        self._rng = rng
        self._review_at_s = self._payback_s = 0.0
        self._revised_at_s = -math.inf
        self._reviewed_after = self._asked_after = 0

    def asked(self, inferences: int, took_s: float) -> None:
        """A plan has just arrived."""
        self._asked_after = inferences
        self._payback_s = self._tuning.payback * took_s

    def review_due(self, now_s: float, inferences: int) -> bool:
        """Whether it is time for a routine review. Cheap enough to ask after each inference."""
        early = self._tuning.early_reviews
        after = self._reviewed_after
        return now_s >= self._review_at_s or (after < early[-1] and any(after < n <= inferences for n in early))

    def may_follow_link(self, now_s: float) -> bool:
        """Whether to look for a shift of the link, which brings a review forward."""
        return now_s >= self._revised_at_s + max(self._tuning.least_plan_age_s, self._payback_s)

    def begin_review(self, now_s: float, inferences: int) -> int:
        """Set the time of the next, and say how many inferences there have been since the last."""
        since = inferences - self._reviewed_after
        self._review_at_s = now_s + self._rng.uniform(*self._tuning.review_s)
        self._reviewed_after = inferences
        return since

    def review(self, issued: IssuedPlan, seen: Situation) -> tuple[IssuedPlan, bool]:
        """The plan with its mean latency brought up to date, and whether it is stale."""
        tuning = self._tuning
        idle = not self.begin_review(seen.now_s, seen.inferences)
        stale = seen.link_shifted or self.uses_changed(issued, seen.uses)
        if self._follow_drift:
            mean_s = issued.plan.latency_s
            moved_s = issued.drift_s(seen.latency_s)
            issued = replace(issued, moved_s=max(moved_s, -mean_s))
            paid_back = (seen.inferences - self._asked_after) * mean_s >= self._payback_s
            # The two ends may never agree on a cut that this device does not use, so only its own view's change counts.
            then_s = issued.latency_s(replace(issued.problem.profile, edge_s=issued.edge_s))
            drifted = abs(moved_s) > (tuning.mean_drift if paid_back else tuning.cut_drift) * mean_s
            drifted |= bool(np.any(np.abs(seen.latency_s - then_s) > tuning.cut_drift * then_s))
            stale |= drifted and not idle  # or each swing of the queue would have a whole idle fleet ask for plans
        if stale:
            self._revised_at_s = seen.now_s
        return issued, stale

    def uses_changed(self, issued: IssuedPlan, uses: float) -> bool:
        """Whether the edge now expects quite another number of inferences between updates. 0 is no news."""
        then = issued.problem.objective.uses
        return bool(uses) and then != uses and abs(math.log(then) - math.log(uses)) > math.log(self._tuning.uses_factor)

    def worth_placing(self, plan: Plan) -> int:
        """How many stages to hold. Those that are placed stay: their download is already paid for."""
        more = plan.cost_by_placed[plan.placed :]
        if min(more) < (1 - self._tuning.worth_downloading) * plan.cost:
            return plan.placed + more.index(min(more))
        return plan.placed

    def holds_back(self, old: IssuedPlan, new: IssuedPlan, seen: Situation) -> bool:
        """Whether to put off a plan that joins or leaves a busy edge's queue."""
        share = self._tuning.busy_share
        cost = new.problem.objective.cost
        busy = max(old.queue_s, new.queue_s) > share * new.plan.latency_s
        if not busy or abs(new.queued_share - old.queued_share) < share:
            return False
        if seen.link_shifted or self.uses_changed(old, seen.uses):
            return False
        staying = cost(old.plan.latency_s + old.drift_s(seen.latency_s), old.plan.energy_j)
        gain = staying - cost(new.plan.latency_s, new.plan.energy_j)
        return gain <= 0 or self.hesitates(gain / staying)

    def hesitates(self, gain_share: float) -> bool:
        """Whether to put off such a move, which would gain this share of the cost.

        Every device hears the same delay, a little late. If all took the better plan they would overshoot and swing
        back. So each moves with a chance in proportion to its gain, which shrinks as the fleet nears its balance.
        """
        return gain_share <= max(self._tuning.busy_share, self._rng.random() / self._tuning.chance_per_gain)
