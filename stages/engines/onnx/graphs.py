"""The form of a stage's graph, on which the edge that writes it and the device that reads it agree.

Its inputs are the tensors at the cut and then the weights, by name. Its only initializers are constants of the program.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from onnx import GraphProto, ModelProto, ValueInfoProto, helper

from ...specs import TensorSpec

OPSET = 20
_IR_VERSION = 9


def input_name(position: int) -> str:
    """The name of a tensor at the cut before the stage."""
    return f"in{position}"


def unused_names(operator: str, name: str, count: int) -> list[str]:
    """The names of the `count` results before the one that a node is used for. TopK may leave none without a name."""
    return [f"{name}:unused" if operator == "TopK" else ""] * count


def output_name(position: int) -> str:
    """The name of a tensor at the cut after the stage."""
    return f"out{position}"


def weight_name(key: str) -> str:
    """The name of the weight with this key in the state dict."""
    return f"weight:{key}"


def element_type(dtype: str) -> int:
    """ONNX's number for a NumPy type."""
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def declare_inputs(inputs: Sequence[TensorSpec], weights: Mapping[str, TensorSpec]) -> list[ValueInfoProto]:
    """What a graph with these inputs and weights takes."""
    return [
        *(_declare(input_name(position), spec) for position, spec in enumerate(inputs)),
        *(_declare(weight_name(key), weights[key]) for key in sorted(weights)),
    ]


def declare_outputs(outputs: Sequence[TensorSpec]) -> list[ValueInfoProto]:
    """What a graph with these outputs returns."""
    return [_declare(output_name(position), spec) for position, spec in enumerate(outputs)]


def as_model(graph: GraphProto) -> ModelProto:
    """The file around a graph. It names no producer, so that its bytes depend on the stage alone."""
    return ModelProto(ir_version=_IR_VERSION, opset_import=[helper.make_opsetid("", OPSET)], graph=graph)


def _declare(name: str, spec: TensorSpec) -> ValueInfoProto:
    return helper.make_tensor_value_info(name, element_type(spec.dtype), spec.shape)
