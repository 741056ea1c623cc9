"""Which ladders keep a model's output within an agreement budget, and what each one costs."""

import base64
import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from ..base.errors import InputError
from ..base.stored import Format
from ..stages.manifest import Blob, Manifest
from ..stages.preprocessing import Decoding
from .codecs import CODECS, needs_basis
from .codecs.basis import Basis
from .codecs.picture import PictureCodec
from .ladders import Ladder, Rung
from .ladders.older_shapes import OlderShapes, calibration_name
from .ladders.stored import StoredLadder, check_stored, cut_count, restored
from .proposers import Proposer, check_proposers

WeightsForm = Literal["lossless", "float16"]

METHOD = 2
"""How agreement is measured: each picture codec really runs, and a frame weighs as much as its boxes."""

_FORMAT_1_METRICS = ("top1", "pixels", "values")


@dataclass(frozen=True)
class Promise:
    """What a calibration holds to, and so what audits check. `spreads` scale the metric `values`."""

    metric: str
    budget: float
    spreads: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < self.budget <= 1 or not all(0 <= spread < math.inf for spread in self.spreads):
            raise InputError("A budget lies above 0 and at most 1, and a spread is finite. Calibrate again.")


@dataclass(frozen=True)
class ClassTally:
    """How one class fared. Of the `count` inputs that the model gave it, `tested` were held out.

    `kept` of those keep their answer on the ladder with early answers that lost most, or else on the smallest
    picture's. If it `is_protected`, the budget is certified for it alone too.
    """

    index: int
    count: int
    tested: int
    kept: int
    is_protected: bool = False


@dataclass(frozen=True)
class PictureScript:
    """A plain script that sends each resized picture in one `codec`: the coarsest of its format to reach the budget.

    It is what splitwire is compared with. Its `agreement` was measured with no margin for chance, and is not certified.
    """

    codec: str
    size_bytes: float
    decode_s: float
    agreement: float

    def __post_init__(self) -> None:
        if not (0 < self.size_bytes < math.inf and 0 <= self.decode_s < math.inf and 0 <= self.agreement <= 1):
            raise InputError("A script's figures are impossible. Calibrate again.")


@dataclass(frozen=True)
class Calibration:
    """The ladders that keep one model version within a budget.

    Attributes:
        flat_ladders: Its `ladders`, as stored.
        budget: The least agreement that a choice may have.
        weights: How weights travel. Every agreement was measured with the stages before the cut on those weights.
        choosing_count: The inputs on which codecs were chosen.
        held_out_count: The other inputs, on which they were judged.
        bases: For each cut that has a codec in need of one, its basis in base64.
        has_tail: The last cut is no output, so it may be lossy too.
        certified: Each choice passed an exact test of the budget at 95% confidence.
        needed_count: The fewest inputs with which that is possible.
        spreads: For the metric `values`, how much each output varies between inputs.
        method: The `METHOD` by which agreement was measured.
        boxed_count: For the metric `boxes`, the held-out inputs that hold any.
        decoding: How picture files were read for the device. The true answers are from exact reading.
        video_s, needed_video_s: The video that ladders for streams were tested on, and the least that certifies any.
        neighbours: For the metric `cosine`, the share of nearest neighbours that each cut's smallest ladder keeps.
        proposers: Its exits and drafts, with their `files` in base64 by digest.
        early_count: The held-out inputs on which their ladders were tested. No head was learnt from those.
        input_count: All that it used, and `grouped_count` the pictures besides that were all but the same as others.
        file_bytes: The mean size of the inputs, if they were picture files and the answers have margins.
        classes: For a classifier, each class that any input had.
        scripts: For pictures, the plain scripts that a forecast compares with.
    """

    model: str
    version: str
    engine: str
    metric: str
    budget: float
    choosing_count: int
    held_out_count: int
    weights: WeightsForm
    flat_ladders: tuple[StoredLadder, ...]
    bases: dict[int, str] = field(default_factory=dict, repr=False)
    has_tail: bool = False
    certified: bool = False
    needed_count: int = 0
    spreads: tuple[float, ...] = ()
    method: int = 1
    boxed_count: int = 0
    decoding: Decoding = "exact"
    video_s: float = 0.0
    needed_video_s: float = 0.0
    neighbours: dict[int, float] = field(default_factory=dict)
    proposers: tuple[Proposer, ...] = ()
    files: dict[str, str] = field(default_factory=dict, repr=False)
    early_count: int = 0
    input_count: int = 0
    grouped_count: int = 0
    file_bytes: float = 0.0
    classes: tuple[ClassTally, ...] = ()
    scripts: tuple[PictureScript, ...] = ()

    def __post_init__(self) -> None:
        if not re.fullmatch("[0-9a-f]{16}", self.version):
            raise InputError("A model version is 16 hex digits. Calibrate again.")
        if min(self.choosing_count, self.held_out_count) < 1:
            raise InputError("A calibration needs inputs. Calibrate again.")
        check_stored(self.flat_ladders, self.has_tail)
        if self.is_for_video and self.weights != "lossless":
            raise InputError("Settings for video go with exact weights. Calibrate again.")
        if min(ladder.agreement for ladder in self.ladders) < self.promise.budget:
            raise InputError("A codec's agreement is below the budget. Calibrate again.")
        fitted = {one.cut for one in self.rungs if needs_basis(one.codec)}
        if fitted != self.bases.keys() or 0 in fitted:
            raise InputError("Each `fit` or `layer` codec needs a basis and a stage before it. Calibrate again.")
        for cut in fitted:
            self.basis_file(cut)
        check_proposers(self.proposers, self.ladders)

    @cached_property
    def ladders(self) -> tuple[Ladder, ...]:
        """Every ladder that it allows."""
        return restored(self.flat_ladders)

    @property
    def rungs(self) -> list[Rung]:
        """The rungs of them all."""
        return [step.rung for ladder in self.ladders for step in ladder.steps]

    @property
    def is_for_video(self) -> bool:
        """Whether it has ladders for streams."""
        return any(ladder.is_for_streams for ladder in self.ladders)

    @property
    def promise(self) -> Promise:
        """What it holds to."""
        return Promise(self.metric, self.budget, self.spreads)

    def doubts(self) -> list[str]:
        """Why it may not keep its budget, if it was not measured by the present `METHOD`."""
        if self.method >= METHOD:
            return []
        lossy = [rung for rung in self.rungs if not rung.is_exact]
        doubts = []
        if any(isinstance(CODECS.get(rung.codec), PictureCodec) for rung in lossy):
            doubts.append("If it was made on small picture files, its JPEG and WebP codecs were never tested.")
        if self.metric == "boxes" and (lossy or self.weights != "lossless"):
            doubts.append("It counted frames without boxes as agreeing, and each other frame alike.")
        return doubts

    def basis_file(self, cut: int) -> bytes:
        """A cut's basis as it travels. Empty if it has none."""
        return base64.b64decode(self.bases.get(cut, ""), validate=True)

    def file(self, blob: Blob) -> bytes:
        """A file of an exit or a draft."""
        with suppress(ValueError):
            if Blob.of(data := base64.b64decode(self.files.get(blob.digest, ""), validate=True)) == blob:
                return data
        raise InputError("A file in the calibration is missing or damaged. Copy the calibration, or make it again.")

    def read_bases(self, manifest: Manifest) -> dict[int, Basis]:
        """The bases by cut, of a calibration that fits `manifest`."""
        return {cut: Basis(self.basis_file(cut), manifest.cuts[cut]) for cut in self.bases}

    def revision_of(self, version: str) -> str:
        """A name for a model version with this calibration, on which all replicas agree."""
        return f"{version}-{calibration_name(CALIBRATION.dumps(self))}"

    def check_fits(self, manifest: Manifest) -> None:
        """Refuse a calibration that was made for other weights or other cuts."""
        count = cut_count(self.flat_ladders)
        if count != len(manifest.cuts) or not manifest.answers_to(self.version):
            raise InputError(
                f"The calibration is for model version {self.version} with {count} cuts, and does not fit "
                f"{manifest.version} with {len(manifest.cuts)}. Run `splitwire calibrate` with these weights."
            )
        for proposer in self.proposers:
            proposer.check_fits(manifest)


def _format_version(calibration: Calibration) -> int:
    has_rounds = bool(_SHAPES.written(calibration)["ladders"])
    return 2 if calibration.has_tail or has_rounds or calibration.metric not in _FORMAT_1_METRICS else 1


_SHAPES = OlderShapes("cuts")
CALIBRATION = Format("calibration", 2, Calibration, _format_version, _SHAPES)
