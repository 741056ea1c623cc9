"""Estimates the uplink rate from acknowledged transfers, and decides when and how much to probe.

Two things make a transfer lie. A short one measures the round trip rather than the rate. And a token bucket lets a
burst through at line speed, so a small transfer can look fast on a slow link, though never the reverse. Hence a slow
transfer lowers the estimate at once, while a small fast one only asks for a large probe to confirm it.
"""

import math
from collections import deque

from .interface import MAX_RATE_BPS

_FIRST_GUESS_BPS = 10e6
_LOWEST_BPS = 1e3
_SMALL_BYTES = 8 * 1024  # below this, one late packet outweighs the rate
_LEAST_PROBE_BYTES = 16 * 1024
_LARGE_BYTES = 128 * 1024  # beyond common bursts, and half a second at 2 Mbit/s
_TIMABLE_S = 0.02  # longer than the stalls of a busy host
_LONG_S = 0.25
_PROBE_S = 0.05
_PROBE_SHARE = 0.1
_STALE_S = 10.0
_STALE_INFERENCES = 2
_SURPRISE = 2.0  # a ratio of rates that noise does not explain


class RateEstimator:
    """Not thread-safe. Times named `now_s` come from any one monotonic clock."""

    def __init__(self) -> None:
        self.rate_bps = _FIRST_GUESS_BPS
        self.measured = False
        self._round_trips_s: deque[float] = deque(maxlen=8)
        self._informed_s = self._probed_s = -math.inf
        self._inferences_since = 0
        self._doubt: tuple[float, float] | None = None  # the size and rate of a transfer that awaits confirmation
        self._burst_bytes = 0.0  # the largest transfer that was shown to have looked too fast
        self._offered_bytes = 0

    @property
    def round_trip_s(self) -> float:
        """The least recent round trip, since queues only ever add to it."""
        return min(self._round_trips_s, default=0.0)

    def record_round_trip(self, elapsed_s: float) -> None:
        """Note a call with next to no payload."""
        self._round_trips_s.append(elapsed_s)

    def count_inference(self) -> None:
        """Note that an inference begins."""
        self._inferences_since += 1

    def record_upload(self, size_bytes: float, elapsed_s: float, now_s: float) -> bool:
        """Learn from an acknowledged upload. True if it told something about the rate."""
        if size_bytes == self._offered_bytes:
            self._probed_s = now_s
        if elapsed_s < self.round_trip_s or (size_bytes < 512 and not self._round_trips_s):
            self.record_round_trip(elapsed_s)
        if size_bytes <= 0:
            return False
        transfer_s = elapsed_s - self.round_trip_s
        resolution_s = max(1e-4, self.round_trip_s / 10)
        seen_bps = min(max(8 * size_bytes / max(transfer_s, resolution_s), _LOWEST_BPS), MAX_RATE_BPS)
        timable = transfer_s >= max(_TIMABLE_S, self.round_trip_s / 2)
        slower, faster = seen_bps * _SURPRISE < self.rate_bps, seen_bps > self.rate_bps * _SURPRISE

        if size_bytes >= _LARGE_BYTES or (size_bytes >= _SMALL_BYTES and transfer_s >= max(_LONG_S, self.round_trip_s)):
            if self._doubt and self._doubt[1] > seen_bps * _SURPRISE and self._doubt[0] < size_bytes:
                self._burst_bytes = max(self._burst_bytes, self._doubt[0])
            # A transfer too quick to time shows only that the rate is at least this.
            self._accept(seen_bps if transfer_s > resolution_s else max(seen_bps, self.rate_bps), now_s)
        elif size_bytes < _SMALL_BYTES:
            if timable and slower:
                self._doubt = size_bytes, seen_bps
            return False
        elif not self.measured or (timable and slower):
            self._accept(seen_bps, now_s)
            self._doubt = size_bytes, seen_bps
        elif size_bytes <= self._burst_bytes:
            return False
        elif faster:
            self._doubt = size_bytes, seen_bps
            return False
        elif timable or size_bytes == self._offered_bytes:
            self._accept(min(seen_bps, self.rate_bps) if self._burst_bytes else seen_bps, now_s)
        else:
            return False
        return True

    def probe_bytes(self, now_s: float) -> int:
        """The size of the probe to send now, or 0."""
        if not self.measured:
            size_bytes = 2.0 * _LEAST_PROBE_BYTES
        elif self._doubt:
            # Large enough to be believed at the doubted rate, whether by its size or by its duration.
            long_s = 1.5 * max(_LONG_S, self.round_trip_s)
            size_bytes = max(self._doubt[1] * long_s / 8, 1.5 * self._doubt[0])
        elif self._inferences_since >= _STALE_INFERENCES or now_s - self._informed_s >= _STALE_S:
            size_bytes = max(self.rate_bps * max(_PROBE_S, self.round_trip_s) / 8, 1.5 * self._burst_bytes)
        else:
            return 0
        size_bytes = min(max(size_bytes, _LEAST_PROBE_BYTES), _LARGE_BYTES)
        busy_s = 8 * (size_bytes - self._burst_bytes) / self.rate_bps
        if self.measured and not self._doubt and now_s - self._probed_s < busy_s / _PROBE_SHARE:
            return 0
        self._offered_bytes = math.ceil(size_bytes)
        return self._offered_bytes

    def _accept(self, seen_bps: float, now_s: float) -> None:
        near = self.measured and 1 / 1.5 < seen_bps / self.rate_bps < 1.5
        self.rate_bps = math.sqrt(self.rate_bps * seen_bps) if near else seen_bps
        self.measured, self._informed_s, self._inferences_since, self._doubt = True, now_s, 0, None
