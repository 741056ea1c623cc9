"""Checks a split model, at every cut, against the module that it was cut from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import nn

from .engines import engine_named
from .export.checking import run_module, unfused_attention
from .export.preserving import preserved
from .export.snapshot import snapshot
from .made_up import made_up_tensors
from .manifest import Manifest
from .model import SplitModel
from .specs import Array


@dataclass(frozen=True)
class Verification:
    """Largest absolute differences in the output, on a made-up input.

    `cut_errors` compare each cut with the module under `torch.no_grad()`. There PyTorch replaces its attention
    layers by fused kernels that cannot be exported; `unfused_error` compares all cuts with the module without them.
    `input_effect` is how far another input moves the output, and `output_scale` is its largest value.
    `box_count` is how many boxes a detector found.
    """

    cut_errors: tuple[float, ...]
    unfused_error: float
    input_effect: float
    output_scale: float
    box_count: int | None = None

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
    model = model.headless
    manifest = model.manifest
    engine = engine_named("torch")
    stages = [
        engine.load(manifest, index, model.blob(stage.program.digest), model.weights(index))
        for index, stage in enumerate(manifest.stages)
    ]
    arrays, other = (made_up_tensors(manifest, seed + step) for step in (0, 1))
    expected = unfused = _reference(module, manifest, arrays)
    if any(isinstance(layer, nn.MultiheadAttention) for layer in module.modules()):
        with unfused_attention():
            unfused = _reference(module, manifest, arrays)

    # If the stage after a cut gives the same bits from the wire as from memory, so does the rest of the model, which
    # then need not be run again: that makes N cuts cost 2N stages.
    departures = {}
    for cut, stage in enumerate(stages):
        sent = stage([through_wire(array) for array in arrays])
        arrays = stage(arrays)
        if _difference(sent, arrays):
            for later in stages[cut + 1 :]:
                sent = later(sent)
            departures[cut] = model.finish(sent).arrays
    answer = (finished := model.finish(arrays)).arrays
    outputs = [departures.get(cut, answer) for cut in range(len(stages) + 1)]
    return Verification(
        cut_errors=tuple(_difference(output, expected) for output in outputs),
        unfused_error=max(_difference(output, unfused) for output in (answer, *departures.values())),
        input_effect=_difference(*_common(_reference(module, manifest, other), expected)),
        output_scale=max(float(np.abs(array[np.isfinite(array)], dtype=float).max(initial=0)) for array in expected),
        box_count=next((len(array) for name, array in finished.named() if name.endswith("boxes")), None),
    )


def through_wire(array: Array) -> Array:
    """The same values as a socket delivers them: contiguous, read-only and unaligned."""
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


def _reference(module: nn.Module, manifest: Manifest, arrays: Sequence[Array]) -> Sequence[Array]:
    with preserved(module):
        return run_module(snapshot(module, rebind=True), manifest.input_structure, arrays).arrays


def _common(first: Sequence[Array], second: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    """The values that both have. A tail may find more boxes in one input than in another."""
    pairs = [(one.ravel(), other.ravel()) for one, other in zip(first, second, strict=False)]
    return [one[: other.size] for one, other in pairs], [other[: one.size] for one, other in pairs]


def _difference(first: Sequence[Array], second: Sequence[Array]) -> float:
    if len(first) != len(second):
        return math.inf
    largest = 0.0
    for left, right in zip(first, second, strict=True):
        if left.shape != right.shape or left.dtype != right.dtype:
            return math.inf
        if not np.array_equal(left, right, equal_nan=True):
            differs = (left != right) & ~(np.isnan(left) & np.isnan(right))
            gaps = np.abs(left[differs].astype(float) - right[differs])
            largest = max(largest, math.inf if np.isnan(gaps).any() else float(gaps.max()))
    return largest
