"""Run to a cut, and code its tensors."""

from collections.abc import Sequence

from ...stages.manifest import Manifest
from ...stages.specs import Array
from ..codecs import QUANTISERS, TRANSFORMS, adds_to, codec_named, is_usable, lost_nothing
from ..codecs.basis import Basis
from ..codecs.layered import Layered
from ..payload import TENSORS, Payload
from .rung import Held, Rung, UploadRung


class Features(UploadRung):
    """The tensors at a cut, each in one codec. At the last cut they are the model's output, unless it has a tail."""

    name = "features"
    form = TENSORS

    @classmethod
    def exact_codecs(cls, held: Held) -> Sequence[str]:
        return ("raw", "lossless") if held.tensors else ()

    @classmethod
    def lossy_codecs(cls, held: Held) -> Sequence[Sequence[str]]:
        if not held.tensors:
            return ()
        families = [QUANTISERS]
        if held.basis is None and is_usable(TRANSFORMS[0].name):  # a basis does better than any fixed transform
            families.append(TRANSFORMS)
        return [[codec.name for codec in family] for family in families]

    def pack(self, held: Held) -> Payload:
        codec = codec_named(self.codec, held.basis)
        parts = tuple(map(codec.encode, held.tensors))
        return Payload(self.codec, self.form, held.manifest.cuts[self.cut], parts, lost_nothing(codec, parts))

    def adds_to(self, earlier: Rung) -> bool:
        return isinstance(earlier, Features) and earlier.cut == self.cut and adds_to(self.codec, earlier.codec)

    def pack_addition(self, held: Held) -> Payload | None:
        codec = codec_named(self.codec, held.basis)
        layer = codec.refinement(held.tensors[0]) if isinstance(codec, Layered) else None
        if layer is None:
            return None
        return Payload(self.codec, self.form, held.manifest.cuts[self.cut], (layer,), exact=False)

    @classmethod
    def check(cls, manifest: Manifest, cut: int, payload: Payload) -> None:
        codec_named(payload.codec)
        payload.check_specs(manifest.cuts[cut], cut)

    @classmethod
    def unpack(cls, manifest: Manifest, payload: Payload, basis: Basis | None) -> list[Array]:
        return payload.decoded(basis)
