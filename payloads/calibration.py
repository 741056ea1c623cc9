"""Which codecs keep a model's output within an agreement budget, and what each one costs."""

import base64
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from ..base.errors import InputError
from ..base.stored import Format
from ..stages.manifest import MAX_STAGES, Manifest
from .codecs import codec_named, needs_basis
from .codecs.basis import Basis

Metric = Literal["top1", "pixels", "values", "boxes"]
WeightsForm = Literal["lossless", "float16"]

_MAX_SIZE_BYTES = 2**31
_MAX_TIME_S = 3600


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
class Calibration:
    """The choices for each cut of one model version.

    Attributes:
        budget: The least agreement that a choice may have.
        weights: How weights travel. Every agreement was measured with the stages before the cut on those weights.
        choosing_count: The inputs on which codecs were chosen.
        held_out_count: The other inputs, on which they were judged.
        bases: For each cut that has a `fit` codec, its basis in base64.
        has_tail: The last cut is no output, so it may be lossy too.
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

    def __post_init__(self) -> None:
        if not re.fullmatch("[0-9a-f]{16}", self.version):
            raise InputError("A model version is 16 hex digits. Calibrate again.")
        if not 0 < self.budget <= 1 or min(self.choosing_count, self.held_out_count) < 1:
            raise InputError("A calibration needs inputs, and a budget above 0 and at most 1. Calibrate again.")
        check_choices(self.cuts, self.has_tail)
        if any(choice.agreement < self.budget for choices in self.cuts for choice in choices):
            raise InputError("A codec's agreement is below the budget. Calibrate again.")
        fitted = {cut for cut, choices in enumerate(self.cuts) if any(needs_basis(one.codec) for one in choices)}
        if fitted != self.bases.keys() or 0 in fitted:
            raise InputError("Each `fit` codec needs a basis and a stage before it. Calibrate again.")
        for cut in fitted:
            self.basis_file(cut)

    def basis_file(self, cut: int) -> bytes:
        """A cut's basis as it travels. Empty if it has none."""
        return base64.b64decode(self.bases.get(cut, ""), validate=True)

    def read_bases(self, manifest: Manifest) -> dict[int, Basis]:
        """The bases by cut, of a calibration that fits `manifest`."""
        return {cut: Basis(self.basis_file(cut), manifest.cuts[cut]) for cut in self.bases}

    def revision_of(self, version: str) -> str:
        """A name for a model version with this calibration. Replicas of any release must agree on it."""
        content = CALIBRATION.dumps(self).replace(b',"has_tail":false', b"")
        return f"{version}-{hashlib.sha256(content).hexdigest()[:8]}"

    def check_fits(self, manifest: Manifest) -> None:
        """Refuse a calibration that was made for other weights or other cuts."""
        if len(self.cuts) != len(manifest.cuts) or not manifest.answers_to(self.version):
            raise InputError(
                f"The calibration is for model version {self.version} with {len(self.cuts)} cuts, and does not fit "
                f"{manifest.version} with {len(manifest.cuts)}. Run `splitwire calibrate` with these weights."
            )


CALIBRATION = Format("calibration", 2, Calibration, lambda one: 2 if one.has_tail or one.metric == "boxes" else 1)


def check_choices(cuts: Sequence[Sequence[CodecChoice]], has_tail: bool) -> None:
    """Refuse choices that `splitwire calibrate` cannot have made. No codec repeats, which bounds their number."""
    if not 2 <= len(cuts) <= MAX_STAGES + 1:
        raise InputError(f"A calibration has from 2 to {MAX_STAGES + 1} cuts. Calibrate again.")
    for cut, choices in enumerate(cuts):
        exact = [codec_named(choice.codec).exact for choice in choices]
        if not any(exact) or len({choice.codec for choice in choices}) < len(choices):
            raise InputError(f"Cut {cut} needs an exact codec, and no codec twice. Calibrate again.")
        if cut == len(cuts) - 1 and not (has_tail or all(exact)):
            raise InputError("The last cut is the model's output, and takes exact codecs only. Calibrate again.")
