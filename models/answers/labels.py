"""Classes that do not exclude each other: each has a chance of its own."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...base.errors import InputError
from ...stages.manifest import Origin
from ...stages.specs import Array
from ...stages.structure import Outputs
from .agreement import Agreement, finite
from .classes import Classes
from .kind import Kind, listed, number_in
from .ranking import RIVALS
from .scores import PRESENT, Ranking, chances_of, logits_of


class Labels(Classes):
    """A row of scores that go through a sigmoid. Its short form is those that reach `amount`, and always the best."""

    name = "labels"
    metric = "labels"
    meaning = "the share of inputs whose labels of 50% or more are all unchanged"
    holds = "row of scores"
    enough = PRESENT
    _least_width = 1

    def recognises(self) -> bool:
        """A single output is more often a regression's, unless it has a name or is a chance."""
        if not super().recognises():
            return False
        return self._origin == Origin.SIGMOID or (self.class_count == 1 and len(self.manifest.labels) in (1, 2))

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """Of two names for one score, it is that of class 1."""
        names = super().labels
        return names[1:] if self.class_count == 1 and len(names) == 2 else names

    def summary(self) -> str:
        each = "a chance" if self._scale == "chances" else "a logit, with a sigmoid,"
        return f"{each} for each of {self.class_count} that may hold together"

    def describe_ranking(self, ranking: Ranking, min_score: float) -> str:
        texts = []
        for row in ranking.rows(ranking.scores.shape[1]):
            present = [self._caption(one) for one in row if (one.score or 0) >= min_score]
            nearest = f", the nearest is {self._caption(row[0])}" if row else ""
            texts.append(", ".join(present) or f"no label scores {min_score:g} or more{nearest}")
        return listed(texts, "; ")

    @classmethod
    def amount_in(cls, text: str | None) -> float | None:
        score = PRESENT if text is None else number_in(text)
        return score if 0 <= score <= 1 else None

    def widened(self) -> Kind:
        return self if (self.amount or 0.0) <= self.enough else Labels(self.manifest)

    def check_metric(self) -> None:
        if not (self.fits() and self._scale != "softmax"):
            raise InputError("The metric labels is for a row of scores that each stand alone. Give --answer labels.")

    def compared(self, outputs: Outputs) -> list[Array]:
        """The row and the number of each label that holds. A row with a NaN has the label -1."""
        if self.is_short:
            classes, scores = outputs.arrays
        else:
            scores = np.atleast_2d(self._scores(outputs))
            classes = np.broadcast_to(np.arange(scores.shape[-1]), scores.shape)
        has_nan = np.asarray((np.isnan(scores) | (classes < 0)).any(1))
        rows, places = np.nonzero((chances_of(scores, self._scale) >= PRESENT) & ~has_nan[:, None])
        pairs = [*zip(rows, classes[rows, places], strict=True), *((row, -1) for row in np.flatnonzero(has_nan))]
        return [np.array(sorted(pairs), np.int64).reshape(-1, 2)]

    def agreement(self, got: Sequence[Array], expected: Sequence[Array], spreads: Sequence[float]) -> Agreement:
        return Agreement(float(np.array_equal(got[0], expected[0])))

    def check_truths(self, truths: Sequence[Sequence[Array]]) -> None:
        """Each input may have another number of labels."""

    def is_all_or_nothing(self, truth: Sequence[Array]) -> bool:
        return True

    def sensitivity(self, arrays: Sequence[Array], rng: np.random.Generator) -> list[Array]:
        weights = [np.zeros(array.shape) for array in arrays]
        index = self._example_index or 0
        closest = self._closest(self._logits(arrays[index]))
        weights[index].flat[closest] = rng.choice([-1, 1], len(closest))
        return weights

    def rivals(self, outputs: Outputs) -> Array | None:
        """The places of the scores that are nearest to changing sides, above the side that each is on."""
        logits = self._logits(self._scores(outputs))
        closest = self._closest(logits)
        return np.array([closest, np.where(logits[closest] < 0, -1, 1)])

    def leads(self, outputs: Outputs, rivals: Array) -> Array | None:
        logits = self._logits(self._scores(outputs))
        places, sides = rivals
        return np.asarray(sides * logits[places])[None] if places.max() < len(logits) else None

    def margin(self, outputs: Outputs) -> float:
        return float(np.abs(self._logits(self._scores(outputs))).min())

    def classes_in(self, truth: Sequence[Array]) -> list[int]:
        return super().classes_in([truth[0][:, 1]])

    def _short_count(self, rows: Array) -> int:
        return max(int((chances_of(rows, self._scale) >= (self.amount or 0.0)).sum(1).max()), 1)

    def _logits(self, scores: Array) -> Array:
        """All rows in one, with 0 for a NaN."""
        return (logits_of(scores) if self._scale == "chances" else finite(scores)).ravel()

    @staticmethod
    def _closest(logits: Array) -> Array:
        return np.argsort(np.abs(logits))[:RIVALS]
