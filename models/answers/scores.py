"""Class scores as a caller gets them: chances, with names."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...stages.specs import Array

Scale = Literal["softmax", "sigmoid", "chances"]
"""What turns a model's scores into chances. With "chances", they are that already."""

Top = tuple["ClassScore", ...] | tuple[tuple["ClassScore", ...], ...]

PRESENT = 0.5
"""The chance from which a label holds."""

_USUAL_COUNT = 5
_SUREST = 1e-7  # float32 holds no chance nearer to 1


@dataclass(frozen=True)
class ClassScore:
    """One class of an answer.

    Attributes:
        index: Its number.
        label: Its name, if the model has names.
        score: Its chance, from 0 to 1. None if a score is infinite, or the edge is too old to say.
    """

    index: int
    label: str | None
    score: float | None


@dataclass(frozen=True, eq=False)
class Ranking:
    """One answer's class scores, with a row for each input of a batch. Chances are worked out only when asked for.

    Attributes:
        classes: The class of each score, where a short reply holds only some.
        best_chances: That of each row's best class. A softmax of some scores needs it.
    """

    scores: Array
    classes: Array | None
    scale: Scale
    best_chances: Sequence[float]
    labels: tuple[str, ...]

    def rows(self, count: int) -> list[tuple[ClassScore, ...]]:
        """Each row's best classes, the best first. A row with a NaN has none."""
        return [self._best_of(row, count) for row in range(len(self.scores))]

    def top(self, count: int) -> Top:
        """The same, without the outer level for a single row."""
        rows = self.rows(count)
        return rows[0] if len(rows) == 1 else tuple(rows)

    @property
    def usual_count(self) -> int:
        """How many to show a program: all that a short reply holds, or else five and any further labels that hold."""
        if self.classes is not None:
            return int(self.scores.shape[1])
        if self.scale == "softmax":
            return _USUAL_COUNT
        return max(_USUAL_COUNT, int((chances_of(self.scores, self.scale) >= PRESENT).sum(1).max()))

    def _best_of(self, row: int, count: int) -> tuple[ClassScore, ...]:
        scores = self.scores[row]
        places = np.argsort(-scores, kind="stable")[:count]
        indices = (places if self.classes is None else self.classes[row, places]).tolist()
        if np.isnan(scores).any() or min(indices, default=-1) < 0:
            return ()

        if self.scale == "softmax":
            best_chance = self.best_chances[row] if len(self.best_chances) == len(self.scores) else math.nan
            chances = [best_chance * math.exp(score - float(scores[places[0]])) for score in scores[places].tolist()]
        else:
            chances = chances_of(scores[places], self.scale).tolist()
        return tuple(
            ClassScore(index, name_in(self.labels, index), chance if 0 <= chance <= 1 else None)
            for index, chance in zip(indices, chances, strict=True)
        )


def chances_of(scores: Array, scale: Scale) -> Array:
    """The chances of scores that stand each for itself: any but those of a softmax."""
    values = scores.astype(np.float64)
    return np.asarray(np.exp(-np.logaddexp(0, -values)) if scale == "sigmoid" else values)


def logits_of(chances: Array) -> Array:
    """What a sigmoid turns into these chances, with 0 for a NaN."""
    values = chances.astype(np.float64).clip(_SUREST, 1 - _SUREST)
    return np.asarray(np.nan_to_num(np.log(values / (1 - values))))


def best_chance(row: Array, scale: Scale) -> float:
    """The chance of a row's best class, or NaN if its scores are not finite."""
    best = float(row.item(row.argmax()))  # quicker than `max` on a cold cache
    if not math.isfinite(best):
        return math.nan
    if scale == "softmax":
        return 1 / float(np.exp(row - best, dtype=np.float32).sum())
    return float(chances_of(np.array(best), scale))


def name_in(labels: Sequence[str], index: int | None) -> str | None:
    """A class's name, if it has one."""
    return labels[index] if index is not None and 0 <= index < len(labels) else None
