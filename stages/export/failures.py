"""Turns what a model or the exporter raises into a reason and a place."""

import sysconfig
import traceback
from collections.abc import Sequence
from pathlib import Path

import torch

from ...base.errors import InputError, first_line
from ..specs import TensorSpec


def wrong_input(error: Exception, tensors: Sequence[torch.Tensor]) -> InputError:
    """The error for a model that fails on `tensors` without any exporting."""
    given = ", ".join(str(TensorSpec.of(tensor.numpy())) for tensor in tensors)
    return InputError(
        f"The model does not run on {given}: {first_line(error)}{_place(error)}. "
        "Give the input shape and type that it takes, with the batch dimension."
    )


def not_exportable(error: Exception) -> InputError:
    """The error for a model that runs, but that the exporter cannot follow."""
    if "DataDependent" in type(error).__name__ or "data-dependent" in str(error):
        return InputError(
            f"The model cannot be exported: its control flow or a shape depends on the data{_place(error)}. "
            "Serve the part before that, such as a detector's backbone, or use torch.where."
        )
    return InputError(
        f"The model cannot be exported: {first_line(error)}{_place(error)}. Make forward use tensor operations only."
    )


def _place(error: Exception) -> str:
    """The innermost line that is the model's own."""
    ours = (Path(torch.__file__).parent, Path(__file__).parents[1], Path(__file__).parents[2] / "models")
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        standard = path.is_relative_to(sysconfig.get_path("stdlib")) and "site-packages" not in path.parts
        if not standard and not any(map(path.is_relative_to, ours)):
            return f", at {path}:{frame.lineno}" + (f" (`{frame.line:.100}`)" if frame.line else "")
    return ""
