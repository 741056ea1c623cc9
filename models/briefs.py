"""The part of an answer that a caller wants. It can be a thousand times smaller than the model's outputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..base.errors import InputError
from ..stages.manifest import Manifest
from ..stages.preprocessing import MAX_IMAGE_PIXELS
from ..stages.specs import TensorSpec
from ..stages.structure import Outputs, Structure
from .outputs import Top1, class_map, detector_parts, scores_index

WHOLE = "output"

_KEYS = {"classes": ("classes", "scores"), "boxes": ("boxes", "scores", "labels"), "map": ("map",)}
_DEFAULTS = {"classes": 5.0, "boxes": 0.0, "map": 0.0}
_MISSING = {"classes": "class scores", "boxes": "boxes, scores and labels", "map": "map of class scores"}
_MOST_CLASSES = 10_000
_MAP_RATIO = 30  # a map is mostly runs of one class


@dataclass(frozen=True)
class Brief:
    """The best `amount` classes, the boxes that score at least `amount`, or each pixel's class."""

    kind: str
    amount: float

    def __str__(self) -> str:
        return self.kind if self.kind == "map" else f"{self.kind}:{self.amount!r}"

    @cached_property
    def structure(self) -> Structure:
        """It is a dict of tensors."""
        return Structure("dict", (Structure(),) * len(_KEYS[self.kind]), _KEYS[self.kind])

    def of(self, manifest: Manifest, outputs: Outputs) -> Outputs:
        """This part of a model's outputs. A row of scores with a NaN has the class -1."""
        if self.kind == "classes" and (index := scores_index(manifest, outputs)) is not None:
            rows = np.atleast_2d(outputs.arrays[index])
            best = np.argsort(-rows, kind="stable")[:, : int(self.amount)]
            classes = np.where(np.isnan(rows).any(1, keepdims=True), -1, best).astype(np.int32)
            return Outputs(self.structure, [classes, np.take_along_axis(rows, best, 1)])
        if self.kind == "boxes" and (parts := detector_parts(outputs)):
            kept = outputs.arrays[parts["scores"]] >= self.amount
            return Outputs(self.structure, [outputs.arrays[parts[name]][kept] for name in _KEYS["boxes"]])
        if self.kind == "map" and (found := class_map(manifest.labels, manifest.preprocessing, outputs)) is not None:
            # One more than the class, so that what lies outside the picture is 0 when it is moved, and then -1.
            return Outputs(self.structure, [(found[None] + 1).astype(np.uint8 if found.max() < 255 else np.int32)])
        raise InputError(f"{manifest.name} has no {_MISSING[self.kind]} among its outputs. Ask for the reply {WHOLE}.")

    def size_bytes(self, manifest: Manifest) -> float:
        """A first guess at this part's size. It refuses a model whose outputs have no such part."""
        tail = manifest.tail
        structure, specs = (tail.structure, tail.specs) if tail else (manifest.output_structure, manifest.cuts[-1])
        part = self.of(manifest, Outputs(structure, [np.zeros(spec.shape, spec.dtype) for spec in specs]))
        return sum(array.nbytes for array in part.arrays) / (_MAP_RATIO if self.kind == "map" else 1)

    def check(self, specs: Sequence[TensorSpec]) -> None:
        """Refuse tensors from the network that `of` cannot have made."""
        kinds = "".join("f" if "float" in spec.dtype else "i" if "int" in spec.dtype else "?" for spec in specs)
        shapes = [spec.shape for spec in specs]
        fits = {
            "classes": lambda: kinds == "if" and shapes[0] == shapes[1] and len(shapes[0]) == 2 and all(shapes[0]),
            "boxes": lambda: kinds == "ffi" and shapes[0] == (*shapes[1], 4) == (math.prod(shapes[2]), 4),
            "map": lambda: kinds == "i" and len(shapes[0]) == 3 and shapes[0][0] == 1,
        }
        if not fits[self.kind]() or max(spec.value_count for spec in specs) > MAX_IMAGE_PIXELS:
            raise InputError(f"Its tensors are not the {self.kind} that were asked for.")

    def delivered(self, brief: Outputs) -> Outputs:
        """What `of` gave, as its caller gets it."""
        return Outputs(self.structure, [brief.arrays[0][0].astype(np.int32) - 1]) if self.kind == "map" else brief

    def top1(self, brief: Outputs) -> Top1:
        """The best class of each row, if this part has any."""
        best = (
            [None if one < 0 else one for one in brief.arrays[0][:, 0].tolist()] if self.kind == "classes" else [None]
        )
        return best[0] if len(best) == 1 else tuple(best)


@lru_cache(maxsize=64)
def brief_named(text: str) -> Brief | None:
    """The part that a text such as "classes:3" asks for, or None for the whole output."""
    if text in (WHOLE, ""):
        return None
    kind, colon, rest = text.partition(":")
    try:
        amount = float(rest) if colon else _DEFAULTS[kind]
    except (ValueError, KeyError):
        amount = math.nan
    is_count = 1 <= amount <= _MOST_CLASSES and amount.is_integer()
    if not {"classes": is_count, "boxes": 0 <= amount <= 1, "map": not colon}.get(kind):
        raise InputError(
            f"There is no reply {text!r:.40}. Ask for {WHOLE}, classes, classes:K, boxes, boxes:SCORE or map."
        )
    return Brief(kind, amount)
