"""Joins neighbouring stages into one graph, which spares the change of memory layout at each cut between them."""

from collections.abc import Sequence

from onnx import GraphProto, NodeProto

from .graphs import input_name, output_name, unused_names


def fuse(graphs: Sequence[GraphProto], input_count: int) -> GraphProto:
    """One graph that runs `graphs` in turn. It declares the first one's `input_count` inputs, and no weights."""
    fused = GraphProto(name="stages", input=graphs[0].input[:input_count], output=graphs[-1].output)
    names = {entry.name: entry.name for entry in fused.input}
    for index, graph in enumerate(graphs):
        kept = {entry.name for entry in fused.output} if index == len(graphs) - 1 else set()
        own = [*(tensor.name for tensor in graph.initializer), *(node.output[-1] for node in graph.node)]
        names |= {name: name if name in kept else f"{index}/{name}" for name in own}
        for tensor in graph.initializer:
            fused.initializer.append(tensor)
            fused.initializer[-1].name = names[tensor.name]
        for node in graph.node:
            inputs = [names.get(name, name) for name in node.input]
            result = names[node.output[-1]]
            outputs = [*unused_names(node.op_type, result, len(node.output) - 1), result]
            fused.node.append(NodeProto(op_type=node.op_type, input=inputs, output=outputs, attribute=node.attribute))
        names = {input_name(place): names[output_name(place)] for place in range(len(graph.output))}
    return fused
