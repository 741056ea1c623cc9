"""Distributions of the linear SNR at one cut. Each is plain data, so it can be stored and sent."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, Literal

import numpy as np

from ..base.errors import InputError
from .checks import MAX_SAMPLES, TINY, Floats, check_number, check_numbers

LOWEST_FLOOR_DB = -200.0
HIGHEST_SNR = 1e300
NATS_PER_DB = math.log(10) / 10
_MAX_SHAPE = 1e4  # by here fading is under 0.1 dB
_STRONG_LINE_OF_SIGHT = 100.0


@dataclass(frozen=True)
class Rayleigh:
    """Fading with no line of sight: the SNR is exponential, with the linear `mean_snr`. The paper assumes it."""

    mean_snr: float
    kind: Literal["rayleigh"] = field(default="rayleigh", repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_number(self, "mean_snr", TINY)

    def sample(self, rng: np.random.Generator, size: int | tuple[int, ...]) -> Floats:
        """Returns `size` independent draws from `rng`."""
        return rng.exponential(self.mean_snr, size)

    def cdf(self, snr: Floats) -> Floats:
        """Returns the probability of an SNR below each value of `snr`."""
        return -np.expm1(-_ratio(snr, self.mean_snr))


@dataclass(frozen=True)
class Rician:
    """Fading about the linear `mean_snr`, with a line of sight `k_factor` times the scatter: 0 to 10,000, linear."""

    mean_snr: float
    k_factor: float
    kind: Literal["rician"] = field(default="rician", repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_number(self, "mean_snr", TINY)
        check_number(self, "k_factor", 0, _MAX_SHAPE)

    def sample(self, rng: np.random.Generator, size: int | tuple[int, ...]) -> Floats:
        """Returns `size` independent draws from `rng`."""
        return rng.noncentral_chisquare(2, 2 * self.k_factor, size) * (self.mean_snr / (2 * (self.k_factor + 1)))

    def cdf(self, snr: Floats) -> Floats:
        """Returns the probability of an SNR below each value of `snr`."""
        from scipy.special import chndtr, ndtr

        # The amplitude is at most 9 scatter amplitudes above the line of sight, to double precision.
        top = 2 * (math.sqrt(self.k_factor) + 9) ** 2
        scaled = 2 * (self.k_factor + 1) * _ratio(snr, self.mean_snr)
        if self.k_factor < _STRONG_LINE_OF_SIGHT:
            return np.where(scaled < top, chndtr(np.minimum(scaled, top), 2, 2 * self.k_factor), 1.0)
        # chndtr slows as K grows. Instead average, over the scatter across the line of sight, the normal probability
        # that the scatter along it is small enough.
        across, weights = _half_normal_quadrature()
        along = np.sqrt(np.maximum(np.subtract.outer(scaled, across**2), 0)) - math.sqrt(2 * self.k_factor)
        return np.where(scaled < top, np.minimum(ndtr(along) @ weights, 1) * (scaled > 0), 1.0)


@dataclass(frozen=True)
class Nakagami:
    """Nakagami fading about the linear `mean_snr`. `m` is 0.5 to 10,000: 1 is Rayleigh, and more fades less."""

    mean_snr: float
    m: float
    kind: Literal["nakagami"] = field(default="nakagami", repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_number(self, "mean_snr", TINY)
        check_number(self, "m", 0.5, _MAX_SHAPE)

    def sample(self, rng: np.random.Generator, size: int | tuple[int, ...]) -> Floats:
        """Returns `size` independent draws from `rng`."""
        return rng.gamma(self.m, self.mean_snr / self.m, size)

    def cdf(self, snr: Floats) -> Floats:
        """Returns the probability of an SNR below each value of `snr`."""
        from scipy.special import gammainc

        return np.asarray(gammainc(self.m, self.m * _ratio(snr, self.mean_snr)), dtype=np.float64)


@dataclass(frozen=True)
class LogNormal:
    """Shadowing: the SNR in dB is normal, about `median_snr_db` and with `sigma_db` from 0.001 to 100."""

    median_snr_db: float
    sigma_db: float
    kind: Literal["lognormal"] = field(default="lognormal", repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_number(self, "median_snr_db", -300, 300)
        check_number(self, "sigma_db", 0.001, 100)

    def sample(self, rng: np.random.Generator, size: int | tuple[int, ...]) -> Floats:
        """Returns `size` independent draws from `rng`."""
        return np.exp(NATS_PER_DB * rng.normal(self.median_snr_db, self.sigma_db, size))

    def cdf(self, snr: Floats) -> Floats:
        """Returns the probability of an SNR below each value of `snr`."""
        from scipy.special import ndtr

        return np.asarray(ndtr((to_db(snr) - self.median_snr_db) / self.sigma_db), dtype=np.float64)


@dataclass(frozen=True)
class Empirical:
    """A sample of up to 100,000 linear `snrs`, equally likely unless `weights` gives each a share."""

    snrs: tuple[float, ...]
    weights: tuple[float, ...] = ()
    kind: Literal["empirical"] = field(default="empirical", repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_numbers(self, "snrs", (1, MAX_SAMPLES), HIGHEST_SNR)
        check_numbers(self, "weights", len(self.snrs) if len(self.weights) else 0)
        if self.weights and not any(self.weights):
            raise InputError("weights are all 0. Give at least one positive weight.")

    @cached_property
    def atoms(self) -> tuple[Floats, Floats]:
        """The distinct SNRs in rising order, and the probability of each."""
        values, which = np.unique(self.snrs, return_inverse=True)
        shares = np.bincount(which, self.weights or None).astype(np.float64)
        return values, shares / shares.sum()

    def sample(self, rng: np.random.Generator, size: int | tuple[int, ...]) -> Floats:
        """Returns `size` independent draws from `rng`."""
        values, shares = self.atoms
        return rng.choice(values, size, p=shares)


@dataclass(frozen=True)
class Constant:
    """A channel that does not fade, at the linear `snr`."""

    snr: float
    kind: Literal["constant"] = field(default="constant", repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_number(self, "snr", 0, HIGHEST_SNR)

    @property
    def atoms(self) -> tuple[Floats, Floats]:
        """The one SNR, and its probability."""
        return np.array([self.snr]), np.ones(1)

    def sample(self, rng: np.random.Generator, size: int | tuple[int, ...]) -> Floats:
        """Returns the same SNR `size` times, and leaves `rng` alone."""
        return np.full(size, self.snr)


@dataclass(frozen=True)
class Tabulated:
    """A cdf at even steps from `low_db` to `high_db`, joined by monotone cubics. What lies lower counts as SNR 0."""

    low_db: float
    high_db: float
    probabilities: tuple[float, ...]
    kind: Literal["tabulated"] = field(default="tabulated", repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_number(self, "low_db", -300, 2_000)
        check_number(self, "high_db", self.low_db + 1e-7, 2_001)
        check_numbers(self, "probabilities", (2, MAX_SAMPLES), 1)
        if self.probabilities[-1] != 1 or np.any(np.diff(self.probabilities) < 0):
            raise InputError("probabilities is not a cdf. Give values that never fall and end at 1.")

    @cached_property
    def _steps_db(self) -> Floats:
        return np.linspace(self.low_db, self.high_db, len(self.probabilities))

    @cached_property
    def _curve(self) -> Callable[[Floats], Any]:
        from scipy.interpolate import PchipInterpolator

        with np.errstate(over="ignore"):  # the harmonic mean of slopes that are all but 0
            return PchipInterpolator(self._steps_db, np.array(self.probabilities))

    def sample(self, rng: np.random.Generator, size: int | tuple[int, ...]) -> Floats:
        """Returns `size` independent draws from `rng`."""
        return np.exp(NATS_PER_DB * np.interp(rng.random(size), self.probabilities, self._steps_db, left=-np.inf))

    def cdf(self, snr: Floats) -> Floats:
        """Returns the probability of an SNR below each value of `snr`."""
        snr_db = to_db(snr)
        inside = np.clip(self._curve(np.clip(snr_db, self.low_db, self.high_db)), 0, 1)
        return np.where(snr_db >= self.high_db, 1.0, np.where(snr > 0, inside, 0.0))


Continuous = Rayleigh | Rician | Nakagami | LogNormal | Tabulated
Discrete = Empirical | Constant
SnrDistribution = Rayleigh | Rician | Nakagami | LogNormal | Tabulated | Empirical | Constant


def log_span(cdf: Callable[[Floats], Floats], lowest: float) -> tuple[float, float]:
    """The range of ln(SNR), from `lowest` up, outside which a distribution adds nothing to E[1/R].

    It zooms in on the cdf, so that a narrow distribution is resolved as finely as a wide one.
    """
    low, high = lowest, 300.0
    for _ in range(5):
        grid = np.linspace(low, high, 65)
        snr = np.exp(grid)
        below = cdf(snr)
        last = min(max(int(np.count_nonzero(below < 1 - 1e-13)), 1), len(grid) - 1)
        # A rare deep fade still counts if the upload is slow enough in it.
        matters = below * np.log1p(snr[last]) > 1e-15 * np.log1p(snr)
        first = min(max(int(np.argmax(matters)) - 1, 0), last - 1)
        low, high = float(grid[first]), float(grid[last])
        if last - first > 32 or high - low < 1e-4:
            break
    return low, high


def to_db(snr: Floats | float) -> Floats:
    """Linear SNR in dB; 0 gives minus infinity."""
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(snr), dtype=np.float64)


@cache
def _half_normal_quadrature() -> tuple[Floats, Floats]:
    """Gauss-Hermite nodes and weights for the mean of an even function of a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    return nodes[8:], weights[8:] / weights[8:].sum()


def _ratio(snr: Floats, mean_snr: float) -> Floats:
    """SNR over its mean, held where every fading cdf has reached 1 so that it cannot overflow."""
    return np.minimum(snr, 1e6 * mean_snr) / mean_snr
