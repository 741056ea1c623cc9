"""Learns a head from the model's own logits. It needs no labels, and takes a fraction of a second."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...payloads.proposers import KERNEL_WIDTH, LearntHead
from ...stages.specs import Array

_DIRECTIONS = 96
_WHITENING = 0.4  # an exponent. With 0 the strongest directions alone decide, and with 1 noise counts as much as they
_LEAST_SPREAD = 0.05  # of the mean one, so that a channel that hardly ever fires is not blown up
_RIDGES = (1e-3, 1e-2, 1e-1, 1.0)
_STRANGE_DEVIATIONS = 2.5  # of a distance's logarithm. A few dozen inputs give that more steadily than a quantile
_FOLDS = 5  # one of which shows how far from the anchors new inputs lie


class FittedHead(NamedTuple):
    """A `LearntHead`'s tensors, and the logits that it would give each input, had it been fitted without that."""

    tensors: dict[str, Array]
    left_out_logits: Array


def fit_head(rows: Array, logits: Array) -> FittedHead | None:
    """The head for these pooled rows. None if they are all the same, or not finite."""
    # A fit suits its own inputs better than any other, which would make all others strange. So some are spared.
    spare_count = max(len(rows) // _FOLDS, 2)
    spreads = rows[spare_count:].std(0, dtype=np.float64)
    if not (np.isfinite(rows).all() and spreads.any()):
        return None
    centre = rows[spare_count:].mean(0)
    scale = (1 / (spreads + _LEAST_SPREAD * spreads.mean())).astype(np.float32)
    standard = (rows - centre) * scale
    directions, gains = _directions(standard[spare_count:])
    along = standard @ directions.T.astype(np.float32)
    anchors = (along * gains).astype(np.float16)
    distances = cdist(anchors, anchors)
    weights, offset, left_out_logits = _regression(np.exp(-distances / KERNEL_WIDTH), logits)

    np.fill_diagonal(distances, np.inf)
    left_out = np.abs(np.square(standard).sum(1) - np.square(along).sum(1)) * gains[-1] ** 2
    logs = np.log(np.square(distances.min(1)) + left_out + np.finfo(np.float32).tiny)[:spare_count] / 2
    reach = np.exp(logs.mean() + _STRANGE_DEVIATIONS * logs.std())
    found = {"centre": centre, "scale": scale, "directions": directions, "gains": gains, "anchors": anchors}
    found |= {"weights": weights, "offset": offset, "reach": np.array([reach])}
    specs = LearntHead.specs(rows.shape[1], len(anchors), len(gains), logits.shape[1])
    return FittedHead({name: found[name].astype(spec.dtype) for name, spec in specs.items()}, left_out_logits)


def _directions(standard: Array) -> tuple[Array, Array]:
    """The principal axes, and the gain of each that puts the points about 1 from their centre."""
    _, spreads, directions = np.linalg.svd(standard, full_matrices=False)
    count = min(int(np.count_nonzero(spreads > 1e-4 * spreads[0])), _DIRECTIONS)
    spreads = spreads[:count] / np.sqrt(len(standard))
    gains = spreads**-_WHITENING
    return directions[:count].astype(np.float16), (gains / np.linalg.norm(gains * spreads)).astype(np.float32)


def _regression(kernel: Array, logits: Array) -> tuple[Array, Array, Array]:
    """Its weights, its offset, and each input's logits without that input. Those also choose the ridge."""
    offset = logits.mean(0)
    values, vectors = np.linalg.eigh(kernel)
    turned = vectors.T @ (logits - offset)
    fits = []
    for ridge in _RIDGES:
        weights = vectors @ (turned / (values + ridge)[:, None])
        fits.append((weights, weights / (np.square(vectors) @ (1 / (values + ridge)))[:, None]))
    weights, errors = min(fits, key=lambda fit: float(np.square(fit[1]).mean()))
    return weights, offset, logits - errors
