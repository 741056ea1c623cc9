"""Reads a graph from a source that is not trusted, and refuses it before it can allocate or compute anything."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from google.protobuf.message import Message
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, TypeProto, defs, helper, shape_inference

from ....base.errors import InputError
from ...manifest import MAX_MULTIPLY_ADDS, MAX_PROGRAM_BYTES
from ...program import MAX_CALLS, MAX_LIST_LENGTH
from ...specs import DTYPES, Array, TensorSpec
from .graphs import OPSET, as_model, declare_inputs, declare_outputs, element_type, unused_names
from .operators import ATTRIBUTES, SHAPE_INPUTS, check_call, multiply_adds, scratch_bytes

MAX_WORKING_BYTES = 2**32
# Every field that may be set. That leaves out external data, sparse tensors, functions, subgraphs and other domains.
_FIELDS = {
    "ModelProto": {"ir_version", "opset_import", "graph"},
    "GraphProto": {"name", "node", "initializer", "input", "output"},
    "NodeProto": {"op_type", "input", "output", "attribute"},
    "AttributeProto": {"name", "type", "i", "f", "s", "ints"},
    "TensorProto": {"name", "dims", "data_type", "raw_data"},
}
_DTYPE_NAMES = {element_type(name): name for name in DTYPES}


def read_graph(
    data: bytes | memoryview,
    inputs: Sequence[TensorSpec],
    weights: Mapping[str, TensorSpec],
    outputs: Sequence[TensorSpec],
) -> GraphProto:
    """The graph in `data`, if it turns `inputs` and `weights` into `outputs` within the limits."""
    if len(data) > MAX_PROGRAM_BYTES:
        raise InputError(f"The graph is over {MAX_PROGRAM_BYTES:,} bytes.")
    try:
        model = ModelProto.FromString(bytes(data))
        model.DiscardUnknownFields()  # a newer ONNX Runtime might know them
        graph = model.graph
        if len(graph.node) + len(graph.initializer) > MAX_CALLS:
            raise InputError(f"The graph has over {MAX_CALLS:,} nodes and constants.")
        attributes = [attribute for node in graph.node for attribute in node.attribute]
        for message in (model, graph, *graph.initializer, *graph.node, *attributes):
            _check_fields(message)
        if model != as_model(graph):
            raise InputError(f"The graph does not use the standard operators of opset {OPSET} alone.")
        if list(graph.input) != declare_inputs(inputs, weights):
            raise InputError("The graph takes other tensors than the manifest lists.")
        specs = _dry_run(graph, [*inputs, *(weights[key] for key in sorted(weights))])
        returned = [specs.get(output.name) for output in graph.output]
        if list(graph.output) != declare_outputs(outputs) or returned != list(outputs):
            raise InputError("The graph returns other tensors than the manifest lists.")
    except InputError:
        raise
    except Exception as error:  # protobuf, NumPy and ONNX raise many types
        raise InputError(f"The graph is damaged ({gist(error)}).") from None
    return graph


def gist(error: BaseException) -> str:
    """One short, printable line of an error, which may quote the graph."""
    text = re.sub(r"\[ONNXRuntimeError\] : \d+ : \w+ : ", "", str(error)).strip().partition("\n")[0]
    return re.sub(r"[^ -~]", "?", text[:240]).rstrip(". ") or type(error).__name__


def _check_fields(message: Message) -> None:
    for field, _ in message.ListFields():
        if field.name not in _FIELDS[message.DESCRIPTOR.name]:
            raise InputError(f"The graph sets {message.DESCRIPTOR.name}.{field.name}, which a stage may not.")


def _dry_run(graph: GraphProto, given: Sequence[TensorSpec]) -> dict[str, TensorSpec]:
    """The type and shape of every value, found node by node so that each is checked before the next uses it."""
    specs = {entry.name: spec for entry, spec in zip(graph.input, given, strict=True)}
    constants = {tensor.name: tensor for tensor in graph.initializer}
    for tensor in graph.initializer:
        _define(specs, tensor.name, TensorSpec(_DTYPE_NAMES[tensor.data_type], tuple(tensor.dims)))
        if len(tensor.raw_data) != specs[tensor.name].size_bytes:
            raise InputError("A constant has other data than its shape needs.")
    # What does not depend on the cut's tensors is computed at load, and may all be held at once.
    varying = {entry.name for entry in graph.input if not entry.name.startswith("weight:")}
    last_use = {name: position for position, node in enumerate(graph.node) for name in node.input}
    held_bytes, work = sum(spec.size_bytes for spec in specs.values()), 0
    for position, node in enumerate(graph.node):
        result, node_work, scratch = _dry_run_node(node, specs, constants)
        _define(specs, node.output[-1], result)
        held_bytes, work = held_bytes + result.size_bytes, work + node_work
        if held_bytes + scratch > MAX_WORKING_BYTES:
            raise InputError(f"The graph needs over {MAX_WORKING_BYTES >> 30} GiB at once.")
        if read := varying.intersection(node.input):
            varying.add(node.output[-1])
            held_bytes -= sum(specs[name].size_bytes for name in read if last_use[name] == position and name[0] == "v")
    if work > MAX_MULTIPLY_ADDS:
        raise InputError(f"The graph takes over {MAX_MULTIPLY_ADDS:.0e} multiply-adds.")
    return specs


def _dry_run_node(
    node: NodeProto, specs: Mapping[str, TensorSpec], constants: Mapping[str, TensorProto]
) -> tuple[TensorSpec, int, int]:
    operator, names = node.op_type, [name for name in node.input if name]
    if operator not in ATTRIBUTES:
        raise InputError(f"The operator {operator!r:.80} is not one that a stage may call.")
    attributes = {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
    if not attributes.keys() <= ATTRIBUTES[operator] or len(attributes) != len(node.attribute):
        raise InputError(f"{operator} has an attribute that it may not have.")
    counts = {"LSTM": (0, 2), "TopK": (1,)}.get(operator, (0,))
    if (
        not node.output
        or node.output[:-1] not in [unused_names(operator, node.output[-1], count) for count in counts]
        or not 0 < len(node.input) <= MAX_LIST_LENGTH
        or not specs.keys() >= set(names)
    ):
        raise InputError(f"{operator} must make one tensor from earlier ones.")
    if len(names) != len(node.input) and (operator not in ("Clip", "Resize", "LSTM") or not node.input[0]):
        raise InputError(f"{operator} lacks an input.")
    if operator == "LSTM" and [place for place, name in enumerate(node.input) if not name] != [4]:
        raise InputError("LSTM takes no lengths, and needs its other inputs.")
    fixed = [name for place, name in enumerate(node.input) if name and place in SHAPE_INPUTS.get(operator, ())]
    if not constants.keys() >= set(fixed):
        raise InputError(f"The shape that {operator} makes depends on the data.")
    inputs = [specs[name] for name in names]
    if any(not specs[name].value_count for name in names if name not in fixed):
        raise InputError(f"{operator} reads an empty tensor.")
    shapes: list[Array] = [np.frombuffer(constants[name].raw_data, specs[name].dtype) for name in fixed]
    check_call(operator, attributes, inputs, shapes)

    types = {name: helper.make_tensor_type_proto(element_type(specs[name].dtype), specs[name].shape) for name in names}
    types[""] = TypeProto()
    data = {name: constants[name] for name in fixed}
    made = shape_inference.infer_node_outputs(defs.get_schema(operator, OPSET), node, types, data)
    tensor = made[node.output[-1]].tensor_type
    if not tensor.HasField("shape") or not all(size.dim_value > 0 for size in tensor.shape.dim):
        raise InputError(f"{operator} makes a tensor that is empty or of unknown shape.")
    result = TensorSpec(_DTYPE_NAMES[tensor.elem_type], tuple(size.dim_value for size in tensor.shape.dim))
    return result, multiply_adds(operator, attributes, inputs, result), scratch_bytes(operator, inputs, result)


def _define(specs: dict[str, TensorSpec], name: str, spec: TensorSpec) -> None:
    if name in specs or not re.fullmatch(r"(c|v|out)[0-9]{1,9}", name):
        raise InputError(f"The name {name!r:.40} is used twice, or is not one that a graph may use.")
    specs[name] = spec
