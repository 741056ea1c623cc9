"""Checks a split model, at every cut, against the module that it was cut from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from .engines import engine_named
from .export.snapshot import call_model, snapshot
from .manifest import Manifest
from .model import SplitModel
from .samples import synthetic_sample
from .specs import Array
from .structure import Structure, to_array


@dataclass(frozen=True)
class Verification:
    """Largest absolute differences in the output, on a made-up input.

    `cut_errors` compare each cut with the module under `torch.no_grad()`. There PyTorch replaces its attention
    layers by fused kernels that cannot be exported; `unfused_error` compares all cuts with the module without them.
    `input_effect` is how far another input moves the output, and `output_scale` is its largest value.
    """

    cut_errors: tuple[float, ...]
    unfused_error: float
    input_effect: float
    output_scale: float

    @property
    def max_error(self) -> float:
        """The largest error over all cuts."""
        return max(self.cut_errors)

    @property
    def depends_on_input(self) -> bool:
        """Whether the output follows the input by far more than rounding. If not, equality proves little."""
        return 1e-4 * self.output_scale < self.input_effect < math.inf

    @property
    def passed(self) -> bool:
        """Whether every cut is bit-equal to the module, fused attention aside."""
        return self.unfused_error == 0 or self.max_error == 0


def verify(module: nn.Module, model: SplitModel, seed: int = 1) -> Verification:
    """Run the stages as a device loads them, with the tensors at each cut in turn passed as a socket delivers them."""
    manifest, engine = model.manifest, engine_named("torch")
    stages = [
        engine.load(manifest, index, model.blob(stage.program.digest), model.weights(index))
        for index, stage in enumerate(manifest.stages)
    ]
    arrays, other = (synthetic_sample(manifest, seed + step).model_input(manifest) for step in (0, 1))
    expected = unfused = _reference(module, manifest, arrays)
    if any(isinstance(layer, nn.MultiheadAttention) for layer in module.modules()):
        fused = torch.backends.mha.get_fastpath_enabled()
        torch.backends.mha.set_fastpath_enabled(False)
        try:
            unfused = _reference(module, manifest, arrays)
        finally:
            torch.backends.mha.set_fastpath_enabled(fused)

    # If the stage after a cut gives the same bits from the wire as from memory, so does the rest of the model, which
    # then need not be run again: that makes N cuts cost 2N stages.
    departures = {}
    for cut, stage in enumerate(stages):
        sent = stage([through_wire(array) for array in arrays])
        arrays = stage(arrays)
        if _difference(sent, arrays):
            for later in stages[cut + 1 :]:
                sent = later(sent)
            departures[cut] = sent
    outputs = [departures.get(cut, arrays) for cut in range(len(stages) + 1)]
    return Verification(
        cut_errors=tuple(_difference(output, expected) for output in outputs),
        unfused_error=max(_difference(output, unfused) for output in (arrays, *departures.values())),
        input_effect=_difference(_reference(module, manifest, other), expected),
        output_scale=max(float(np.abs(array[np.isfinite(array)], dtype=float).max(initial=0)) for array in expected),
    )


def through_wire(array: Array) -> Array:
    """The same values as a socket delivers them: contiguous, read-only and unaligned."""
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


def _reference(module: nn.Module, manifest: Manifest, arrays: Sequence[Array]) -> list[Array]:
    leaves: list[Any] = []
    with torch.no_grad():
        Structure.of(call_model(snapshot(module), manifest.input_structure.build(map(torch.tensor, arrays))), leaves)
    return [to_array(leaf) for leaf in leaves]


def _difference(first: Sequence[Array], second: Sequence[Array]) -> float:
    largest = 0.0
    for left, right in zip(first, second, strict=True):
        if left.shape != right.shape or left.dtype != right.dtype:
            return math.inf
        if not np.array_equal(left, right, equal_nan=True):
            differs = (left != right) & ~(np.isnan(left) & np.isnan(right))
            gaps = np.abs(left[differs].astype(float) - right[differs])
            largest = max(largest, math.inf if np.isnan(gaps).any() else float(gaps.max()))
    return largest
