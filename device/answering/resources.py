"""What the inferences in flight, and their audits, take turns at."""

import threading
from dataclasses import dataclass

from ..observer import Observer
from ..settings import Settings
from ..transport.client import EdgeClient
from ..transport.gauge import Gauge
from ..transport.interface import LinkClock, Transport
from .processor import Processor


@dataclass(frozen=True, kw_only=True)
class Resources:
    """One device's processor and link. The link's clock started at `epoch` on the `perf_counter`."""

    settings: Settings
    client: EdgeClient
    transport: Transport
    gauge: Gauge
    processor: Processor
    observer: Observer
    epoch: float

    @property
    def closed(self) -> threading.Event:
        """Set once the device is closed."""
        return self.client.closed

    @property
    def trip_s(self) -> float:
        """What a round waits for whatever its size."""
        return self.gauge.round_trip_s + self.client.conditions.queue_delay_s

    def link_clock(self, number: int, origin: float, start_s: float) -> LinkClock:
        """The channel of the inference with this number."""
        return LinkClock(self.gauge.link.begin(number, start_s), origin, start_s)
