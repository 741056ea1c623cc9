"""What an edge tells a device about the model that it serves."""

import math
from dataclasses import dataclass
from functools import cached_property

from ..base.errors import InputError
from ..base.stored import Format
from ..payloads.calibration import PictureScript, Promise
from ..payloads.codecs import is_usable
from ..payloads.ladders import FileLimits, Ladder
from ..payloads.ladders.older_shapes import OlderShapes
from ..payloads.ladders.stored import StoredLadder, check_stored, cut_count, restored
from ..payloads.proposers import Proposer, check_proposers
from ..payloads.sequences.terms import StreamLimits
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
class OfferedProposer:
    """An exit or a draft, with the files of its own stages. An exit's weights are the very files of the model's."""

    proposer: Proposer
    files: tuple[StageFiles, ...] = ()

    def __post_init__(self) -> None:
        network = self.proposer.network
        if len(self.files) != (network.stage_count if network else 0):
            raise InputError("An exit or a draft needs files for each of its stages.")

    @property
    def blobs(self) -> list[Blob]:
        """All that a device must fetch for it."""
        return [self.proposer.head, *(blob for one in self.files for blob in (one.program, one.weights))]


@dataclass(frozen=True)
class Offer:
    """A model version, ready to fetch.

    Attributes:
        edge_s: The edge's time for each stage.
        flat_ladders: Those of its calibration, as stored.
        tail_s: The edge's time for the tail.
        promise: What its calibration holds to. An edge that takes no audits gives none.
        file_limits: The picture files that it decodes. Older edges state none, and take `FileLimits.least`.
        decoding: How its calibration lets a device read picture files.
        stream_limits: The video that it decodes. An edge that decodes none states none.
        proposers: What the exits and drafts on its ladders run.
        scripts: The plain scripts that reach its calibration's budget.
    """

    revision: str
    manifest: Manifest
    files: tuple[StageFiles, ...]
    edge_s: tuple[float, ...]
    flat_ladders: tuple[StoredLadder, ...] = ()
    tail_s: float = 0.0
    promise: Promise | None = None
    file_limits: FileLimits | None = None
    decoding: Decoding = "exact"
    stream_limits: StreamLimits | None = None
    proposers: tuple[OfferedProposer, ...] = ()
    scripts: tuple[PictureScript, ...] = ()

    def __post_init__(self) -> None:
        count = self.manifest.stage_count
        if len(self.files) != count or len(self.edge_s) != count:
            raise InputError(f"An offer needs files and a time for each of its {count} stages.")
        if not all(0 <= time_s < math.inf for time_s in (*self.edge_s, self.tail_s)):
            raise InputError("An offer's times must be finite and not negative.")
        if self.flat_ladders:
            if cut_count(self.flat_ladders) != count + 1:
                raise InputError(f"An offer needs a codec for each of its {count + 1} cuts.")
            check_stored(self.flat_ladders, self.manifest.tail is not None)
        if (self.camera_ladders or self.proposers) and self.promise is None:
            raise InputError("An offer's exits, drafts and settings for video come with a promise.")
        check_proposers([one.proposer for one in self.proposers], self.ladders)
        for one in self.proposers:
            one.proposer.check_fits(self.manifest)

    @cached_property
    def ladders(self) -> tuple[Ladder, ...]:
        """Those for any input that the edge's calibration allows and this machine can use. Empty without one."""
        ladders = (ladder for ladder in restored(self.flat_ladders) if not ladder.is_for_streams)
        return tuple(ladder for ladder in ladders if all(is_usable(step.rung.codec) for step in ladder.steps))

    @cached_property
    def camera_ladders(self) -> tuple[Ladder, ...]:
        """Those that it allows a stream besides."""
        return tuple(ladder for ladder in restored(self.flat_ladders) if ladder.is_for_streams)


def _format_version(offer: Offer) -> int:
    """A reader of format 2 takes an offer with any other metric for a damaged one."""
    has_other_metric = offer.promise is not None and offer.promise.metric not in ("top1", "pixels", "values", "boxes")
    return max(offer.manifest.format_version, 3 if has_other_metric else 1)


OFFER = Format("offer", 4, Offer, _format_version, OlderShapes("choices"))
