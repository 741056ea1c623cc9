"""Fits a list of class names to the numbers that a detector gives its classes."""

import logging
from typing import TYPE_CHECKING, Any, NamedTuple

from ..base.errors import InputError
from ..stages.manifest import Manifest
from .answers.kind import is_background

if TYPE_CHECKING:
    from torch import nn

_log = logging.getLogger(__name__)

# COCO numbers its 80 classes from 1 to 90, with gaps. Detectors and lists of names come with and without the gaps.
_COCO_IDS = tuple(one for one in range(1, 91) if one not in (12, 26, 29, 30, 45, 66, 68, 69, 71, 83))
_COCO_SPAN = 91
_BACKGROUND = "__background__"


class _Numbering(NamedTuple):
    class_count: int
    has_background: bool


def fitted_names(manifest: Manifest, module: "nn.Module") -> tuple[str, ...]:
    """A detector's names by the numbers of its classes. A list that cannot be placed with certainty is refused."""
    names = manifest.labels
    if not names or (numbering := _numbering(manifest, module)) is None:
        return names
    if (fitted := _placed(names, numbering)) is None:
        background = ", the background first" if numbering.has_background else ""
        raise InputError(
            f"{manifest.name} has {numbering.class_count} classes{background}, and {len(names)} names were given, so "
            "objects would get wrong ones. Give a name for each class, in order."
        )
    if fitted != names:
        _log.warning(
            "%s has %d classes, and its %d names were matched to them: class 1 is %r.",
            *(manifest.name, numbering.class_count, len(names), fitted[min(1, len(fitted) - 1)]),
        )
    return fitted


def _numbering(manifest: Manifest, module: Any) -> _Numbering | None:
    """None if neither its output nor its layers show how many classes it has."""
    if manifest.head:
        return _Numbering(manifest.head.class_count, False) if manifest.head.class_count else None
    if manifest.answer != "boxes":
        return None
    for path, part in module.named_modules():
        if path.endswith("box_predictor.cls_score"):
            return _Numbering(part.out_features, True)
        if type(part).__module__.startswith("torchvision.") and path.endswith("classification_head"):
            return _Numbering(getattr(part, "num_columns", None) or part.num_classes, True)
        if type(part).__name__.endswith("ForObjectDetection"):
            return _Numbering(part.config.num_labels, False)
    return None


def _placed(names: tuple[str, ...], numbering: _Numbering) -> tuple[str, ...] | None:
    objects = names[1:] if is_background(names[0]) else names
    if objects and objects[0].lower() == "person" and (coco := _as_coco(objects, numbering.class_count)):
        return names if names[1:] == coco[1:] else coco
    if len(names) == numbering.class_count:
        return names
    if numbering.has_background:
        return (_BACKGROUND, *names) if names == objects and len(names) == numbering.class_count - 1 else None
    return objects if len(objects) == numbering.class_count else None


def _as_coco(objects: tuple[str, ...], count: int) -> tuple[str, ...] | None:
    """Some lists with the gaps go on to a 91st name, which no detector has."""
    if len(objects) == len(_COCO_IDS) and count == _COCO_SPAN:
        by_id = dict(zip(_COCO_IDS, objects, strict=True))
        return (_BACKGROUND, *(by_id.get(number, "N/A") for number in range(1, _COCO_SPAN)))
    if len(objects) not in (_COCO_SPAN - 1, _COCO_SPAN):
        return None
    if count == len(_COCO_IDS):
        return tuple(objects[number - 1] for number in _COCO_IDS)
    return (_BACKGROUND, *objects[: _COCO_SPAN - 1]) if count == _COCO_SPAN else None
