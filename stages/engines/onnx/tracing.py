"""Turns a stage's program into an ONNX graph, by running it once and lowering each call.

torch.onnx is not used: one of its exporters is deprecated, and the other takes most of a second for each stage.
"""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch._decomp import core_aten_decompositions
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ...program import Program
from ...specs import Array, TensorSpec
from ..torch.interpreter import Interpreter
from ..torch.layout import Placer
from .builder import Builder, Unsupported, Value
from .graphs import as_model, declare_inputs, declare_outputs, input_name, output_name, weight_name
from .lowering import RULES
from .lowering.site import Site
from .memory import Memory, dtype_of

# These read only the shape of their argument.
_SHAPE_ONLY = re.compile(r"(zeros|ones|full|empty)_like|new_(zeros|ones|full|empty)|zero")
_decompositions = functools.cache(core_aten_decompositions)


def trace(program: Program, inputs: Sequence[Array], weights: Mapping[str, Array]) -> bytes:
    """The graph of a program. It depends on the types and shapes of the arrays, not on their values."""
    builder, interpreter = Builder(), Interpreter(program)
    memory = Memory(builder)
    names = [*map(input_name, range(len(inputs))), *map(weight_name, program.weights)]
    arrays = [*inputs, *(weights[key] for key in program.weights)]
    # Without autograd, a layer arrives whole, not as the kernels that this processor would run for it.
    with torch.inference_mode():
        tensors = []
        for name, array, layout in zip(names, arrays, [*program.inputs, *program.weights.values()], strict=True):
            tensors.append(Placer(TensorSpec.of(array), layout).place(array, torch.device("cpu")).detach())
            memory.define(tensors[-1], name)
        with _Tracer(builder, memory):
            results = interpreter(tensors[: len(inputs)], tensors[len(inputs) :])
        try:
            outputs = [memory.read(result) for result in results]
        except Unsupported as error:
            raise Unsupported(f"returning a result {error}") from None
    graph = builder.graph({output_name(position): value for position, value in enumerate(outputs)})
    weight_specs = {key: TensorSpec.of(array) for key, array in weights.items()}
    graph.input.extend(declare_inputs([TensorSpec.of(array) for array in inputs], weight_specs))
    graph.output.extend(declare_outputs([TensorSpec(value.dtype, value.shape) for value in outputs]))
    return bytes(as_model(graph).SerializeToString(deterministic=True))


class _Tracer(TorchDispatchMode):
    """Sees the calls of this thread alone."""

    def __init__(self, builder: Builder, memory: Memory) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._g, self._memory = builder, memory
        self._depth = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._depth += 1
        try:
            return self._call(func, args, kwargs or {})
        except Unsupported as error:
            if self._depth > 1:
                raise
            # Named as in the model, not after what it was decomposed into.
            raise Unsupported(f"the operator {func.overloadpacket.__name__} {error}".strip()) from None
        finally:
            self._depth -= 1

    def _call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = func.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        if _SHAPE_ONLY.fullmatch(name) or not any(map(self._memory.varies, tensors)):
            return func(*args, **kwargs)
        if func.namespace != "aten" or any(entry.is_out for entry in func._schema.arguments):
            raise Unsupported
        if func._schema.is_mutable:
            return self._in_place(func, args, kwargs)
        if name in RULES:
            return self._lower(func, args, kwargs)
        with self:
            result = func.decompose(*args, **kwargs)
            if result is NotImplemented and func in _decompositions():
                result = _decompositions()[func](*args, **kwargs)
        if result is NotImplemented:
            raise Unsupported
        return result

    def _in_place(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, target = func.overloadpacket.__name__, args[0]
        pure = getattr(torch.ops.aten, name.replace("__i", "__") if name.startswith("__") else name[:-1], None)
        if pure is None or torch.Tag.inplace_view in func.tags:
            raise Unsupported
        with self:
            result = pure(*args, **kwargs)
        self._memory.write(target, self._g.cast(self._memory.read(result), dtype_of(target)))
        return target.copy_(result)

    def _lower(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, schema = func.overloadpacket.__name__, func._schema.arguments
        given = dict(zip((entry.name for entry in schema), args, strict=False)) | kwargs
        arguments = {entry.name: given.get(entry.name, entry.default_value) for entry in schema}
        arguments = tree_map_only(torch.Tensor, self._memory.read, arguments)
        # A decomposition may lay its result out differently, so that a view of it needs a copy.
        result = args[0].reshape(args[1]) if func is torch.ops.aten.view.default else func(*args, **kwargs)
        results = tree_leaves(result)
        lowered = RULES[name](self._g, Site(name, arguments, dtype_of(results[0]), tuple(results[0].shape)))
        values = [lowered] if isinstance(lowered, Value | str) else lowered
        for tensor, value in zip(results, values, strict=False):
            self._memory.define(tensor, value.name if isinstance(value, Value) else value)
        for tensor in results[len(values) :]:
            self._memory.withhold(tensor, name)
        return result
