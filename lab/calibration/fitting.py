"""Fits a basis to a cut: one that decorrelates its tensor, and stretches what the model's output is sensitive to."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...models.answers import Kind
from ...payloads.codecs.basis import along, can_have_basis, write_basis
from ...stages.engines.torch.engine import TorchRunner
from ...stages.specs import Array, TensorSpec

# No direction counts for less than this share of the mean, since a sample cannot show that one never matters.
_LEAST_SENSITIVITY = 1e-3
_LEAST_VARIANCE = 1e-8
_LEAST_ROWS = 16


def worth_fitting(specs: Sequence[TensorSpec]) -> bool:
    """Whether a cut can have a basis, and each input shows enough along every axis to fit one that pays."""
    return can_have_basis(specs) and specs[0].value_count >= _LEAST_ROWS * max(specs[0].shape)


def fit_cuts(
    runner: TorchRunner, cuts: Sequence[int], inputs: Iterable[Sequence[Array]], judge: Kind
) -> dict[int, bytes]:
    """The basis of each of these cuts whose effect on the output is known, fitted to these inputs of the model."""
    rng = np.random.default_rng(0)
    seen = {cut: list[tuple[Array, Array]]() for cut in cuts}
    for arrays in inputs:
        found = runner.gradients(list(seen), arrays, lambda outputs: judge.sensitivity(outputs, rng))
        seen = {cut: [*pairs, found[cut]] for cut, pairs in seen.items() if cut in found}
    bases = {cut: fit_basis([one for one, _ in pairs], [one for _, one in pairs]) for cut, pairs in seen.items()}
    return {cut: basis for cut, basis in bases.items() if basis}


def fit_basis(tensors: Sequence[Array], gradients: Sequence[Array]) -> bytes | None:
    """The basis for tensors like these, given gradients at them. None if either is all zero, or is not finite."""
    sides = [side for side in tensors[0].shape if side != 1]
    values, slopes = (np.array(arrays, np.float32).reshape(-1, *sides) for arrays in (tensors, gradients))
    peaks = [float(np.abs(array).max()) for array in (values, slopes)]
    if not all(0 < peak < np.inf for peak in peaks):
        return None
    values, slopes = values / peaks[0], slopes / peaks[1]

    matrices: list[Array] = []
    for axis in range(len(sides), 0, -1):
        # Each position along the other axes counts alike, or the few with the most energy would decide.
        scales = np.sqrt(np.square(values).mean((0, axis), keepdims=True) + _LEAST_VARIANCE * np.square(values).mean())
        matrix = _matrix(_moments(values / scales, axis), _moments(slopes, axis)).astype(np.float16).astype(np.float32)
        values, slopes = along(matrix, values, axis), along(np.linalg.inv(matrix).T, slopes, axis)
        matrices.insert(0, matrix)

    # A coefficient's spread is modelled as a product, with one factor for each axis.
    variances = np.square(values, dtype=np.float64).mean(0)
    logs = np.log(variances + _LEAST_VARIANCE * variances.mean()) / 2 + np.log(peaks[0])
    factors = [np.moveaxis(logs, axis, 0).reshape(side, -1).mean(1) for axis, side in enumerate(sides)]
    return write_basis(matrices, [np.exp(factor - logs.mean() * (1 - 1 / len(sides))) for factor in factors])


def _moments(array: Array, axis: int) -> Array:
    rows = np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)
    return np.asarray(rows @ rows.T, np.float64)


def _matrix(moments: Array, sensitivity: Array) -> Array:
    """Stretch space until the sensitivity is even, and then turn it onto the values' principal axes."""
    weights, directions = np.linalg.eigh(sensitivity)
    stretch = (directions * np.sqrt(weights.clip(0) / weights.mean() + _LEAST_SENSITIVITY)) @ directions.T
    return np.asarray(np.linalg.eigh(stretch @ moments @ stretch)[1].T @ stretch)
