"""How closely an output agrees with the unsplit model's, from 0 to 1."""

from collections.abc import Sequence

import numpy as np

from ...base.errors import InputError
from ...payloads.calibration import Metric
from ...stages.manifest import Manifest
from ...stages.specs import Array

MEANINGS: dict[Metric, str] = {
    "top1": "the share of inputs whose best class is unchanged",
    "pixels": "the share of pixels whose best class is unchanged",
    "values": "1 less the output's error, relative to how much the output varies between inputs",
}
_CLOSE_SHARE = 0.15


def metric_for(manifest: Manifest, wanted: Metric | None = None) -> Metric:
    """The metric that suits a model's first output, or `wanted` if it can apply."""
    output, source = manifest.cuts[-1][0], manifest.cuts[0][0]
    scores = "float" in output.dtype and output.value_count > 0
    has_rows = scores and len(output.shape) >= 1 and output.shape[-1] > 1
    has_maps = scores and len(output.shape) >= 3 and output.shape[1] > 1
    if (wanted == "top1" and not has_rows) or (wanted == "pixels" and not has_maps):
        raise InputError(f"The output is {output}, which has no class scores for {wanted}. Use --metric values.")
    if wanted:
        return wanted
    if manifest.top1([np.zeros(1)]) is not None:
        return "top1"
    # A map with the input's channels is taken for a picture, unless each channel has a class name.
    if has_maps and len(output.shape) == 4:
        named = len(manifest.labels) == output.shape[1]
        if named or output.shape[1:2] != source.shape[1:2]:
            return "pixels"
    return "values"


def essence(metric: Metric, outputs: Sequence[Array]) -> list[Array]:
    """The part of an output that a metric compares. Scores with a NaN have no best class, which is -1."""
    if metric == "values":
        return list(outputs)
    scores, axis = outputs[0], -1 if metric == "top1" else 1
    best = np.where(np.isnan(scores).any(axis), -1, scores.argmax(axis)).astype(np.int32)
    if metric == "pixels":
        return [best]
    rivals = np.argsort(scores)[..., -2:].copy()
    return [best, rivals, _lead(scores, rivals)]


class Judge:
    """Scores outputs against the essence of each input's true output. The first `choosing_count` set the scale."""

    def __init__(self, metric: Metric, references: Sequence[list[Array]], choosing_count: int) -> None:
        self._metric = metric
        self._references = references
        choosing = list(zip(*references[:choosing_count], strict=True))
        self._spreads = list(map(_spread, choosing)) if metric == "values" else [0.0]
        self._close_lead = float(np.quantile(choosing[2], _CLOSE_SHARE)) if metric == "top1" else 0.0

    def score(self, index: int, outputs: Sequence[Array]) -> float:
        """The agreement of one input's output: that of its worst tensor."""
        return min(map(_score, essence(self._metric, outputs), self._references[index], self._spreads))

    def risk(self, index: int, outputs: Sequence[Array]) -> float:
        """The chance that a disturbance of this size changes the best class of another input. 0 unless top1.

        Only near ties change class, and a small sample may happen to hold none. So leads are taken to be spread evenly
        from 0 to a low quantile, and a shift to go either way.
        """
        if self._metric != "top1":
            return 0.0
        _, rivals, lead = self._references[index]
        shift = float(np.abs(_lead(outputs[0], rivals) - lead).mean())
        return min(_CLOSE_SHARE * shift / max(self._close_lead, 1e-300), 1.0) / 2


def _lead(scores: Array, rivals: Array) -> Array:
    return np.diff(_finite(np.take_along_axis(scores, rivals, -1)))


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
