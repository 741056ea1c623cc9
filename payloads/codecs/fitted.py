"""Transform coding in a fitted basis, with ANS. Calibrations of format 1 name these codecs; later ones use layers."""

import struct
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ...stages.specs import Array, TensorSpec
from . import ans
from .base import Bytes, damaged
from .basis import LEVELS_PER_OCTAVE, Basis, BasisCodec
from .lossless import split_header
from .quantise import float32_range

_HEADER = struct.Struct("<fhI")  # the step, what turns a level into a context, and the number of outliers
_RADIUS = 1023  # a symbol at or past this is an outlier, and travels as a float
# A context is a spread in steps, on the scale of the basis's levels.
_CONTEXTS = np.arange(-14, 37)
_QUARTER_OCTAVES = (1.0, 1.189207115, 1.414213562, 1.681792831)


class Fitted(BasisCodec):
    """Rounds every coefficient with one step, at which a typical tensor becomes `ratio` times smaller."""

    def __init__(self, ratio: int, basis: Basis | None = None) -> None:
        self.name = f"fit{ratio}"
        self._ratio = ratio
        self._basis = basis

    def using(self, basis: Basis | None) -> "Fitted":
        return Fitted(self._ratio, basis)

    def _encode(self, array: Array) -> Bytes | None:
        if (basis := self._basis) is None or float32_range(array) is None:
            return None
        step_level = _step_level(basis, 32 / self._ratio)
        step = np.float32(2 ** (step_level / LEVELS_PER_OCTAVE))
        scaled = basis.analyse(array) / step
        # Some inputs stir the features more than others, which shifts every spread alike.
        powers = np.add.reduceat(np.square(scaled), [group.start for group in basis.groups], dtype=np.float64)
        gain = np.sum(powers / 4 ** ((basis.levels - step_level) / LEVELS_PER_OCTAVE)) / scaled.size
        if not 0 < gain < np.inf:
            return None
        shift = round(LEVELS_PER_OCTAVE * np.log2(gain) / 2 - step_level)
        rounded = np.rint(scaled)
        outliers = scaled[np.abs(rounded) >= _RADIUS].astype("<f4")
        symbols = rounded.clip(-_RADIUS, _RADIUS).astype(np.int32) + np.int32(_RADIUS)
        groups = [symbols[group] for group in basis.groups]
        coded = ans.encode(list(zip(groups, map(_model, _contexts(basis, shift)), strict=True)))
        return b"".join([_HEADER.pack(step, shift, len(outliers)), outliers.tobytes(), coded])

    def _decode(self, data: memoryview, spec: TensorSpec) -> Array:
        basis = self._basis
        assert basis is not None  # `_takes` saw to that
        (step, shift, outlier_count), data = split_header(_HEADER, data)
        contexts, start = _contexts(basis, int(shift)), 4 * int(outlier_count)
        groups = ans.decode(data[start:], list(zip(basis.counts.tolist(), map(_model, contexts), strict=True)))
        scaled = np.concatenate(groups).astype(np.float32) - _RADIUS
        places = np.flatnonzero(np.abs(scaled) == _RADIUS)
        if len(places) != outlier_count:
            raise damaged("its outliers do not add up")
        scaled[places] = np.frombuffer(data[:start], "<f4")
        # Where the spread is small, most values lie on the inner side of their interval.
        shrink = 1 - 1 / (12 * 4 ** (np.array(contexts) / LEVELS_PER_OCTAVE) + 3)
        scaled *= np.where(np.abs(scaled) == 1, np.repeat(shrink, basis.counts), 1)
        return basis.synthesise(scaled * np.float32(step))


def prepare_tables(codecs: Iterable[str]) -> None:
    """Build the coder's tables now if any of these codecs needs them, so that no inference pays for it."""
    if ans.is_available() and any(name.startswith("fit") for name in codecs):
        _entropies()
        for context in _CONTEXTS.tolist():
            _model(context)


def _contexts(basis: Basis, shift: int) -> list[int]:
    return list((basis.levels + shift).clip(_CONTEXTS[0], _CONTEXTS[-1]).tolist())


@lru_cache(maxsize=64)
def _step_level(basis: Basis, bits: float) -> float:
    """The step, on the scale of the levels, at which the expected entropy is `bits` a value."""
    steps = np.arange(basis.levels[0] - _CONTEXTS[-1], basis.levels[-1] - _CONTEXTS[0])
    entropies = np.interp(basis.levels - steps[:, None], _CONTEXTS, _entropies()) @ basis.counts / basis.counts.sum()
    return float(np.interp(-bits, -entropies, steps))


@cache
def _entropies() -> Array:
    shares = np.array([_probabilities(context) for context in _CONTEXTS.tolist()])
    return np.asarray(-np.sum(shares * np.log2(shares), axis=1) / shares.sum(axis=1) + np.log2(shares.sum(axis=1)))


@cache
def _model(context: int) -> Any:
    return ans.model(_probabilities(context))


def _probabilities(context: int) -> Array:
    """Each symbol's weight under Student's t with 15 degrees of freedom.

    Both ends must get the same bits on any processor, so this uses only arithmetic that IEEE 754 defines exactly.
    """
    octave, quarter = divmod(context, LEVELS_PER_OCTAVE)
    spread = np.ldexp(_QUARTER_OCTAVES[quarter], octave)
    weights = np.zeros(2 * _RADIUS + 1)
    slices = 16 if spread < 2 else 1  # a wide density hardly bends within a step
    for part in range(slices):
        at = (np.arange(-_RADIUS, _RADIUS + 1) + ((part + 0.5) / slices - 0.5)) / spread
        density = 1 / (1 + at * at / 13)
        for _ in range(3):
            density *= density
        weights += density
    return weights
