"""The engine that runs stages in ONNX Runtime."""

import os
from collections.abc import Mapping

from onnx import ModelProto

from ....base.errors import InputError
from ...manifest import Manifest
from ...model import SplitModel
from ...specs import Array
from ...weights import check_weights
from ..interface import Engine, Runner, Stage
from .checking import gist, read_graph
from .fusing import FusedRunner, fuse, worth_fusing
from .session import Session

# Each stage has its own sleeping threads, so a large machine must not get one for every core unasked.
_MOST_DEFAULT_THREADS = 8


class OnnxEngine(Engine):
    """Runs stages as ONNX graphs on the CPU. Only `serve` needs torch."""

    name = "onnx"

    def __init__(self, threads: int | None) -> None:
        self._threads = threads or _default_threads()

    def load(self, manifest: Manifest, index: int, program: bytes | memoryview, weights: Mapping[str, Array]) -> Stage:
        """One stage, after its graph has been rehearsed on shapes alone."""
        stage, (inputs, outputs) = manifest.stages[index], manifest.cuts[index : index + 2]
        try:
            graph = read_graph(program, inputs, stage.weight_specs, outputs)
            check_weights(weights, stage)
            return Session(f"Stage {stage.name}", graph, weights, inputs, outputs, self._threads)
        except (InputError, MemoryError) as error:
            raise InputError(
                f"Stage {stage.name} is refused: {gist(error)}. "
                "Check that the edge is yours, and that both ends run the same splitwire."
            ) from None

    def serve(self, model: SplitModel) -> Runner:
        """Every stage, and a few runs of them as one graph each."""
        from .conversion import convert

        manifest, files = model.manifest, convert(model)
        stages = [self.load(manifest, index, file, model.weights(index)) for index, file in enumerate(files)]
        segments = {}
        for span in worth_fusing(manifest):
            inputs, outputs = manifest.cuts[span.start], manifest.cuts[span.stop]
            graph = fuse([ModelProto.FromString(files[index]).graph for index in span], len(inputs))
            weights = {key: array for index in span for key, array in model.weights(index).items()}
            title = f"One of the stages {manifest.stages[span[0]].name} to {manifest.stages[span[-1]].name}"
            segments[span] = Session(title, graph, weights, inputs, outputs, self._threads)
        return FusedRunner(stages, segments)


def _default_threads() -> int:
    """As torch does, follow OMP_NUM_THREADS."""
    setting = os.environ.get("OMP_NUM_THREADS", "")
    if setting.isdecimal() and int(setting):
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_DEFAULT_THREADS)
