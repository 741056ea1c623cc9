"""Which ways keep a model's output within an agreement budget, and what each one costs."""

import base64
import hashlib
import json
import math
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from ..base.errors import InputError
from ..base.stored import Format
from ..stages.manifest import Manifest
from ..stages.preprocessing import Decoding
from .codecs import CODECS, needs_basis
from .codecs.basis import Basis
from .codecs.picture import PictureCodec
from .sequences.terms import MOST_SETTINGS, SequenceSetting
from .ways import Way
from .ways.stored import ByCut, Ladders, StoredWay, check_stored, restored

WeightsForm = Literal["lossless", "float16"]

METHOD = 2
"""Method 1 let a small file stand in for a picture codec, and counted a frame without boxes as agreeing."""

_FIRST_METRICS = ("top1", "pixels", "values")
# Those that format 1 did not have, with their defaults.
_LATER_FIELDS = {
    "has_tail": False,
    "ladders": {},
    "certified": False,
    "needed_count": 0,
    "spreads": [],
    "other_ways": [],
}
# These change nothing that an edge decodes, and replicas of a release that lacks them must agree on the revision.
_REMARKS = ("method", "boxed_count", "decoding", "sequences", "video_s", "needed_video_s", "neighbours")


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
class Calibration:
    """The ways that keep one model version within a budget. `cuts`, `ladders` and `other_ways` store its `ways`.

    Attributes:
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
        sequences: What a stream may do with frames that follow each other.
        video_s, needed_video_s: The video that those were tested on, and the least that could have certified them.
        neighbours: For the metric `cosine`, the share of nearest neighbours that each cut's smallest way keeps.
    """

    model: str
    version: str
    engine: str
    metric: str
    budget: float
    choosing_count: int
    held_out_count: int
    weights: WeightsForm
    cuts: ByCut
    bases: dict[int, str] = field(default_factory=dict, repr=False)
    has_tail: bool = False
    ladders: Ladders = field(default_factory=dict)
    certified: bool = False
    needed_count: int = 0
    spreads: tuple[float, ...] = ()
    method: int = 1
    boxed_count: int = 0
    other_ways: tuple[StoredWay, ...] = ()
    decoding: Decoding = "exact"
    sequences: tuple[SequenceSetting, ...] = ()
    video_s: float = 0.0
    needed_video_s: float = 0.0
    neighbours: dict[int, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not re.fullmatch("[0-9a-f]{16}", self.version):
            raise InputError("A model version is 16 hex digits. Calibrate again.")
        if min(self.choosing_count, self.held_out_count) < 1:
            raise InputError("A calibration needs inputs. Calibrate again.")
        check_stored(self.cuts, self.ladders, self.other_ways, self.has_tail)
        rounds = [one for way in self.ways for one in way.rounds()]
        if len(self.sequences) > MOST_SETTINGS or (self.sequences and self.weights != "lossless"):
            raise InputError("Settings for video are few, and go with exact weights. Calibrate again.")
        if min([one.agreement for one in rounds] + [one.agreement for one in self.sequences]) < self.promise.budget:
            raise InputError("A codec's agreement is below the budget. Calibrate again.")
        fitted = {one.cut for one in rounds if needs_basis(one.codec)}
        if fitted != self.bases.keys() or 0 in fitted:
            raise InputError("Each `fit` or `layer` codec needs a basis and a stage before it. Calibrate again.")
        for cut in fitted:
            self.basis_file(cut)

    @cached_property
    def ways(self) -> tuple[Way, ...]:
        """Every way that it allows, by its first round."""
        return tuple(restored(self.cuts, self.ladders, self.other_ways))

    @property
    def promise(self) -> Promise:
        """What it holds to."""
        return Promise(self.metric, self.budget, self.spreads)

    def doubts(self) -> list[str]:
        """Why it may not keep its budget, if an earlier method made it."""
        if self.method >= METHOD:
            return []
        lossy = [way for way in self.ways if not way.is_exact]
        doubts = []
        if any(isinstance(CODECS.get(way.codec), PictureCodec) for way in lossy):
            doubts.append("If it was made on small picture files, its JPEG and WebP codecs were never tested.")
        if self.metric == "boxes" and (lossy or self.weights != "lossless"):
            doubts.append("It counted frames without boxes as agreeing, and each other frame alike.")
        return doubts

    def basis_file(self, cut: int) -> bytes:
        """A cut's basis as it travels. Empty if it has none."""
        return base64.b64decode(self.bases.get(cut, ""), validate=True)

    def read_bases(self, manifest: Manifest) -> dict[int, Basis]:
        """The bases by cut, of a calibration that fits `manifest`."""
        return {cut: Basis(self.basis_file(cut), manifest.cuts[cut]) for cut in self.bases}

    def revision_of(self, version: str) -> str:
        """A name for a model version with this calibration. Replicas of any release must agree on it."""
        fields = [field for field in json.loads(CALIBRATION.dumps(self)).items() if field[0] not in _REMARKS]
        content = {name: value for name, value in fields if (name, value) not in _LATER_FIELDS.items()}
        return f"{version}-{hashlib.sha256(json.dumps(content, separators=(',', ':')).encode()).hexdigest()[:8]}"

    def check_fits(self, manifest: Manifest) -> None:
        """Refuse a calibration that was made for other weights or other cuts."""
        if len(self.cuts) != len(manifest.cuts) or not manifest.answers_to(self.version):
            raise InputError(
                f"The calibration is for model version {self.version} with {len(self.cuts)} cuts, and does not fit "
                f"{manifest.version} with {len(manifest.cuts)}. Run `splitwire calibrate` with these weights."
            )


def _format_version(calibration: Calibration) -> int:
    is_first = calibration.metric in _FIRST_METRICS and not (calibration.has_tail or calibration.ladders)
    return 1 if is_first else 2


CALIBRATION = Format("calibration", 2, Calibration, _format_version)
