"""Runs a checked graph in ONNX Runtime."""

import functools
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from onnx import GraphProto, TensorProto

from ....base.errors import InputError
from ...specs import Array, TensorSpec, check_arrays
from ..interface import FAILED_ON_INPUT
from .checking import gist
from .graphs import as_model, element_type, input_name, output_name, weight_name

_FATAL_ONLY = 4
_AS_REQUESTED = 1  # the arena otherwise doubles


@functools.cache
def runtime() -> Any:
    """ONNX Runtime, with its telemetry off and one memory arena for all stages."""
    # Its official builds report to Microsoft unless this is set before they start.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime as ort

    ort.set_default_logger_severity(_FATAL_ONLY)
    memory = ort.OrtMemoryInfo("Cpu", ort.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, ort.OrtMemType.DEFAULT)
    ort.create_and_register_allocator(memory, ort.OrtArenaCfg({"arena_extend_strategy": _AS_REQUESTED}))
    return ort


class Session:
    """A graph with its weights, as a stage. It keeps its own copy of them."""

    def __init__(
        self,
        title: str,
        graph: GraphProto,
        weights: Mapping[str, Array],
        inputs: Sequence[TensorSpec],
        outputs: Sequence[TensorSpec],
        threads: int,
    ) -> None:
        self._title, self._inputs, self._outputs = title, inputs, list(outputs)
        self._input_names = [input_name(position) for position in range(len(inputs))]
        self._output_names = [output_name(position) for position in range(len(outputs))]
        ort = runtime()
        options = ort.SessionOptions()
        options.log_severity_level = _FATAL_ONLY
        # The pool that sessions can share spins while idle, and Python cannot turn that off. These sleep.
        options.intra_op_num_threads = threads
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.add_session_config_entry("session.use_env_allocators", "1")
        options.enable_mem_pattern = False  # a block of its own size for each stage would fragment the arena

        # As initializers, unlike as inputs, weights are folded and packed once. They are handed over in memory.
        model = as_model(graph)
        del model.graph.input[len(inputs) :]
        read = {name for node in graph.node for name in node.input}
        arrays = {weight_name(key): _plain(array) for key, array in weights.items() if weight_name(key) in read}
        model.graph.initializer.extend(_placeholder(name, array) for name, array in arrays.items())
        try:
            values = [ort.OrtValue.ortvalue_from_numpy(array) for array in arrays.values()]
            if values:
                options.add_external_initializers(list(arrays), values)
            self._session = ort.InferenceSession(
                model.SerializeToString(), options, providers=["CPUExecutionProvider"], enable_fallback=False
            )
        except Exception as error:  # its errors share no base class
            raise InputError(f"ONNX Runtime cannot load it ({gist(error)}).") from None

    def __call__(self, arrays: Sequence[Array]) -> list[Array]:
        """The tensors at the next cut."""
        check_arrays(arrays, self._inputs, self._title)
        feed = dict(zip(self._input_names, map(_plain, arrays), strict=True))
        try:
            results: list[Array] = self._session.run(self._output_names, feed)
        except Exception as error:
            reason = "index out of range" if re.search(r"out of (data bounds|range)", str(error), re.I) else gist(error)
            raise InputError(f"{self._title} {FAILED_ON_INPUT}: {reason}. Check its values.") from None
        if any(a.shape != spec.shape or a.dtype != spec.dtype for a, spec in zip(results, self._outputs, strict=True)):
            raise InputError(f"{self._title} returned other tensors than the manifest lists. Use --engine torch.")
        return results


def _plain(array: Array) -> Array:
    return array if array.flags.c_contiguous and array.flags.aligned else np.array(array, order="C")


def _placeholder(name: str, array: Array) -> TensorProto:
    tensor = TensorProto(name=name, dims=array.shape, data_type=element_type(array.dtype.name))
    tensor.data_location = TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value="memory")
    return tensor
