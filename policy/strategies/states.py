"""Channel states: bands of the rate that a device reads."""

import math

import numpy as np

from ..checks import Floats
from .paths import Indices, Paths

MAX_BANDS = 32
_BAND_RATIO = math.sqrt(2)
_MARGIN = 1.1
_LEAST_SHARE = 0.005


class States:
    """Bands that are even in log rate, with one more below and one above all the rates that the paths show.

    A memoryless channel has a single state.
    """

    def __init__(self, paths: Paths) -> None:
        self._paths = paths
        low, high = paths.rate_bps.min() / _MARGIN, paths.rate_bps.max() * _MARGIN
        bands = min(math.ceil(math.log(high / low, _BAND_RATIO)), MAX_BANDS)
        self.edges_bps: Floats = np.geomspace(low, high, bands + 1) if paths.has_memory else np.empty(0)
        self.count = len(self.edges_bps) + 1
        self.of: Indices = np.searchsorted(self.edges_bps, paths.rate_bps, "right")
        """The state of each path at each row."""
        self._sizes = np.array([np.bincount(states, minlength=self.count) for states in self.of])
        self.known = self._sizes >= _LEAST_SHARE * paths.count
        """For each row, the states that enough paths visit to learn from."""

    def means(self, row: int, values: Floats) -> Floats:
        """The mean of a value per path over the paths in each state."""
        return np.asarray(np.bincount(self.of[row], values, self.count) / np.maximum(self._sizes[row], 1))

    def steady_thresholds(self, row: int, last_row: int) -> Floats:
        """For each state, the least rate at which to send if the rate held. It stands in where little is known."""
        model, cuts = self._paths.model, self._paths.cuts
        later = cuts[row + 1 : last_row + 1]
        saved = model.upload_weight[cuts[row]] - model.upload_weight[later]
        spent = model.omega[later] - model.omega[cuts[row]]
        slower = spent > 0
        threshold_bps = np.max(saved[slower] / spent[slower], initial=0.0)
        # A later cut that is no slower but for its upload wins above some rate, which no threshold can express.
        typical_bps = np.append(self.edges_bps[:1] / 2, self.edges_bps) if self.count > 1 else np.ones(1)
        beaten = (saved[~slower] > spent[~slower] * typical_bps[:, None]).any(axis=1)
        return np.where(beaten, np.inf, threshold_bps)
