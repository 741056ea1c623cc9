"""Which codecs keep a model's output within an agreement budget, and what each one costs."""

import base64
import hashlib
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from ..base.errors import InputError
from ..base.stored import Format
from ..stages.manifest import MAX_STAGES, Manifest
from .codecs import codec_named, is_usable, needs_basis
from .codecs.basis import Basis
from .codecs.layered import MOST_LAYERS
from .codecs.picture import Picture

Metric = Literal["top1", "pixels", "values", "boxes"]
WeightsForm = Literal["lossless", "float16"]

METHOD = 2
"""Method 1 let a small file stand in for a picture codec, and counted a frame without boxes as agreeing."""

_MAX_SIZE_BYTES = 2**31
_MAX_TIME_S = 3600
_MOST_LADDERS = 8
# Those that format 1 did not have, with their defaults.
_LATER_FIELDS = {"has_tail": False, "ladders": {}, "certified": False, "needed_count": 0, "spreads": []}
# These change nothing that travels, and replicas of a release that lacks them must agree on the revision.
_REMARKS = ("method", "boxed_count")


@dataclass(frozen=True)
class CodecChoice:
    """A codec that may be used at a cut: its mean size, its median times, and its agreement on held-out inputs."""

    codec: str
    size_bytes: float
    encode_s: float
    decode_s: float
    agreement: float = 1.0

    def __post_init__(self) -> None:
        codec_named(self.codec)
        limits = {"size_bytes": _MAX_SIZE_BYTES, "encode_s": _MAX_TIME_S, "decode_s": _MAX_TIME_S, "agreement": 1}
        for name, limit in limits.items():
            if not 0 <= getattr(self, name) <= limit:
                raise InputError(f"{name} of {self.codec} must be from 0 to {limit:,}. Calibrate again.")


@dataclass(frozen=True)
class Rung(CodecChoice):
    """One round of a ladder. Its size is what the round adds, and its agreement is the whole ladder's.

    Attributes:
        min_margin: The edge asks for the next round if its best class leads by less than this.
        more_share: How often it did so, of the inputs that came this far.
    """

    min_margin: float = 0.0
    more_share: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (0 <= self.min_margin < math.inf and 0 <= self.more_share <= 1):
            raise InputError(f"The margin or share of {self.codec} is impossible. Calibrate again.")


Ladder = tuple[Rung, ...]  # coarse first
Ladders = Mapping[int, tuple[Ladder, ...]]


@dataclass(frozen=True)
class Promise:
    """What a calibration holds to, and so what audits check. `spreads` scale the metric `values`."""

    metric: Metric
    budget: float
    spreads: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < self.budget <= 1 or not all(0 <= spread < math.inf for spread in self.spreads):
            raise InputError("A budget lies above 0 and at most 1, and a spread is finite. Calibrate again.")


@dataclass(frozen=True)
class Calibration:
    """The choices for each cut of one model version.

    Attributes:
        budget: The least agreement that a choice may have.
        weights: How weights travel. Every agreement was measured with the stages before the cut on those weights.
        choosing_count: The inputs on which codecs were chosen.
        held_out_count: The other inputs, on which they were judged.
        cuts: The choices of one round that every release can use.
        bases: For each cut that has a codec in need of one, its basis in base64.
        has_tail: The last cut is no output, so it may be lossy too.
        ladders: By cut, the choices that take several rounds or a layered codec.
        certified: Each choice passed an exact test of the budget at 95% confidence.
        needed_count: The fewest inputs with which that is possible.
        spreads: For the metric `values`, how much each output varies between inputs.
        method: The `METHOD` by which agreement was measured.
        boxed_count: For the metric `boxes`, the held-out inputs that hold any.
    """

    model: str
    version: str
    engine: str
    metric: Metric
    budget: float
    choosing_count: int
    held_out_count: int
    weights: WeightsForm
    cuts: tuple[tuple[CodecChoice, ...], ...]
    bases: dict[int, str] = field(default_factory=dict, repr=False)
    has_tail: bool = False
    ladders: dict[int, tuple[Ladder, ...]] = field(default_factory=dict)
    certified: bool = False
    needed_count: int = 0
    spreads: tuple[float, ...] = ()
    method: int = 1
    boxed_count: int = 0

    def __post_init__(self) -> None:
        if not re.fullmatch("[0-9a-f]{16}", self.version):
            raise InputError("A model version is 16 hex digits. Calibrate again.")
        if min(self.choosing_count, self.held_out_count) < 1:
            raise InputError("A calibration needs inputs. Calibrate again.")
        check_choices(self.cuts, self.ladders, self.has_tail)
        rungs = [(cut, rung) for cut, ladder in every_ladder(self.cuts, self.ladders) for rung in ladder]
        if min(rung.agreement for _, rung in rungs) < self.promise.budget:
            raise InputError("A codec's agreement is below the budget. Calibrate again.")
        fitted = {cut for cut, rung in rungs if needs_basis(rung.codec)}
        if fitted != self.bases.keys() or 0 in fitted:
            raise InputError("Each `fit` or `layer` codec needs a basis and a stage before it. Calibrate again.")
        for cut in fitted:
            self.basis_file(cut)

    @property
    def promise(self) -> Promise:
        """What it holds to."""
        return Promise(self.metric, self.budget, self.spreads)

    def doubts(self) -> list[str]:
        """Why it may not keep its budget, if an earlier method made it."""
        if self.method >= METHOD:
            return []
        ladders = every_ladder(self.cuts, self.ladders)
        codecs = [codec_named(rung.codec) for _, ladder in ladders for rung in ladder]
        lossy = [codec for codec in codecs if not codec.exact]
        doubts = []
        if any(isinstance(codec, Picture) for codec in lossy):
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


CALIBRATION = Format(
    "calibration", 2, Calibration, lambda one: 2 if one.has_tail or one.ladders or one.metric == "boxes" else 1
)


def every_ladder(cuts: Sequence[Sequence[CodecChoice]], ladders: Ladders) -> Iterator[tuple[int, Ladder]]:
    """Each way to send each cut. A choice of one round is a ladder of one rung."""
    for cut, choices in enumerate(cuts):
        yield from ((cut, (Rung(**vars(choice)),)) for choice in choices)
        yield from ((cut, ladder) for ladder in ladders.get(cut, ()))


def usable_here(cuts: Sequence[Sequence[CodecChoice]]) -> tuple[tuple[CodecChoice, ...], ...]:
    """These choices, less those whose codec this machine lacks."""
    return tuple(tuple(choice for choice in choices if is_usable(choice.codec)) for choices in cuts)


def check_choices(cuts: Sequence[Sequence[CodecChoice]], ladders: Ladders, has_tail: bool) -> None:
    """Refuse choices that `splitwire calibrate` cannot have made. No codec repeats, which bounds their number."""
    if not 2 <= len(cuts) <= MAX_STAGES + 1:
        raise InputError(f"A calibration has from 2 to {MAX_STAGES + 1} cuts. Calibrate again.")
    for cut, choices in enumerate(cuts):
        exact = [codec_named(choice.codec).exact for choice in choices]
        if not any(exact) or len({choice.codec for choice in choices}) < len(choices):
            raise InputError(f"Cut {cut} needs an exact codec, and no codec twice. Calibrate again.")
        if cut == len(cuts) - 1 and not (has_tail or all(exact)):
            raise InputError("The last cut is the model's output, and takes exact codecs only. Calibrate again.")
    for cut, own in ladders.items():
        whole = all(1 <= len(ladder) <= MOST_LAYERS and not ladder[-1].min_margin for ladder in own)
        if not (whole and len(own) <= _MOST_LADDERS and 0 <= cut < len(cuts) - 1 + has_tail):
            raise InputError(f"The ladders of cut {cut} are too many, too long, or have no end. Calibrate again.")
