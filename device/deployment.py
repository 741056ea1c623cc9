"""What an inference runs on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from ..payloads.delivery import Step
from ..protos.offer import Offer
from .estimator import Estimator
from .replanner import IssuedPlan


@dataclass(frozen=True)
class Deployment:
    """A model version, a plan, and exactly the stages that it places. An inference keeps one, so versions never mix.

    `steps` holds them by the cut at which each begins.
    """

    offer: Offer
    estimator: Estimator
    issued: IssuedPlan
    steps: Mapping[int, Step] = field(default_factory=dict)

    @cached_property
    def next_stops(self) -> dict[int, int]:
        """Where each step ends."""
        return {start: step.span.stop for start, step in self.steps.items()}

    @property
    def placed(self) -> int:
        """How many stages the device holds."""
        return self.issued.plan.placed
