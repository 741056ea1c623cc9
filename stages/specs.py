"""The type and shape of a tensor, and NumPy memory that an engine can use without a copy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.errors import InputError

Array = NDArray[Any]

DTYPES = ("bool", "uint8", "int8", "int16", "int32", "int64", "float16", "float32", "float64")
_NUMPY_TYPES = {name: np.dtype(name) for name in DTYPES}  # comparing with a name parses it each time
MAX_DIMENSIONS = 12
MAX_TENSOR_BYTES = 2**31
# PyTorch allocates on this boundary, and its BLAS rounds differently on memory that is not.
ALIGNMENT_BYTES = 64


@dataclass(frozen=True)
class TensorSpec:
    """What a tensor must be: its NumPy type name and its shape."""

    dtype: str
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        if self.dtype not in DTYPES:
            raise InputError(f"A tensor of type {self.dtype!r:.30} cannot travel. Use one of {', '.join(DTYPES)}.")
        if len(self.shape) > MAX_DIMENSIONS or any(size < 0 for size in self.shape):
            raise InputError(f"{self.shape!s:.80} is not a shape. Give at most {MAX_DIMENSIONS} sizes, none negative.")
        if extent(self.shape) * np.dtype(self.dtype).itemsize > MAX_TENSOR_BYTES:
            raise InputError(f"A {self!s:.80} tensor is over {MAX_TENSOR_BYTES >> 30} GiB. Use a smaller one.")

    def __str__(self) -> str:
        return _describe(self.dtype, self.shape)

    @classmethod
    def of(cls, array: Array) -> "TensorSpec":
        """The spec that `array` meets."""
        return _spec_of(array.dtype, array.shape)

    @cached_property
    def value_count(self) -> int:
        """How many values the tensor holds."""
        return math.prod(self.shape)

    @cached_property
    def size_bytes(self) -> int:
        """The size of the raw values."""
        return math.prod(self.shape) * _NUMPY_TYPES[self.dtype].itemsize


@lru_cache(maxsize=256)  # the same few are asked for in every inference, and NumPy is slow to name a type
def _spec_of(dtype: np.dtype[Any], shape: tuple[int, ...]) -> TensorSpec:
    return TensorSpec(dtype.name, shape)


def extent(shape: Sequence[int]) -> int:
    """The number of values, with empty dimensions counted as one so that they cannot hide a huge one."""
    return math.prod(max(size, 1) for size in shape)


def check_arrays(arrays: Sequence[Array], specs: Sequence[TensorSpec], taker: str) -> None:
    """Refuse arrays that are not what `taker` takes."""
    if len(arrays) != len(specs):
        raise InputError(f"{taker} takes {len(specs)} tensor(s), not {len(arrays)}. Give one for each input.")
    for array, spec in zip(arrays, specs, strict=True):
        if array.shape != spec.shape or array.dtype != _NUMPY_TYPES[spec.dtype]:
            raise InputError(
                f"{taker} takes {spec}, not {_describe(str(array.dtype), array.shape)}. "
                "Give that shape and type, or serve the model with another input shape."
            )


def aligned_array(spec: TensorSpec) -> Array:
    """An uninitialised array that starts on the alignment boundary."""
    memory = np.empty(spec.size_bytes + ALIGNMENT_BYTES, np.uint8)
    start = -memory.__array_interface__["data"][0] % ALIGNMENT_BYTES
    return memory[start : start + spec.size_bytes].view(spec.dtype).reshape(spec.shape)


def _describe(dtype: str, shape: Sequence[int]) -> str:
    return f"{'x'.join(map(str, shape)) or 'scalar'} {dtype}"
