"""The operators that a graph may hold, and what each must meet before ONNX Runtime sees it.

All are in the standard domain. None holds a subgraph or a tensor, touches a file, draws random numbers, or has a result
whose shape depends on the data.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ....base.errors import InputError
from ...program import MAX_LIST_LENGTH
from ...specs import MAX_TENSOR_BYTES, Array, TensorSpec

_PLAIN = """
    Abs Add And Ceil Clip Cos CumSum Div Equal Erf Exp Expand Floor GlobalAveragePool GlobalMaxPool Greater
    GreaterOrEqual HardSwish Identity Less LessOrEqual Log MatMul Max Min Mish Mul Neg Not Or Pow Reciprocal Relu
    Reshape Round Sigmoid Sign Sin Slice Softplus Sqrt Sub Tanh Tile Where Xor
"""
_REDUCTIONS = "ReduceSum ReduceMean ReduceMax ReduceMin ReduceSumSquare ReduceL1 ReduceL2"
# Each operator, with the attributes that it may have.
ATTRIBUTES: dict[str, frozenset[str]] = {
    operator: frozenset(attributes.split())
    for operators, attributes in {
        _PLAIN: "",
        _REDUCTIONS: "keepdims",
        "ArgMax ArgMin": "axis keepdims",
        "Concat Gather GatherElements ScatterElements Softmax LogSoftmax": "axis",
        "BatchNormalization InstanceNormalization": "epsilon",
        "LayerNormalization": "axis epsilon",
        "Conv": "strides dilations pads group",
        "ConvTranspose": "strides dilations pads group output_padding",
        "MaxPool": "kernel_shape strides pads dilations",
        "AveragePool": "kernel_shape strides pads count_include_pad",
        "TopK": "axis largest",
        "Cast": "to",
        "Gelu": "approximate",
        "Gemm": "transB",
        "HardSigmoid": "alpha beta",
        "LeakyRelu": "alpha",
        "Selu": "alpha gamma",
        "Pad": "mode",
        "Resize": "mode nearest_mode coordinate_transformation_mode",
        "Transpose": "perm",
        "GridSample": "mode padding_mode align_corners",
        "LSTM": "hidden_size direction",
    }.items()
    for operator in operators.split()
}
# The positions of the inputs that decide the shape of the result, which must be constants.
SHAPE_INPUTS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys([*_REDUCTIONS.split(), "Reshape", "Expand", "Tile", "CumSum", "TopK"], (1,)),
    "Pad": (1, 3),
    "Resize": (1, 2, 3),
    "Slice": (1, 2, 3, 4),
}
_POSITIVE = ("strides", "dilations", "kernel_shape", "group")
_MAX_ATTRIBUTE = 2**16
_WORDS = b"""
    none tanh constant reflect edge wrap nearest linear cubic floor asymmetric half_pixel align_corners
    zeros border reflection forward reverse
""".split()


def check_call(operator: str, attributes: Mapping[str, Any], inputs: Sequence[TensorSpec], shapes: list[Array]) -> None:
    """Refuse numbers that could overflow, or be divided by, in ONNX's shape inference or in a kernel."""
    for name, value in attributes.items():
        least = 1 if name in _POSITIVE else -len(inputs[0].shape) if name == "axis" else 0
        most = len(inputs[0].shape) - 1 if name in ("axis", "perm") else _MAX_ATTRIBUTE
        if isinstance(value, bytes):
            fits = value in _WORDS
        elif isinstance(value, float):
            fits = math.isfinite(value)
        else:
            fits = all(least <= number <= most for number in (value if isinstance(value, list) else [value]))
        if not fits:
            raise InputError(f"{operator} cannot take {value!r:.60} as {name}.")
    least = 0 if operator in ("Pad", "Resize", "Tile", "Expand", "Reshape") else -MAX_TENSOR_BYTES
    for array in shapes:
        if array.size > MAX_LIST_LENGTH or not all(least <= number <= MAX_TENSOR_BYTES for number in array.tolist()):
            raise InputError(f"{operator} has a size or an axis that is out of range.")
    if operator == "Div" and "float" not in inputs[0].dtype:
        raise InputError("Div divides integers, where a zero would stop the process.")
    if operator == "Transpose" and sorted(attributes.get("perm", ())) != list(range(len(inputs[0].shape))):
        raise InputError("Transpose does not name each axis once.")
    if operator.startswith("Conv"):
        _check_convolution(operator, attributes.get("group", 1), inputs)
    if operator == "LSTM":
        _check_lstm(attributes.get("hidden_size", 0), [spec.shape for spec in inputs])
    if operator == "GridSample":
        x, grid = (spec.shape for spec in inputs)
        if not (len(x) == len(grid) in (4, 5) and grid[0] == x[0] and grid[-1] == len(x) - 2):
            raise InputError("GridSample has a grid that does not fit its input.")
    if operator.endswith("Normalization"):
        x = inputs[0].shape
        shape = x[attributes.get("axis", -1) :] if operator.startswith("Layer") else x[1:2]
        if any(spec.shape != shape for spec in inputs[1:]):
            raise InputError(f"{operator} has weights that do not fit its input.")


def multiply_adds(
    operator: str, attributes: Mapping[str, Any], inputs: Sequence[TensorSpec], result: TensorSpec
) -> int:
    """The work of one node, with each value in a pooling window counted as one."""
    if operator in ("MatMul", "Gemm"):
        return result.value_count * inputs[0].shape[-1]
    if operator == "LSTM":
        return math.prod(inputs[0].shape[:2]) * (inputs[1].value_count + inputs[2].value_count)
    if operator.startswith("Conv"):
        return (result if operator == "Conv" else inputs[0]).value_count * math.prod(inputs[1].shape[1:])
    return result.value_count * int(math.prod(attributes.get("kernel_shape", ())))


def scratch_bytes(operator: str, inputs: Sequence[TensorSpec], result: TensorSpec) -> int:
    """The most that a kernel may allocate beside its result: a convolution may unfold every window at once."""
    if operator == "LSTM":  # the gates of every step
        return math.prod(inputs[0].shape[:2]) * inputs[1].shape[1] * np.dtype(result.dtype).itemsize
    if operator == "TopK":  # its values, and a place for each that it sorts
        return inputs[0].size_bytes + 8 * inputs[0].value_count
    if not operator.startswith("Conv"):
        return 0
    places = math.prod((result if operator == "Conv" else inputs[0]).shape[2:])
    return places * math.prod(inputs[1].shape[1:]) * np.dtype(result.dtype).itemsize


def _check_lstm(width: int, shapes: Sequence[tuple[int, ...]]) -> None:
    """One layer in one direction, with its biases and first states and nothing else."""
    _, batch, features = shapes[0]
    state = (1, batch, width)
    if list(shapes[1:]) != [(1, 4 * width, features), (1, 4 * width, width), (1, 8 * width), state, state]:
        raise InputError("LSTM has weights that do not fit its input.")


def _check_convolution(operator: str, groups: int, inputs: Sequence[TensorSpec]) -> None:
    # ONNX Runtime's optimisers rearrange these weights before its kernels check them.
    x, weight = inputs[0].shape, inputs[1].shape
    if len(x) == len(weight) >= 3 and weight[0] % groups == 0:
        taken, made = (weight[1] * groups, weight[0]) if operator == "Conv" else (weight[0], weight[1] * groups)
        if x[1] == taken and all(bias.shape == (made,) for bias in inputs[2:]):
            return
    raise InputError(f"{operator} has weights that do not fit its input.")
