"""Any `scipy.stats` distribution, turned into one that is plain data."""

import math
from typing import Any

import numpy as np

from ..base.errors import InputError
from .checks import MAX_SAMPLES, TINY, Floats
from .distributions import LOWEST_FLOOR_DB, NATS_PER_DB, Empirical, SnrDistribution, Tabulated, log_span

_TABLE_POINTS = 4096


def from_scipy(frozen: Any) -> SnrDistribution:
    """Copy a SciPy distribution into data, so that it can be stored and sent.

    Args:
        frozen: A frozen `scipy.stats` distribution of the linear SNR. Negative values count as 0.

    Returns:
        For a discrete one, its values and their exact probabilities. For a continuous one, its cdf at 4,096 points
        evenly spaced in dB, good to 1e-5; finer detail is smoothed.

    Raises:
        InputError: It is no such distribution, or is negative with a probability of over 1%.
    """
    if not all(callable(getattr(frozen, method, None)) for method in ("cdf", "ppf", "support")):
        raise InputError(f"{frozen!r:.60} is not a distribution. Give a frozen one, such as scipy.stats.gamma(2).")
    try:
        with np.errstate(all="ignore"):  # the search for the ends of the range goes far into both tails
            negative = float(frozen.cdf(-TINY))
            if math.isnan(negative):
                raise InputError("The distribution's cdf is NaN. Check its parameters.")
            if negative > 0.01:
                raise InputError(f"The distribution is negative {negative:.0%} of the time. Give linear SNR, not dB.")
            return _list_values(frozen) if hasattr(frozen, "pmf") else _tabulate(frozen)
    except TypeError as error:
        raise InputError(f"The distribution lacks parameters ({error}). Freeze it, as in gamma(2).") from None


def _list_values(frozen: Any) -> Empirical:
    family = getattr(frozen, "dist", frozen)
    low, high = float(frozen.ppf(1e-15)), float(frozen.ppf(1 - 1e-12))
    if hasattr(family, "xk"):  # rv_discrete(values=...), whose values need not be whole
        return Empirical(tuple(np.maximum(family.xk + (frozen.support()[0] - family.xk[0]), 0)), tuple(family.pk))
    if not high - low < MAX_SAMPLES:
        raise InputError(f"The distribution has over {MAX_SAMPLES:,} values. Give Empirical a sample of it instead.")
    values = low + np.arange(round(high - low) + 1)
    return Empirical(tuple(np.maximum(values, 0)), tuple(frozen.pmf(values)))


def _tabulate(frozen: Any) -> Tabulated:
    def cdf(snr: Floats) -> Floats:
        # Some of SciPy's formulas give NaN far out in a tail, where the neighbour below is the right value.
        return np.asarray(np.maximum.accumulate(np.clip(np.nan_to_num(frozen.cdf(snr)), 0, 1)), dtype=np.float64)

    lowest = LOWEST_FLOOR_DB * NATS_PER_DB
    # The cdf may have a corner where the support ends, so the table ends exactly there.
    least, most = np.log(np.maximum(frozen.support(), 0))
    low, high = log_span(cdf, max(lowest, least))
    high = max(min(high, most), low + 1e-6)
    probabilities = cdf(np.exp(np.linspace(low, high, _TABLE_POINTS)))
    if low > lowest:
        probabilities[0] = 0  # what lies lower is negligible where it is, but would not be at SNR 0
    probabilities[-1] = 1
    return Tabulated(low / NATS_PER_DB, high / NATS_PER_DB, tuple(probabilities))
