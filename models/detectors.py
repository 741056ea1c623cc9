"""Gives a split model the head that reads its boxes, or says that it seems to want one."""

import logging
import math
from dataclasses import replace
from typing import cast, get_args

from ..base.errors import InputError
from ..stages.engines import engine_named
from ..stages.head import Form, Head
from ..stages.made_up import made_up_tensors
from ..stages.manifest import Manifest
from ..stages.model import SplitModel
from ..stages.specs import TensorSpec
from .answers import Boxes, kind_of
from .answers.kind import number_in

_log = logging.getLogger(__name__)

_USUAL_MIN_SCORE = 0.25
_USUAL_STRIDES = ((8, 16, 32), (16, 32), (8, 16, 32, 64), (4, 8, 16, 32))
_YOLOV5_ANCHORS = 3


def parse_boxes(text: str) -> tuple[Form, float]:
    """The form and the least score in a text such as "yolov8" or "yolov8:0.1"."""
    form, colon, rest = text.partition(":")
    min_score = number_in(rest) if colon else _USUAL_MIN_SCORE
    if form not in get_args(Form) or not 0 < min_score <= 1:
        raise InputError(
            f"There is no form of boxes {text!r:.40}. Choose from {', '.join(get_args(Form))}, with any least score "
            "after a colon, as in yolov8:0.1."
        )
    return cast(Form, form), min_score


def with_head(model: SplitModel, boxes: str) -> SplitModel:
    """The model whose first output is read as `boxes` says."""
    manifest = model.manifest
    outputs = model.finish(engine_named("torch").serve(model).run(0, made_up_tensors(manifest, 0)))
    head = Head(*parse_boxes(boxes), specs=tuple(map(TensorSpec.of, outputs.arrays)))
    head.check_values(outputs.arrays[0])
    return model.described_as(replace(manifest.with_head(head), answer=Boxes.name).versioned())


def hint_at_head(manifest: Manifest) -> None:
    """Warn if an output that nothing reads as boxes looks like them."""
    if manifest.answer != Boxes.name and not manifest.answer_is_stated and (form := _likely_form(manifest)):
        output = TensorSpec.of(kind_of(manifest).example.arrays[0])
        _log.warning(
            "%s returns %s, which looks like a detector's output. To get boxes, give --boxes %s (in Python, boxes=%r).",
            *(manifest.name, output, form, form),
        )


def _likely_form(manifest: Manifest) -> Form | None:
    arrays = kind_of(manifest).example.arrays
    picture = manifest.cuts[0][0].shape
    if not arrays or len(picture) < 3 or arrays[0].dtype.kind != "f" or arrays[0].ndim < 2:
        return None
    *batch, down, across = arrays[0].shape
    if batch not in ([], [1]):
        return None

    height, width = picture[-2:]
    cells = {sum(math.ceil(height / one) * math.ceil(width / one) for one in strides) for strides in _USUAL_STRIDES}
    if batch and across > 5 and down / _YOLOV5_ANCHORS in cells:
        return "yolov5"
    if batch and down > 4 and across in cells:
        return "yolov8"

    # One row of six is a classifier's, unless a tail made it and it has not six names.
    is_classes = down == 1 and (manifest.tail is None or len(manifest.labels) == across)
    return "rows" if across == 6 and not is_classes and (batch or down != picture[0] or manifest.tail) else None
