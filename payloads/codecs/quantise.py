"""Uniform quantisation to a few bits a value, with Huffman coding: the fast lossy family."""

import struct

import numpy as np

from ...stages.specs import Array, TensorSpec
from . import zstd
from .base import Bytes
from .lossless import FloatCodec, split_header

_HEADER = struct.Struct("<ff")  # the lowest level and the step
# Within these bounds float32 arithmetic neither overflows nor loses the step.
MAX_MAGNITUDE = 1e15
_LEAST_RELATIVE_RANGE = 1e-3


def float32_range(array: Array) -> tuple[float, float] | None:
    """The least and greatest value, or None for a tensor that is not finite, nearly constant, huge or tiny."""
    low, high = float(array.min()), float(array.max())
    peak = max(-low, high)
    usable = 1 / MAX_MAGNITUDE < peak < MAX_MAGNITUDE and high - low > _LEAST_RELATIVE_RANGE * peak
    return (low, high) if usable else None


def narrowed(values: Array, spec: TensorSpec) -> Array:
    """Decoded values in the tensor's own type and shape. An error must not carry a float16 over into infinity."""
    if spec.dtype == "float16":
        values = values.clip(np.finfo(np.float16).min, np.finfo(np.float16).max)
    return values.astype(spec.dtype, copy=False).reshape(spec.shape)


class Quantiser(FloatCodec):
    """2**bits even levels from the least value to the greatest. No value moves by more than half a step."""

    def __init__(self, bits: int) -> None:
        self.name = f"q{bits}"
        self._bits = bits
        # Huffman spends at least a bit on a byte, so few-bit values share one.
        self._per_byte = 8 // bits

    def _encode(self, array: Array) -> Bytes | None:
        if (bounds := float32_range(array)) is None:
            return None
        low, step = np.float32(bounds[0]), np.float32((bounds[1] - bounds[0]) / (2**self._bits - 1))
        scaled = np.subtract(array, low, dtype=np.float32, order="C").reshape(-1)
        scaled /= step
        levels = np.zeros(scaled.size + -scaled.size % self._per_byte, np.uint8)
        levels[: scaled.size] = np.rint(scaled, out=scaled)
        packed = levels[:: self._per_byte].copy()
        for place in range(1, self._per_byte):
            packed |= levels[place :: self._per_byte] << self._bits * place
        return _HEADER.pack(low, step) + zstd.compress(packed)

    def _decode(self, data: memoryview, spec: TensorSpec) -> Array:
        (low, step), data = split_header(_HEADER, data)
        packed = np.frombuffer(zstd.decompress(data, -(-spec.value_count // self._per_byte)), np.uint8)
        levels = [packed >> self._bits * place & 2**self._bits - 1 for place in range(self._per_byte)]
        values = np.stack(levels, axis=1).reshape(-1)[: spec.value_count].astype(np.float32)
        values *= np.float32(step)
        values += np.float32(low)
        return narrowed(values, spec)
