"""A detector's raw output, read as boxes. It needs only NumPy, so either end can do it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..base.errors import InputError
from .specs import Array, TensorSpec

Form = Literal["yolov5", "yolov8", "rows"]

MOST_BOXES = 300
TABLE = TensorSpec("float32", (MOST_BOXES, 6))
"""Left, top, right, bottom, a score and a class, the surest first. Rows of zeros fill it up."""

_MOST_CANDIDATES = 3000  # a trained model has far fewer, and an untrained one would take seconds
_MOST_OVERLAPS = {"yolov5": 0.45, "yolov8": 0.7, "rows": 0.7}  # as those families' own programs have it
_SHAPES = {"yolov5": "1 x N x (5 + classes)", "yolov8": "1 x (4 + classes) x N", "rows": "N x 6"}


@dataclass(frozen=True)
class Head:
    """How to read a model's first output.

    Attributes:
        specs: The outputs as the model gives them, for its example input.
    """

    form: Form
    min_score: float
    specs: tuple[TensorSpec, ...]

    def __post_init__(self) -> None:
        if not 0 < self.min_score <= 1:
            raise InputError("A box's least score is above 0 and at most 1. Write it as in --boxes yolov8:0.1.")
        if not (self.specs and "float" in self.specs[0].dtype and _fits(self.form, self.specs[0].shape)):
            given = self.specs[0] if self.specs else "nothing"
            raise InputError(
                f"--boxes {self.form} reads {_SHAPES[self.form]}, and the model's first output is {given}. "
                "Choose another form, or have the model return that."
            )

    @property
    def class_count(self) -> int | None:
        """How many classes it scores, where its shape says so."""
        shape = self.specs[0].shape
        if self.form == "rows":
            return None
        return shape[-1] - 5 if self.form == "yolov5" else shape[-2] - 4

    def check_values(self, raw: Array) -> None:
        """Refuse an output that has the right shape and cannot be of this form."""
        rows = self._rows(raw)
        scores = rows[:, 4:5] if self.form == "rows" else rows[:, 4:]
        has_odd_classes = self.form == "rows" and (rows[:, 5] % 1 > 0).any()
        if (scores < 0).any() or (scores > 1).any() or has_odd_classes:
            raise InputError(
                f"--boxes {self.form} needs scores from 0 to 1 and whole class numbers, and the model gives others. "
                "Choose another form, or apply the sigmoid in the model."
            )

    def read(self, raw: Array) -> Array:
        """The `TABLE` of the boxes that score enough, less those that a surer one of their class overlaps."""
        found = self._candidates(self._rows(raw))
        found = found[(found[:, 4] >= self.min_score) & np.isfinite(found).all(1)]
        found = found[np.argsort(-found[:, 4], kind="stable")[:_MOST_CANDIDATES]]
        kept = _unsuppressed(found, _MOST_OVERLAPS[self.form])

        table = np.zeros(TABLE.shape, np.float32)
        table[: len(kept)] = found[kept]
        return table

    def _rows(self, raw: Array) -> Array:
        rows = raw[0] if raw.ndim == 3 else raw
        return rows.T if self.form == "yolov8" else rows

    def _candidates(self, rows: Array) -> Array:
        """Those that may score enough, in the table's columns. They are sifted first, since nearly all are empty."""
        if self.form == "rows":
            return rows.astype(np.float32)
        if self.form == "yolov5":
            rows = rows[rows[:, 4] >= self.min_score].astype(np.float32)
            scores = rows[:, 5:] * rows[:, 4:5]
        else:
            rows = rows[rows[:, 4:].max(1) >= self.min_score].astype(np.float32)
            scores = rows[:, 4:]
        centres = rows[:, :2]
        halves = rows[:, 2:4] / 2
        return np.column_stack([centres - halves, centres + halves, scores.max(1), scores.argmax(1).astype(np.float32)])


def _fits(form: Form, shape: tuple[int, ...]) -> bool:
    if len(shape) < 2 or shape[:-2] not in ((), (1,)):
        return False
    down, across = shape[-2:]
    if form == "rows":
        return across == 6
    return 5 < across <= down if form == "yolov5" else 4 < down <= across


def _unsuppressed(found: Array, most_overlap: float) -> list[int]:
    """Non-maximum suppression within each class, of rows that are sorted by score."""
    areas = (found[:, 2] - found[:, 0]) * (found[:, 3] - found[:, 1])
    kept: list[int] = []
    left = np.arange(len(found))
    while len(left) and len(kept) < MOST_BOXES:
        best = int(left[0])
        kept.append(best)
        left = left[1:]

        others = found[left]
        sides = np.minimum(found[best, 2:4], others[:, 2:4]) - np.maximum(found[best, :2], others[:, :2])
        shared = sides.clip(0).prod(1)
        overlaps = shared > most_overlap * (areas[best] + areas[left] - shared)
        left = left[~(overlaps & (others[:, 5] == found[best, 5]))]
    return kept
