"""A row of class scores for each input."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...base.errors import InputError
from ...stages.manifest import Origin
from ...stages.specs import Array, TensorSpec
from ...stages.structure import Outputs
from .agreement import best_classes, finite
from .kind import Contents, Kind, Top1, is_named_as_embedding, listed, number_in
from .maps import Maps
from .ranking import RIVALS, lead_weights
from .scores import Ranking, Scale, best_chance, chances_of, logits_of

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
    _least_width = 2

    def fits(self) -> bool:
        return self._example_index is not None

    def recognises(self) -> bool:
        """A row holds classes if it has a name for each, or else if a layer or a softmax made it."""
        if (index := self._example_index) is None:
            return False
        if self.class_count == len(self.labels) or not self._origin:
            return True
        return self._origin != Origin.FEATURES and not is_named_as_embedding(self._example_names[index])

    def summary(self) -> str:
        scores = "chances" if self._scale == "chances" else "logits, with a softmax"
        return f"the best of {self.class_count}, from their {scores}"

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
        return () if rows is None else tuple(best_chance(row, self._scale_of(row)) for row in rows)

    def contents(self, outputs: Outputs, chances: Sequence[float]) -> Contents:
        classes, scores = outputs.arrays if self.is_short else (None, self._rows(outputs))
        if scores is None:
            return Contents()
        scale = self._scale_of(scores)
        if self.is_short and not self._origin and not np.array_equal(scores[:, 0], chances):
            scale = self._scale  # the scores that were left out were no chances
        classes = None if classes is None else classes.copy()  # the caller may change its output
        return Contents(Ranking(scores.copy(), classes, scale, tuple(chances), self.labels))

    @property
    def class_count(self) -> int | None:
        index = self._example_index
        return None if index is None else np.atleast_1d(self.example.arrays[index]).shape[-1]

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
        if (count := self._short_count(rows)) == 1:  # a NaN counts as the greatest
            scores = rows.max(1, keepdims=True)
            best = rows.argmax(1, keepdims=True).astype(np.int32)
            best[np.isnan(scores)] = -1
            return [best, scores]
        best = np.argsort(-rows, kind="stable")[:, :count]
        classes = np.where(np.isnan(rows).any(1, keepdims=True), -1, best).astype(np.int32)
        return [classes, np.take_along_axis(rows, best, 1)]

    def reply_bytes(self) -> float:
        if self.is_short and self.manifest.answer == "embedding":
            raise InputError(
                f"{self.manifest.name} answers with an embedding, which has no classes. Ask for the reply embedding, "
                "or start the edge with --answer classes."
            )
        return super().reply_bytes()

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
        ranked = _as_logits(np.take_along_axis(scores, rivals, -1), self._origin == Origin.SOFTMAX)
        return np.asarray(ranked[..., :1] - ranked[..., 1:])

    def margin(self, outputs: Outputs) -> float:
        return closest_lead(self._scores(outputs), self._origin == Origin.SOFTMAX)

    # Early answers. They stand for the whole output, so that must be a single row.

    @property
    def is_one_row(self) -> bool:
        """Whether the model returns one row of scores, and nothing else."""
        arrays = self.example.arrays
        return not self.manifest.tail and len(arrays) == 1 and arrays[0].size == self.class_count

    def logits(self, outputs: Outputs) -> Array:
        """Such a row, as logits."""
        row = outputs.arrays[0].ravel()
        return logits_of(row) if self._origin == Origin.SIGMOID else _as_logits(row, self._origin == Origin.SOFTMAX)

    def from_logits(self, logits: Array) -> Outputs:
        """The model's output, had it come to these logits."""
        row = logits
        if self._origin == Origin.SIGMOID:
            row = chances_of(logits, "sigmoid")
        elif self._origin == Origin.SOFTMAX:
            row = np.exp(logits - logits.max())
            row /= row.sum()
        (spec,) = self.manifest.cuts[-1]
        return Outputs(self.manifest.output_structure, [row.astype(spec.dtype).reshape(spec.shape)])

    def classes_in(self, truth: Sequence[Array]) -> list[int]:
        """The classes that an answer's `compared` part names."""
        return [index for index in truth[0].ravel().tolist() if index >= 0]

    @cached_property
    def _example_index(self) -> int | None:
        return self._find(self.example)

    @cached_property
    def _origin(self) -> str:
        return self.origin(self._example_index or 0)

    @cached_property
    def _scale(self) -> Scale:
        if self._origin in (Origin.SOFTMAX, Origin.SIGMOID):
            return "chances"
        return "sigmoid" if self.manifest.answer == "labels" else "softmax"

    def _scale_of(self, scores: Array) -> Scale:
        """An edge that states no origins leaves only the values to go by."""
        return "chances" if not self._origin and 0 <= scores.min() <= scores.max() <= 1 else self._scale

    def _short_count(self, rows: Array) -> int:
        return int(self.amount or 1)

    def _index(self, outputs: Outputs) -> int | None:
        return self._find(outputs) if self.manifest.tail else self._example_index  # a tail may choose its shapes

    def _rows(self, outputs: Outputs) -> Array | None:
        index = self._index(outputs)
        if index is None:
            return None
        scores = outputs.arrays[index]
        return scores if scores.ndim == 2 else np.atleast_2d(scores)

    def _scores(self, outputs: Outputs) -> Array:
        """What the metric judges. A user may ask for it on other rows too, such as those of a sentence's words."""
        return outputs.arrays[self._index(outputs) or 0]

    def _find(self, outputs: Outputs) -> int | None:
        """Which output holds class scores: a row of floats for each input.

        Of several, it is the one as wide as the class names, or named like scores, or not made of features, or after
        the most layers. A row shaped like the input is a reconstruction, unless the model is said to have classes.
        """
        manifest = self.manifest
        source = manifest.cuts[0][0]
        indices = [index for index, array in enumerate(outputs.arrays) if self._is_rows(array)]
        if not indices or manifest.answer == "boxes":
            return None

        names = [name.rpartition(".")[2].lower() for name, _ in outputs.named()]
        depths = manifest.output_depths or (0,) * len(names)

        def likelihood(index: int) -> tuple[int, ...]:
            width = np.atleast_1d(outputs.arrays[index]).shape[-1]
            are_scores = self.origin(index) != Origin.FEATURES and not is_named_as_embedding(names[index])
            return width == len(manifest.labels), names[index] in _SCORE_NAMES, are_scores, width > 1, depths[index]

        best = max(indices, key=likelihood)
        is_like_input = TensorSpec.of(outputs.arrays[best]) == source
        return None if is_like_input and not (manifest.labels or manifest.answer_is_stated) else best

    def _is_rows(self, array: Array) -> bool:
        least_width = 1 if self.manifest.answer == "labels" else self._least_width
        width = np.atleast_1d(array).shape[-1]
        is_wide = array.dtype.kind == "f" and array.ndim <= 2 and width >= least_width
        return is_wide and array.size // width in self._batch_sizes


def closest_lead(scores: Array, are_chances: bool = False) -> float:
    """How far the best class leads the next, in the closest row. Scores with a NaN have no lead."""
    if scores.ndim == 0 or scores.shape[-1] < 2 or not scores.size or np.isnan(scores).any():
        return 0.0
    return float(np.diff(_as_logits(np.partition(scores, -2)[..., -2:], are_chances)).min())


def _best(row: Array) -> int | None:
    index = int(row.argmax())  # which takes a NaN for the largest value
    return None if math.isnan(row[index]) else index


def _as_logits(scores: Array, are_chances: bool) -> Array:
    """Chances are compared by their logarithms, in which a disturbance moves a sure answer as far as a close one."""
    return np.log(np.maximum(finite(scores), 1e-38)) if are_chances else finite(scores)
