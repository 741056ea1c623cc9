"""What an inference runs on: a model version, its estimates, and a plan that says which stages the device holds."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

from ...payloads.ladders import Ladder
from ...policy import Plan, Problem, Reading
from ...protos.offer import Offer
from ..costs.estimator import Estimator
from ..model.model import Model
from ..rungs.inference import Inference


@dataclass(frozen=True)
class IssuedPlan:
    """A plan, and what was believed when it was asked for.

    Attributes:
        edge_s: The edge's stage times as the device knew them. `problem` has the edge's own.
        rate_bps: The channel's median rate.
        queued_cuts: How many cuts wait in the edge's queue: all but the last, unless the model has a tail.
        moved_s: How far the mean latency had moved at the last review.
        free_stops: The cuts among which each inference may choose for itself, if the plan leaves it that choice.
        usual_stops: Those of them that its usual ladder takes.
        answers_early: The device is to hold the offer's exits and drafts too.
        has_reserve: It was made for inputs with deadlines, which need an exit or a draft at hand even where none gains.
    """

    problem: Problem
    plan: Plan
    edge_s: tuple[float, ...]
    queue_s: float
    rate_bps: float
    queued_cuts: int
    moved_s: float = 0.0
    free_stops: tuple[int, ...] = ()
    usual_stops: tuple[int, ...] = ()
    answers_early: bool = False
    has_reserve: bool = False
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:8])

    @cached_property
    def usual_cut(self) -> int:
        """The cut that the plan takes most often."""
        chances = self.plan.cut_probabilities
        return chances.index(max(chances))


@dataclass(frozen=True, kw_only=True)
class Deployment(Model):
    """A model with exactly the stages that its plan places. The updater swaps it as a whole."""

    estimator: Estimator
    issued: IssuedPlan

    @property
    def placed(self) -> int:
        """How many stages the device holds."""
        return self.issued.plan.placed


class Plans(ABC):
    """A source of plans. `pinned` is the placement that the user asked for, if any.

    Attributes:
        wants_reserve: Inputs have deadlines.
    """

    wants_reserve = False

    def stored(self, offer: Offer, estimator: Estimator, pinned: int | None) -> IssuedPlan | None:
        """The plan that an earlier run made in the same setting, so that a restart wants the same stages."""
        return None

    def store(self, offer: Offer, estimator: Estimator, pinned: int | None, issued: IssuedPlan) -> None:  # noqa: B027
        """Keep a plan for the next start."""

    @abstractmethod
    def fresh(self, offer: Offer, estimator: Estimator, placed: int | None, held: Collection[int] = ()) -> IssuedPlan:
        """A new plan, for exactly `placed` stages if given. Stages that are `held` cost nothing to place."""

    @abstractmethod
    def without_edge(self, offer: Offer, estimator: Estimator) -> IssuedPlan:
        """A plan that holds every stage, made here from the edge's times as it last offered them."""

    @abstractmethod
    def stops(self, issued: IssuedPlan) -> Collection[int]:
        """Where the device must be able to stop under a plan."""

    @abstractmethod
    def ladder_for(self, inference: Inference, deployment: Deployment, reading: Reading, may_send_file: bool) -> Ladder:
        """The ladder for one input under a deployment's plan, from a first `reading` of the channel."""

    @abstractmethod
    def review_due(self, issued: IssuedPlan) -> bool:
        """Whether to call `reviewed` now. It is asked between inferences, so it must be quick."""

    @abstractmethod
    def reviewed(self, offer: Offer, estimator: Estimator, issued: IssuedPlan, pinned: bool) -> IssuedPlan:
        """The plan to follow from now on: a new one, or the same with its expectation brought up to date."""


def queued_cuts(offer: Offer) -> int:
    """How many cuts wait in the edge's queue."""
    manifest = offer.manifest
    return manifest.stage_count + 1 if manifest.tail else manifest.stage_count
