"""The rungs on which the device answers before the model has finished, if it is sure enough."""

from collections.abc import Sequence

import numpy as np

from ...base.errors import InputError
from ...stages.manifest import Manifest, Origin
from ...stages.specs import Array, TensorSpec
from ..codecs import codec_named
from ..codecs.basis import Basis
from ..payload import Payload
from .rung import Held, Needs, Rung, UploadRung

_USUAL_SCORES = 8


class EarlyRung(Rung):
    """Its codec names its `Proposer`. Its cut is 0 if that has stages of its own."""

    @property
    def is_exact(self) -> bool:
        return False


class Exit(EarlyRung):
    """A learnt head on the model's first stages, which may see a smaller picture."""

    name = "exit"


class Draft(EarlyRung):
    """A smaller model, by its own scores or by a learnt head."""

    name = "draft"


class BestScores(UploadRung):
    """Tells the edge of an early answer, by the best of its row of scores. It stands on no ladder.

    The edge fills the row up with the least score that there can be.
    """

    name = form = "scores"
    needs = Needs.FILE

    def pack(self, held: Held) -> Payload:
        row = held.tensors[0].ravel()
        count = _USUAL_SCORES
        if held.manifest.answer == "labels":  # every one that holds
            count += int(np.count_nonzero(row >= (0.5 if _has_chances(held.manifest) else 0.0)))
        classes = np.argsort(-row, kind="stable")[:count].astype(np.int32)
        arrays = classes, row[classes]
        parts = tuple(map(codec_named(self.codec).encode, arrays))
        return Payload(self.codec, self.form, tuple(map(TensorSpec.of, arrays)), parts)

    @classmethod
    def check(cls, manifest: Manifest, cut: int, payload: Payload) -> None:
        codec_named(payload.codec)
        if manifest.leaves_work(cut) or len(manifest.cuts[cut]) != 1 or "float" not in manifest.cuts[cut][0].dtype:
            raise InputError(f"Cut {cut} of this model is no row of scores. Send its tensors.")
        (row,) = manifest.cuts[cut]
        shape = (min(payload.specs[0].value_count if payload.specs else 1, row.value_count) or 1,)
        payload.check_specs((TensorSpec("int32", shape), TensorSpec(row.dtype, shape)), cut)

    @classmethod
    def unpack(cls, manifest: Manifest, payload: Payload, basis: Basis | None) -> list[Array]:
        classes, scores = payload.decoded()
        (spec,) = manifest.cuts[-1]
        if not 0 <= classes.min() <= classes.max() < spec.value_count:
            raise InputError(f"The model has classes 0 to {spec.value_count - 1}. Send scores of those.")
        row = np.full(spec.value_count, 0.0 if _has_chances(manifest) else -np.inf, spec.dtype)
        row[classes] = scores
        return [row.reshape(spec.shape)]


def _has_chances(manifest: Manifest) -> bool:
    origins: Sequence[str] = manifest.output_origins
    return bool(origins) and origins[0] in (Origin.SOFTMAX, Origin.SIGMOID)
