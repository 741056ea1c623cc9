"""Matrix products that stay on the calling thread."""

import numpy as np

from ...stages.specs import Array

# OpenBLAS wakes its own threads for more than this, whatever --threads says, and on a busy machine that takes 10 ms.
_MOST_MULTIPLY_ADDS = 1 << 18


def product(left: Array, right: Array) -> Array:
    """`left @ right`, for a matrix and one or a stack of matrices, a few rows at a time."""
    result = np.empty((*right.shape[:-2], len(left), right.shape[-1]), np.result_type(left, right))
    rows = max(_MOST_MULTIPLY_ADDS // (right.shape[-2] * right.shape[-1]), 2)
    for start in range(0, len(left), rows):
        np.matmul(left[start : start + rows], right, out=result[..., start : start + rows, :])
    return result
