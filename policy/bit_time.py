"""The two integrals that every formula of the paper needs, for any SNR distribution, at many thresholds at once."""

import math
from abc import ABC, abstractmethod

import numpy as np

from .channel import Radio
from .checks import Floats
from .distributions import Continuous, Discrete, SnrDistribution, log_span

_PANELS = 2048


class BitTime(ABC):
    """The time that one bit takes, 1/R, as a random variable."""

    mean_s_per_bit: float
    """E[1/R]."""

    @abstractmethod
    def split(self, thresholds: Floats) -> tuple[Floats, Floats]:
        """For each threshold t: P(snr < t), and the partial expectation E[1/R; snr >= t]."""


def bit_time(distribution: SnrDistribution, radio: Radio) -> BitTime:
    """Prepare the integrals of one distribution, so that each later threshold costs O(1) or a binary search."""
    if isinstance(distribution, Discrete):
        return _Sums(distribution, radio)
    return _Integrals(distribution, radio)


class _Sums(BitTime):
    """Exact: an SNR equal to the threshold sends."""

    def __init__(self, distribution: Discrete, radio: Radio) -> None:
        self._snrs, shares = distribution.atoms
        below = np.append(0.0, np.cumsum(shares))
        self._below = below / below[-1]
        self._above_s_per_bit = _sums_from(shares / radio.rate_bps(self._snrs))
        self.mean_s_per_bit = float(self._above_s_per_bit[0])

    def split(self, thresholds: Floats) -> tuple[Floats, Floats]:
        first_sent = np.searchsorted(self._snrs, thresholds, side="left")
        return self._below[first_sent], self._above_s_per_bit[first_sent]


class _Integrals(BitTime):
    """Needs only the cdf F. With g = 1/R, integration by parts gives

        E[g; snr >= t] = J(t) - g(t) F(t),   where J(t) is the integral of -g' F from t to infinity.

    g is constant under the floor, so this holds there too. J is smooth in ln(snr) and its slope is known, so it is
    tabulated once by Simpson's rule and read by cubic Hermite interpolation, to about 1e-9 relative.
    """

    def __init__(self, distribution: Continuous, radio: Radio) -> None:
        self._cdf, self._radio = distribution.cdf, radio
        self._low, high = log_span(self._cdf, math.log(radio.snr_floor))
        self._step = (high - self._low) / _PANELS
        snr = np.exp(np.linspace(self._low, high, 2 * _PANELS + 1))
        self._lowest_snr, self._highest_snr = snr[0], snr[-1]
        s_per_bit = 1 / radio.rate_bps(snr)
        fall = self._step * self._cdf(snr) * s_per_bit * snr / ((1 + snr) * np.log1p(snr))  # -dJ per panel
        left, middle, right = fall[:-1:2], fall[1::2], fall[2::2]
        areas = (left + 4 * middle + right) / 6
        table = _sums_from(areas) + s_per_bit[-1]  # above the span F is 1, and there J is g
        self._cubics = np.stack([table[:-1], -left, 2 * left + right - 3 * areas, 2 * areas - left - right])
        self.mean_s_per_bit = float(table[0])

    def split(self, thresholds: Floats) -> tuple[Floats, Floats]:
        below = self._cdf(thresholds)
        snr = np.minimum(np.maximum(thresholds, self._lowest_snr), self._highest_snr)
        position = (np.log(snr) - self._low) / self._step
        panel = np.minimum(position.astype(np.intp), _PANELS - 1)
        x = position - panel
        a, b, c, d = self._cubics[:, panel]
        above = a + x * (b + x * (c + x * d)) - below / self._radio.rate_bps(snr)
        return below, np.where(below < 1, np.maximum(above, 0), 0.0)


def _sums_from(values: Floats) -> Floats:
    """The sum of `values[i:]` for each i, down to the empty sum."""
    return np.append(np.cumsum(values[::-1])[::-1], 0.0)
