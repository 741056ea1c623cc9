"""What a device sends at a cut, and how the edge gets the tensors back."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..base.errors import InputError
from .codecs import codec_named
from .codecs.base import Bytes
from .inputs import Sample
from .manifest import Manifest
from .specs import Array, TensorSpec

TENSORS = "tensors"
PIXELS = "pixels"


@dataclass(frozen=True)
class Payload:
    """The encoded tensors of one cut. `specs` describe them as they decode."""

    codec: str
    form: str
    specs: tuple[TensorSpec, ...]
    parts: tuple[Bytes, ...]

    @property
    def size_bytes(self) -> int:
        """The bytes that cross the link, less a few dozen of headers."""
        return sum(len(part) for part in self.parts)


def pack(manifest: Manifest, cut: int, arrays: Sequence[Array], codec: str = "raw") -> Payload:
    """Encode the tensors at a cut."""
    encode = codec_named(codec).encode
    return Payload(codec, TENSORS, manifest.cuts[cut], tuple(encode(array) for array in arrays))


def pack_input(manifest: Manifest, sample: Sample, codec: str = "raw") -> Payload:
    """Encode cut 0. A picture travels as its resized 8-bit pixels, a quarter the size of the model's input."""
    if sample.pixels is None or manifest.preprocessing is None:
        return pack(manifest, 0, sample.model_input(manifest), codec)
    return Payload(codec, PIXELS, (manifest.preprocessing.pixel_spec,), (codec_named(codec).encode(sample.pixels),))


def check(manifest: Manifest, cut: int, payload: Payload) -> None:
    """Refuse a payload that does not fit the cut, before any work is spent on it."""
    if not 0 <= cut <= manifest.stage_count:
        raise InputError(f"There is no cut {cut}: the model has cuts 0 to {manifest.stage_count}.")
    codec_named(payload.codec)
    if payload.form == TENSORS:
        expected = manifest.cuts[cut]
    elif payload.form == PIXELS and cut == 0 and manifest.preprocessing is not None:
        expected = (manifest.preprocessing.pixel_spec,)
    else:
        raise InputError(f"Cut {cut} of this model cannot be sent as {payload.form!r:.20}. Send its tensors.")
    if payload.specs != expected:
        raise InputError(f"Cut {cut} carries {_listed(expected)}, not {_listed(payload.specs)}.")


def unpack(manifest: Manifest, payload: Payload) -> list[Array]:
    """The tensors in a payload that passed `check`, ready for the next stage."""
    decode = codec_named(payload.codec).decode
    arrays = [decode(part, spec) for part, spec in zip(payload.parts, payload.specs, strict=True)]
    if payload.form == PIXELS and manifest.preprocessing is not None:
        return [manifest.preprocessing.normalise(arrays[0])]
    return arrays


def _listed(specs: Sequence[TensorSpec]) -> str:
    return ", ".join(map(str, specs[:8])) or "nothing"
