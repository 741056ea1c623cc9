"""Joins neighbouring stages into one graph, which spares the change of memory layout at each cut between them."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

from onnx import GraphProto, NodeProto

from ...manifest import Manifest
from ...specs import Array
from ..interface import Runner, Stage
from .graphs import input_name, output_name

_SEGMENTS = 4
# Set from measurements: joining pays for mobile networks, whose segments mostly lie under this, and not for ResNets.
_MOST_MULTIPLY_ADDS_PER_CUT_BYTE = 100
_MOST_WEIGHTS_BYTES = 32 << 20


class FusedRunner(Runner):
    """Runs single stages up to the start of a joined segment, and then the segment as one."""

    def __init__(self, stages: Sequence[Stage], segments: Mapping[range, Stage]) -> None:
        super().__init__(stages)
        self._steps = {cut: (cut + 1, stage) for cut, stage in enumerate(stages)}
        self._steps |= {span.start: (span.stop, segment) for span, segment in segments.items()}

    def run(self, cut: int, arrays: Sequence[Array]) -> list[Array]:
        """The model's output, from the tensors at `cut`."""
        while cut in self._steps:
            cut, step = self._steps[cut]
            arrays = step(arrays)
        return super().run(cut, arrays)


def worth_fusing(manifest: Manifest) -> list[range]:
    """The runs of stages to join. They do not overlap, so each weight is held once more at most."""
    bounds = [manifest.stage_count * part // _SEGMENTS for part in range(_SEGMENTS + 1)]
    spans = []
    for start, stop in pairwise(bounds):
        stages, inner_bytes = manifest.stages[start:stop], sum(map(manifest.cut_bytes, range(start + 1, stop)))
        is_light = sum(stage.multiply_adds for stage in stages) < _MOST_MULTIPLY_ADDS_PER_CUT_BYTE * inner_bytes
        if is_light and sum(stage.weights.size_bytes for stage in stages) <= _MOST_WEIGHTS_BYTES:
            spans.append(range(start, stop))
    return spans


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
            inputs, outputs = (
                [names.get(name, name) for name in node.input],
                [*node.output[:-1], names[node.output[-1]]],
            )
            fused.node.append(NodeProto(op_type=node.op_type, input=inputs, output=outputs, attribute=node.attribute))
        names = {input_name(place): names[output_name(place)] for place in range(len(graph.output))}
    return fused
