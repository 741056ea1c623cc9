"""Estimates the uplink rate from acknowledged transfers, and decides when and how much to probe.

Two things make a transfer lie. A short one measures the round trip rather than the rate. And a token bucket lets a
burst through at line speed, so a small transfer can look fast on a slow link, though never the reverse. Hence a small
transfer may lower the estimate, but when it looks fast it only asks for a large probe. The two together give the size
of the burst, which later transfers are corrected for. The very first transfer meets a full bucket however long it
takes, so a second follows at once, while the bucket is empty.

A device that stalls makes every small transfer look slow. So after a probe that changed nothing, such doubts wait.

On a slow link even small uploads take long enough to time. The quickest of a few in a row then bounds the rate.
"""

import math
from collections import deque
from dataclasses import dataclass

from ..base.tuning import Rates
from .interface import MAX_RATE_BPS

_MAX_BURST_BYTES = Rates.LARGE_BYTES - Rates.LEAST_PROBE_BYTES


@dataclass(frozen=True)
class _Transfer:
    """`drained_bytes` is what earlier transfers had taken from a token bucket when this one began."""

    size_bytes: float
    drained_bytes: float
    took_s: float

    def rate_bps(self, burst_bytes: float) -> float:
        free_bytes = max(burst_bytes - self.drained_bytes, 0)
        return min(max(8 * (self.size_bytes - free_bytes) / self.took_s, Rates.LOWEST_BPS), MAX_RATE_BPS)


class RateEstimator:
    """Not thread-safe. Times named `now_s` come from any one monotonic clock."""

    def __init__(self) -> None:
        self.rate_bps = Rates.FIRST_GUESS_BPS
        self.round_trip_s = 0.0
        """The least recent round trip, since queues only ever add to it."""
        self._measured = False
        self._round_trips_s: deque[float] = deque(maxlen=8)
        self._informed_s = self._probed_s = -math.inf
        self._inferences_since = 0
        self._doubted: _Transfer | None = None  # a surprise that a large probe must explain
        self._burst_bytes = 0.0
        self._drained = (0.0, 0.0)  # bytes, and when
        self._offered_bytes = 0
        self._before_alarm_bps = 0.0  # the estimate before a small transfer looked slow, until a probe has checked
        self._false_alarms, self._quiet_until_s = 0, -math.inf
        self._recent: deque[_Transfer] = deque(maxlen=Rates.SMALL_IN_A_ROW + 1)
        self._smalls: deque[_Transfer] = deque(maxlen=Rates.SMALL_IN_A_ROW)
        self._is_hopeful = False  # a small upload was far quicker than the estimate allows
        self._hopeless_until_s = -math.inf
        self._fell_at_s = -math.inf
        self.stall_s = 0.0
        """How long the device may be stalled at a time, as under a CPU quota."""

    def record_round_trip(self, elapsed_s: float) -> None:
        """Note a call with next to no payload."""
        self._round_trips_s.append(elapsed_s)
        self.round_trip_s = min(self._round_trips_s)

    def count_inference(self) -> None:
        """Note that an inference begins."""
        self._inferences_since += 1

    def record_upload(self, size_bytes: float, elapsed_s: float, now_s: float) -> bool:
        """Learn from an acknowledged upload. True if it told something about the rate."""
        is_probe = size_bytes == self._offered_bytes
        checks_hope = is_probe and self._is_hopeful
        before_bps = self.rate_bps
        if is_probe:
            self._probed_s = now_s
        if elapsed_s < self.round_trip_s or (size_bytes < Rates.LEAST_TIMED_BYTES and not self._round_trips_s):
            self.record_round_trip(elapsed_s)
        resolution_s = max(1e-4, self.round_trip_s / 10)
        took_s = self._without_stalls(size_bytes, max(elapsed_s - self.round_trip_s, resolution_s))
        transfer = _Transfer(size_bytes, self._drained_bytes(now_s - elapsed_s), took_s)
        timable = took_s >= max(Rates.TIMABLE_S, self.round_trip_s / 2)
        run_bytes = transfer.drained_bytes + size_bytes

        if size_bytes >= Rates.LARGE_BYTES or (
            size_bytes >= Rates.SMALL_BYTES and took_s >= max(Rates.LONG_S, self.round_trip_s)
        ):
            is_first = not self._measured and size_bytes < Rates.LARGE_BYTES
            if self._doubted and took_s >= Rates.LONG_S / 2:
                self._learn_burst(self._doubted, transfer)
            seen_bps = transfer.rate_bps(self._burst_bytes if run_bytes > 1.1 * self._burst_bytes else 0)
            # A transfer too quick to time shows only that the rate is at least this.
            self._accept(seen_bps if took_s > resolution_s else max(seen_bps, self.rate_bps), now_s)
            self._doubted = transfer if is_first else None
            informative = True
        else:
            informative = self._record_small(transfer, timable, is_probe, now_s)
        if checks_hope:
            self._is_hopeful = False
            is_borne_out = transfer.rate_bps(self._burst_bytes) > before_bps * Rates.SURPRISE
            self._hopeless_until_s = -math.inf if is_borne_out else now_s + Rates.BLIND_S
        if is_probe and self._before_alarm_bps:
            self._judge_alarm(transfer, now_s)
        knows_burst = timable and self._doubted is not transfer  # a doubted one may have drained a burst yet unknown
        self._drained = min(run_bytes, self._burst_bytes if knows_burst else _MAX_BURST_BYTES), now_s
        return informative

    def probe_bytes(self, now_s: float, quiet_s: float = math.inf, is_unused: bool = False) -> int:
        """The size of the probe to send now, or 0.

        The link will be free for `quiet_s`. It `is_unused` if the device has been answering without it.
        """
        if now_s - self._informed_s >= Rates.BLIND_S:
            quiet_s = math.inf

        if not self._measured:
            return self._offer(2.0 * Rates.LEAST_PROBE_BYTES, now_s)
        if self._doubted and (now_s >= self._quiet_until_s or not self._before_alarm_bps):
            # Large enough to be believed at the doubted rate, whether by its size or by its duration.
            doubted_bps = self._doubted.rate_bps(0)
            size_bytes = _within_probe_sizes(doubted_bps * 1.5 * max(Rates.LONG_S, self.round_trip_s) / 8)
            if doubted_bps > self.rate_bps or 8 * size_bytes / doubted_bps <= quiet_s:
                return self._offer(size_bytes, now_s)
        if self._is_hopeful:
            return self._offer(Rates.LEAST_PROBE_BYTES, now_s)
        if self._inferences_since >= Rates.STALE_INFERENCES or now_s - self._informed_s >= Rates.STALE_S:
            return self._routine_probe_bytes(now_s, quiet_s, is_unused)
        return 0

    @property
    def may_have_risen(self) -> bool:
        """Whether a transfer was far quicker than the estimate allows, and no probe has checked that yet."""
        return self._is_hopeful or (self._doubted is not None and self._doubted.rate_bps(0) > self.rate_bps)

    def has_just_fallen(self, now_s: float) -> bool:
        """Whether the link was several times quicker a little while ago."""
        return now_s - self._fell_at_s < Rates.RECOVERY_S

    def _routine_probe_bytes(self, now_s: float, quiet_s: float, is_unused: bool) -> int:
        """On a slow link a glance will do, and can be had far more often. If it is quick, a full probe follows."""
        size_bytes = _within_probe_sizes(self.rate_bps * min(max(Rates.PROBE_S, self.round_trip_s), quiet_s) / 8)
        has_burst = self._burst_bytes > 0 or now_s < self._hopeless_until_s  # through which a glance always passes
        is_glance = 8 * size_bytes / self.rate_bps > Rates.LONG_S and not has_burst
        if is_glance:
            size_bytes = Rates.GLANCE_BYTES

        takes_s = 8 * size_bytes / self.rate_bps
        gap_s = max(takes_s / Rates.PROBE_SHARE, Rates.LEAST_PROBE_GAP_S)
        if is_unused and self.has_just_fallen(now_s):
            gap_s = max(Rates.LEAST_PROBE_GAP_S - takes_s, 0.0)
        if takes_s > 1.01 * quiet_s or now_s - self._probed_s < gap_s:
            return 0
        if is_glance:
            self._offered_bytes = size_bytes
            return size_bytes
        return self._offer(size_bytes, now_s)

    def _offer(self, size_bytes: float, now_s: float) -> int:
        """A probe of which this much must pass at the link's own rate."""
        self._offered_bytes = _within_probe_sizes(size_bytes + max(self._burst_bytes - self._drained_bytes(now_s), 0))
        return self._offered_bytes

    def _without_stalls(self, size_bytes: float, took_s: float) -> float:
        """A stall may fall at either end of a transfer. They are blamed for as much as a recent one was quicker."""
        if not self.stall_s or size_bytes < Rates.LEAST_TIMED_BYTES:
            return took_s
        self._recent.append(_Transfer(size_bytes, 0.0, took_s))
        best_bps = max(one.rate_bps(0) for one in self._recent if one.size_bytes >= size_bytes / 2)
        return min(max(8 * size_bytes / best_bps, took_s - 2 * self.stall_s), took_s)

    def _record_tiny(self, transfer: _Transfer, now_s: float) -> bool:
        free_bytes = max(self._burst_bytes, Rates.PACKET_BYTES)
        least_gain = Rates.SURPRISE if transfer.size_bytes >= Rates.GLANCE_BYTES else Rates.STEP
        if transfer.rate_bps(free_bytes) > least_gain * self.rate_bps and now_s >= self._hopeless_until_s:
            self._is_hopeful = self._is_hopeful or 8 * transfer.size_bytes / self.rate_bps >= Rates.TIMABLE_S

        self._smalls.append(transfer)
        quickest = max(self._smalls, key=lambda one: one.rate_bps(0))
        is_timable = quickest.took_s >= max(Rates.TIMABLE_S, self.round_trip_s / 2)
        if len(self._smalls) < Rates.SMALL_IN_A_ROW or not is_timable or self._false_alarms:
            return False
        self._accept(min(max(self.rate_bps, quickest.rate_bps(free_bytes)), quickest.rate_bps(0)), now_s)
        self._doubted = None
        self._is_hopeful = False
        self._before_alarm_bps = 0.0
        return True

    def _record_small(self, transfer: _Transfer, timable: bool, is_probe: bool, now_s: float) -> bool:
        highest_bps, corrected_bps = transfer.rate_bps(0), transfer.rate_bps(self._burst_bytes)
        slower = timable and highest_bps * Rates.SURPRISE < self.rate_bps
        if slower and not is_probe:
            self._before_alarm_bps = self._before_alarm_bps or self.rate_bps
        if transfer.size_bytes < Rates.SMALL_BYTES:
            if slower and transfer.size_bytes > 0:
                self._doubted = transfer
            return transfer.size_bytes >= Rates.LEAST_TIMED_BYTES and self._record_tiny(transfer, now_s)
        if slower or not self._measured:
            self._doubted = transfer
            self._accept(highest_bps, now_s)
            return True
        if transfer.drained_bytes + transfer.size_bytes < self._burst_bytes + Rates.SMALL_BYTES:
            return False
        if corrected_bps > self.rate_bps * Rates.SURPRISE:
            self._doubted = transfer
            return False
        if timable or is_probe:
            self._accept(min(highest_bps, self.rate_bps) if timable else self.rate_bps, now_s)
        return timable or is_probe

    def _judge_alarm(self, probe: _Transfer, now_s: float) -> None:
        """If the link is as quick as before a small transfer looked slow, wait twice as long to check the next."""
        if probe.rate_bps(self._burst_bytes) * Rates.SURPRISE > self._before_alarm_bps:
            wait_s = probe.took_s / Rates.PROBE_SHARE * 2**self._false_alarms
            self._false_alarms += wait_s < Rates.STALE_S
            self._quiet_until_s = now_s + min(wait_s, Rates.STALE_S)
            self._doubted = self._doubted if self._doubted is probe else None
        else:
            self._false_alarms, self._quiet_until_s = 0, -math.inf
        self._before_alarm_bps = 0.0

    def _learn_burst(self, small: _Transfer, large: _Transfer) -> None:
        """Find the burst with which two transfers agree on the rate."""
        if not Rates.SMALL_BYTES <= small.size_bytes < large.size_bytes + large.drained_bytes:
            return
        burst_bytes = 0.0
        for _ in range(8):
            free_bytes = small.size_bytes - large.rate_bps(burst_bytes) * small.took_s / 8
            burst_bytes = (
                min(small.drained_bytes + free_bytes, _MAX_BURST_BYTES) if free_bytes > Rates.SMALL_BYTES / 2 else 0
            )
        # A transfer that began with the bucket drained, or never drained it, shows only a lower bound.
        exact = small.took_s >= Rates.TIMABLE_S and not small.drained_bytes
        self._burst_bytes = burst_bytes if exact else max(burst_bytes, self._burst_bytes)

    def _drained_bytes(self, now_s: float) -> float:
        size_bytes, then_s = self._drained
        return max(size_bytes - max(now_s - then_s, 0) * self.rate_bps / 8, 0.0)

    def _accept(self, seen_bps: float, now_s: float) -> None:
        if self._measured and seen_bps < self.rate_bps / Rates.STEP:
            self._fell_at_s = now_s
        self._smalls.clear()
        near = self._measured and 1 / Rates.SURPRISE < seen_bps / self.rate_bps < Rates.SURPRISE
        self.rate_bps = math.sqrt(self.rate_bps * seen_bps) if near else seen_bps
        self._measured, self._informed_s, self._inferences_since = True, now_s, 0


def _within_probe_sizes(size_bytes: float) -> int:
    return math.ceil(min(max(size_bytes, Rates.LEAST_PROBE_BYTES), Rates.LARGE_BYTES))
