"""Decides whether to ask the edge for a policy's plan again, and whether to take it. It has no I/O and no clock."""

import math
import random
from dataclasses import dataclass, replace

import numpy as np

from ...base.tuning import Reviews
from ...policy import Plan, Profile
from ...policy.checks import Floats
from ...policy.latency import LatencyModel
from ...policy.strategies.throughput import MixRule
from ..planning.deployment import IssuedPlan
from ..planning.switching import ReviewTimer


def latency_s(issued: IssuedPlan, profile: Profile, queue_s: float = 0.0) -> Floats:
    """Each cut's latency by some profile, on a plan's channel."""
    cuts = np.arange(profile.stage_count + 1)
    upload_s: Floats = 8 * np.array(profile.payload_bytes) / issued.rate_bps
    own_s = LatencyModel(replace(issued.problem, profile=profile)).latency_s(cuts, upload_s)
    return own_s + np.where(cuts < issued.queued_cuts, queue_s, 0.0)


def stops_of(issued: IssuedPlan, least_chance: float) -> frozenset[int]:
    """The cuts that a plan may take, and its last. If the link may stray, those best at any steady rate too."""
    plan = issued.plan
    problem = issued.problem
    if isinstance(plan.rule, MixRule):
        return frozenset({*plan.rule.cuts, plan.placed})
    cuts = {cut for cut, chance in enumerate(plan.cut_probabilities) if chance > least_chance}
    if problem.channel.history is not None:
        model = LatencyModel(problem)
        held = np.arange(plan.placed + 1)
        for rate_bps in np.geomspace(1e3, 1e11, 65):
            upload_s: Floats = 8 * np.array(problem.profile.payload_bytes)[held] / rate_bps
            costs = problem.objective.time_weight * model.latency_s(held, upload_s)
            cuts.add(int(np.argmin(costs + problem.objective.energy_weight * model.energy_j(held, upload_s))))
    return frozenset({*cuts, plan.placed})


def _drift_s(issued: IssuedPlan, now_s: Floats) -> float:
    """How far the mean latency is from the plan's own, whichever end's estimate has been proved wrong."""
    chances = issued.plan.cut_probabilities
    return float(np.dot(chances, (now_s - latency_s(issued, issued.problem.profile))[: len(chances)]))


def _queued_share(issued: IssuedPlan) -> float:
    return sum(issued.plan.cut_probabilities[: issued.queued_cuts])


@dataclass(frozen=True)
class Situation:
    """What the device knows at a review. `latency_s` is each cut's, by today's estimates and queue."""

    now_s: float
    inferences: int
    uses: float
    link_shifted: bool
    latency_s: Floats


class Reviewer(ReviewTimer):
    """Without `follow_drift`, only a shift of the link or of `uses` makes a plan stale."""

    def __init__(self, follow_drift: bool, tuning: Reviews, rng: random.Random) -> None:
        super().__init__(tuning, rng)
        self._follow_drift = follow_drift
        self._payback_s = 0.0
        self._revised_at_s = -math.inf
        self._asked_after = 0

    def asked(self, inferences: int, took_s: float) -> None:
        """A plan has just arrived."""
        self._asked_after = inferences
        self._payback_s = self._tuning.payback * took_s

    def may_follow_link(self, now_s: float) -> bool:
        """Whether to look for a shift of the link, which brings a review forward."""
        return now_s >= self._revised_at_s + max(self._tuning.least_plan_age_s, self._payback_s)

    def review(self, issued: IssuedPlan, seen: Situation) -> tuple[IssuedPlan, bool]:
        """The plan with its mean latency brought up to date, and whether it is stale."""
        tuning = self._tuning
        idle = not self.begin_review(seen.now_s, seen.inferences)
        stale = seen.link_shifted or self.uses_changed(issued.problem.objective.uses, seen.uses)
        if self._follow_drift:
            mean_s = issued.plan.latency_s
            moved_s = _drift_s(issued, seen.latency_s)
            issued = replace(issued, moved_s=max(moved_s, -mean_s))
            paid_back = (seen.inferences - self._asked_after) * mean_s >= self._payback_s
            # The two ends may never agree on a cut that this device does not use, so only its own view's change counts.
            then_s = latency_s(issued, replace(issued.problem.profile, edge_s=issued.edge_s))
            drifted = abs(moved_s) > (tuning.mean_drift if paid_back else tuning.cut_drift) * mean_s
            drifted |= bool(np.any(np.abs(seen.latency_s - then_s) > tuning.cut_drift * then_s))
            stale |= drifted and not idle  # or each swing of the queue would have a whole idle fleet ask for plans
        if stale:
            self._revised_at_s = seen.now_s
        return issued, stale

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
        if not busy or abs(_queued_share(new) - _queued_share(old)) < share:
            return False
        if seen.link_shifted or self.uses_changed(old.problem.objective.uses, seen.uses):
            return False
        staying = cost(old.plan.latency_s + _drift_s(old, seen.latency_s), old.plan.energy_j)
        gain = staying - cost(new.plan.latency_s, new.plan.energy_j)
        return gain <= 0 or self.hesitates(gain / staying)
