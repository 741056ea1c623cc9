"""A model cut into stages, each of which is data."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from .manifest import Manifest
from .specs import Array
from .structure import Outputs
from .weights import read_weights


class Tail(Protocol):
    """The part of a model that follows its stages, and runs as the user's own code. `reason` says why."""

    reason: str

    def __call__(self, arrays: Sequence[Array]) -> Outputs:
        """The model's output, from the tensors at the last cut."""


class SplitModel:
    """A manifest, and the programs and weights that it names. It never changes."""

    def __init__(self, manifest: Manifest, blobs: Mapping[str, bytes | memoryview], tail: Tail | None = None) -> None:
        self.tail = tail
        self.manifest = manifest
        self._blobs = dict(blobs)

    def finish(self, arrays: Sequence[Array]) -> Outputs:
        """The model's output, from the tensors at the last cut."""
        return self.tail(arrays) if self.tail else Outputs(self.manifest.output_structure, arrays)

    def blob(self, digest: str) -> bytes | memoryview:
        """A program or a weights file. Raises KeyError if the model has none with this digest."""
        return self._blobs[digest]

    def weights(self, index: int) -> dict[str, Array]:
        """Read-only views of a stage's weights, under their keys in the state dict."""
        stage = self.manifest.stages[index]
        return read_weights(self.blob(stage.weights.digest), stage)
