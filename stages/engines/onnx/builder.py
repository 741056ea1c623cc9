"""Writes the nodes of a graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from onnx import GraphProto, NodeProto, TensorProto, helper, numpy_helper

from ...specs import DTYPES, Array
from .graphs import element_type, unused_names

_SMALL_BYTES = 1024


class Unsupported(Exception):
    """A call has no ONNX form. The argument, if any, says which use of the operator is meant."""


@dataclass(frozen=True)
class Value:
    """A tensor in the graph."""

    name: str
    dtype: str
    shape: tuple[int, ...]


class Builder:
    """A graph in the making. Names follow the order of the calls, so equal calls give equal bytes."""

    def __init__(self) -> None:
        self._nodes: list[NodeProto] = []
        self._constants: dict[tuple[str, tuple[int, ...], bytes], TensorProto] = {}

    def node(self, operator: str, *inputs: Value | str, **attributes: Any) -> str:
        """Add a node, and return the name of its result. Of several, it takes the one at the position `result`."""
        result = attributes.pop("result", 0)
        name = f"v{len(self._nodes)}"
        names = [item.name if isinstance(item, Value) else item for item in inputs]
        unused = unused_names(operator, name, result)
        self._nodes.append(helper.make_node(operator, names, [*unused, name], **attributes))
        return name

    def literal(self, values: Any, dtype: str = "int64") -> str:
        """A constant that is stored as it is, as shapes and axes must be."""
        with np.errstate(over="ignore"):
            array = np.asarray(values, dtype)
        key = (dtype, array.shape, array.tobytes())
        if key not in self._constants:
            self._constants[key] = numpy_helper.from_array(array, f"c{len(self._constants)}")
        return self._constants[key].name

    def constant(self, array: Array) -> Value:
        """A constant that is stored compactly. Masks and grids are large, but repeat or hold small whole numbers."""
        dtype, shape = array.dtype.name, array.shape
        if array.nbytes <= _SMALL_BYTES:
            return Value(self.literal(array, dtype), dtype, shape)
        for axis in range(array.ndim):
            if (array == (first := array.take([0], axis))).all():
                array = first
        with np.errstate(invalid="ignore"):
            stored = next((kind for kind in ("int8", "int16") if (array.astype(kind) == array).all()), dtype)
        return self.expand(self.cast(Value(self.literal(array, stored), stored, array.shape), dtype), shape)

    def cast(self, value: Value | float, dtype: str) -> Value:
        """A tensor or a number as a tensor of this type."""
        if dtype not in DTYPES:
            raise Unsupported(f"on {dtype}")
        if not isinstance(value, Value):
            return Value(self.literal(value, dtype), dtype, ())
        if value.dtype == dtype:
            return value
        return Value(self.node("Cast", value, to=element_type(dtype)), dtype, value.shape)

    def reshape(self, value: Value, shape: Sequence[int]) -> Value:
        """The same values in another shape."""
        if value.shape == tuple(shape):
            return value
        return Value(self.node("Reshape", value, self.literal(shape)), value.dtype, tuple(shape))

    def expand(self, value: Value, shape: Sequence[int]) -> Value:
        """A tensor broadcast to a shape."""
        if value.shape == tuple(shape):
            return value
        return Value(self.node("Expand", value, self.literal(shape)), value.dtype, tuple(shape))

    def permute(self, value: Value, order: Sequence[int]) -> Value:
        """A tensor with its axes in another order."""
        order = [axis % len(order) for axis in order]
        if order == sorted(order):
            return value
        shape = tuple(value.shape[axis] for axis in order)
        return Value(self.node("Transpose", value, perm=order), value.dtype, shape)

    def swap(self, value: Value, first: int, second: int) -> Value:
        """A tensor with two axes exchanged."""
        order = list(range(len(value.shape)))
        if order:
            order[first], order[second] = order[second], order[first]
        return self.permute(value, order)

    def slice(self, value: Value, axis: int, start: int | None, end: int | None, step: int = 1) -> Value:
        """`value[start:end:step]` along an axis, for a positive step."""
        kept, shape = range(value.shape[axis])[start:end:step], list(value.shape)
        if len(kept) == shape[axis]:
            return value
        shape[axis] = len(kept)
        bounds = (self.literal([number]) for number in (kept.start, kept.stop, axis, step))
        return Value(self.node("Slice", value, *bounds), value.dtype, tuple(shape))

    def graph(self, outputs: dict[str, Value]) -> GraphProto:
        """The nodes and constants that these outputs need."""
        last = [helper.make_node("Identity", [value.name], [name]) for name, value in outputs.items()]
        needed, nodes = set(outputs), []
        for node in reversed([*self._nodes, *last]):
            if node.output[-1] in needed:
                needed.update(node.input)
                nodes.append(node)
        constants = [tensor for tensor in self._constants.values() if tensor.name in needed]
        return GraphProto(name="stage", node=nodes[::-1], initializer=constants)
