"""A rate that changes in steps and repeats for ever: what traces, correlated fading and histories all come to."""

from typing import TypeVar, cast

import numpy as np

from ..checks import Floats

Values = TypeVar("Values", float, Floats)

# Rounding must not push the last bit of an upload past the outage that follows it.
_ALMOST = 1 - 1e-14


class RateCurve:
    """`rates_bps[i]` holds from `times_s[i]` to `times_s[i + 1]`. Times start at 0, and some rate is positive."""

    def __init__(self, times_s: Floats, rates_bps: Floats) -> None:
        self.times_s = times_s
        self.rates_bps = rates_bps
        self.duration_s = float(times_s[-1])
        self._starts_s = times_s[:-1]
        self._bits = np.append(0.0, np.cumsum(rates_bps * np.diff(times_s)))
        self._lap_bits = float(self._bits[-1])

    @classmethod
    def even(cls, step_s: float, rates_bps: Floats) -> "RateCurve":
        """A curve whose rates each hold for `step_s`."""
        return cls(step_s * np.arange(len(rates_bps) + 1, dtype=np.float64), rates_bps)

    @property
    def mean_bps(self) -> float:
        """The time-weighted mean rate."""
        return self._lap_bits / self.duration_s

    def step_at(self, time_s: float) -> int:
        """The index of the rate that holds at a time."""
        return int(self._starts_s.searchsorted(time_s % self.duration_s, "right")) - 1

    def bits_between(self, start_s: Values, end_s: Values) -> Values:
        """How many bits the link carries between two times."""
        return cast(Values, np.maximum(self._bits_until(end_s) - self._bits_until(start_s), 0.0))

    def time_to_carry_s(self, start_s: Values, bits: float) -> Values:
        """How long it takes to carry `bits` from `start_s` on, waiting out any outage."""
        if bits <= 0:
            return 0.0 * start_s
        start_s = start_s % self.duration_s
        target = (self._bits_until(start_s) + bits) * _ALMOST
        laps = np.ceil(target / self._lap_bits) - 1
        rest = np.minimum(np.maximum(target - laps * self._lap_bits, 1e-300), self._lap_bits)
        end = self._bits.searchsorted(rest)  # the first step to reach `rest`, so its rate is not 0
        end_s = self.times_s[end] - (self._bits[end] - rest) / self.rates_bps[end - 1]
        return cast(Values, np.maximum(laps * self.duration_s + end_s - start_s, 0.0))

    def _bits_until(self, time_s: Values) -> Values:
        laps, within_s = divmod(time_s, self.duration_s)
        step = self._starts_s.searchsorted(within_s, "right") - 1
        bits = laps * self._lap_bits + self._bits[step] + self.rates_bps[step] * (within_s - self.times_s[step])
        return cast(Values, bits)
