"""What a model's outputs mean: classes, boxes or a class map, and where those lie in the user's picture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from ..base.errors import InputError
from ..stages.engines.interface import FAILED_ON_INPUT
from ..stages.manifest import MAX_CUT_BYTES, Manifest
from ..stages.preprocessing import Preprocessing
from ..stages.specs import Array
from ..stages.structure import Outputs

# One class, or one for each row of a batch. None where there is no class.
Top1 = int | tuple[int | None, ...] | None
Label = str | tuple[str | None, ...] | None

_SCORE_NAMES = ("logits", "scores", "probs", "probabilities")


@dataclass(frozen=True)
class Detection:
    """One object that a detector found.

    Attributes:
        box: Left, top, right and bottom, in pixels of the picture that was given.
        score: How sure the detector is.
        index: The number of its class.
        label: The name of its class, if the model has names.
    """

    box: tuple[float, ...]
    score: float
    index: int
    label: str | None


def scores_index(manifest: Manifest, outputs: Outputs) -> int | None:
    """Which output holds class scores: a row of floats for each input.

    Of several, it is the one as wide as the class names, or named like scores, or after the most layers. A row shaped
    like the input is a reconstruction, unless the model has class names.
    """
    source, arrays = manifest.cuts[0][0], outputs.arrays
    batches = (1, *source.shape[:1]) if len(source.shape) > 1 else (1,)
    rows = [
        index
        for index, one in enumerate(arrays)
        if one.dtype.kind == "f" and one.ndim in (1, 2) and one.shape[-1] > 1 and one.size // one.shape[-1] in batches
    ]
    if not rows or (len(arrays) > 1 and detector_parts(outputs)):
        return None
    best = rows[0]
    if len(rows) > 1:
        names, depths = [name for name, _ in outputs.named()], manifest.output_depths or (0,) * len(arrays)
        best = max(
            rows, key=lambda n: (arrays[n].shape[-1] == len(manifest.labels), _is_named_scores(names[n]), depths[n])
        )
    is_like_input = (arrays[best].shape, arrays[best].dtype.name) == (source.shape, source.dtype)
    return None if is_like_input and not manifest.labels else best


def top1(manifest: Manifest, outputs: Outputs) -> Top1:
    """The best class. Scores with a NaN have none."""
    if (index := scores_index(manifest, outputs)) is None:
        return None
    rows = outputs.arrays[index].reshape(-1, outputs.arrays[index].shape[-1])
    # argmax takes a NaN for the largest value.
    best = [None if math.isnan(row[found := int(row.argmax())]) else found for row in rows]
    return best[0] if len(best) == 1 else tuple(best)


def label(labels: Sequence[str], best: Top1) -> Label:
    """The name of a class or of each, where there is one."""
    return tuple(_name(labels, one) for one in best) if isinstance(best, tuple) else _name(labels, best)


def detections(labels: Sequence[str], outputs: Outputs) -> tuple[Detection, ...] | None:
    """The objects in one picture, the surest first. None unless the outputs are boxes, scores and labels."""
    if not (parts := detector_parts(outputs)):
        return None
    found = zip(*(outputs.arrays[parts[name]].tolist() for name in ("boxes", "scores", "labels")), strict=True)
    every = (Detection(tuple(box), score, int(index), _name(labels, int(index))) for box, score, index in found)
    return tuple(sorted(every, key=lambda one: -one.score))


def class_map(labels: Sequence[str], preprocessing: Preprocessing | None, outputs: Outputs) -> Array | None:
    """The best class of each pixel, if the first output is a segmenter's. One named channel gives -1 and 0."""
    scores = outputs.arrays[0] if outputs.arrays else np.empty(0)
    if scores.ndim != 4 or len(scores) != 1 or scores.dtype.kind != "f" or min(scores.shape[2:]) < 2:
        return None
    if scores.shape[1] == len(labels) == 1:
        are_chances = 0 <= scores.min() <= scores.max() <= 1
        return np.where(scores[0, 0] > (0.5 if are_chances else 0.0), 0, -1)
    # Without names, a map with one channel or the picture's own is taken for depth or for a picture.
    takes_picture = preprocessing is not None and preprocessing.picture_count == 1
    unnamed = (
        takes_picture and not labels and scores.shape[1] not in (1, len(preprocessing.mean) if preprocessing else 1)
    )
    return np.asarray(scores[0].argmax(0)) if unnamed or scores.shape[1] == len(labels) else None


def in_source_picture(manifest: Manifest, outputs: Outputs, size: tuple[int, int] | None) -> Outputs:
    """Boxes, keypoints and maps, moved from the model's input to a picture of this width and height.

    That is done for a whole detector, and for any model whose pictures are padded.
    """
    preprocessing = manifest.preprocessing
    if size is None or preprocessing is None or not (manifest.tail or preprocessing.fit == "pad"):
        return outputs
    if not (detector_parts(outputs) or preprocessing.fit == "pad"):
        return outputs
    width, height, left, top = preprocessing.placement(size)
    scale, arrays = np.array([size[0] / width, size[1] / height]), []
    for name, array in outputs.named():
        kind = name.rpartition(".")[2]
        if kind == "boxes" and array.shape[-1:] == (4,):
            array = ((array + np.tile([left, top], 2)) * np.tile(scale, 2)).clip(0, size * 2).astype(array.dtype)
        elif kind == "keypoints" and array.shape[-1:] in ((2,), (3,)):
            array = array.copy()
            array[..., :2] = ((array[..., :2] + (left, top)) * scale).clip(0, size)
        elif array.ndim > 2 and array.shape[-2:] == (preprocessing.height, preprocessing.width):
            array = source_maps(array, preprocessing, size)
        arrays.append(array)
    return Outputs(outputs.structure, arrays)


def source_maps(maps: Array, preprocessing: Preprocessing, size: tuple[int, int]) -> Array:
    """Maps that cover the model's input at any resolution, over the source picture. They are 0 where it was cropped."""
    shape = (*maps.shape[:-2], size[1], size[0])
    if math.prod(shape) * maps.itemsize > MAX_CUT_BYTES:
        raise InputError(
            f"The model {FAILED_ON_INPUT}: its {math.prod(shape[:-2])} maps would take over {MAX_CUT_BYTES >> 30} GiB "
            f"at {size[0]}x{size[1]}. Scale the picture down."
        )
    width, height, left, top = preprocessing.placement(size)
    across, down = maps.shape[-1] / preprocessing.width, maps.shape[-2] / preprocessing.height
    extent = (-left * across, -top * down, (width - left) * across, (height - top) * down)
    sampling = Image.Resampling.BILINEAR if maps.dtype.kind == "f" else Image.Resampling.NEAREST
    moved = np.empty(shape, maps.dtype)
    for index in np.ndindex(maps.shape[:-2]):
        plane = Image.fromarray(maps[index].astype(np.float32))
        moved[index] = np.asarray(plane.transform(size, Image.Transform.EXTENT, extent, sampling))
    return moved


def detector_parts(outputs: Outputs) -> dict[str, int]:
    """The place of each of a detector's outputs by its name, if they are those of one picture."""
    names = [name.rpartition(".")[2] for name, _ in outputs.named()]
    if any(names.count(name) != 1 for name in ("boxes", "scores", "labels")):
        return {}
    parts = {name: index for index, name in enumerate(names)}
    boxes, scores, classes = (outputs.arrays[parts[name]] for name in ("boxes", "scores", "labels"))
    return (
        parts
        if classes.dtype.kind in "iu" and boxes.shape == (*scores.shape, 4) == (classes.size, 4) == (*classes.shape, 4)
        else {}
    )


def _is_named_scores(name: str) -> bool:
    return name.rpartition(".")[2].lower() in _SCORE_NAMES


def _name(labels: Sequence[str], index: int | None) -> str | None:
    return labels[index] if index is not None and 0 <= index < len(labels) else None
