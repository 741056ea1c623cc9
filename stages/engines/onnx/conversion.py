"""Converts a model's stages on the edge, and serves none that disagrees with the torch stage."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence

import numpy as np

from ....base.errors import InputError
from ...made_up import made_up_tensors
from ...model import SplitModel
from ...program import read_program
from ...specs import Array
from ..torch.engine import TorchEngine
from .builder import Unsupported
from .checking import gist, read_graph
from .session import Session
from .tracing import trace

# Of the largest value in a tensor.
_TOLERANCE = 1e-4
_HALF_TOLERANCE = 1e-2
_ROUNDING = 2**-22
# Rounding may tip a near tie, so this share of a tensor's indices or booleans may differ.
_TIPPED_SHARE = 1e-3
_CACHE_BYTES = 64 << 20

# Graphs, each with the weights that it was last verified on, the most recently used last.
_cache: OrderedDict[Hashable, tuple[bytes, str]] = OrderedDict()
_lock = threading.Lock()


def convert(model: SplitModel) -> list[bytes]:
    """Each stage's graph. Retrained weights reuse the graphs, and are only verified again."""
    manifest = model.manifest
    # A program does not state its shapes, so its digest alone does not name a graph.
    keys = [
        (stage.program.digest, manifest.cuts[index], tuple(sorted(stage.weight_specs.items())))
        for index, stage in enumerate(manifest.stages)
    ]
    with _lock:
        known = [_cache.get(key, (b"", "")) for key in keys]
        graphs = [graph for graph, _ in known]
        if any(version != manifest.version for _, version in known):
            arrays = made_up_tensors(manifest, 0)
            for index, stage in enumerate(TorchEngine(None, "cpu").serve(model).stages):
                expected = stage(arrays)
                graphs[index] = _verified(model, index, graphs[index], arrays, expected)
                arrays = expected
        for key, graph in zip(keys, graphs, strict=True):
            _cache[key] = (graph, manifest.version)
            _cache.move_to_end(key)
        size_bytes = sum(len(graph) for graph, _ in _cache.values())
        while size_bytes > _CACHE_BYTES:
            size_bytes -= len(_cache.popitem(last=False)[1][0])
    return graphs


def _verified(model: SplitModel, index: int, data: bytes, arrays: Sequence[Array], expected: Sequence[Array]) -> bytes:
    """`data`, or a new graph if that is empty, once it has been loaded as a device loads it and gives `expected`."""
    info, weights = model.manifest.stages[index], model.weights(index)
    inputs, outputs = model.manifest.cuts[index : index + 2]
    try:
        data = data or trace(read_program(model.blob(info.program.digest)), arrays, weights)
        graph = read_graph(data, inputs, info.weight_specs, outputs)
        results = Session("It", graph, weights, inputs, outputs, threads=1)(arrays)
        if all(_agrees(got, wanted, arrays) for got, wanted in zip(results, expected, strict=True)):
            return data
        reason = "its graph gives other results than torch"
    except Unsupported as error:
        reason = f"{error} has no ONNX form here"
    except Exception as error:  # torch's decompositions raise many types
        reason = gist(error)
    raise InputError(f"Stage {info.name} cannot run in the onnx engine: {reason}. Use --engine torch.")


def _agrees(got: Array, expected: Array, inputs: Sequence[Array]) -> bool:
    if expected.dtype.kind != "f":
        return bool(np.count_nonzero(got != expected) <= _TIPPED_SHARE * expected.size)
    tolerance = _HALF_TOLERANCE if expected.dtype == np.float16 else _TOLERANCE
    # Where a stage cancels its input, as the mean of centred values does, the input's rounding is all that is left.
    floor = _ROUNDING * max(map(_largest, inputs))
    return bool(np.allclose(got, expected, rtol=0, atol=max(tolerance * _largest(expected), floor), equal_nan=True))


def _largest(array: Array) -> float:
    return float(np.abs(array[np.isfinite(array)]).max(initial=0)) if array.dtype.kind == "f" else 0.0
