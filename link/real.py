"""The network as it is. Nothing is held back; the rate is estimated from the device's own transfers."""

import math
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from ..base.tuning import Rates
from ..policy import Channel, Empirical, History, Radio, Reading
from ..policy.checks import Floats
from .estimator import RateEstimator
from .interface import NOMINAL_RADIO, HeldPassage, Link, Passage

# In the history each estimate holds far longer than an inference, which is all that is known of the rate's memory.
_HISTORY_STEP_S = 2.0
_STEPS_PER_ESTIMATE = 50
_PER_HZ = Radio(bandwidth_hz=1.0)


class RealLink(Link):
    """A real connection. The device reports each transfer with `record_*`, from any thread.

    Args:
        snr_source: Returns the present SNR in dB, from a modem for example, or NaN if it has none. It is called at
            every cut, so it must be quick. The rate then follows Shannon's formula, scaled to what was measured.
        clock: Returns the time in seconds.
    """

    spec = "real"
    emulated = False
    has_memory = True

    def __init__(
        self, snr_source: Callable[[], float] | None = None, *, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.reports_snr = snr_source is not None
        self._source = snr_source
        self._clock = clock
        self._lock = threading.Lock()
        self._estimator = RateEstimator()
        self._passage = _Estimates(self._read, self._estimator)
        self._recent_bps: deque[float] = deque(maxlen=Rates.REMEMBERED)
        self._snrs: deque[float] = deque(maxlen=4 * Rates.REMEMBERED)
        self._downloads: deque[tuple[float, float]] = deque(maxlen=Rates.REMEMBERED)
        self._downlink_bps: float | None = None
        self._planned: tuple[Channel | None, tuple[float, float, float]] = None, (0.0, 0.0, 0.0)

    @property
    def default_policy(self) -> str:
        """For whatever must name one. A `Device` needs none here, unless the link reports an SNR."""
        return "markov"

    def channel(self) -> Channel:
        """Returns the recent estimates, or the recent SNRs where there is a source."""
        if self._source and not self._snrs:
            self._read()
        with self._lock:
            radio, rates_bps = self._radio(), self._rates_bps()
            snrs = tuple(self._snrs) if self._snrs else tuple(radio.snr(rates_bps))
            history = History(_HISTORY_STEP_S, tuple(np.repeat(np.sort(rates_bps), _STEPS_PER_ESTIMATE)))
            return Channel(radio, (Empirical(snrs),), self._downlink_bps or self._estimator.rate_bps, history)

    def begin(self, index: int, start_s: float) -> Passage:
        """Returns a view of the estimate as it stands at each call, whatever `index` and `start_s` are."""
        with self._lock:
            self._estimator.count_inference()
        return self._passage

    def record_round_trip(self, elapsed_s: float) -> None:
        """Report a call that carried next to nothing, and took `elapsed_s`."""
        with self._lock:
            self._estimator.record_round_trip(max(elapsed_s, 0.0))

    def record_upload(self, size_bytes: float, elapsed_s: float) -> None:
        """Report an upload of `size_bytes`. `elapsed_s` runs from request to reply, less the edge's own time."""
        if self._source:
            self._read()
        with self._lock:
            if self._estimator.record_upload(size_bytes, max(elapsed_s, 0.0), self._clock()):
                self._remember(self._estimator.rate_bps)

    def record_download(self, size_bytes: float, elapsed_s: float) -> None:
        """Report `size_bytes` that came from the edge in `elapsed_s`."""
        if size_bytes >= Rates.LEAST_DOWNLOAD_BYTES and elapsed_s > 0:
            with self._lock:
                self._downloads.append((size_bytes, max(elapsed_s - self._estimator.round_trip_s, elapsed_s / 10)))
                sizes_bytes, times_s = zip(*self._downloads, strict=True)
                self._downlink_bps = 8 * sum(sizes_bytes) / sum(times_s)

    @property
    def measured_round_trip_s(self) -> float:
        """The least of the recent round trips."""
        return self._estimator.round_trip_s

    def expected_download_s(self, size_bytes: float) -> float:
        """Returns how long `size_bytes` from the edge should take, or 0 while the downlink has not been measured."""
        return 8 * size_bytes / (self._downlink_bps or math.inf)

    def probe_bytes(self, quiet_s: float = math.inf, is_unused: bool = False) -> int:
        """Returns 0 while the estimate is fresh, else the size of a probe to send and report with `record_upload`.

        Args:
            quiet_s: How long the link will stay free. A probe that would take longer is put off.
            is_unused: The device has been answering without the link, so it may be watched closely after a fall.
        """
        with self._lock:
            return self._estimator.probe_bytes(self._clock(), quiet_s, is_unused)

    def expect_stalls(self, stall_s: float) -> None:
        """Report that the device is often stalled for `stall_s`, which a transfer's time may then include."""
        self._estimator.stall_s = stall_s

    def is_unsettled(self) -> bool:
        """Returns whether the link was several times quicker a little while ago, or seems to be so now."""
        return self._estimator.may_have_risen or self._estimator.has_just_fallen(self._clock())

    @property
    def measured_rate_bps(self) -> float:
        """The present estimate of the uplink's rate."""
        return self._estimator.rate_bps

    def shifted_from(self, channel: Channel) -> bool:
        """Returns whether the link has moved so far from `channel` that its plan should be made again."""
        if channel.history is None:
            return True
        if self._planned[0] is not channel:  # this is asked after every inference
            logs = np.log(np.maximum(channel.history.rates_bps, 1.0))
            self._planned = channel, (float(logs.min()), float(logs.mean()), float(logs.max()))
        low, mean, high = self._planned[1]
        with self._lock:
            has_plain_rates = self._recent_bps and not self._snrs  # NumPy is slower
            now = list(map(math.log, self._recent_bps if has_plain_rates else self._rates_bps()))
            downlink_bps = self._downlink_bps or channel.downlink_bps
        shift = math.log(Rates.SURPRISE)
        outside = max(now[-2:]) + shift < low or min(now[-2:]) > high + shift
        downlink_drift = abs(math.log(downlink_bps / channel.downlink_bps))
        return bool(outside or abs(sum(now) / len(now) - mean) > shift or downlink_drift > math.log(Rates.STEP))

    def _read(self) -> tuple[float, float]:
        snr_db = self._source() if self._source else math.nan  # the user's code runs outside the lock
        with self._lock:
            if math.isfinite(snr_db):
                snr = math.pow(10, min(max(snr_db, -100), 100) / 10)
                if self._snrs:  # the estimate moves with the SNR, so that transfers correct only its scale
                    self._estimator.rate_bps *= _PER_HZ.rate_bps(snr) / _PER_HZ.rate_bps(self._snrs[-1])
                self._snrs.append(snr)
            rate_bps = self._estimator.rate_bps
            return self._snrs[-1] if self._snrs else NOMINAL_RADIO.snr(rate_bps), rate_bps

    def _remember(self, rate_bps: float) -> None:
        """Two estimates in a row far to one side of the rest are a step, and what came before no longer applies."""
        self._recent_bps.append(rate_bps)
        if len(self._recent_bps) > 2:
            *older, previous, _ = self._recent_bps
            usual = statistics.median(older)
            if min(previous, rate_bps) > usual * Rates.STEP or max(previous, rate_bps) < usual / Rates.STEP:
                if rate_bps > usual:  # small replies never measure the downlink, which may have recovered too
                    self._downloads.clear()
                    self._downlink_bps = None
                self._recent_bps = deque((previous, rate_bps), maxlen=Rates.REMEMBERED)

    def _radio(self) -> Radio:
        if not self._snrs:
            return NOMINAL_RADIO
        return Radio(min(max(self._estimator.rate_bps / _PER_HZ.rate_bps(self._snrs[-1]), 1.0), 1e15))

    def _rates_bps(self) -> Floats:
        if self._snrs:
            return self._radio().rate_bps(np.array(self._snrs))
        return np.array(self._recent_bps or [self._estimator.rate_bps])


class _Estimates(HeldPassage):
    def __init__(self, read: Callable[[], tuple[float, float]], estimator: RateEstimator) -> None:
        self._read = read
        self._estimator = estimator

    def read(self, cut: int, elapsed_s: float) -> Reading:
        return Reading(*self._read(), elapsed_s)

    def upload_s(self, cut: int, elapsed_s: float, size_bytes: float) -> float:
        return 8 * size_bytes / self._estimator.rate_bps
