"""What the updater asks of whatever makes its plans."""

from abc import ABC, abstractmethod
from collections.abc import Collection

from ...protos.offer import Offer
from .estimator import Estimator
from .reviewer import IssuedPlan


class Plans(ABC):
    """A source of plans. `pinned` is the placement that the user asked for, if any."""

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
    def review_due(self, issued: IssuedPlan) -> bool:
        """Whether to call `reviewed` now. It is asked after every inference."""

    @abstractmethod
    def reviewed(self, offer: Offer, estimator: Estimator, issued: IssuedPlan, pinned: bool) -> IssuedPlan:
        """The plan to follow from now on: a new one, or the same with its expectation brought up to date."""


def queued_cuts(offer: Offer) -> int:
    """How many cuts wait in the edge's queue."""
    manifest = offer.manifest
    return manifest.stage_count + 1 if manifest.tail else manifest.stage_count
