"""A model as a straight list of calls, with what one real run showed about each value."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch

from ..program import Layout
from ..specs import TensorSpec
from ..structure import Structure


@dataclass(eq=False)
class Value:
    """A tensor in the graph. Views of one another have the same `storage`. One that cannot travel has no `spec`."""

    spec: TensorSpec | None
    layout: Layout
    storage: object
    producer: "Node | None" = None


@dataclass(eq=False)
class Node:
    """A call. Tensors among its `arguments` are values; `writes` are the storages that it changes in place."""

    index: int
    operator: str
    arguments: dict[str, Any]
    module: str
    reads: list[Value]
    writes: list[object]
    multiply_adds: int
    results: list[Value] = field(default_factory=list)


@dataclass(frozen=True)
class Weight:
    """A parameter, buffer or constant, under its key in the state dict."""

    name: str
    tensor: torch.Tensor
    is_parameter: bool


@dataclass
class Graph:
    """The whole model. `example_outputs` are those of the run that was recorded."""

    inputs: list[Value]
    weights: dict[Value, Weight]
    nodes: list[Node]
    outputs: list[Value]
    input_structure: Structure
    output_structure: Structure
    example_outputs: list[torch.Tensor]

    def __post_init__(self) -> None:
        self.writers: dict[object, list[Node]] = defaultdict(list)
        for node in self.nodes:
            for storage in node.writes:
                self.writers[storage].append(node)
        self.nodes = self.needed_for(self.outputs, set(self.nodes))
        self.varying = self._varying_storages()
        # What depends on the input runs once and crosses cuts. The rest is worked out by each stage that needs it.
        self.path = [node for node in self.nodes if any(value.storage in self.varying for value in node.results)]

    def needed_for(self, values: Iterable[Value], among: set[Node]) -> list[Node]:
        """The nodes of `among` that make or change `values`, directly or not, in order."""
        needed: set[Node] = set()
        pending = list(values)
        while pending:
            value = pending.pop()
            for node in (value.producer, *self.writers.get(value.storage, ())):
                if node is not None and node in among and node not in needed:
                    needed.add(node)
                    pending += node.reads
        return sorted(needed, key=lambda node: node.index)

    def output_depths(self) -> tuple[int, ...]:
        """For each output, the most layers on any way to it."""
        depths: dict[Value, int] = {}
        for node in self.path:
            depth = max((depths.get(value, 0) for value in node.reads), default=0) + bool(node.multiply_adds)
            depths.update(dict.fromkeys(node.results, depth))
        return tuple(depths.get(value, 0) for value in self.outputs)

    def _varying_storages(self) -> set[object]:
        varying = {value.storage for value in self.inputs}
        count = 0
        # A write makes a storage vary from its creation on, which earlier nodes must then learn.
        while count != len(varying):
            count = len(varying)
            for node in self.nodes:
                if any(value.storage in varying for value in (*node.reads, *node.results)):
                    varying.update(node.writes, (value.storage for value in node.results))
        return varying
