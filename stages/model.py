"""A model cut into stages, each of which is data."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from .manifest import Manifest
from .specs import Array
from .structure import Outputs, Structure
from .weights import read_weights


class Tail(Protocol):
    """The part of a model that follows its stages, and runs as the user's own code. `reason` says why."""

    reason: str

    def __call__(self, arrays: Sequence[Array]) -> Outputs:
        """The model's output, from the tensors at the last cut."""


class SplitModel:
    """A model cut into stages, as `split` returns it. It never changes.

    Args:
        manifest: The stages' names and sizes, the tensors at each cut, and the version.
        blobs: The programs and weights files that the manifest names, by their digests.
        tail: What follows the last stage, if anything.
    """

    def __init__(self, manifest: Manifest, blobs: Mapping[str, bytes | memoryview], tail: Tail | None = None) -> None:
        self.tail = tail
        self.manifest = manifest
        self._blobs = dict(blobs)

    def finish(self, arrays: Sequence[Array]) -> Outputs:
        """Returns the model's output, from the `arrays` at the last cut."""
        if self.tail is None:
            return Outputs(self.manifest.output_structure, arrays)
        outputs = self.tail(arrays)
        head = self.manifest.head
        return outputs if head is None else Outputs(Structure(), [head.read(outputs.arrays[0])])

    @property
    def headless(self) -> "SplitModel":
        """The model without the reading of its boxes, if it has that."""
        return self.described_as(self.manifest.headless) if self.manifest.head else self

    def described_as(self, manifest: Manifest) -> "SplitModel":
        """Returns the same programs, weights and tail under another `manifest`."""
        return SplitModel(manifest, self._blobs, self.tail)

    def blob(self, digest: str) -> bytes | memoryview:
        """Returns the program or weights file with this `digest`. Raises KeyError if the model has none."""
        return self._blobs[digest]

    def weights(self, index: int) -> dict[str, Array]:
        """Returns read-only views of the weights of stage `index`, under their keys in the state dict."""
        stage = self.manifest.stages[index]
        return read_weights(self.blob(stage.weights.digest), stage)
