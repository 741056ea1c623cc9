"""Transform coding of feature maps in a cosine basis, which needs no fitting."""

import math
import struct
from functools import lru_cache

import numpy as np

from ...stages.specs import Array, TensorSpec
from .base import Bytes
from .entropy import MAX_SYMBOL, decode_matrix, encode_matrix
from .lossless import FloatCodec, split_header
from .products import product
from .quantise import float32_range, narrowed

_HEADER = struct.Struct("<ff")  # the mean and the step
_MAX_BLOCK_SIDE = 19
# Later layers average neighbours, so an error in fine detail matters less. The step grows by this much of
# its least value from no frequency to the highest along one axis.
_TILT = 2.0


class Transform(FloatCodec):
    """A cosine transform of each channel in blocks, one step for all channels, and adaptive entropy coding.

    The error's root mean square is about `snr_db` below the spread of the values within a block, and at worst
    sqrt(3) times that. Tensors without four dimensions skip the transform.
    """

    def __init__(self, snr_db: int) -> None:
        self.name = f"dct{snr_db}"
        self._relative_step = math.sqrt(12) * 10 ** (-snr_db / 20)

    def _encode(self, array: Array) -> Bytes | None:
        if float32_range(array) is None:
            return None
        mean = np.float32(array.mean(dtype=np.float64))
        values = np.subtract(array, mean, dtype=np.float32, order="C")
        height, width = _block(array.shape)
        if height * width == 1:
            coefficients = values.reshape(-1, _row_length(array.shape))
            spread = coefficients.std(dtype=np.float64)
        else:
            basis, weights = _basis(height, width)
            blocks = values.reshape(-1, height, array.shape[3] // width, width).swapaxes(1, 2)
            coefficients = product(blocks.reshape(-1, height * width), basis.T)
            spread = math.sqrt(np.square(coefficients[:, 1:]).sum(dtype=np.float64) / array.size)
            coefficients /= weights
        step = np.float32(self._relative_step * spread)
        if not np.abs(coefficients).max() < MAX_SYMBOL * step:
            return None
        coefficients /= step
        return _HEADER.pack(mean, step) + encode_matrix(np.rint(coefficients, out=coefficients))

    def _decode(self, data: memoryview, spec: TensorSpec) -> Array:
        (mean, step), data = split_header(_HEADER, data)
        height, width = _block(spec.shape)
        columns = _row_length(spec.shape) if height * width == 1 else height * width
        values = decode_matrix(data, spec.value_count // columns, columns)
        values *= np.float32(step)
        if height * width > 1:
            basis, weights = _basis(height, width)
            values = product(values * weights, basis).reshape(-1, spec.shape[3] // width, height, width).swapaxes(1, 2)
        return narrowed(np.add(values, np.float32(mean), order="C"), spec)


def _block(shape: tuple[int, ...]) -> tuple[int, int]:
    """The largest block that tiles a feature map."""
    if len(shape) != 4:
        return 1, 1
    height, width = (max(n for n in range(1, _MAX_BLOCK_SIDE + 1) if side % n == 0) for side in shape[2:])
    return height, width


def _row_length(shape: tuple[int, ...]) -> int:
    return next((side for side in reversed(shape) if side > 1), 1)


@lru_cache(maxsize=32)
def _basis(height: int, width: int) -> tuple[Array, Array]:
    """The orthonormal DCT-II of a flattened block, and each coefficient's relative step."""

    def cosines(side: int) -> Array:
        rows = np.cos(np.pi / side * np.outer(np.arange(side), np.arange(side) + 0.5))
        return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))

    weights = 1 + _TILT * np.hypot(np.arange(height)[:, None] / height, np.arange(width) / width).reshape(-1)
    weights /= math.sqrt(np.square(weights).mean())
    return np.kron(cosines(height), cosines(width)).astype(np.float32), weights.astype(np.float32)
