"""What a planner may know of the link, and what a device sees of it."""

import math
from dataclasses import dataclass
from typing import Annotated, overload

import numpy as np

from ..base.errors import InputError
from .checks import MAX_SAMPLES, MAX_STAGES, TINY, ByKind, Floats, check_number, check_numbers
from .distributions import LOWEST_FLOOR_DB, Empirical, SnrDistribution, Tabulated

MAX_HISTORY_SAMPLES = 20_000
_MAX_SAMPLES_OF_ALL_CUTS = 10 * MAX_SAMPLES
_LN2 = math.log(2)


@dataclass(frozen=True)
class Radio:
    """Shannon's rate with a floor under the SNR: R = W log2(1 + max(snr, floor)).

    Attributes:
        bandwidth_hz: W.
        snr_floor_db: A lower SNR counts as this one. Without it, the mean upload under Rayleigh fading never ends.

    Raises:
        InputError: A value is out of range. The message names it.
    """

    bandwidth_hz: float = 2e6
    snr_floor_db: float = -20.0

    def __post_init__(self) -> None:
        check_number(self, "bandwidth_hz", 1, 1e15)
        check_number(self, "snr_floor_db", LOWEST_FLOOR_DB, 100)

    @property
    def snr_floor(self) -> float:
        """The floor as a linear SNR."""
        return math.pow(10, self.snr_floor_db / 10)

    @overload
    def rate_bps(self, snr: float) -> float: ...
    @overload
    def rate_bps(self, snr: Floats) -> Floats: ...
    def rate_bps(self, snr: float | Floats) -> float | Floats:
        """Returns the rate at a linear `snr`, or at each of an array."""
        rate_bps: Floats = np.log1p(np.maximum(snr, self.snr_floor)) * (self.bandwidth_hz / _LN2)
        return rate_bps if rate_bps.ndim else float(rate_bps)

    @overload
    def snr(self, rate_bps: float) -> float: ...
    @overload
    def snr(self, rate_bps: Floats) -> Floats: ...
    def snr(self, rate_bps: float | Floats) -> float | Floats:
        """Returns the linear SNR that gives `rate_bps`, ignoring the floor. It is inf where no float is so large."""
        if type(rate_bps) is float and rate_bps < 1000 * self.bandwidth_hz:  # each reading asks, and NumPy is slower
            return math.expm1(rate_bps * (_LN2 / self.bandwidth_hz))
        with np.errstate(over="ignore"):
            snr: Floats = np.expm1(np.multiply(rate_bps, _LN2 / self.bandwidth_hz))
        return snr if snr.ndim else float(snr)


@dataclass(frozen=True)
class History:
    """The past of a channel with memory: `rates_bps`, sampled every `step_s`.

    Raises:
        InputError: A value is out of range. The message names it.
    """

    step_s: float
    rates_bps: tuple[float, ...]

    def __post_init__(self) -> None:
        check_number(self, "step_s", 1e-9, 1e9)
        check_numbers(self, "rates_bps", (1, MAX_HISTORY_SAMPLES))


@dataclass(frozen=True)
class Channel:
    """The statistics of a link.

    Attributes:
        radio: Turns an SNR into a rate.
        snr: One distribution for all cuts, or one for each cut.
        downlink_bps: The steady rate from the edge to the device.
        history: The past of a link that has memory.

    Raises:
        InputError: A value is out of range. The message names it.
    """

    radio: Radio
    snr: tuple[Annotated[SnrDistribution, ByKind()], ...]
    downlink_bps: float
    history: History | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.snr, tuple | list) or not all(isinstance(one, SnrDistribution) for one in self.snr):
            raise InputError(
                "snr is not a tuple of SNR distributions. Give one such as (Rayleigh(10),), "
                "and pass a scipy.stats distribution through from_scipy."
            )
        object.__setattr__(self, "snr", tuple(self.snr))
        if not 1 <= len(self.snr) <= MAX_STAGES + 1:
            raise InputError(f"snr has {len(self.snr):,} distributions. Give one, or one for each cut.")
        samples = sum({id(one): _sample_count(one) for one in self.snr}.values())
        if samples > _MAX_SAMPLES_OF_ALL_CUTS:
            raise InputError(f"snr holds {samples:,} samples. Give at most {_MAX_SAMPLES_OF_ALL_CUTS:,} in all.")
        check_number(self, "downlink_bps", TINY)

    def snr_at(self, cut: int) -> SnrDistribution:
        """Returns the distribution of the SNR read at `cut`."""
        return self.snr[cut if len(self.snr) > 1 else 0]

    def median_rate_bps(self) -> float:
        """Returns a typical rate at cut 0, from a fixed sample."""
        return self.radio.rate_bps(float(np.median(self.snr_at(0).sample(np.random.default_rng(0), 255))))

    def return_s(self, round_trip_s: float, reply_bytes: float) -> float:
        """Returns the link's share of a reply's time: `round_trip_s`, and `reply_bytes` over the downlink."""
        return round_trip_s + 8 * reply_bytes / self.downlink_bps


@dataclass(frozen=True)
class Reading:
    """One look at the channel.

    Attributes:
        snr: Linear, not in dB.
        rate_bps: The uplink's rate at that SNR.
        elapsed_s: The time since the inference began.
    """

    snr: float
    rate_bps: float
    elapsed_s: float


def _sample_count(distribution: SnrDistribution) -> int:
    if isinstance(distribution, Empirical):
        return len(distribution.snrs)
    return len(distribution.probabilities) if isinstance(distribution, Tabulated) else 0
