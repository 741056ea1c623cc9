"""What every engine offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise

from ...base.errors import InputError
from ..manifest import Manifest
from ..model import SplitModel
from ..specs import Array

# Takes arrays of any layout, read-only or unaligned, and never changes them. Its results may be views of them, and
# need not be contiguous. It may be called from several threads at once.
Stage = Callable[[Sequence[Array]], list[Array]]

# A stage says this of values that it cannot take. A device knows an edge's refusal by it, so it never changes.
FAILED_ON_INPUT = "failed on this input"

# Loading a joined run holds its weights twice. This much takes in ResNet-50, which each break slows by 1%.
_MOST_JOINED_BYTES = 112 << 20

Files = tuple[bytes | memoryview, Mapping[str, Array]]  # a stage's program and weights


def spans_between(manifest: Manifest, stops: Iterable[int]) -> list[range]:
    """The runs of stages from cut 0 through each of these cuts, divided further where their weights are heavy."""
    spans = []
    for start, stop in pairwise(sorted({0, *stops})):
        size_bytes = 0
        for index in range(start, stop):
            size_bytes += (own_bytes := manifest.stages[index].weights.size_bytes)
            if size_bytes > _MOST_JOINED_BYTES and index > start:
                spans.append(range(start, index))
                start, size_bytes = index, own_bytes
        spans.append(range(start, stop))
    return spans


class Runner:
    """All the stages of a model, and some runs of them that are `joined` into one."""

    def __init__(self, stages: Sequence[Stage], joined: Mapping[range, Stage] | None = None) -> None:
        self.stages, self.joined = stages, joined or {}
        self._steps = {cut: (cut + 1, stage) for cut, stage in enumerate(stages)}
        self._steps |= {span.start: (span.stop, self.joined[span]) for span in sorted(self.joined, key=len)}

    def run(self, cut: int, arrays: Sequence[Array]) -> list[Array]:
        """The model's output, from the tensors at `cut`."""
        if not 0 <= cut <= len(self.stages):
            raise InputError(f"There is no cut {cut}. Give one from 0 to {len(self.stages)}.")
        while cut in self._steps:
            cut, step = self._steps[cut]
            arrays = step(arrays)
        return list(arrays)

    def between(self, span: range) -> Stage:
        """One stage, or a run that is joined."""
        return self.joined[span] if span[1:] else self.stages[span.start]

    def run_together(self, index: int, batch: Sequence[Sequence[Array]]) -> list[list[Array]]:
        """One stage on several inputs, as one computation if the engine can. That may round differently."""
        return list(map(self.stages[index], batch))


class Engine(ABC):
    """Turns programs and weights into stages that can be called."""

    name: str
    joins = False
    """Whether `join` gains anything."""

    @abstractmethod
    def load(self, manifest: Manifest, index: int, program: bytes | memoryview, weights: Mapping[str, Array]) -> Stage:
        """One stage, from a source that is not trusted. Any failure, now or when it runs, is an InputError."""

    def join(self, manifest: Manifest, span: range, files: Sequence[Files]) -> Stage:
        """A run of stages as one, which cannot be cut. Only an engine that `joins` takes more than one."""
        ((program, weights),) = files
        return self.load(manifest, span.start, program, weights)

    @abstractmethod
    def serve(self, model: SplitModel) -> Runner:
        """Every stage of a model that this process has cut."""
