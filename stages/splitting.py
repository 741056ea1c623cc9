"""Cuts a module into stages. torch is imported only then."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .manifest import Manifest
from .model import SplitModel
from .preprocessing import Preprocessing

if TYPE_CHECKING:
    from torch import nn


def split(
    model: "nn.Module",
    example_input: Any,
    *,
    name: str | None = None,
    untrained: bool = False,
    preprocessing: Preprocessing | None = None,
    labels: Sequence[str] = (),
) -> SplitModel:
    """Cut a snapshot of `model`, in eval mode, for inputs shaped like `example_input`. `model` is not changed.

    A tuple holds several arguments, and a dict whose keys name arguments of `forward` is passed by keyword.
    `preprocessing` and `labels` default to the model's attributes of those names.
    """
    from .export.capture import capture
    from .export.stages import build_stages

    graph = capture(model, example_input)
    stages, cuts, blobs = build_stages(graph)
    own_preprocessing, own_labels = getattr(model, "preprocessing", None), getattr(model, "labels", ())
    if preprocessing is None and isinstance(own_preprocessing, Preprocessing):
        preprocessing = own_preprocessing
    if len(labels) == 0 and isinstance(own_labels, list | tuple):
        labels = own_labels
    manifest = Manifest(
        name=name or type(model).__name__,
        version="0" * 16,
        untrained=untrained,
        stages=stages,
        cuts=cuts,
        preprocessing=preprocessing,
        labels=tuple(str(label).strip() for label in labels),
        input_structure=graph.input_structure,
        output_structure=graph.output_structure,
    )
    return SplitModel(manifest.versioned(), blobs)
