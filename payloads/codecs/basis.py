"""A linear transform that was fitted to one cut of one model, with the spread of each coefficient."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import accumulate, pairwise, starmap

import numpy as np

from ...base.errors import InputError
from ...stages.specs import Array, TensorSpec
from .lossless import FloatCodec
from .products import product

MAX_SIDE = 512
LEVELS_PER_OCTAVE = 4
_STORED_PER_LEVEL = 4  # the axes' spreads add up, so each is stored more finely than a level
_LEVELS_PER_BAND = 2
_MOST_BANDS = 32


def can_have_basis(specs: Sequence[TensorSpec]) -> bool:
    """Whether a cut is one float32 tensor whose matrices would be small."""
    return len(specs) == 1 and specs[0].dtype == "float32" and 1 < max(specs[0].shape, default=0) <= MAX_SIDE


def along(matrix: Array, values: Array, axis: int) -> Array:
    """`values` with `matrix` applied to one axis."""
    shape = values.shape
    if math.prod(shape[axis + 1 :]) == 1:
        return product(values.reshape(-1, shape[axis]), matrix.T).reshape(shape)
    return product(matrix, values.reshape(math.prod(shape[:axis]), shape[axis], -1)).reshape(shape)


def write_basis(matrices: Sequence[Array], spreads: Sequence[Array]) -> bytes:
    """For each axis longer than 1: a float16 matrix, then its rows' log2 spreads as int16 sixteenths."""
    parts = []
    for matrix, spread in zip(matrices, spreads, strict=True):
        parts += [matrix.astype("<f2"), np.rint(np.log2(spread) * LEVELS_PER_OCTAVE * _STORED_PER_LEVEL).astype("<i2")]
    return b"".join(part.tobytes() for part in parts)


class Basis:
    """The transform in untrusted bytes. Coefficients come sorted by their spread.

    Attributes:
        levels: The distinct spreads, as LEVELS_PER_OCTAVE times their log2.
        counts: How many coefficients have each.
        groups: Where those lie.
        band_sizes: The same in bands of half an octave, the few smallest spreads being one.
        typical_size: The root mean square of a coefficient.
    """

    def __init__(self, data: bytes | memoryview, specs: Sequence[TensorSpec]) -> None:
        sides = [side for spec in specs for side in spec.shape if side != 1]
        if not can_have_basis(specs) or 0 in sides or len(data) != sum(2 * side * (side + 1) for side in sides):
            raise _unusable("does not fit its cut")
        (self.spec,) = specs
        self._sides, self._matrices, stored, start = sides, [], [], 0
        for side in sides:
            self._matrices.append(np.frombuffer(data, "<f2", side**2, start).reshape(side, side).astype(np.float32))
            stored.append(np.frombuffer(data, "<i2", side, start + 2 * side**2).astype(np.int32))
            start += 2 * side * (side + 1)
        levels = (reduce(np.add.outer, stored).reshape(-1) + _STORED_PER_LEVEL // 2) // _STORED_PER_LEVEL
        if not all(np.isfinite(matrix).all() for matrix in self._matrices) or np.abs(levels).max() > 400:
            raise _unusable("holds impossible numbers")
        self._order = np.argsort(levels, kind="stable")
        self.levels, self.counts = np.unique(levels, return_counts=True)
        self.groups = list(starmap(slice, pairwise([0, *accumulate(self.counts.tolist())])))
        bands = ((self.levels[-1] - self.levels) // _LEVELS_PER_BAND).clip(max=_MOST_BANDS - 1)
        self.band_sizes = [int(size) for size in np.bincount(bands, self.counts)[::-1] if size]
        self.typical_size = math.sqrt(np.average(4.0 ** (self.levels / LEVELS_PER_OCTAVE), weights=self.counts))

    def analyse(self, array: Array) -> Array:
        """The coefficients of a tensor."""
        values = array.reshape(self._sides)
        for axis, matrix in enumerate(self._matrices):
            values = along(matrix, values, axis)
        return values.reshape(-1)[self._order]

    def synthesise(self, coefficients: Array) -> Array:
        """The tensor with these coefficients."""
        values = np.empty(self._sides, np.float32)
        values.reshape(-1)[self._order] = coefficients
        for axis, inverse in enumerate(self._inverses):
            values = along(inverse, values, axis)
        return values.reshape(self.spec.shape)

    def prepare_inverse(self) -> None:
        """Invert the matrices now, so that no inference pays for it."""
        _ = self._inverses

    @cached_property
    def _inverses(self) -> list[Array]:
        try:
            return [np.linalg.inv(matrix.astype(np.float64)).astype(np.float32) for matrix in self._matrices]
        except np.linalg.LinAlgError:
            raise _unusable("cannot be inverted") from None


class BasisCodec(FloatCodec):
    """A codec that works in a cut's basis, and without one sends tensors losslessly.

    The basis weighs each direction by its effect on the model's output, so equal errors there do equal harm.
    """

    _basis: Basis | None

    @abstractmethod
    def using(self, basis: Basis | None) -> "BasisCodec":
        """This codec at the cut that has this basis."""

    def _takes(self, spec: TensorSpec) -> bool:
        return self._basis is not None and spec == self._basis.spec


def _unusable(reason: str) -> InputError:
    return InputError(f"A fitted basis {reason}. Calibrate again.")
