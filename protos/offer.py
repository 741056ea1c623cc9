"""What an edge tells a device about the model that it serves."""

import math
from dataclasses import dataclass

from ..base.errors import InputError
from ..base.stored import Format
from ..models.manifest import Manifest

MAX_CHUNK_BYTES = 1 << 20


@dataclass(frozen=True)
class Offer:
    """A model version, ready to fetch, and the edge's profiled time for each of its stages."""

    manifest: Manifest
    edge_s: tuple[float, ...]

    def __post_init__(self) -> None:
        count = self.manifest.stage_count
        if len(self.edge_s) != count or not all(0 <= time_s < math.inf for time_s in self.edge_s):
            raise InputError(f"An offer needs a finite time for each of its {count} stages.")

    @property
    def version(self) -> str:
        """The name of the version."""
        return self.manifest.version


OFFER = Format("offer", 1, Offer)
