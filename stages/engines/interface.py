"""What every engine offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence

from ...base.errors import InputError
from ..manifest import Manifest
from ..model import SplitModel
from ..specs import Array

# Takes arrays of any layout, read-only or unaligned, and never changes them. Its results may be views of them, and
# need not be contiguous. It may be called from several threads at once.
Stage = Callable[[Sequence[Array]], list[Array]]

# A stage says this of values that it cannot take. A device knows an edge's refusal by it, so it never changes.
FAILED_ON_INPUT = "failed on this input"


class Runner:
    """All the stages of a model."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = stages

    def run(self, cut: int, arrays: Sequence[Array]) -> list[Array]:
        """The model's output, from the tensors at `cut`."""
        if not 0 <= cut <= len(self.stages):
            raise InputError(f"There is no cut {cut}. Give one from 0 to {len(self.stages)}.")
        for stage in self.stages[cut:]:
            arrays = stage(arrays)
        return list(arrays)

    def run_together(self, index: int, batch: Sequence[Sequence[Array]]) -> list[list[Array]]:
        """One stage on several inputs, as one computation if the engine can. That may round differently."""
        return list(map(self.stages[index], batch))


class Engine(ABC):
    """Turns programs and weights into stages that can be called."""

    name: str

    @abstractmethod
    def load(self, manifest: Manifest, index: int, program: bytes | memoryview, weights: Mapping[str, Array]) -> Stage:
        """One stage, from a source that is not trusted. Any failure, now or when it runs, is an InputError."""

    @abstractmethod
    def serve(self, model: SplitModel) -> Runner:
        """Every stage of a model that this process has cut."""
