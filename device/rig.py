"""The parts of a device that last as long as it does."""

import time
from dataclasses import dataclass, field

from ..link import Link
from ..protos import edge_pb2 as pb
from ..protos.offer import OFFER, Offer
from ..stages.engines.interface import Engine
from .cache import StageCache
from .client import EdgeClient
from .observer import Observer
from .settings import Settings

_DESCRIBE_S = 300.0  # the edge may first have to convert or compress the model for this device


@dataclass(frozen=True)
class Rig:
    """What the loop, the downloads and the planning all need."""

    settings: Settings
    client: EdgeClient
    link: Link
    cache: StageCache
    engine: Engine
    observer: Observer = field(default_factory=Observer)
    timeout_s: float = 30.0
    began_at: float = field(default_factory=time.perf_counter)

    def clock_s(self) -> float:
        """The link's clock, which starts with the device."""
        return time.perf_counter() - self.began_at

    def variant(self) -> pb.Variant:
        """The form in which this device wants its stages. Choosing a codec opts out of the edge's calibration."""
        exact = self.settings.codec is not None or self.settings.scenario is not None
        return pb.Variant(engine=self.engine.name, exact=exact)

    def describe(self) -> Offer:
        """The edge's current version, in that form."""
        timeout_s = max(self.timeout_s, _DESCRIBE_S)
        document = self.client.retry(lambda: self.client.describe(self.variant(), timeout_s), self.timeout_s)
        offer = OFFER.loads(document, "The edge's offer")
        self.client.expect_replies_of(offer.manifest.cut_bytes(-1))
        return offer
