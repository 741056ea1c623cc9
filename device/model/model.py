"""One version of a model, as far as the device has loaded it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from ...models.answers import Kind, kind_judging
from ...models.proposing import LoadedProposer
from ...payloads.delivery import Segment
from ...protos.offer import Offer


@dataclass(frozen=True, kw_only=True)
class Model:
    """A version and its loaded stages. An inference keeps one, so versions never mix.

    Attributes:
        kind: Reads the answers, in the form that the device's caller wants.
        segments: The stages, by the cut at which each run of them begins.
        proposers: The offer's exits and drafts by name, once they are all loaded.
    """

    offer: Offer
    kind: Kind
    segments: Mapping[int, Segment] = field(default_factory=dict)
    proposers: Mapping[str, LoadedProposer] = field(default_factory=dict)

    @cached_property
    def stops(self) -> tuple[int, ...]:
        """The cuts at which the device can stop."""
        return (0, *sorted(segment.span.stop for segment in self.segments.values()))

    @cached_property
    def holds_all(self) -> bool:
        """Whether the device can answer by itself."""
        return not self.offer.manifest.leaves_work(self.stops[-1])

    @cached_property
    def auditable_kind(self) -> Kind:
        """The form of an answer that may be audited: what the caller wants, and all that the metric compares."""
        if not self.kind.is_short or self.offer.promise is None:
            return self.kind
        judge = kind_judging(self.kind.manifest, self.offer.promise.metric)
        return self.kind.widened() if type(judge) is type(self.kind) else judge
