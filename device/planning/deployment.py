"""What an inference runs on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from ...models.answers import Kind
from ...payloads.delivery import Segment
from ...protos.offer import Offer
from .estimator import Estimator
from .reviewer import IssuedPlan


@dataclass(frozen=True)
class Deployment:
    """A model version, a plan, and exactly the stages that it places. An inference keeps one, so versions never mix.

    Attributes:
        kind: Reads the answers, in the form that the device's caller wants.
        segments: The stages, by the cut at which each run of them begins.
    """

    offer: Offer
    kind: Kind
    estimator: Estimator
    issued: IssuedPlan
    segments: Mapping[int, Segment] = field(default_factory=dict)

    @cached_property
    def next_stops(self) -> dict[int, int]:
        """Where each segment ends."""
        return {start: segment.span.stop for start, segment in self.segments.items()}

    @property
    def placed(self) -> int:
        """How many stages the device holds."""
        return self.issued.plan.placed

    @property
    def holds_all(self) -> bool:
        """Whether the device can answer by itself."""
        return not self.offer.manifest.leaves_work(self.placed)
