"""How closely tensors agree with the unsplit model's, from 0 to 1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...stages.specs import Array


class Agreement(NamedTuple):
    """The `share` of an answer that is right, and its `weight` among others: its sure boxes, or else 1."""

    share: float
    weight: float = 1.0


def tensors_agreement(got: Sequence[Array], expected: Sequence[Array], spreads: Sequence[float]) -> Agreement:
    """That of the worst tensor. Whole numbers must be equal, and an error in others counts against their spread."""
    if [array.shape for array in got] != [array.shape for array in expected]:  # a tail took another branch
        return Agreement(0.0)
    return Agreement(min(map(_share, got, expected, spreads or [0.0] * len(got))))


def spread(arrays: Sequence[Array]) -> float:
    """The typical distance of an output from the mean output. An offset that all share must not hide an error."""
    mean = sum(map(finite, arrays)) / len(arrays)
    return float(np.sqrt(np.mean([np.square(finite(array) - mean).sum() for array in arrays])))


def finite(array: Array) -> Array:
    """The values in double precision, with 0 for what is not finite."""
    return np.nan_to_num(array.astype(np.float64), nan=0, posinf=0, neginf=0)


def best_classes(scores: Array, axis: int) -> Array:
    """The best class along an axis. Scores with a NaN have none, which is -1."""
    return np.where(np.isnan(scores).any(axis), -1, scores.argmax(axis)).astype(np.int32)


def _share(array: Array, reference: Array, spread: float) -> float:
    if np.array_equal(array, reference, equal_nan=True):
        return 1.0
    if reference.dtype.kind != "f":
        return float(np.mean(array == reference))
    odd = ~(np.isfinite(array) & np.isfinite(reference))
    if not spread or not np.array_equal(array[odd], reference[odd], equal_nan=True):
        return 0.0
    return max(0.0, 1 - float(np.linalg.norm(finite(array) - finite(reference))) / spread)
