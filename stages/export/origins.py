"""Finds what made each of a model's outputs, which tells class scores from features, and logits from chances."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from ..manifest import Origin
from ..specs import Array
from ..structure import Outputs, to_array
from .graph import Graph, Node, Value

_CHANCES = {"softmax": Origin.SOFTMAX, "sigmoid": Origin.SIGMOID, "hardsigmoid": Origin.SIGMOID}
_SCORING = """
    linear bilinear matmul mm bmm mv addmm addmv baddbmm einsum tensordot conv1d conv2d conv3d convolution
    conv_transpose1d conv_transpose2d conv_transpose3d cosine_similarity pairwise_distance cdist log_softmax
"""
# After one of these, values are features, whatever came before.
_SHAPING = """
    batch_norm instance_norm group_norm layer_norm rms_norm scaled_dot_product_attention embedding embedding_bag
    lstm gru rnn_tanh rnn_relu lstm_cell gru_cell rnn_tanh_cell rnn_relu_cell
    relu relu6 leaky_relu prelu rrelu elu selu celu gelu glu silu mish tanh hardtanh hardswish softplus
"""
_SCORING_NAMES = frozenset(_SCORING.split())
_SHAPING_NAMES = frozenset(_SHAPING.split())
_SUM_TOLERANCE = 1e-3


def graph_origins(graph: Graph) -> tuple[Origin, ...]:
    """The origin of each output, by following the graph back from it."""
    pairs = zip(graph.outputs, graph.example_outputs, strict=True)
    return tuple(_confirmed(_traced(graph, value), to_array(example)) for value, example in pairs)


def watched_origins(run: Callable[[], Outputs]) -> tuple[Outputs, tuple[Origin, ...]]:
    """The outputs of code that has no graph, and their origins. What no softmax or sigmoid made counts as a layer's."""
    with _ChanceWatcher() as watcher:
        outputs = run()

    def origin(array: Array) -> Origin:
        made = (origin for origin, values in watcher.seen if array.size and np.isin(array, values).all())
        return next(made, Origin.SOFTMAX if _sums_to_one(array) else Origin.LAYER)

    return outputs, tuple(map(origin, outputs.arrays))


class _ChanceWatcher(TorchFunctionMode):
    """Keeps the result of each softmax and sigmoid."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: list[tuple[Origin, Array]] = []

    def __torch_function__(self, function: Any, _: Any, arguments: Sequence[Any] = (), keywords: Any = None) -> Any:
        result = function(*arguments, **keywords or {})
        origin = _CHANCES.get(getattr(function, "__name__", "").strip("_"))
        if origin and type(result) is torch.Tensor:
            self.seen.append((origin, result.float().numpy(force=True).copy()))
        return result


def _traced(graph: Graph, value: Value) -> Origin:
    """It looks through whatever only moves, scales or pools values."""
    is_pooled = False
    while (node := value.producer) is not None:
        name = _name(node)
        sources = _varying(graph, node)
        if name in _CHANCES:
            return _CHANCES[name]
        if name in _SCORING_NAMES or _meets_each_class(graph, node):
            return Origin.LAYER
        if name in _SHAPING_NAMES:
            # SqueezeNet scores each place, clips the scores at 0, and pools them.
            return Origin.LAYER if is_pooled and name == "relu" and _is_pointwise(sources) else Origin.FEATURES
        if len(sources) != 1:
            return _combined(graph, name, sources)
        is_pooled |= "avg_pool" in name or name == "mean"
        (value,) = sources
    return Origin.FEATURES


def _combined(graph: Graph, name: str, sources: Sequence[Value]) -> Origin:
    """Several heads give scores together. A value that meets something made from itself is a skip, a gate or a norm."""
    among = set(graph.path)
    for source in sources:
        earlier = {value for node in graph.needed_for([source], among) for value in node.reads}
        if any(other in earlier for other in sources if other is not source):
            # Subtracting the largest score, or the like, leaves them scores.
            return _traced(graph, sources[0]) if name == "sub" else Origin.FEATURES

    origins = [_traced(graph, source) for source in sources]
    return next((one for one in (Origin.LAYER, Origin.FEATURES, *origins) if one in origins), Origin.FEATURES)


def _confirmed(origin: Origin, example: Array) -> Origin:
    """The example shows a softmax that was written out by hand, and chances that were scaled afterwards."""
    if origin == Origin.FEATURES and _sums_to_one(example):
        return Origin.SOFTMAX
    are_chances = origin in _CHANCES.values()
    return Origin.LAYER if are_chances and ((example < 0) | (example > 1 + _SUM_TOLERANCE)).any() else origin


def _sums_to_one(array: Array) -> bool:
    is_rows = array.dtype.kind == "f" and array.ndim in (1, 2) and array.size > 0 and array.shape[-1] > 1
    return is_rows and bool(array.min() >= 0) and np.allclose(array.sum(-1), 1, atol=_SUM_TOLERANCE)


def _meets_each_class(graph: Graph, node: Node) -> bool:
    """Whether a value is held against each row of a table of weights, as in a distance to prototypes."""
    sources = _varying(graph, node)
    if _name(node) not in ("sub", "mul") or len(sources) != 1 or len(node.reads) != 2:
        return False
    given, made = sources[0].spec, node.results[0].spec
    return given is not None and made is not None and made.value_count > given.value_count


def _is_pointwise(sources: Sequence[Value]) -> bool:
    """Whether a convolution over single pixels made these."""
    node = sources[0].producer if sources else None
    if node is None or not _name(node).startswith("conv"):
        return False
    return set(node.arguments["weight"].spec.shape[2:]) == {1}


def _varying(graph: Graph, node: Node) -> list[Value]:
    """The floats that a node reads and that depend on the input. Masks and indices say nothing of an origin."""
    reads = node.reads[:1] if _name(node).endswith("_as") else node.reads
    return [value for value in reads if value.storage in graph.varying and value.spec and "float" in value.spec.dtype]


def _name(node: Node) -> str:
    return node.operator.partition(".")[0].strip("_")
