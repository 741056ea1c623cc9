"""A detector's boxes, each with a score and a class."""

from collections.abc import Sequence

import numpy as np

from ...base.errors import InputError
from ...stages.specs import Array, TensorSpec
from ...stages.structure import Outputs
from .agreement import Agreement
from .geometry import in_source_picture
from .kind import Detection, Kind, listed, number_in

_SURE = 0.5
_PRESENT = 0.3  # a box whose score slips just under _SURE has not gone
_LEAST_OVERLAP = 0.5


class Boxes(Kind):
    """Outputs named boxes, scores and labels, of one picture, or a head's table.

    Its short form is those that score at least `amount`.
    """

    name = "boxes"
    metric = "boxes"
    meaning = "the share of boxes scoring 0.5 or more, in either answer, that the other has too"
    holds = "boxes, scores and labels"
    short_keys = ("boxes", "scores", "labels")
    enough = _PRESENT

    def recognises(self) -> bool:
        return self._parts(self.example) is not None

    def summary(self) -> str:
        return "objects, each with a box, a score and a class"

    @property
    def class_count(self) -> int | None:
        return self.manifest.head.class_count if self.manifest.head else None

    def for_caller(self, outputs: Outputs, size: tuple[int, int] | None) -> Outputs:
        if self._is_table(outputs):
            outputs = Outputs(self.short_structure, self._parts(outputs) or [])
        preprocessing = self.manifest.preprocessing
        return in_source_picture(outputs, preprocessing, size) if size and preprocessing else outputs

    def detections(self, outputs: Outputs) -> tuple[Detection, ...] | None:
        if (parts := self._parts(outputs)) is None:
            return None
        rows = zip(*(part.tolist() for part in parts), strict=True)
        found = [Detection(tuple(box), score, index, self._label(index)) for box, score, index in rows]
        return tuple(sorted(found, key=lambda one: -one.score))

    def describe(self, outputs: Outputs, min_score: float) -> str:
        if (found := self.detections(outputs)) is None:
            return super().describe(outputs, min_score)
        sure = [one for one in found if one.score >= min_score]
        texts = [f"{caption(one)} at {' '.join(f'{side:.0f}' for side in one.box)}" for one in sure]
        return listed(texts, "; ") or f"no box scores {min_score:g} or more"

    @classmethod
    def amount_in(cls, text: str | None) -> float | None:
        score = 0.0 if text is None else number_in(text)
        return score if 0 <= score <= 1 else None

    def shortened(self, outputs: Outputs) -> list[Array] | None:
        if (parts := self._parts(outputs)) is None:
            return None
        kept = parts[1] >= (self.amount or 0.0)
        return [part[kept] for part in parts]

    def fits_short(self, specs: Sequence[TensorSpec]) -> bool:
        boxes, scores, classes = specs
        has_types = "float" in boxes.dtype and "float" in scores.dtype and "int" in classes.dtype
        return has_types and boxes.shape == (*scores.shape, 4) == (classes.value_count, 4) == (*classes.shape, 4)

    def widened(self) -> Kind:
        return Boxes(self.manifest, min(self.amount or 0.0, self.enough))

    def compared(self, outputs: Outputs) -> list[Array]:
        """Rows of four sides, a score and a class."""
        parts = self._parts(outputs)
        return [np.empty((0, 6)) if parts is None else np.column_stack(parts).astype(np.float64)]

    def agreement(self, got: Sequence[Array], expected: Sequence[Array], spreads: Sequence[float]) -> Agreement:
        return matched_boxes(got[0], expected[0])

    def check_truths(self, truths: Sequence[Sequence[Array]]) -> None:
        count = sum(bool((rows[:, 4] >= _SURE).any()) for (rows,) in truths)
        if count < 2:
            raise InputError(
                f"Only {count} of these inputs hold a box that scores {_SURE} or more. "
                "Give ones with the model's objects."
            )

    def _is_table(self, outputs: Outputs) -> bool:
        return self.manifest.head is not None and len(outputs.arrays) == 1

    def _parts(self, outputs: Outputs) -> list[Array] | None:
        """The boxes, the scores and the classes, if the outputs hold each once, for one picture."""
        if self._is_table(outputs):
            (table,) = outputs.arrays
            rows = table[table[:, 4] > 0]
            return [np.ascontiguousarray(rows[:, :4]), rows[:, 4].copy(), rows[:, 5].astype(np.int64)]

        names = [name.rpartition(".")[2] for name, _ in outputs.named()]
        if any(names.count(key) != 1 for key in self.short_keys):
            return None
        boxes, scores, classes = (outputs.arrays[names.index(key)] for key in self.short_keys)
        if boxes.ndim == 3 and boxes.shape[:1] == scores.shape[:1] == classes.shape[:1] == (1,):
            boxes, scores, classes = boxes[0], scores[0], classes[0]
        if not boxes.shape == (*scores.shape, 4) == (classes.size, 4) == (*classes.shape, 4):
            return None
        if classes.dtype.kind == "f":  # as when they are a column of a table
            classes = np.rint(np.nan_to_num(classes, nan=-1, posinf=-1, neginf=-1)).astype(np.int64)
        return [boxes, scores, classes] if classes.dtype.kind in "iu" else None


def caption(one: Detection) -> str:
    """An object's class and score."""
    return f"{one.label or f'class {one.index}'} ({one.score:.0%})"


def matched_boxes(boxes: Array, others: Array) -> Agreement:
    """The share of sure boxes, on both sides, that pair off with one of their class that overlaps by half.

    A box that both sides are sure of weighs 1, so a frame without any weighs nothing.
    """
    boxes = boxes[boxes[:, 4] >= _PRESENT]
    others = others[others[:, 4] >= _PRESENT]
    total = np.count_nonzero(boxes[:, 4] >= _SURE) + np.count_nonzero(others[:, 4] >= _SURE)
    if not total:
        return Agreement(1.0, 0.0)

    one, other = boxes[:, None], others[None]
    shared = (np.minimum(one[..., 2:4], other[..., 2:4]) - np.maximum(one[..., :2], other[..., :2])).clip(0).prod(-1)
    areas = (one[..., 2:4] - one[..., :2]).prod(-1) + (other[..., 2:4] - other[..., :2]).prod(-1)
    fits = (shared >= _LEAST_OVERLAP * (areas - shared)) & (one[..., 5] == other[..., 5])
    sure_counts = np.where(fits, (one[..., 4] >= _SURE).astype(int) + (other[..., 4] >= _SURE), 0)
    return Agreement(float(_best_pairing(sure_counts) / total), float(total / 2))


def _best_pairing(gains: Array) -> int:
    """The most that rows and columns gain in pairs. Mostly each row can have its best, and SciPy is slow to import."""
    rows = gains[gains.any(1)]
    if not rows.size:
        return 0
    if len(set(rows.argmax(1).tolist())) == len(rows):
        return int(rows.max(1).sum())
    from scipy.optimize import linear_sum_assignment

    return int(rows[linear_sum_assignment(rows, maximize=True)].sum())
