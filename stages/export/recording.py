"""Runs an exported program once, call by call, to learn each value's layout and which values share memory."""

import math
import operator
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import fx
from torch.export.graph_signature import InputKind
from torch.multiprocessing.reductions import StorageWeakRef

from ...base.errors import InputError, first_line
from ..engines.torch.arguments import PLACEMENT_ARGUMENTS
from ..engines.torch.interpreter import prepare_step
from ..engines.torch.layout import layout_of
from ..engines.torch.operators import RESHAPES_IN_PLACE, find_operator
from ..engines.torch.work import multiply_adds
from ..program import Call
from ..specs import DTYPES, TensorSpec
from ..structure import Structure, kind_of
from .failures import BY_DATA_CURE, NotExportable, keeps_state
from .graph import Graph, Node, Value, Weight

_CHECKS = ("_assert_tensor_metadata", "_assert_async", "_assert_scalar", "sym_constrain_range_for_size")
_IDENTITIES = ("alias", "detach", "detach_", "lift_fresh", "positive", "resolve_conj", "resolve_neg")
_DROPOUTS = ("dropout", "feature_dropout", "alpha_dropout", "feature_alpha_dropout")
# Operators with an allowed equivalent. Uninitialised memory would show the edge what the device's memory held before.
_SUBSTITUTES = {
    "empty.memory_format": "zeros.default",
    "empty_like.default": "zeros_like.default",
    "new_empty.default": "new_zeros.default",
    "lift_fresh_copy.default": "clone.default",
    "transpose_.default": "transpose.int",
}


def record(
    exported: torch.export.ExportedProgram, tensors: Sequence[torch.Tensor], inputs: Structure, outputs: Structure
) -> Graph:
    """The graph of a program whose model is wrapped as the attribute `model`."""
    state = {**exported.state_dict, **exported.constants}
    written: set[str] = set()
    while True:
        try:
            first = _Recorder(exported, tensors, state, written)
            break
        except _WritesWeight as found:
            if found.args[0] in written:
                raise InputError(f"The model changes {_key(found.args[0])}, which is shared. Give it a copy.") from None
            written.add(found.args[0])
    # Each inference starts from the stored weights. That is right only if what one leaves behind changes nothing.
    if written:
        second = _Recorder(exported, tensors, state | first.left_behind(), written)
        if not all(map(_same, first.results(), second.results())):
            raise InputError(keeps_state(", ".join(sorted(map(_key, written)))[:200]))
    return Graph(first.inputs, first.weights, first.nodes, first.outputs, inputs, outputs, first.results())


def encode_arguments(arguments: dict[str, Any], numbers: dict[Value, int]) -> dict[str, Any]:
    """A node's arguments as a program holds them."""

    def encode(item: Any) -> Any:
        if isinstance(item, Value):
            return {"value": numbers[item]}
        if isinstance(item, list | tuple):
            return [encode(inner) for inner in item]
        if isinstance(item, torch.dtype | torch.memory_format):
            return str(item).removeprefix("torch.")
        return {"float": str(item)} if isinstance(item, float) and not math.isfinite(item) else item

    return {name: encode(item) for name, item in arguments.items()}


class _WritesWeight(Exception):
    """The model is about to change the weight with this name, so it must be given a copy."""


class _Recorder:
    """Each call goes through the device's own interpreter, so what a device would refuse is refused here."""

    def __init__(
        self,
        exported: torch.export.ExportedProgram,
        tensors: Sequence[torch.Tensor],
        state: dict[str, Any],
        written: set[str],
    ) -> None:
        self.inputs: list[Value] = []
        self.weights: dict[Value, Weight] = {}
        self.nodes: list[Node] = []
        self._tensors: dict[Value, torch.Tensor] = {}
        self._names: dict[object, str] = {}
        self._copies: dict[str, torch.Tensor] = {}
        arguments = []
        for spec in exported.graph_signature.input_specs:
            if spec.kind == InputKind.USER_INPUT:
                self.inputs.append(self._value(tensors[len(self.inputs)].clone()))
                arguments.append(self.inputs[-1])
                continue
            name = str(spec.target)
            value = self._add_weight(name, state[name], spec.kind == InputKind.PARAMETER)
            if name in written:
                value = self._clone(value)
                self._copies[name] = self._tensors[value]
            arguments.append(value)
        # No output is a view of a weight, since whoever gets it might change it.
        outputs = self._run(exported.graph_module, arguments)
        self.outputs = [self._clone(value) if value.storage in self._names else value for value in outputs]

    def results(self) -> list[torch.Tensor]:
        return [self._tensors[value] for value in self.outputs]

    def left_behind(self) -> dict[str, torch.Tensor]:
        return self._copies

    def _add_weight(self, name: str, tensor: torch.Tensor, is_parameter: bool) -> Value:
        if tensor.layout != torch.strided or str(tensor.dtype).removeprefix("torch.") not in DTYPES:
            cure = "Convert the model to dense float32, for instance with model.float()"
            raise NotExportable(f"{_key(name)} is {kind_of(tensor)}, which cannot travel", cure)
        trainable = is_parameter and tensor.requires_grad
        value = self._value(tensor.detach().requires_grad_(trainable))
        value.layout = replace(value.layout, trainable=trainable)
        self.weights[value] = Weight(_key(name), tensor, is_parameter)
        self._names[value.storage] = name
        return value

    def _run(self, module: fx.GraphModule, arguments: Sequence[Any]) -> Any:
        """Record the calls of a graph, and return the values of its output."""
        known: dict[fx.Node, Any] = dict(zip(module.graph.find_nodes(op="placeholder"), arguments, strict=True))
        for node in module.graph.nodes:
            if node.op == "output":
                return fx.node.map_arg(node.args[0], known.__getitem__)
            if node.op == "get_attr":
                known[node] = getattr(module, node.target)
            elif node.op == "call_function":
                positional, keywords = fx.node.map_arg((node.args, node.kwargs), known.__getitem__)
                known[node] = self._translate(node, positional, dict(keywords))
        raise AssertionError("every graph ends in an output")

    def _translate(self, node: fx.Node, positional: Sequence[Any], keywords: dict[str, Any]) -> Any:
        target: Any = node.target
        if target is operator.getitem:
            return positional[0][positional[1]]
        if str(target) == "wrap_with_set_grad_enabled":
            return self._run(positional[1], positional[2:])
        if str(target) == "wrap_with_autocast" and (positional[0] != "cpu" or not positional[2]):
            return self._run(positional[4], positional[5:])
        namespace, _, name = str(target).partition(".")
        family = name.partition(".")[0]
        if family in _CHECKS:
            return None
        if family in _IDENTITIES or (family.removesuffix("_") in _DROPOUTS and not (positional[1] and positional[2])):
            return positional[0]
        module = _module_of(node)
        place = f"in {module or 'forward'}{_line_of(node)}"
        if str(target) == "wrap_with_autocast":
            raise NotExportable(f"it computes under torch.autocast, {place}", "Leave that out, and compute in float32")
        if _depends_on_data(node) or str(target) in ("cond", "while_loop"):
            raise NotExportable(f"the result of {family or target} depends on the data, {place}", BY_DATA_CURE)
        if family.startswith(("rand", "normal", "bernoulli", "multinomial", "uniform")):
            raise NotExportable(f"it draws random numbers with {family}, {place}", "Take them as an input")
        try:
            name = _SUBSTITUTES.get(name, name.replace("_.", ".") if family in RESHAPES_IN_PLACE else name)
            schema = find_operator(name if namespace == "aten" else str(target))._schema
            given = dict(zip((entry.name for entry in target._schema.arguments), positional, strict=False)) | keywords
            taken = {entry.name for entry in schema.arguments}.difference(PLACEMENT_ARGUMENTS)
            return self._call(name, {key: value for key, value in given.items() if key in taken}, module)
        except (InputError, RuntimeError, IndexError) as error:
            reason = re.sub(r"^The operator '(\w+\.\w+)\.\w+'", r"The operator '\1'", first_line(error)).replace(
                ".default", ""
            )
            raise NotExportable(
                f"{reason[0].lower()}{reason[1:]}, {place}", "Rewrite that with standard layers"
            ) from None

    def _call(self, name: str, arguments: dict[str, Any], module: str) -> Any:
        reads = list(dict.fromkeys(value for item in arguments.values() for value in _values_in(item)))
        call = Call(name, encode_arguments(arguments, {value: number for number, value in enumerate(reads)}))
        step, _ = prepare_step(call, len(reads), torch.device("cpu"))
        schema = find_operator(name)._schema
        written = [arguments[entry.name] for entry in schema.arguments if entry.is_write]
        for value in written:
            if value.storage in self._names:
                raise _WritesWeight(self._names[value.storage])
        positional, keywords = step.bind([self._tensors[value] for value in reads])
        result = step.function(*positional, **keywords)
        tensors = result if step.returns_many else [result]
        work = multiply_adds(name, dict(zip(step.names, positional, strict=True)) | keywords, tensors[0])
        node = Node(len(self.nodes), name, arguments, module, reads, [value.storage for value in written], work)
        node.results = [self._value(tensor, node) for tensor in tensors]
        self.nodes.append(node)
        return node.results if step.returns_many else node.results[0]

    def _clone(self, value: Value) -> Value:
        copy: Value = self._call("clone.default", {"self": value}, "")
        return copy

    def _value(self, tensor: torch.Tensor, producer: Node | None = None) -> Value:
        dtype = str(tensor.dtype).removeprefix("torch.")
        spec = TensorSpec(dtype, tuple(tensor.shape)) if dtype in DTYPES else None
        value = Value(spec, layout_of(tensor), StorageWeakRef(tensor.untyped_storage()), producer)
        self._tensors[value] = tensor
        return value


def _key(name: str) -> str:
    return name.removeprefix("model.")


def _same(first: torch.Tensor, second: torch.Tensor) -> bool:
    return torch.allclose(first, second, rtol=0, atol=0, equal_nan=True)


def _values_in(item: Any) -> list[Value]:
    return [value for value in (item if isinstance(item, list | tuple) else [item]) if isinstance(value, Value)]


def _depends_on_data(node: fx.Node) -> bool:
    result = node.meta.get("val")
    sizes = result.shape if isinstance(result, torch.Tensor) else [result]
    return any(isinstance(size, torch.SymInt | torch.SymFloat | torch.SymBool) for size in sizes)


def _module_of(node: fx.Node) -> str:
    paths = [path for path, _ in node.meta.get("nn_module_stack", {}).values()]
    return str(paths[-1]).removeprefix("model").removeprefix(".") if paths else ""


def _line_of(node: fx.Node) -> str:
    places = re.findall(r'File "(.+)", line (\d+)', node.meta.get("stack_trace") or "")
    own = [f", at {path}:{line}" for path, line in places if not path.startswith((*torch.__path__, "<"))]
    return own[-1] if own else ""
