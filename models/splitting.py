"""Cuts a user's module into stages. torch is imported only then."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..stages.manifest import Manifest
from ..stages.model import SplitModel
from ..stages.preprocessing import Preprocessing
from ..stages.specs import Array
from .detector_names import fitted_names
from .detectors import hint_at_head, parse_boxes, with_head
from .inputs import Input, find_inputs
from .labels import Labels, check_count, labels_from, own_labels
from .settling import check_answer, implied_kind, own_answer, settled

if TYPE_CHECKING:
    from torch import nn

_MOST_CHECKED_FILES = 8  # of a folder; each costs two forward passes


def split(
    model: "nn.Module",
    example_input: Any,
    *,
    name: str | None = None,
    untrained: bool = False,
    preprocessing: Preprocessing | None = None,
    labels: Labels = (),
    boxes: str | None = None,
    answer: str | None = None,
    output: str | None = None,
    check: bool = True,
    check_inputs: Sequence[Any] = (),
) -> SplitModel:
    """Cut a snapshot of a module, in eval mode, into stages. What cannot be exported becomes a tail.

    Args:
        model: The module. It is not changed.
        example_input: It fixes the shapes. A tuple holds several arguments, and a dict whose keys name arguments of
            `forward` is passed by keyword.
        name: The default is that of the module's class.
        untrained: Have devices say that the answers mean nothing.
        preprocessing: How pictures become inputs. This and the next two default to the module's attribute of that name.
        labels: The names of the classes: a sequence, a dict by number, or a file.
        boxes: Read the first output as a detector's: "yolov5", "yolov8" or "rows", or with a least score "rows:0.1".
        answer: The kind of answer: "classes", "labels", "embedding", "boxes", "map" or "values". By default the
            model's settings decide, and then its graph.
        output: Keep only this output, such as "pooler_output", or "1" for the second of a tuple.
        check: Refuse a split that does not give the module's own answers.
        check_inputs: Real inputs for that, in any form that `Device.infer` takes, or folders.

    Returns:
        A `SplitModel`.

    Raises:
        InputError: No stage can be cut, or the check fails. The message names the likely cause.
    """
    from ..stages.splitting import cut_module
    from .outputs import with_one_output
    from .ultralytics_models import unwrapped
    from .usual_preprocessing import preprocessing_for, resized, warn_if_trained_stretched

    name = name or type(model).__name__
    if (network := unwrapped(model)) is not model:
        model = network
        preprocessing = preprocessing or resized(
            preprocessing_for(model), (tuple(getattr(example_input, "shape", ())),)
        )
    if preprocessing is None:
        preprocessing = preprocessing_for(model, example_input)
        warn_if_trained_stretched(model, preprocessing, name)
    if boxes := boxes or own_boxes(model):
        parse_boxes(boxes)  # before the slow work
    answer = answer or own_answer(model)
    check_answer(answer, boxes)
    if isinstance(labels, str) and labels.isalnum() and not os.path.exists(labels):  # as in "0123456789"
        labels = list(labels)
    names = labels_from(labels) or own_labels(model)

    def real_inputs(manifest: Manifest) -> list[list[Array]]:
        sources: list[Any] = []
        for given in [check_inputs] if isinstance(check_inputs, str | os.PathLike) else check_inputs:
            sources += find_inputs([given])[:_MOST_CHECKED_FILES] if isinstance(given, str | os.PathLike) else [given]
        return [Input.of(source).model_input(manifest) for source in sources]

    cut = cut_module(
        with_one_output(model, output),
        example_input,
        real_inputs if check else None,
        name=name,
        untrained=untrained,
        preprocessing=preprocessing,
        labels=names,
    )
    cut = with_head(cut, boxes) if boxes else cut.described_as(settled(cut.manifest, answer, implied_kind(model)))
    # The version stays that of the names as given, so a calibration fits however they are matched.
    manifest = replace(cut.manifest, labels=fitted_names(cut.manifest, model))
    hint_at_head(manifest)
    check_count(manifest)
    return cut.described_as(manifest)


def own_boxes(model: "nn.Module") -> str | None:
    """The form that a module's attribute `boxes` names. A layer or a tensor may have that name too."""
    boxes = getattr(model, "boxes", None)
    return boxes if isinstance(boxes, str) else None
