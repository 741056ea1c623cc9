"""Turns what a model or the exporter raises into a reason and a place."""

import re
import sysconfig
import traceback
from collections.abc import Sequence
from pathlib import Path

import torch

from ...base.errors import InputError, first_line
from ..specs import TensorSpec

BY_DATA_CURE = "Keep to fixed shapes and decide with torch.where"


class NotExportable(InputError):
    """Part of a model cannot become a stage. It could still run in a tail, if something before it can."""

    def __init__(self, reason: str, cure: str) -> None:
        super().__init__(
            f"The model cannot be split: {reason}. {cure}, or put the layers before it in a submodule, after which "
            "the edge can run the rest as it is."
        )
        self.reason, self.by_data = reason, cure == BY_DATA_CURE


def wrong_input(error: Exception, tensors: Sequence[torch.Tensor]) -> InputError:
    """The error for a model that fails on `tensors` without any exporting."""
    given = ", ".join(str(TensorSpec.of(tensor.numpy())) for tensor in tensors)
    if types := re.search(
        r"(?:Input type \(|same dtype, but got |expected scalar type ).*(Half|BFloat16|Double)", str(error)
    ):
        kind = {"Half": "float16", "BFloat16": "bfloat16", "Double": "float64"}[types[1]]
        return InputError(
            f"The model does not run on {given}: it mixes {kind} with another type{_place(error)}. "
            "Give the input the type of the weights, or convert the model with model.float()."
        )
    return InputError(
        f"The model does not run on {given}: {first_line(error)}{_place(error)}. "
        "Give the input shape and type that it takes, with the batch dimension."
        + " Name the inputs if they are not its first arguments: --input-shape NAME=SHAPE."
        * (len(tensors) > 1)
    )


def not_exportable(error: Exception) -> NotExportable:
    """The error for a model that the exporter cannot follow."""
    if "DataDependent" in type(error).__name__ or re.search("data-dependent|got FakeTensor", str(error)):
        return NotExportable(f"its control flow or a shape depends on the data{_place(error)}", BY_DATA_CURE)
    if "ScriptObject" in str(error) or "PackedParams" in str(error) or "quantized" in str(error).lower():
        return NotExportable(f"it has int8 layers{_place(error)}", "Serve the float model that it was quantised from")
    if ".numpy()" in str(error) or "tensor subclass" in str(error):
        return NotExportable(f"it takes values out of torch{_place(error)}", "Use tensor operations there")
    # The exporter's own words are about its insides, and tell a user nothing.
    return NotExportable(
        f"torch.export cannot follow it ({type(error).__name__}){_place(error)}",
        "Make forward use tensor operations only",
    )


def keeps_state(names: str) -> str:
    """Why a model that keeps state in these attributes is refused, and the cure."""
    return (
        f"The model keeps state between inferences, in {names}, which device and edge cannot share. "
        "Take the state as an input and return it as an output."
    )


def _place(error: Exception) -> str:
    """The innermost line that is the model's own."""
    ours = (Path(torch.__file__).parent, Path(__file__).parents[1], Path(__file__).parents[2] / "models")
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        standard = path.is_relative_to(sysconfig.get_path("stdlib")) and "site-packages" not in path.parts
        if not (standard or path.name.startswith("<")) and not any(map(path.is_relative_to, ours)):
            return f", at {path}:{frame.lineno}" + (f" (`{frame.line:.100}`)" if frame.line else "")
    return ""
