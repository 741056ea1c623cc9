"""Writes the program and the weights of each stage."""

from collections import Counter
from itertools import pairwise, takewhile

from ...base.errors import InputError
from ..engines.torch.dry_run import dry_run
from ..manifest import MAX_NAME_LENGTH, Blob, StageInfo
from ..program import PROGRAM, Call, Program
from ..specs import TensorSpec
from ..structure import to_array
from ..weights import write_weights
from .cuts import Cut, choose_cuts, is_layer
from .graph import Graph, Node, Value, Weight
from .recording import encode_arguments

Specs = tuple[TensorSpec, ...]


def build_stages(graph: Graph) -> tuple[tuple[StageInfo, ...], tuple[Specs, ...], dict[str, bytes | memoryview]]:
    """The stages, the tensors at each cut, and the programs and weights by digest."""
    cuts = choose_cuts(graph)
    specs = tuple(map(_specs, cuts))
    names = _names([graph.path[start.position : end.position] for start, end in pairwise(cuts)])
    constant_nodes = set(graph.nodes).difference(graph.path)
    stages = []
    blobs: dict[str, bytes | memoryview] = {}
    for index, (start, end) in enumerate(pairwise(cuts)):
        own = graph.path[start.position : end.position]
        wanted = [*(value for node in own for value in node.reads), *end.values]
        nodes = sorted([*own, *graph.needed_for(wanted, constant_nodes)], key=lambda node: node.index)
        program, weights = _program(graph, nodes, start, end)
        arrays = {weight.name: to_array(weight.tensor) for weight in weights}
        weight_specs = {name: TensorSpec.of(array) for name, array in arrays.items()}
        try:
            dry_run(program, specs[index], weight_specs, specs[index + 1])
        except InputError as error:
            raise InputError(
                f"A device would refuse stage {names[index]}: {error} Use a smaller input or standard layers."
            ) from None
        program_file, weights_file = PROGRAM.dumps(program), write_weights(arrays)
        stage = StageInfo(
            name=names[index],
            program=Blob.of(program_file),
            weights=Blob.of(weights_file),
            weight_specs=weight_specs,
            multiply_adds=sum(node.multiply_adds for node in nodes),
            parameter_count=sum(weight.tensor.numel() for weight in weights if weight.is_parameter),
        )
        stages.append(stage)
        blobs |= {stage.program.digest: program_file, stage.weights.digest: weights_file}
    return tuple(stages), specs, blobs


def _specs(cut: Cut) -> Specs:
    specs = tuple(value.spec for value in cut.values if value.spec)
    if len(specs) != len(cut.values):
        raise InputError("The model takes or returns a bfloat16 or complex tensor, which cannot travel. Use float32.")
    return specs


def _program(graph: Graph, nodes: list[Node], start: Cut, end: Cut) -> tuple[Program, list[Weight]]:
    read = dict.fromkeys(value for node in nodes for value in node.reads)
    weights = [value for value in read if value in graph.weights]
    numbers: dict[Value, int] = {value: number for number, value in enumerate([*start.values, *weights])}
    count = len(numbers)
    calls = []
    # An input may still be sent or retried, so a stage that would change it works on a copy.
    written = {storage for node in nodes for storage in node.writes}
    for value in start.values:
        if value.storage in written:
            calls.append(Call("clone.default", encode_arguments({"self": value}, numbers)))
            numbers[value] = count
            count += 1
    for node in nodes:
        calls.append(Call(node.operator, encode_arguments(node.arguments, numbers), len(node.results)))
        numbers.update({value: number for number, value in enumerate(node.results, count)})
        count += len(node.results)
    program = Program(
        inputs=tuple(value.layout for value in start.values),
        weights={graph.weights[value].name: value.layout for value in weights},
        calls=tuple(calls),
        outputs=tuple(numbers[value] for value in end.values),
    )
    return program, [graph.weights[value] for value in weights]


def _names(stages: list[list[Node]]) -> list[str]:
    """Each stage is named after the module that holds its layers, or after its first and last."""
    paths = [[node.module.split(".") for node in nodes if is_layer(node) and node.module] for nodes in stages]
    names = []
    seen: Counter[str] = Counter()
    for index, own in enumerate(paths):
        shared = [parts[0] for parts in takewhile(lambda parts: len(set(parts)) == 1, zip(*own, strict=False))]
        others = [path for other in (*paths[:index], *paths[index + 1 :]) for path in other]
        name = ".".join(shared)
        if own and own[0] != own[-1] and (not shared or any(path[: len(shared)] == shared for path in others)):
            first, last = (_outermost(path, len(shared) + 1, others) for path in (own[0], own[-1]))
            name = ".".join(first) if first == last else f"{'.'.join(first)} to {'.'.join(last[len(shared) :])}"
        name = name[: MAX_NAME_LENGTH - 10] or "forward"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return names


def _outermost(path: list[str], depth: int, others: list[list[str]]) -> list[str]:
    """The outermost module on `path`, from `depth` down, that has no layer in another stage."""
    while depth < len(path) and any(other[:depth] == path[:depth] for other in others):
        depth += 1
    return path[:depth]
