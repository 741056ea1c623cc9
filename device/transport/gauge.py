"""What a device knows of its link between inferences, and the probes by which it learns of a real one."""

import math
import time
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ...base.ration import Ration
from ...base.tuning import Background, Calls, Rates
from ...link import Link, RealLink
from ...models.timing import CallCost
from ...policy import Channel
from .client import EdgeClient
from .uplink import Uplink, distorts

_RATE_STRATA, _DRAWS_IN_EACH = 12, 64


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

    @cached_property
    def _channel(self) -> Channel:
        return self.link.channel()

    @cached_property
    def _median_rate_bps(self) -> float:
        return self._channel.median_rate_bps()

    @property
    def rate_bps(self) -> float:
        """The uplink's rate, as far as it is known between inferences."""
        return self._median_rate_bps

    @property
    def downlink_bps(self) -> float:
        """The same for the other direction."""
        return self._channel.downlink_bps

    @property
    def is_jammed(self) -> bool:
        """Whether an upload that was given up still fills the link."""
        return False

    def download_s(self, size_bytes: float) -> float:
        """What the size of a reply adds to it."""
        return 8 * size_bytes / self.downlink_bps

    def likely_rates_bps(self, planned_bps: float) -> list[float]:
        """A few equally likely rates that stand for the link's. Each takes as long for a bit as its part does."""
        snrs = self._channel.snr_at(0).sample(np.random.default_rng(0), _RATE_STRATA * _DRAWS_IN_EACH)
        rates_bps = np.sort(self._channel.radio.rate_bps(snrs))
        if rates_bps[0] == rates_bps[-1]:
            return [planned_bps]
        return list(map(float, 1 / (1 / rates_bps).reshape(_RATE_STRATA, -1).mean(1)))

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

    def __init__(self, client: EdgeClient, link: RealLink, uplink: Uplink, ration: Ration) -> None:
        super().__init__(client, link)
        self._uplink = uplink
        self._ration = ration

    @property
    def rate_bps(self) -> float:
        return self.link.measured_rate_bps

    @property
    def downlink_bps(self) -> float:
        byte_s = self.link.expected_download_s(1)
        return 8 / byte_s if byte_s else self.rate_bps

    @property
    def is_jammed(self) -> bool:
        return self._uplink.jam is not None

    def download_s(self, size_bytes: float) -> float:
        return self.link.expected_download_s(size_bytes)

    @property
    def round_trip_s(self) -> float:
        return self.link.measured_round_trip_s

    def return_s(self, channel: Channel, size_bytes: float) -> float:
        return self.link.expected_download_s(size_bytes)

    def likely_rates_bps(self, planned_bps: float) -> list[float]:
        """Earlier estimates differ by their errors more than by the link's changes."""
        return [planned_bps]

    def call_cost(self, profiled: CallCost) -> CallCost:
        """The measured rate includes the cost of a byte."""
        return CallCost(self.round_trip_s or profiled.fixed_s, 0.0)

    def has_shifted(self, planned: Channel) -> bool:
        return self.link.shifted_from(planned)

    def ping(self) -> None:
        self.link.record_round_trip(self._client.probe(0))

    def start(self) -> None:
        if not self.link.probe_bytes():  # another device has measured this link
            return
        for _ in range(Rates.FIRST_PINGS):
            self._client.retry(self.ping)
        self._client.retry(self._open_windows)
        self._client.retry(self._probe_uplink)
        self._client.retry(self._probe_downlink)

    def wants_probe(self) -> bool:
        if self.is_jammed:
            return True
        is_settling = self._client.inferences <= Background.SETTLING_INFERENCES
        may_probe = is_settling or self._ration.is_due() or self.link.is_unsettled()
        return may_probe and self._probe_bytes() > 0

    def probe(self) -> None:
        if jam := self._uplink.jam:
            if self._client.clear_jam(Calls.JAMMED_S + 2 * self.round_trip_s):
                self._client.probe(0)  # it still queues behind whatever the link had taken in
            self.link.record_upload(jam.size_bytes, time.perf_counter() - jam.left_at)
            self._uplink.jam = None
        if self.wants_probe():
            with self._ration.spending():
                self._probe_uplink()

    def _probe_bytes(self) -> int:
        quiet_s = self._uplink.quiet_s()
        if distorts(self._uplink.awaited_bytes, Rates.LARGE_BYTES):
            return 0
        return self.link.probe_bytes(quiet_s, is_unused=quiet_s == math.inf)

    def _open_windows(self) -> None:
        """A new connection's first uploads are held back by TCP's slow start, and would show too low a rate."""
        for size_bytes in Rates.OPENING_BYTES:
            took_s = self._client.probe(size_bytes)
            if took_s >= Rates.OPEN_ROUND_TRIPS * self.round_trip_s:
                if size_bytes == Rates.OPENING_BYTES[0]:  # it can stand for the first probe, which a slow link saves
                    self.link.record_upload(size_bytes, took_s)
                return

    def _probe_uplink(self) -> None:
        """It takes no turn, so no inference waits for it. One that meets it on the link is not timed."""
        for _ in range(Rates.MOST_PROBES):
            if not (size_bytes := self._probe_bytes()):
                return
            with self._uplink.carrying_extra():
                took_s = self._client.probe(size_bytes)
            self.link.record_upload(size_bytes, took_s)

    def _probe_downlink(self) -> None:
        # A connection's first bytes come slowly, while its windows open. So only a size that took long enough counts.
        for size_bytes in Rates.DOWNLINK_PROBE_BYTES:
            got_bytes, took_s = self._client.probe_down(size_bytes)
            if took_s > Rates.LONG_S:
                break
        self.link.record_download(got_bytes, took_s)
