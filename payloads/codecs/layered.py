"""Transform coding in a fitted basis, in layers: each further one makes the step three times finer."""

import struct

import numpy as np

from ...stages.specs import Array, TensorSpec
from .base import Bytes, damaged
from .basis import Basis, BasisCodec
from .lossless import split_header
from .quantise import float32_range
from .rice import MAX_SYMBOL, decode_bands, encode_bands

LEVELS_PER_LAYER = 4
MOST_LAYERS = 8

_HEADER = struct.Struct("<fI")  # a layer's step, and its bytes
_FINER = 3  # thirds of a rounding interval are rounding intervals themselves, which halves are not
_COARSEST = 9  # the step of level 0, in typical coefficients
_DEAD_ZONE = 0.6  # in steps. A value just over half a step costs more bits than rounding it up is worth


class Layered(BasisCodec):
    """Rounds every coefficient with one step. A level decodes alike whether it came at once or layer by layer."""

    def __init__(self, level: int, basis: Basis | None = None) -> None:
        self.name, self.level, self._basis = f"layer{level}", level, basis

    def using(self, basis: Basis | None) -> "Layered":
        return Layered(self.level, basis)

    def refinement(self, array: Array) -> bytes | None:
        """What to append to this tensor's bytes of one layer before, or None if its values do not suit the codec."""
        with np.errstate(all="ignore"):
            return self._layer(array, refines=True)

    def _encode(self, array: Array) -> Bytes | None:
        return self._layer(array, refines=False)

    def _layer(self, array: Array, refines: bool) -> bytes | None:
        if (basis := self._basis) is None or float32_range(array) is None:
            return None
        coefficients, step = basis.analyse(array), _step(basis, self.level)
        if (symbols := _rounded(coefficients, step)) is None:
            return None
        if refines:
            if (coarse := _rounded(coefficients, _step(basis, self.level - LEVELS_PER_LAYER))) is None:
                return None
            symbols -= _FINER * coarse
        body = encode_bands(symbols, basis.band_sizes)
        return _HEADER.pack(step, len(body)) + body

    def _decode(self, data: memoryview, spec: TensorSpec) -> Array:
        basis = self._basis
        assert basis is not None  # `_takes` saw to that
        symbols, sizes = np.zeros(spec.value_count, np.int64), basis.band_sizes
        for _ in range(MOST_LAYERS):
            (step, size_bytes), data = split_header(_HEADER, data)
            if size_bytes > len(data):
                break
            symbols = _FINER * symbols + decode_bands(data[: int(size_bytes)], sizes)
            if not len(data := data[int(size_bytes) :]):
                return basis.synthesise(_centred(symbols, sizes) * np.float32(step))
        raise damaged("its layers do not add up")


def _step(basis: Basis, level: int) -> np.float32:
    return np.float32(_COARSEST * basis.typical_size * _FINER ** (-level / LEVELS_PER_LAYER))


def _rounded(coefficients: Array, step: np.float32) -> Array | None:
    scaled = coefficients / step
    sizes = np.abs(scaled)
    if not sizes.max() < MAX_SYMBOL:
        return None
    symbols = np.rint(scaled, out=scaled).astype(np.int32)
    symbols *= sizes >= _DEAD_ZONE
    return symbols


def _centred(symbols: Array, sizes: list[int]) -> Array:
    """Values in steps. A magnitude of 1 goes to the mean of its interval, if its band falls off exponentially."""
    values = symbols.astype(np.float32)
    shares = np.add.reduceat(symbols != 0, np.cumsum([0, *sizes[:-1]]), dtype=np.int64) / np.array(sizes)
    rates, width = -np.log(shares.clip(1e-4, 0.99)) / _DEAD_ZONE, 1.5 - _DEAD_ZONE
    means = (_DEAD_ZONE + 1 / rates - width / np.expm1(rates * width)).astype(np.float32)
    return np.asarray(values * np.where(np.abs(values) == 1, means.repeat(sizes), np.float32(1)))
