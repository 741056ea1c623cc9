"""Products, convolutions, norms, pooling and resizing."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..builder import Builder, Unsupported, Value
from .site import Rules, Site

RULES = Rules()


@RULES.add("linear")
def _linear(g: Builder, call: Site) -> Value:
    width = call.x.shape[-1]
    rows = g.reshape(call.x, [math.prod(call.x.shape[:-1]), width])
    weight = g.reshape(call["weight"], [math.prod(call["weight"].shape[:-1]), width])
    product = g.node("Gemm", rows, weight, *filter(None, [call["bias"]]), transB=1)
    return g.reshape(Value(product, call.dtype, (rows.shape[0], weight.shape[0])), call.shape)


@RULES.add("matmul mm bmm mv dot")
def _matmul(g: Builder, call: Site) -> str:
    return g.node("MatMul", *call.arguments.values())


@RULES.add("addmm baddbmm")
def _add_product(g: Builder, call: Site) -> str:
    addend, left, right, beta, alpha = call.arguments.values()
    product = g.node("Mul", g.node("MatMul", left, right), g.cast(alpha, call.dtype))
    return g.node("Add", product, g.node("Mul", addend, g.cast(beta, call.dtype))) if beta else product


@RULES.add("scaled_dot_product_attention")
def _attention(g: Builder, call: Site) -> str:
    query, key, mask = call["query"], call["key"], call["attn_mask"]
    if call["enable_gqa"] and query.shape[-3] != key.shape[-3]:
        raise Unsupported("with grouped queries")
    scale = g.cast(call.get("scale", query.shape[-1] ** -0.5), call.dtype)
    scores = g.node("Mul", g.node("MatMul", query, g.swap(key, -1, -2)), scale)
    zero, hidden = g.cast(0, call.dtype), g.cast(-math.inf, call.dtype)
    if call["is_causal"]:
        rows, columns = g.literal(np.arange(query.shape[-2])[:, None]), g.literal(np.arange(key.shape[-2]))
        scores = g.node("Add", scores, g.node("Where", g.node("Less", rows, columns), hidden, zero))
    if mask is None:
        return g.node("MatMul", g.node("Softmax", scores, axis=-1), call["value"])
    bias = g.node("Where", mask, zero, hidden) if mask.dtype == "bool" else mask
    result = g.node("MatMul", g.node("Softmax", g.node("Add", scores, bias), axis=-1), call["value"])
    # torch gives zeros, not NaN, for a query that may see nothing.
    blind = g.node("Equal", g.node("ReduceMax", bias, g.literal([-1]), keepdims=1), hidden)
    return g.node("Where", blind, zero, result)


@RULES.add("conv1d conv2d conv3d convolution")
def _convolution(g: Builder, call: Site) -> Value:
    kernel = call["weight"].shape[2:]
    rank = len(kernel)
    dilations, padding = _each(call["dilation"], rank), call["padding"]
    if isinstance(padding, str):
        totals = [step * (size - 1) * (padding == "same") for step, size in zip(dilations, kernel, strict=True)]
        pads = [total // 2 for total in totals] + [total - total // 2 for total in totals]
    else:
        pads = 2 * _each(padding, rank)
    extra = {"output_padding": _each(call["output_padding"], rank)} if call.get("transposed") else {}
    result = g.node(
        "ConvTranspose" if extra else "Conv",
        *filter(None, [_batched(g, call.x, rank), call["weight"], call["bias"]]),
        strides=_each(call["stride"], rank),
        dilations=dilations,
        pads=pads,
        group=call["groups"],
        **extra,
    )
    return _unbatched(g, call, result, rank)


@RULES.add("batch_norm")
def _batch_norm(g: Builder, call: Site) -> str:
    if call["training"]:
        x = g.swap(call.x, 0, 1)
        return _per_channel(g, call, g.swap(_standardised(g, x, x.shape[0], call["eps"]), 0, 1))
    channels = call.x.shape[1]
    scale = call["weight"] or g.constant(np.ones(channels, call.dtype))
    shift = call["bias"] or g.constant(np.zeros(channels, call.dtype))
    statistics = call["running_mean"], call["running_var"]
    return g.node("BatchNormalization", call.x, scale, shift, *statistics, epsilon=float(call["eps"]))


@RULES.add("group_norm")
def _group_norm(g: Builder, call: Site) -> str:
    return _per_channel(g, call, _standardised(g, call.x, call.shape[0] * call["num_groups"], call["eps"]))


@RULES.add("layer_norm")
def _layer_norm(g: Builder, call: Site) -> str:
    shape = call["normalized_shape"]
    operands = [call.x, call["weight"] or g.constant(np.ones(shape, call.dtype)), *filter(None, [call["bias"]])]
    return g.node("LayerNormalization", *operands, axis=-len(shape), epsilon=float(call["eps"]))


@RULES.add("rms_norm")
def _rms_norm(g: Builder, call: Site) -> str:
    axes = g.literal(range(-len(call["normalized_shape"]), 0))
    power = g.node("ReduceMean", g.node("Mul", call.x, call.x), axes, keepdims=1)
    epsilon = g.cast(call.get("eps", float(np.finfo(call.dtype).eps)), call.dtype)
    result = g.node("Div", call.x, g.node("Sqrt", g.node("Add", power, epsilon)))
    return g.node("Mul", result, call["weight"]) if call["weight"] else result


@RULES.add("max_pool1d max_pool2d max_pool3d avg_pool1d avg_pool2d avg_pool3d")
def _pool(g: Builder, call: Site) -> Value:
    if call.get("divisor_override"):
        raise Unsupported("with divisor_override")
    rank = int(call.operator[-2])
    x, kernel = _batched(g, call.x, rank), _each(call["kernel_size"], rank)
    strides, pads = _each(call["stride"] or kernel, rank), _each(call["padding"], rank)
    dilations = _each(call.get("dilation", 1), rank)
    # ceil_mode becomes padding at the end, since ONNX's own rounds differently from one version to the next.
    reach = (np.array(call.shape[-rank:]) - 1) * strides + (np.array(kernel) - 1) * dilations + 1
    extra = np.maximum(reach - x.shape[2:] - 2 * np.array(pads), 0)
    window = {"kernel_shape": kernel, "strides": strides, "pads": pads + (extra + pads).tolist()}
    if call.operator.startswith("max"):
        result = g.node("MaxPool", x, dilations=dilations, **window)
    elif call["count_include_pad"] and extra.any():  # the padding that was asked for counts, and the extra does not
        window["pads"] = [0] * rank + extra.tolist()
        result = g.node("AveragePool", g.node("Pad", x, g.literal(2 * [0, 0, *pads])), **window)
    else:
        result = g.node("AveragePool", x, count_include_pad=int(call["count_include_pad"]), **window)
    return _unbatched(g, call, result, rank)


@RULES.add(" ".join(f"adaptive_{kind}_pool{rank}d" for kind in ("avg", "max") for rank in (1, 2, 3)))
def _adaptive_pool(g: Builder, call: Site) -> Value:
    rank, kind = int(call.operator[-2]), "Max" if "max" in call.operator else "Average"
    x = _batched(g, call.x, rank)
    sizes = list(zip(x.shape[2:], call.shape[-rank:], strict=True))
    if call.x.shape == call.shape:
        return call.x
    if all(after == 1 for _, after in sizes):
        return _unbatched(g, call, g.node(f"Global{kind}Pool", x), rank)
    if all(before % after == 0 for before, after in sizes):
        kernel = [before // after for before, after in sizes]
        return _unbatched(g, call, g.node(f"{kind}Pool", x, kernel_shape=kernel, strides=kernel), rank)
    if kind == "Max":
        raise Unsupported("with windows of unequal size")
    for axis, (before, after) in enumerate(sizes, 2):
        means = np.zeros((before, after), call.dtype)
        for place in range(after):
            start, end = place * before // after, -(-(place + 1) * before // after)
            means[start:end, place] = 1 / (end - start)
        x = g.swap(x, axis, -1)
        x = g.swap(Value(g.node("MatMul", x, g.constant(means)), call.dtype, (*x.shape[:-1], after)), axis, -1)
    return g.reshape(x, call.shape)


@RULES.add("upsample_nearest1d upsample_nearest2d upsample_nearest3d upsample_linear1d upsample_bilinear2d")
@RULES.add("upsample_bicubic2d upsample_trilinear3d")
def _resize(g: Builder, call: Site) -> str:
    if "nearest" in call.operator:
        how = {"mode": "nearest", "nearest_mode": "floor", "coordinate_transformation_mode": "asymmetric"}
    else:
        grid = "align_corners" if call["align_corners"] else "half_pixel"
        how = {"mode": "cubic" if "cubic" in call.operator else "linear", "coordinate_transformation_mode": grid}
    # A factor that does not give a whole size places the samples differently from the size that it is rounded to.
    factors = call.get("scale_factors")
    if factors and not call.get("align_corners") and any(np.multiply(factors, call.x.shape[2:]) % 1):
        return g.node("Resize", call.x, "", g.literal([1, 1, *factors], "float32"), **how)
    return g.node("Resize", call.x, "", "", g.literal(call.shape), **how)


@RULES.add("_upsample_bilinear2d_aa _upsample_bicubic2d_aa")
def _antialiased_resize(g: Builder, call: Site) -> Value:
    """A product along each axis, with the weights that torch itself gives to each sample."""
    x, resize = call.x, getattr(torch.ops.aten, call.operator).default
    factors = call.get("scale_factors") or (call.get("scales_h"), call.get("scales_w"))
    for axis, factor in zip((2, 3), factors, strict=True):
        before, after = x.shape[axis], call.shape[axis]
        weights = resize(torch.eye(before)[None, None], [before, after], call["align_corners"], None, factor)
        x = g.swap(x, axis, -1)
        product = g.node("MatMul", x, g.constant(weights[0, 0].numpy().astype(call.dtype)))
        x = g.swap(Value(product, call.dtype, (*x.shape[:-1], after)), axis, -1)
    return x


@RULES.add("grid_sampler")
def _grid_sample(g: Builder, call: Site) -> str:
    mode, padding = ("linear", "nearest", "cubic"), ("zeros", "border", "reflection")
    how = {"mode": mode[call["interpolation_mode"]], "padding_mode": padding[call["padding_mode"]]}
    return g.node("GridSample", call.x, call["grid"], align_corners=int(call["align_corners"]), **how)


@RULES.add("lstm")
def _lstm(g: Builder, call: Site) -> list[Value | str]:
    sides, each = 1 + call["bidirectional"], 4 if call["has_biases"] else 2
    if len(call["params"]) != call["num_layers"] * sides * each:
        raise Unsupported("with projections")
    x, width = g.swap(call.x, 0, 1) if call["batch_first"] else call.x, call["hx"][0].shape[-1]
    steps, batch, _ = x.shape
    hidden, cells = [], []

    def in_onnx_order(gates: Value) -> Value:
        parts = (g.slice(gates, 0, gate * width, (gate + 1) * width) for gate in (0, 3, 1, 2))
        return g.reshape(Value(g.node("Concat", *parts, axis=0), gates.dtype, gates.shape), (1, *gates.shape))

    for layer in range(call["num_layers"]):
        outputs = []
        for index in range(layer * sides, (layer + 1) * sides):
            from_input, from_state, *biases = map(in_onnx_order, call["params"][index * each : (index + 1) * each])
            bias = g.node("Concat", *biases, axis=1) if biases else g.constant(np.zeros((1, 8 * width), call.dtype))
            inputs = x, from_input, from_state, bias, "", *(g.slice(one, 0, index, index + 1) for one in call["hx"])
            how: dict[str, Any] = {"hidden_size": width, "direction": "reverse" if index % sides else "forward"}
            every = Value(g.node("LSTM", *inputs, **how), call.dtype, (steps, 1, batch, width))
            outputs.append(g.reshape(every, (steps, batch, width)))
            last = 0 if index % sides else steps - 1
            hidden.append(g.slice(outputs[-1], 0, last, last + 1))
            cells.append(g.node("LSTM", *inputs, result=2, **how))  # left out of the graph unless it is used
        x = Value(g.node("Concat", *outputs, axis=2), call.dtype, (steps, batch, sides * width))
    states = (g.node("Concat", *parts, axis=0) for parts in (hidden, cells))
    return [g.swap(x, 0, 1) if call["batch_first"] else x, *states]


def _each(values: int | Sequence[int], rank: int) -> list[int]:
    values = [values] if isinstance(values, int) else list(values)
    return values * rank if len(values) == 1 else values


def _batched(g: Builder, x: Value, rank: int) -> Value:
    return g.reshape(x, (1, *x.shape)[-rank - 2 :])


def _unbatched(g: Builder, call: Site, result: str, rank: int) -> Value:
    return g.reshape(Value(result, call.dtype, (1, *call.shape)[-rank - 2 :]), call.shape)


def _standardised(g: Builder, x: Value, groups: int, epsilon: float) -> Value:
    """`x` with zero mean and unit variance in each of `groups` equal runs of its values."""
    rows = g.reshape(x, (1, groups, math.prod(x.shape) // groups))
    ones, zeros = (g.constant(np.full(groups, number, x.dtype)) for number in (1, 0))
    result = g.node("InstanceNormalization", rows, ones, zeros, epsilon=float(epsilon))
    return g.reshape(Value(result, x.dtype, rows.shape), x.shape)


def _per_channel(g: Builder, call: Site, x: Value) -> str:
    result, shape = x.name, (x.shape[1], *[1] * (len(x.shape) - 2))
    for operator, name in (("Mul", "weight"), ("Add", "bias")):
        if call[name]:
            result = g.node(operator, result, g.reshape(call[name], shape))
    return result
