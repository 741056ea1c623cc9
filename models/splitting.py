"""Cuts a user's module into stages. torch is imported only then."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..stages.manifest import Manifest
from ..stages.model import SplitModel
from ..stages.preprocessing import Preprocessing
from ..stages.specs import Array
from .answers import settle_kind
from .inputs import Input, find_inputs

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
    labels: Sequence[str] = (),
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
        preprocessing, labels: How pictures become inputs, and the names of the classes. They default to the module's
            attributes of those names.
        check: Refuse a split that does not give the module's own answers.
        check_inputs: Real inputs for that, in any form that `Device.infer` takes, or folders.

    Returns:
        A `SplitModel`.

    Raises:
        InputError: No stage can be cut, or the check fails. The message names the likely cause.
    """
    from ..stages.splitting import cut_module
    from .usual_preprocessing import preprocessing_for

    own_labels = getattr(model, "labels", ())
    if len(labels) == 0 and isinstance(own_labels, list | tuple):
        labels = own_labels

    def real_inputs(manifest: Manifest) -> list[list[Array]]:
        sources: list[Any] = []
        for given in [check_inputs] if isinstance(check_inputs, str | os.PathLike) else check_inputs:
            sources += find_inputs([given])[:_MOST_CHECKED_FILES] if isinstance(given, str | os.PathLike) else [given]
        return [Input.of(source).model_input(manifest) for source in sources]

    return cut_module(
        model,
        example_input,
        real_inputs if check else None,
        settle_kind,
        name=name or type(model).__name__,
        untrained=untrained,
        preprocessing=preprocessing or preprocessing_for(model, example_input),
        labels=tuple(str(label).strip() for label in labels),
    )
