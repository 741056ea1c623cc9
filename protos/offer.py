"""What an edge tells a device about the model that it serves."""

import math
from dataclasses import dataclass

from ..base.errors import InputError
from ..base.stored import Format
from ..models.calibration import CodecChoice
from ..models.manifest import Blob, Manifest

MAX_CHUNK_BYTES = 1 << 20


@dataclass(frozen=True)
class StageFiles:
    """The two files of a stage, in the form that the device asked for."""

    program: Blob
    weights: Blob


@dataclass(frozen=True)
class Offer:
    """A model version, ready to fetch.

    Attributes:
        edge_s: The edge's profiled time for each stage.
        choices: For each cut, the codecs that the edge's calibration allows. Empty without one.
    """

    revision: str
    manifest: Manifest
    files: tuple[StageFiles, ...]
    edge_s: tuple[float, ...]
    choices: tuple[tuple[CodecChoice, ...], ...] = ()

    def __post_init__(self) -> None:
        count = self.manifest.stage_count
        if len(self.files) != count or len(self.edge_s) != count:
            raise InputError(f"An offer needs files and a time for each of its {count} stages.")
        if not all(0 <= time_s < math.inf for time_s in self.edge_s):
            raise InputError("An offer's times must be finite and not negative.")
        if self.choices and (len(self.choices) != count + 1 or not all(self.choices)):
            raise InputError(f"An offer needs a codec for each of its {count + 1} cuts.")


OFFER = Format("offer", 1, Offer)
