"""What an edge tells a device about the model that it serves."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from ..base.errors import InputError
from ..base.stored import Format
from ..payloads.calibration import Promise
from ..payloads.codecs import is_usable
from ..payloads.sequences.terms import MOST_SETTINGS, SequenceSetting, StreamLimits
from ..payloads.ways import FileLimits, Way
from ..payloads.ways.stored import ByCut, Ladders, StoredWay, check_stored, restored
from ..stages.manifest import MAX_PROGRAM_BYTES, MAX_WEIGHTS_BYTES, Blob, Manifest
from ..stages.preprocessing import Decoding

MAX_CHUNK_BYTES = 1 << 20


@dataclass(frozen=True)
class StageFiles:
    """The two files of a stage, in the form that the device asked for."""

    program: Blob
    weights: Blob

    def __post_init__(self) -> None:
        if self.program.size_bytes > MAX_PROGRAM_BYTES or self.weights.size_bytes > MAX_WEIGHTS_BYTES:
            raise InputError("A stage's files are larger than any stage may be. Check the edge.")


@dataclass(frozen=True)
class Offer:
    """A model version, ready to fetch.

    Attributes:
        edge_s: The edge's time for each stage.
        choices, ladders, other_ways: Its `ways`, as stored.
        tail_s: The edge's time for the tail.
        promise: What its calibration holds to. An edge that takes no audits gives none.
        file_limits: The picture files that it decodes. Older edges state none, and take `FileLimits.least`.
        decoding: How its calibration lets a device read picture files.
        sequences: What that lets a stream do with frames that follow each other.
        stream_limits: The video that it decodes. An edge that decodes none states none.
    """

    revision: str
    manifest: Manifest
    files: tuple[StageFiles, ...]
    edge_s: tuple[float, ...]
    choices: ByCut = ()
    tail_s: float = 0.0
    ladders: Ladders = field(default_factory=dict)
    promise: Promise | None = None
    other_ways: tuple[StoredWay, ...] = ()
    file_limits: FileLimits | None = None
    decoding: Decoding = "exact"
    sequences: tuple[SequenceSetting, ...] = ()
    stream_limits: StreamLimits | None = None

    def __post_init__(self) -> None:
        count = self.manifest.stage_count
        if len(self.files) != count or len(self.edge_s) != count:
            raise InputError(f"An offer needs files and a time for each of its {count} stages.")
        if not all(0 <= time_s < math.inf for time_s in (*self.edge_s, self.tail_s)):
            raise InputError("An offer's times must be finite and not negative.")
        if len(self.sequences) > MOST_SETTINGS or (self.sequences and self.promise is None):
            raise InputError("An offer's settings for video are few, and come with a promise.")
        if self.choices or self.ladders or self.other_ways:
            if len(self.choices) != count + 1:
                raise InputError(f"An offer needs a codec for each of its {count + 1} cuts.")
            check_stored(self.choices, self.ladders, self.other_ways, self.manifest.tail is not None)

    @cached_property
    def ways(self) -> tuple[Way, ...]:
        """Those that the edge's calibration allows and this machine can use. Empty without a calibration."""
        return tuple(way for way in restored(self.choices, self.ladders, self.other_ways) if is_usable(way.codec))


OFFER = Format("offer", 4, Offer, lambda offer: offer.manifest.format_version)
