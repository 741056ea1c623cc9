"""A row of class scores for each input."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...base.errors import InputError
from ...stages.specs import Array, TensorSpec
from ...stages.structure import Outputs
from .agreement import best_classes, finite
from .kind import Kind, Top1, listed, number_in
from .maps import Maps
from .ranking import RIVALS, lead_weights

_SCORE_NAMES = ("logits", "scores", "probs", "probabilities")
_USUAL_COUNT = 5.0
_MOST_CLASSES = 10_000


class Classes(Kind):
    """Its short form is the best `amount` classes of each row, with their scores."""

    name = "classes"
    metric = "top1"
    meaning = "the share of inputs whose best class is unchanged"
    holds = "class scores"
    short_keys = ("classes", "scores")
    enough = 1.0

    def recognises(self) -> bool:
        return self._example_index is not None

    def top1(self, outputs: Outputs) -> Top1:
        if self.is_short:
            best = [None if index < 0 else index for index in outputs.arrays[0][:, 0].tolist()]
        elif (rows := self._rows(outputs)) is not None:
            best = list(map(_best, rows))
        else:
            return None
        return best[0] if len(best) == 1 else tuple(best)

    def chances(self, outputs: Outputs) -> tuple[float, ...]:
        rows = self._rows(outputs)
        return () if rows is None else tuple(map(_best_chance, rows))

    @property
    def class_count(self) -> int | None:
        index = self._example_index
        return None if index is None else self.example.arrays[index].shape[-1]

    def class_map(self, outputs: Outputs) -> Array | None:
        """A model may segment beside classifying."""
        return None if self.is_short else Maps(self.manifest).class_map(outputs)

    def describe(self, outputs: Outputs, min_score: float) -> str:
        if (best := self.top1(outputs)) is None:
            return super().describe(outputs, min_score)
        rows = best if isinstance(best, tuple) else (best,)
        return listed(["no class" if index is None else self.class_name(index) for index in rows])

    @classmethod
    def amount_in(cls, text: str | None) -> float | None:
        count = _USUAL_COUNT if text is None else number_in(text)
        return count if 1 <= count <= _MOST_CLASSES and count.is_integer() else None

    def shortened(self, outputs: Outputs) -> list[Array] | None:
        """A row of scores with a NaN has the class -1."""
        if (rows := self._rows(outputs)) is None:
            return None
        if self.amount == 1:  # a NaN counts as the greatest
            scores = rows.max(1, keepdims=True)
            best = rows.argmax(1, keepdims=True).astype(np.int32)
            best[np.isnan(scores)] = -1
            return [best, scores]
        best = np.argsort(-rows, kind="stable")[:, : int(self.amount or 1)]
        classes = np.where(np.isnan(rows).any(1, keepdims=True), -1, best).astype(np.int32)
        return [classes, np.take_along_axis(rows, best, 1)]

    def fits_short(self, specs: Sequence[TensorSpec]) -> bool:
        classes, scores = specs
        are_rows = classes.shape == scores.shape and len(classes.shape) == 2 and classes.value_count > 0
        return are_rows and "int" in classes.dtype and "float" in scores.dtype

    def check_metric(self) -> None:
        scores = self._scores(self.example)
        has_rows = scores.dtype.kind == "f" and scores.size and scores.ndim >= 1 and scores.shape[-1] > 1
        if not has_rows or self.manifest.answer == "boxes":
            raise InputError(
                f"The output is {TensorSpec.of(scores)}, which has no class scores for top1. Use --metric values."
            )

    def compared(self, outputs: Outputs) -> list[Array]:
        return [outputs.arrays[0][:, 0] if self.is_short else best_classes(self._scores(outputs), -1)]

    def is_all_or_nothing(self, truth: Sequence[Array]) -> bool:
        return truth[0].size == 1

    def sensitivity(self, arrays: Sequence[Array], rng: np.random.Generator) -> list[Array]:
        return lead_weights(arrays, self._example_index or 0, -1, rng)

    def rivals(self, outputs: Outputs) -> Array | None:
        return np.argsort(-self._scores(outputs))[..., : RIVALS + 1].copy()

    def leads(self, outputs: Outputs, rivals: Array) -> Array | None:
        scores = self._scores(outputs)
        if scores.shape[:-1] != rivals.shape[:-1]:  # a tail took another branch
            return None
        ranked = _as_logits(np.take_along_axis(scores, rivals, -1), scores)
        return np.asarray(ranked[..., :1] - ranked[..., 1:])

    def margin(self, outputs: Outputs) -> float:
        return closest_lead(self._scores(outputs))

    @cached_property
    def _example_index(self) -> int | None:
        return self._find(self.example)

    def _index(self, outputs: Outputs) -> int | None:
        return self._find(outputs) if self.manifest.tail else self._example_index  # a tail may choose its shapes

    def _rows(self, outputs: Outputs) -> Array | None:
        index = self._index(outputs)
        return None if index is None else np.atleast_2d(outputs.arrays[index])

    def _scores(self, outputs: Outputs) -> Array:
        """What the metric judges. A user may ask for it on other rows too, such as those of a sentence's words."""
        return outputs.arrays[self._index(outputs) or 0]

    def _find(self, outputs: Outputs) -> int | None:
        """Which output holds class scores: a row of floats for each input.

        Of several, it is the one as wide as the class names, or named like scores, or after the most layers. A row
        shaped like the input is a reconstruction, unless the model has class names.
        """
        manifest = self.manifest
        source = manifest.cuts[0][0]
        batches = (1, source.shape[0]) if len(source.shape) > 1 else (1,)
        indices = [index for index, array in enumerate(outputs.arrays) if _is_rows(array, batches)]
        if not indices or manifest.answer == "boxes":
            return None

        names = [name.rpartition(".")[2].lower() for name, _ in outputs.named()]
        depths = manifest.output_depths or (0,) * len(names)

        def likelihood(index: int) -> tuple[bool, bool, int]:
            return outputs.arrays[index].shape[-1] == len(manifest.labels), names[index] in _SCORE_NAMES, depths[index]

        best = max(indices, key=likelihood)
        is_like_input = TensorSpec.of(outputs.arrays[best]) == source
        return None if is_like_input and not manifest.labels else best


def closest_lead(scores: Array) -> float:
    """How far the best class leads the next, in the closest row. Scores with a NaN have no lead."""
    if scores.ndim == 0 or scores.shape[-1] < 2 or not scores.size or np.isnan(scores).any():
        return 0.0
    return float(np.diff(_as_logits(np.partition(scores, -2)[..., -2:], scores)).min())


def _is_rows(array: Array, batches: Sequence[int]) -> bool:
    is_wide = array.dtype.kind == "f" and array.ndim in (1, 2) and array.shape[-1] > 1
    return is_wide and array.size // array.shape[-1] in batches


def _best(row: Array) -> int | None:
    index = int(row.argmax())  # which takes a NaN for the largest value
    return None if math.isnan(row[index]) else index


def _best_chance(row: Array) -> float:
    """Scores from 0 to 1 are chances already, and others are logits."""
    best = float(row.max())
    if not math.isfinite(best):
        return math.nan
    if best <= 1 and row.min() >= 0:
        return best
    return 1 / float(np.exp(row - best, dtype=np.float32).sum())


def _as_logits(chosen: Array, scores: Array) -> Array:
    """Chances are compared by their logarithms, in which a disturbance moves a sure answer as far as a close one."""
    are_chances = scores.min() >= 0 and np.allclose(scores.sum(-1), 1, atol=0.01)
    return np.log(np.maximum(finite(chosen), 1e-38)) if are_chances else finite(chosen)
