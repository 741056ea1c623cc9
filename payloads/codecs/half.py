"""Half precision."""

import numpy as np

from ...stages.specs import Array, TensorSpec
from .base import Bytes
from .lossless import FloatCodec, Lossless

_LEAST_NORMAL = float(np.finfo(np.float16).smallest_normal)


class Half(FloatCodec):
    """Rounds to float16 and compresses that. No value moves by more than 2**-11 of the largest finite one."""

    name = "float16"

    def _encode(self, array: Array) -> Bytes | None:
        peak = np.abs(array).max()
        if not np.isfinite(peak):
            peak = np.abs(array[np.isfinite(array)]).max(initial=0)
        if not _LEAST_NORMAL <= peak <= np.finfo(np.float16).max:
            return None
        return Lossless().encode(array.astype(np.float16))

    def _decode(self, data: memoryview, spec: TensorSpec) -> Array:
        return Lossless().decode(data, TensorSpec("float16", spec.shape)).astype(spec.dtype)
