"""A vector that describes an input, to be compared with others by its direction."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...base.errors import InputError
from ...stages.manifest import Manifest, Origin
from ...stages.specs import Array, TensorSpec
from ...stages.structure import Outputs
from .agreement import Agreement
from .kind import Contents, Kind, is_named_as_embedding, number_in, some_numbers
from .maps import Maps

USUAL_FLOOR = 0.99


class Embedding(Kind):
    """One vector for each input. Its short form is that alone, without the model's other outputs.

    Attributes:
        floor: The cosine to the exact vector from which an answer agrees.
    """

    name = "embedding"
    metric = "cosine"
    holds = "vector for each input"
    short_keys = ("embedding",)

    floor = USUAL_FLOOR

    @classmethod
    def judging(cls, manifest: Manifest, setting: str | None) -> Kind | None:
        judge = cls(manifest)
        if setting is not None:
            judge.floor = number_in(setting)
        return judge if 0 < judge.floor < 1 else None

    @property
    def metric_name(self) -> str:
        return self.metric if self.floor == USUAL_FLOOR else f"{self.metric}:{self.floor!r}"

    @property
    def metric_meaning(self) -> str:
        return f"the share of inputs whose vector has a cosine of {self.floor!r} or more to the exact one"

    def fits(self) -> bool:
        return self._example_index is not None

    def recognises(self) -> bool:
        if (index := self._example_index) is None or self._example_is_like_input(index):
            return False
        if index and self.origin(0) != Origin.FEATURES and Maps(self.manifest).recognises():  # it segments, too
            return False
        return self.origin(index) == Origin.FEATURES or is_named_as_embedding(self._example_names[index])

    def summary(self) -> str:
        index = self._example_index or 0
        place = f", in the output {self._example_names[index]}" if len(self._example_names) > 1 else ""
        return f"a vector of {_as_rows(self.example.arrays[index]).shape[1]} values{place}"

    def contents(self, outputs: Outputs, chances: Sequence[float]) -> Contents:
        if (rows := self._vectors(outputs)) is None:
            return Contents()
        return Contents(embedding=(rows[0] if len(rows) == 1 else rows).copy())

    def describe(self, outputs: Outputs, min_score: float) -> str:
        if (rows := self._vectors(outputs)) is None or np.isnan(rows).any():
            return super().describe(outputs, min_score)
        what = "an embedding" if len(rows) == 1 else f"{len(rows)} embeddings"
        return f"{what} of {rows.shape[1]} values: {some_numbers(rows)}"

    def shortened(self, outputs: Outputs) -> list[Array] | None:
        index = self._index(outputs)
        return None if index is None else [_as_rows(outputs.arrays[index])]

    def fits_short(self, specs: Sequence[TensorSpec]) -> bool:
        (spec,) = specs
        return "float" in spec.dtype and len(spec.shape) == 2 and spec.value_count > 0

    def check_metric(self) -> None:
        if not self.fits():
            raise InputError(f"The output has no {self.holds}, so no cosine. Use --metric values.")

    def compared(self, outputs: Outputs) -> list[Array]:
        rows = self._vectors(outputs)
        return [np.empty((0, 0)) if rows is None else rows]

    def agreement(self, got: Sequence[Array], expected: Sequence[Array], spreads: Sequence[float]) -> Agreement:
        """In a batch, every vector must reach the floor."""
        if got[0].shape != expected[0].shape:
            return Agreement(0.0)
        is_same = np.array_equal(got[0], expected[0], equal_nan=True)  # a vector of zeros has no direction
        cosines = (directions(got[0]) * directions(expected[0])).sum(1)
        return Agreement(float(is_same or (cosines >= self.floor).all()))

    def is_all_or_nothing(self, truth: Sequence[Array]) -> bool:
        return True

    def sensitivity(self, arrays: Sequence[Array], rng: np.random.Generator) -> list[Array]:
        weights = [np.zeros(array.shape) for array in arrays]
        index = self._example_index or 0
        weights[index] = rng.choice([-1, 1], arrays[index].shape) / (float(np.linalg.norm(arrays[index])) or 1.0)
        return weights

    @cached_property
    def _example_index(self) -> int | None:
        return self._find(self.example)

    def _index(self, outputs: Outputs) -> int | None:
        return self._find(outputs) if self.manifest.tail else self._example_index  # a tail may choose its shapes

    def _vectors(self, outputs: Outputs) -> Array | None:
        arrays = outputs.arrays if self.is_short else self.shortened(outputs)
        return arrays[0] if arrays else None

    def _find(self, outputs: Outputs) -> int | None:
        """Of several vectors, it is one that is named like an embedding, or holds features, or comes last."""
        names = [name for name, _ in outputs.named()]
        depths = self.manifest.output_depths or (0,) * len(names)
        indices = [index for index, array in enumerate(outputs.arrays) if _is_vectors(array, self._batch_sizes)]

        def likelihood(index: int) -> tuple[bool, bool, int]:
            return is_named_as_embedding(names[index]), self.origin(index) == Origin.FEATURES, depths[index]

        return max(indices, key=likelihood, default=None)


def directions(rows: Array) -> Array:
    """Each row at length 1. One that has no direction is NaN, and so is near to nothing."""
    rows = rows.astype(np.float64)
    with np.errstate(all="ignore"):
        return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _is_vectors(array: Array, batch_sizes: Sequence[int]) -> bool:
    """A pooled map counts too, which has the shape 1 x C x 1 x 1."""
    if array.dtype.kind != "f" or not array.ndim or not array.size or math.prod(array.shape[2:]) > 1:
        return False
    count, width = _as_rows(array).shape
    return count in batch_sizes and width > 1


def _as_rows(array: Array) -> Array:
    return array.reshape(len(array) if array.ndim > 1 else 1, -1)
