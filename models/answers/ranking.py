"""What classes and maps of classes share: scores along an axis, of which the best few matter."""

from collections.abc import Sequence

import numpy as np

from ...stages.specs import Array

RIVALS = 3


def lead_weights(arrays: Sequence[Array], index: int, axis: int, rng: np.random.Generator) -> list[Array]:
    """Weights whose sum is the best class's lead over its nearest rivals. Random signs keep those terms apart."""
    ranks = np.argsort(-arrays[index], axis)
    best = ranks.take([0], axis)
    rivals = ranks.take(range(1, min(RIVALS + 1, ranks.shape[axis])), axis)
    signs = rng.choice([-1, 1], rivals.shape)

    weights = [np.zeros(array.shape) for array in arrays]
    np.put_along_axis(weights[index], rivals, -signs, axis)
    np.put_along_axis(weights[index], best, signs.sum(axis, keepdims=True), axis)
    return weights
