"""Decode a picture, resize it, and code its pixels."""

from collections.abc import Sequence

from ...stages.manifest import Manifest
from ...stages.specs import Array, check_arrays
from ..codecs import PICTURE_FAMILIES, codec_named, lost_nothing
from ..codecs.basis import Basis
from ..payload import Payload
from .features import Features
from .file import preprocessing_at
from .rung import Held, UploadRung


class Picture(UploadRung):
    """Cut 0, as resized 8-bit pixels: a quarter the size of the model's input.

    An input that is no picture goes as its tensors.
    """

    name = "picture"
    form = "pixels"

    @classmethod
    def exact_codecs(cls, held: Held) -> Sequence[str]:
        if held.tensors:
            return ()
        if held.input.pixels is None:
            return Features.exact_codecs(_as_tensors(held))
        return ("raw", "lossless", "png")

    @classmethod
    def lossy_codecs(cls, held: Held) -> Sequence[Sequence[str]]:
        if held.tensors:
            return ()
        if held.input.pixels is None:
            return Features.lossy_codecs(_as_tensors(held))
        return [[codec.name for codec in family] for family in PICTURE_FAMILIES]

    def pack(self, held: Held) -> Payload:
        pixels = held.input.pixels
        preprocessing = held.manifest.preprocessing
        if pixels is None or preprocessing is None:
            return Features(0, self.codec).pack(_as_tensors(held))

        check_arrays([pixels], [preprocessing.pixel_spec], held.manifest.name)
        codec = codec_named(self.codec)
        parts = (codec.encode_pixels(pixels),)
        return Payload(self.codec, self.form, (preprocessing.pixel_spec,), parts, lost_nothing(codec, parts))

    @classmethod
    def check(cls, manifest: Manifest, cut: int, payload: Payload) -> None:
        codec_named(payload.codec)
        payload.check_specs((preprocessing_at(manifest, cut, cls.form).pixel_spec,), cut)

    @classmethod
    def unpack(cls, manifest: Manifest, payload: Payload, basis: Basis | None) -> list[Array]:
        (pixels,) = payload.decoded()
        return preprocessing_at(manifest, 0, cls.form).model_input(pixels)


def _as_tensors(held: Held) -> Held:
    return held._replace(tensors=held.input.model_input(held.manifest))
