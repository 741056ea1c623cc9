"""A recorded trace as a link. The planner sees its first part, and comparisons are scored on the rest."""

import numpy as np

from ..base.errors import InputError
from ..policy import Channel, Empirical, History, Radio
from ..policy.channel import MAX_HISTORY_SAMPLES
from ..policy.checks import Floats
from ..policy.strategies.curve import RateCurve
from .interface import NOMINAL_RADIO, Link, Passage
from .traces import Trace
from .varying import VaryingPassage

_LEAST_HISTORY_SAMPLES = 8
_DISTRIBUTION_SAMPLES = 2_000
_OUTAGE_SHARE = 1e-3  # of the mean rate


class TraceLink(Link):
    """Replays a trace in a loop, from `offset_s` on. A reading is the mean rate over the last `window_s`."""

    has_memory = True

    def __init__(self, trace: Trace, fit: float, offset_s: float, window_s: float, downlink_bps: float | None) -> None:
        self._curve = curve = trace.curve
        self._offset_s = offset_s
        self.reports_snr = trace.radio is not None
        # An outage at the very start teaches nothing, so the fitted part is counted from its end.
        first_s = float(curve.times_s[np.argmax(curve.rates_bps > 0)])
        self.fit_end_s = first_s + fit * (curve.duration_s - first_s)
        """The planner knows the trace up to this time in the file."""
        self._window_s = min(window_s, self.fit_end_s / _LEAST_HISTORY_SAMPLES)
        past_bps = self._fitted_rates(first_s)
        self._radio = trace.radio or Radio(NOMINAL_RADIO.bandwidth_hz, _floor_db(past_bps, self._window_s))
        self._floor_bps = self._radio.rate_bps(0.0)
        count = min(len(past_bps), _DISTRIBUTION_SAMPLES)
        typical_bps = np.sort(past_bps)[((np.arange(count) + 0.5) * len(past_bps) / count).astype(int)]
        self._channel = Channel(
            self._radio,
            (Empirical(tuple(self._radio.snr(typical_bps))),),
            downlink_bps or float(past_bps.mean()),
            History(self._window_s, tuple(past_bps)),
        )

    def channel(self) -> Channel:
        """The distribution and history of the fitted part."""
        return self._channel

    def begin(self, index: int, start_s: float) -> Passage:
        """The trace from `start_s` after the offset."""
        return VaryingPassage(self._curve, self._offset_s + start_s, self._observe)

    def start_times(self, count: int) -> list[float]:
        """Times spread evenly over the part after `fit_end_s`."""
        duration_s = self._curve.duration_s
        scored_s = duration_s - self.fit_end_s
        if scored_s <= 1e-9 * duration_s:
            raise InputError("fit=1 leaves no part of the trace to score on. Give a smaller share, such as fit=0.5.")
        in_file_s = (self.fit_end_s + scored_s * (index + 0.5) / count for index in range(count))
        return [(time_s - self._offset_s) % duration_s for time_s in in_file_s]

    def _observe(self, time_s: float) -> tuple[float, float]:
        if time_s > 0:
            window_s = min(self._window_s, time_s)
            rate_bps = float(self._curve.bits_between(time_s - window_s, time_s)) / window_s
        else:
            rate_bps = float(self._curve.rates_bps[0])
        return self._radio.snr(rate_bps), max(rate_bps, self._floor_bps)

    def _fitted_rates(self, first_s: float) -> Floats:
        """Mean rates over the last windows of the fitted part, or over its first if the last are all an outage."""
        count = min(int(self.fit_end_s / self._window_s + 1e-9), MAX_HISTORY_SAMPLES)
        steps_s = self._window_s * np.arange(count + 1, dtype=np.float64)
        for start_s in (self.fit_end_s - steps_s[-1], min(first_s, self.fit_end_s - steps_s[-1])):
            times_s = np.clip(start_s + steps_s, 0, self.fit_end_s)
            # Rounded, so that the noise of long sums does not pass for different rates.
            rates_bps: Floats = (self._curve.bits_between(times_s[:-1], times_s[1:]) / self._window_s).round(2)
            if rates_bps.any():
                return rates_bps
        raise InputError("The fitted part of the trace carries next to nothing. Give a larger share, such as fit=0.9.")


def _floor_db(past_bps: Floats, step_s: float) -> float:
    """The floor that makes the paper's cost of sending in an outage what such uploads really took.

    The paper holds a reading for the whole upload, and an outage of 0 bit/s would then last for ever.
    """
    mean_bps = float(past_bps.mean())
    floor_bps = _OUTAGE_SHARE * mean_bps
    out = past_bps <= floor_bps
    if out.any():
        bits = mean_bps * step_s
        curve = RateCurve.even(step_s, past_bps)
        took_s = curve.time_to_carry_s(curve.times_s[1:][out], bits)
        floor_bps = min(bits / float(took_s.mean()), float(np.quantile(past_bps[~out], 0.05)) / 2)
    return max(10 * float(np.log10(NOMINAL_RADIO.snr(floor_bps))), NOMINAL_RADIO.snr_floor_db)
