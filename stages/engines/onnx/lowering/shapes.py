"""Operators that move values without computing."""

import math
from itertools import accumulate, pairwise

import numpy as np

from ..builder import Builder, Unsupported, Value
from .site import Rules, Site

RULES = Rules()

_PAD_MODES = {"constant": "constant", "reflect": "reflect", "replicate": "edge", "circular": "wrap"}


@RULES.add("view _unsafe_view reshape flatten unflatten squeeze unsqueeze contiguous clone alias detach to _to_copy")
def _same_values(g: Builder, call: Site) -> Value:
    if call.operator == "view" and call.x.dtype != call.dtype:
        raise Unsupported("as another type")
    return g.reshape(g.cast(call.x, call.dtype), call.shape)


@RULES.add("expand copy fill")
def _broadcast(g: Builder, call: Site) -> Value:
    value = g.cast(call.get("src", call.get("value", call.x)), call.dtype)
    return g.expand(value, call.shape)


@RULES.add("permute")
def _permute(g: Builder, call: Site) -> Value:
    return g.permute(call.x, call["dims"])


@RULES.add("transpose t")
def _transpose(g: Builder, call: Site) -> Value:
    return g.swap(call.x, call.get("dim0", 0), call.get("dim1", -1))


@RULES.add("slice")
def _slice(g: Builder, call: Site) -> Value:
    return g.slice(call.x, call["dim"], call["start"], call["end"], call["step"])


@RULES.add("select")
def _select(g: Builder, call: Site) -> str:
    return g.node("Gather", call.x, g.literal(call["index"]), axis=call["dim"])


@RULES.add("unbind")
def _unbind(g: Builder, call: Site) -> list[str]:
    axis = call["dim"]
    return [g.node("Gather", call.x, g.literal(index), axis=axis) for index in range(call.x.shape[axis])]


@RULES.add("split split_with_sizes unsafe_split")
def _split(g: Builder, call: Site) -> list[Value]:
    axis, sizes = call["dim"], call.get("split_sizes", call.get("split_size"))
    if isinstance(sizes, int):
        sizes = [sizes] * math.ceil(call.x.shape[axis] / sizes)
    return [g.slice(call.x, axis, start, end) for start, end in pairwise(accumulate(sizes, initial=0))]


@RULES.add("cat")
def _cat(g: Builder, call: Site) -> str:
    parts = [g.cast(part, call.dtype) for part in call["tensors"] if 0 not in part.shape]
    return g.node("Concat", *parts, axis=call["dim"])


@RULES.add("roll")
def _roll(g: Builder, call: Site) -> Value:
    x = call.x if call["dims"] else g.reshape(call.x, [math.prod(call.shape)])
    for shift, axis in zip(call["shifts"], call["dims"] or [0], strict=True):
        if start := -shift % x.shape[axis]:
            joined = g.node("Concat", g.slice(x, axis, start, None), g.slice(x, axis, 0, start), axis=axis)
            x = Value(joined, x.dtype, x.shape)
    return g.reshape(x, call.shape)


@RULES.add("flip")
def _flip(g: Builder, call: Site) -> str:
    result = call.x.name
    for axis in call["dims"]:
        result = g.node("Gather", result, g.constant(np.arange(call.shape[axis])[::-1]), axis=axis)
    return result


@RULES.add("repeat")
def _repeat(g: Builder, call: Site) -> str:
    shape = (1,) * (len(call.shape) - len(call.x.shape)) + call.x.shape
    return g.node("Tile", g.reshape(call.x, shape), g.literal(call["repeats"]))


@RULES.add("pad constant_pad_nd")
def _pad(g: Builder, call: Site) -> Value | str:
    if not any(call["pad"]):
        return call.x
    amounts = [*call["pad"], *[0] * (2 * len(call.shape) - len(call["pad"]))]  # in pairs, from the last axis
    x = call.x
    for axis, (before, after) in enumerate(zip(amounts[-2::-2], amounts[::-2], strict=True)):
        x = g.slice(x, axis, max(-before, 0), min(after, 0) or None)
    pads = g.literal(np.maximum(amounts[-2::-2] + amounts[::-2], 0))
    return g.node(
        "Pad", x, pads, g.cast(call.get("value", 0), call.dtype), mode=_PAD_MODES[call.get("mode", "constant")]
    )


@RULES.add("unfold")
def _unfold(g: Builder, call: Site) -> Value:
    axis, rank = call["dimension"] % len(call.x.shape), len(call.shape)
    windows = np.arange(call.shape[axis])[:, None] * call["step"] + np.arange(call["size"])
    shape = (*call.shape[: axis + 1], call["size"], *call.shape[axis + 1 : -1])
    gathered = Value(g.node("Gather", call.x, g.constant(windows), axis=axis), call.dtype, shape)
    return g.permute(gathered, [*range(axis + 1), *range(axis + 2, rank), axis + 1])


@RULES.add("embedding")
def _embedding(g: Builder, call: Site) -> str:
    return g.node("Gather", call["weight"], _not_negative(g, call["indices"]), axis=0)


@RULES.add("index_select")
def _index_select(g: Builder, call: Site) -> str:
    return g.node(
        "Gather", call.x, _not_negative(g, g.reshape(call["index"], [math.prod(call["index"].shape)])), axis=call["dim"]
    )


@RULES.add("gather")
def _gather(g: Builder, call: Site) -> str:
    return g.node("GatherElements", call.x, _not_negative(g, call["index"]), axis=call["dim"])


@RULES.add("index")
def _index(g: Builder, call: Site) -> str:
    axes = [axis for axis, index in enumerate(call["indices"]) if index is not None]
    if axes[-1] - axes[0] >= len(axes) or any(call["indices"][axis].dtype in ("bool", "uint8") for axis in axes):
        raise Unsupported("with a mask, or with indices that are not side by side")
    if len(axes) == 1:
        return g.node("Gather", call.x, call["indices"][axes[0]], axis=axes[0])
    # The indexed axes become one.
    shape, flat = call.x.shape, g.literal(0)
    for axis in axes:
        # Looking it up counts a negative index from the end, and refuses one that would run into the next row.
        positive = g.node("Gather", g.constant(np.arange(shape[axis])), call["indices"][axis], axis=0)
        flat = g.node("Add", g.node("Mul", flat, g.literal(shape[axis])), positive)
    merged = (*shape[: axes[0]], math.prod(shape[axis] for axis in axes), *shape[axes[-1] + 1 :])
    return g.node("Gather", g.reshape(call.x, merged), flat, axis=axes[0])


@RULES.add("index_put")
def _assign(g: Builder, call: Site) -> Value:
    mask, values = call["indices"][0], call["values"]
    if len(call["indices"]) > 1 or mask.dtype != "bool" or math.prod(values.shape) != 1 or call["accumulate"]:
        raise Unsupported("other than with a mask and one value")
    dtype = call.dtype if "float" in call.dtype else "int64"  # ONNX Runtime selects among few types
    mask = g.reshape(mask, (*mask.shape, *[1] * (len(call.shape) - len(mask.shape))))
    result = g.node("Where", mask, g.cast(g.reshape(values, [1]), dtype), g.cast(call.x, dtype))
    return g.cast(Value(result, dtype, call.shape), call.dtype)


@RULES.add("one_hot")
def _one_hot(g: Builder, call: Site) -> Value:
    classes = g.constant(np.arange(call.shape[-1]))
    checked = g.node("Gather", classes, _not_negative(g, g.reshape(call.x, (*call.x.shape, 1))), axis=0)
    return g.cast(Value(g.node("Equal", checked, classes), "bool", call.shape), call.dtype)


def _not_negative(g: Builder, index: Value) -> str:
    """ONNX counts a negative index from the end, where these operators refuse it. So it is put out of range."""
    index = g.cast(index, "int64")
    return g.node("Where", g.node("Less", index, g.literal(0)), g.literal(np.iinfo(np.int32).max), index)
