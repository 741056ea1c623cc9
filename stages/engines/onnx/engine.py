"""The engine that runs stages in ONNX Runtime."""

import os
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from onnx import GraphProto, ModelProto

from ....base.errors import InputError
from ...manifest import Manifest
from ...model import SplitModel
from ...specs import Array
from ...weights import check_weights
from ..interface import Engine, Files, Runner, Stage, spans_between
from .checking import gist, read_graph
from .fusing import fuse
from .session import Session

# Each stage has its own sleeping threads, so a large machine must not get one for every core unasked.
_MOST_DEFAULT_THREADS = 8


class OnnxEngine(Engine):
    """Runs stages as ONNX graphs on the CPU. Only `serve` needs torch."""

    name = "onnx"
    joins = True

    def __init__(self, threads: int | None) -> None:
        self._threads = threads or _default_threads()

    def load(self, manifest: Manifest, index: int, program: bytes | memoryview, weights: Mapping[str, Array]) -> Stage:
        """One stage, after its graph has had a dry run on shapes alone."""
        return self.join(manifest, range(index, index + 1), [(program, weights)])

    def join(self, manifest: Manifest, span: range, files: Sequence[Files]) -> Stage:
        """A run of stages as one graph, after a dry run of each."""
        graphs = []
        for index, (program, weights) in zip(span, files, strict=True):
            stage = manifest.stages[index]
            with _refusing(f"Stage {stage.name}"):
                graphs.append(read_graph(program, manifest.cuts[index], stage.weight_specs, manifest.cuts[index + 1]))
                check_weights(weights, stage)
        return self._session(manifest, span, graphs, [weights for _, weights in files])

    def serve(self, model: SplitModel) -> Runner:
        """Every stage, the runs between narrow cuts, and a light model whole."""
        from .conversion import convert

        manifest, count = model.manifest, model.manifest.stage_count
        graphs = [ModelProto.FromString(file).graph for file in convert(model)]  # which has checked them

        def session(span: range) -> Stage:
            return self._session(manifest, span, graphs[span.start : span.stop], list(map(model.weights, span)))

        spans = {*spans_between(manifest, [*manifest.narrow_cuts, count]), spans_between(manifest, [count])[0]}
        joined = {span: session(span) for span in spans if len(span) > 1}
        return Runner([session(range(index, index + 1)) for index in range(count)], joined)

    def _session(
        self, manifest: Manifest, span: range, graphs: Sequence[GraphProto], weights: Sequence[Mapping[str, Array]]
    ) -> Stage:
        first, last = manifest.stages[span[0]].name, manifest.stages[span[-1]].name
        title = f"One of the stages {first} to {last}" if graphs[1:] else f"Stage {first}"
        inputs, outputs = manifest.cuts[span.start], manifest.cuts[span.stop]
        with _refusing(title):
            graph = fuse(graphs, len(inputs)) if graphs[1:] else graphs[0]
            return Session(title, graph, ChainMap(*map(dict, weights)), inputs, outputs, self._threads)


@contextmanager
def _refusing(title: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError) as error:
        raise InputError(
            f"{title} is refused: {gist(error)}. "
            "Check that the edge is yours, and that both ends run the same splitwire."
        ) from None


def _default_threads() -> int:
    """As torch does, follow OMP_NUM_THREADS."""
    setting = os.environ.get("OMP_NUM_THREADS", "")
    if setting.isdecimal() and int(setting):
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_DEFAULT_THREADS)
