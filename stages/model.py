"""A model cut into stages, each of which is data."""

from collections.abc import Mapping

from .manifest import Manifest
from .specs import Array
from .weights import read_weights


class SplitModel:
    """A manifest, and the programs and weights that it names. It never changes."""

    def __init__(self, manifest: Manifest, blobs: Mapping[str, bytes | memoryview]) -> None:
        self.manifest = manifest
        self._blobs = dict(blobs)

    def blob(self, digest: str) -> bytes | memoryview:
        """A program or a weights file. Raises KeyError if the model has none with this digest."""
        return self._blobs[digest]

    def weights(self, index: int) -> dict[str, Array]:
        """Read-only views of a stage's weights, under their keys in the state dict."""
        stage = self.manifest.stages[index]
        return read_weights(self.blob(stage.weights.digest), stage)
