"""How closely an output agrees with the unsplit model's, from 0 to 1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from ..payloads.calibration import Metric, Promise
from ..stages.manifest import Manifest
from ..stages.specs import Array, TensorSpec
from ..stages.structure import Outputs
from .outputs import detections, scores_index

MEANINGS: dict[Metric, str] = {
    "top1": "the share of inputs whose best class is unchanged",
    "pixels": "the share of pixels whose best class is unchanged",
    "boxes": "the share of boxes scoring 0.5 or more, in either answer, that the other has too",
    "values": "1 less the output's error, relative to how much the output varies between inputs",
}
_RIVALS = 3
_SURE = 0.5
PRESENT = 0.3  # a box whose score slips just under _SURE has not gone
_LEAST_OVERLAP = 0.5


class Agreement(NamedTuple):
    """The `share` of an answer that is right, and its `weight` among others: its sure boxes, or else 1."""

    share: float
    weight: float = 1.0


def metric_for(manifest: Manifest, example: Outputs, wanted: Metric | None = None) -> Metric:
    """The metric that suits a model with outputs like these, or `wanted` if it can apply."""
    output, source = TensorSpec.of(example.arrays[scores_index(manifest, example) or 0]), manifest.cuts[0][0]
    scores, has_boxes = "float" in output.dtype and output.value_count > 0, detections((), example) is not None
    has_rows = scores and len(output.shape) >= 1 and output.shape[-1] > 1 and not has_boxes
    has_maps = scores and len(output.shape) >= 3 and output.shape[1] > 1
    if (wanted == "top1" and not has_rows) or (wanted == "pixels" and not has_maps):
        raise InputError(f"The output is {output}, which has no class scores for {wanted}. Use --metric values.")
    if wanted == "boxes" and not has_boxes:
        raise InputError("The output has no boxes, scores and labels. Use --metric values.")
    if wanted:
        return wanted
    if has_boxes:
        return "boxes"
    if scores_index(manifest, example) is not None:
        return "top1"
    # A map with the input's channels is taken for a picture, unless each channel has a class name.
    if has_maps and len(output.shape) == 4 and len(manifest.cuts[0]) == 1:
        named = len(manifest.labels) == output.shape[1]
        if named or output.shape[1:2] != source.shape[1:2]:
            return "pixels"
    return "values"


def compared(manifest: Manifest, metric: Metric, outputs: Outputs) -> Sequence[Array]:
    """The tensors that a metric looks at. Boxes are rows of four sides, a score and a class."""
    if metric == "boxes":
        return [np.array([(*one.box, one.score, one.index) for one in detections((), outputs) or ()]).reshape(-1, 6)]
    return [outputs.arrays[scores_index(manifest, outputs) or 0]] if metric == "top1" else outputs.arrays


def margin(scores: Array) -> float:
    """How far the best class leads the next, in the closest row. Scores with a NaN have none."""
    if scores.ndim == 0 or scores.shape[-1] < 2 or not scores.size or np.isnan(scores).any():
        return 0.0
    return float(np.diff(_as_logits(np.partition(scores, -2)[..., -2:], scores)).min())


def essence(metric: Metric, outputs: Sequence[Array]) -> list[Array]:
    """What a metric keeps of those tensors. Scores with a NaN have no best class, which is -1.

    For top1 there follow the few best classes in order, and the first one's lead over each of the others.
    """
    if metric in ("values", "boxes"):
        return list(outputs)
    scores, axis = outputs[0], -1 if metric == "top1" else 1
    best = np.where(np.isnan(scores).any(axis), -1, scores.argmax(axis)).astype(np.int32)
    if metric == "pixels":
        return [best]
    ranks = np.argsort(-scores)[..., : _RIVALS + 1].copy()
    return [best, ranks, leads(scores, ranks)]


def leads(scores: Array, ranks: Array) -> Array:
    """The lead of the first class in each row of `ranks` over each of the others."""
    ranked = _as_logits(np.take_along_axis(scores, ranks, -1), scores)
    return np.asarray(ranked[..., :1] - ranked[..., 1:])


def agreement(promise: Promise, got: Sequence[Array], expected: Sequence[Array]) -> Agreement:
    """How far the essence of one answer agrees with that of the true one: as far as its worst tensor does."""
    if promise.metric == "boxes":
        return matched_boxes(got[0], expected[0])
    if [array.shape for array in got] != [array.shape for array in expected]:  # a tail took another branch
        return Agreement(0.0)
    return Agreement(min(map(_score, got, expected, promise.spreads or (0.0,))))


def promise_for(metric: Metric, budget: float, references: Sequence[list[Array]], choosing_count: int) -> Promise:
    """The promise to make of inputs with these true essences. The first `choosing_count` set the scale."""
    if metric == "boxes" and (count := sum((boxes[:, 4] >= _SURE).any() for (boxes,) in references)) < 2:
        raise InputError(
            f"Only {count} of these inputs hold a box that scores {_SURE} or more. Give ones with the model's objects."
        )
    if metric != "boxes" and len({tuple(array.shape for array in arrays) for arrays in references}) > 1:
        raise InputError("The output's shape differs between inputs, so they cannot be compared. Return one shape.")
    choosing = zip(*references[:choosing_count], strict=True)
    return Promise(metric, budget, tuple(map(_spread, choosing)) if metric == "values" else ())


def matched_boxes(boxes: Array, others: Array) -> Agreement:
    """The share of sure boxes, on both sides, that pair off with one of their class that overlaps by half.

    A box that both sides are sure of weighs 1, so a frame without any weighs nothing.
    """
    from scipy.optimize import linear_sum_assignment

    boxes, others = (rows[rows[:, 4] >= PRESENT] for rows in (boxes, others))
    one, other = boxes[:, None], others[None]
    shared = (np.minimum(one[..., 2:4], other[..., 2:4]) - np.maximum(one[..., :2], other[..., :2])).clip(0).prod(-1)
    areas = (one[..., 2:4] - one[..., :2]).prod(-1) + (other[..., 2:4] - other[..., :2]).prod(-1)
    fits = (shared >= _LEAST_OVERLAP * (areas - shared)) & (one[..., 5] == other[..., 5])
    sure_counts = fits * ((one[..., 4] >= _SURE).astype(int) + (other[..., 4] >= _SURE))
    total = np.count_nonzero(boxes[:, 4] >= _SURE) + np.count_nonzero(others[:, 4] >= _SURE)
    if not total:
        return Agreement(1.0, 0.0)
    matched = sure_counts[linear_sum_assignment(sure_counts, maximize=True)].sum()
    return Agreement(float(matched / total), float(total / 2))


def _as_logits(chosen: Array, scores: Array) -> Array:
    """Chances are compared by their logarithms, in which a disturbance moves a sure answer as far as a close one."""
    are_chances = scores.min() >= 0 and np.allclose(scores.sum(-1), 1, atol=0.01)
    return np.log(np.maximum(_finite(chosen), 1e-38)) if are_chances else _finite(chosen)


def _spread(arrays: Sequence[Array]) -> float:
    """The typical distance of an output from the mean output. An offset that all share must not hide an error."""
    mean = sum(map(_finite, arrays)) / len(arrays)
    return float(np.sqrt(np.mean([np.square(_finite(array) - mean).sum() for array in arrays])))


def _score(array: Array, reference: Array, spread: float) -> float:
    if np.array_equal(array, reference, equal_nan=True):
        return 1.0
    if reference.dtype.kind != "f":
        return float(np.mean(array == reference))
    odd = ~(np.isfinite(array) & np.isfinite(reference))
    if not spread or not np.array_equal(array[odd], reference[odd], equal_nan=True):
        return 0.0
    return max(0.0, 1 - float(np.linalg.norm(_finite(array) - _finite(reference))) / spread)


def _finite(array: Array) -> Array:
    return np.nan_to_num(array.astype(np.float64), nan=0, posinf=0, neginf=0)
