"""A class for each pixel."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...base.errors import InputError
from ...stages.manifest import Origin
from ...stages.specs import Array, TensorSpec
from ...stages.structure import Outputs
from .agreement import best_classes
from .geometry import source_maps
from .kind import Kind, listed
from .ranking import lead_weights

_PACKED_RATIO = 30  # a map is mostly runs of one class
_LEAST_SHARE = 0.005  # of a picture, for a class to be named


class Maps(Kind):
    """The first output holds a map of scores for each class. With one named channel, it is a mask."""

    name = "map"
    metric = "pixels"
    meaning = "the share of pixels whose best class is unchanged"
    holds = "map of class scores"
    short_keys = ("map",)

    def recognises(self) -> bool:
        return self._has_class_channels or self._is_one_map(self.example)

    def fits(self) -> bool:
        return _is_map(self.example)

    def summary(self) -> str:
        count = self.example.arrays[0].shape[1]
        return f"the best of {count} classes at each pixel" if count > 1 else "a mask"

    def for_caller(self, outputs: Outputs, size: tuple[int, int] | None) -> Outputs:
        preprocessing = self.manifest.preprocessing
        first = outputs.arrays[0]
        outputs = super().for_caller(outputs, size)
        is_named = self.manifest.labels or self._is_stated
        if size and preprocessing and preprocessing.fit == "pad" and is_named and outputs.arrays[0] is first:
            # A map that is coarser than the input covers its padding all the same.
            outputs = Outputs(outputs.structure, [source_maps(first, preprocessing, size), *outputs.arrays[1:]])
        if self.is_short:
            return Outputs(outputs.structure, [outputs.arrays[0][0].astype(np.int32) - 1])
        return outputs

    def class_map(self, outputs: Outputs) -> Array | None:
        return outputs.arrays[0] if self.is_short else self._classes(outputs)

    def describe(self, outputs: Outputs, min_score: float) -> str:
        if (classes := self.class_map(outputs)) is None:
            return super().describe(outputs, min_score)
        parts = [f"{self.class_name(index)} {share:.0%}" for index, share in class_shares(classes)]
        return listed(parts) or "an empty mask"

    def shortened(self, outputs: Outputs) -> list[Array] | None:
        if (classes := self._classes(outputs)) is None:
            return None
        # One more than the class, so that what lies outside the picture is 0 when it is moved, and then -1.
        return [(classes[None] + 1).astype(np.uint8 if classes.max() < 255 else np.int32)]

    def reply_bytes(self) -> float:
        return super().reply_bytes() / (_PACKED_RATIO if self.is_short else 1)

    def fits_short(self, specs: Sequence[TensorSpec]) -> bool:
        (spec,) = specs
        return "int" in spec.dtype and len(spec.shape) == 3 and spec.shape[0] == 1

    def default_metric(self) -> str:
        return self.metric if self._has_class_channels else "values"

    def check_metric(self) -> None:
        scores = self.example.arrays[0]
        if not (scores.dtype.kind == "f" and scores.size and scores.ndim >= 3 and scores.shape[1] > 1):
            raise InputError(
                f"The output is {TensorSpec.of(scores)}, which has no class scores for pixels. Use --metric values."
            )

    def compared(self, outputs: Outputs) -> list[Array]:
        return [outputs.arrays[0] if self.is_short else best_classes(outputs.arrays[0], 1)]

    def sensitivity(self, arrays: Sequence[Array], rng: np.random.Generator) -> list[Array]:
        return lead_weights(arrays, 0, 1, rng)

    @property
    def _is_stated(self) -> bool:
        return self.manifest.answer_is_stated and self.manifest.answer == self.name

    @cached_property
    def _has_class_channels(self) -> bool:
        """A map with the input's channels is taken for a picture, unless each channel has a class name."""
        if not self.example.arrays or len(self.manifest.cuts[0]) > 1:
            return False
        scores = self.example.arrays[0]
        if scores.dtype.kind != "f" or scores.ndim != 4 or not scores.size or scores.shape[1] < 2:
            return False
        is_named = self._is_stated or len(self.manifest.labels) == scores.shape[1]
        return is_named or scores.shape[1:2] != self.manifest.cuts[0][0].shape[1:2]

    def _is_one_map(self, outputs: Outputs) -> bool:
        """Whether the classes can be laid over one picture."""
        if not _is_map(outputs) or len(scores := outputs.arrays[0]) != 1:
            return False
        if self._is_stated:
            return True
        if self.manifest.labels:
            return bool(scores.shape[1] == len(self.manifest.labels))
        # Without names, a map with one channel or the picture's own is taken for depth or for a picture.
        preprocessing = self.manifest.preprocessing
        if preprocessing is None or preprocessing.picture_count > 1:
            return False
        return scores.shape[1] not in (1, len(preprocessing.mean))

    def _classes(self, outputs: Outputs) -> Array | None:
        if not self._is_one_map(outputs):
            return None
        scores = outputs.arrays[0][0]
        if len(scores) > 1:
            return np.asarray(scores.argmax(0))
        # An edge that states no origins leaves only the values to go by.
        origin = self.origin(0)
        are_chances = origin in (Origin.SIGMOID, Origin.SOFTMAX) if origin else 0 <= scores.min() <= scores.max() <= 1
        return np.where(scores[0] > (0.5 if are_chances else 0.0), 0, -1)


def _is_map(outputs: Outputs) -> bool:
    scores = outputs.arrays[0] if outputs.arrays else np.empty(0)
    return scores.ndim == 4 and scores.size > 0 and scores.dtype.kind == "f" and min(scores.shape[2:]) > 1


def class_shares(classes: Array) -> list[tuple[int, float]]:
    """The classes that cover a noticeable part of a map, with that part, the largest first."""
    shares = np.bincount(classes[classes >= 0].ravel()) / classes.size
    order = np.argsort(-shares, kind="stable").tolist()
    return [(index, float(shares[index])) for index in order if shares[index] >= _LEAST_SHARE]
