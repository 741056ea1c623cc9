"""What a device knows of its link between inferences, and the probes by which it learns of a real one."""

from abc import ABC, abstractmethod

from ...base.tuning import Rates
from ...link import Link, RealLink
from ...models.timing import CallCost
from ...policy import Channel
from .client import EdgeClient
from .uplink import Uplink


class Gauge(ABC):
    """Answers planning's questions about the `link`."""

    def __init__(self, client: EdgeClient, link: Link) -> None:
        self.link = link
        self._client = client

    @property
    @abstractmethod
    def round_trip_s(self) -> float:
        """What a call takes on the link, whatever its size."""

    @abstractmethod
    def return_s(self, channel: Channel, size_bytes: float) -> float:
        """What the link adds for a reply of this size, beyond the `call_cost`."""

    def call_cost(self, profiled: CallCost) -> CallCost:
        """What a call costs apart from the link's rate."""
        return profiled

    def has_shifted(self, planned: Channel) -> bool:
        """Whether the link has moved so far from this channel that its plan should be made again."""
        return False

    def ping(self) -> None:
        """Hear from the edge with an empty call."""
        self._client.probe(0)

    def start(self) -> None:  # noqa: B027 (only a measured link has anything to do)
        """Get first estimates."""

    def wants_probe(self) -> bool:
        """Whether the estimates have gone stale."""
        return False

    def probe(self) -> None:  # noqa: B027
        """Refresh them, if they are stale."""


class Prober(Gauge):
    """Measures a real link with calls of its own, where the inferences' uploads say too little."""

    link: RealLink

    def __init__(self, client: EdgeClient, link: RealLink, uplink: Uplink) -> None:
        super().__init__(client, link)
        self._uplink = uplink

    @property
    def round_trip_s(self) -> float:
        return self.link.measured_round_trip_s

    def return_s(self, channel: Channel, size_bytes: float) -> float:
        return self.link.expected_download_s(size_bytes)

    def call_cost(self, profiled: CallCost) -> CallCost:
        """The measured rate includes the cost of a byte."""
        return CallCost(self.round_trip_s or profiled.fixed_s, 0.0)

    def has_shifted(self, planned: Channel) -> bool:
        return self.link.shifted_from(planned)

    def ping(self) -> None:
        self.link.record_round_trip(self._client.probe(0))

    def start(self) -> None:
        if not self.wants_probe():  # another device has measured this link
            return
        for _ in range(Rates.FIRST_PINGS):
            self._client.retry(self.ping)
        self._client.retry(self.probe)
        self._client.retry(self._probe_downlink)

    def wants_probe(self) -> bool:
        return self.link.probe_bytes() > 0

    def probe(self) -> None:
        if not self.wants_probe():
            return
        self._uplink.turns.take(-1)
        try:
            self._uplink.await_quiet()
            for _ in range(Rates.MOST_PROBES):
                if size_bytes := self.link.probe_bytes():
                    self.link.record_upload(size_bytes, self._client.probe(size_bytes))
        finally:
            self._uplink.turns.give_back()

    def _probe_downlink(self) -> None:
        # A connection's first bytes come slowly, while its windows open. So only a size that took long enough counts.
        for size_bytes in Rates.DOWNLINK_PROBE_BYTES:
            got_bytes, took_s = self._client.probe_down(size_bytes)
            if took_s > Rates.LONG_S:
                break
        self.link.record_download(got_bytes, took_s)
