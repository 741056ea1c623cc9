"""What a device sends at a cut, and how the edge gets the tensors back."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from ..base.errors import InputError
from ..stages.engines.interface import FAILED_ON_INPUT
from ..stages.manifest import MAX_CUT_BYTES, MAX_CUT_TENSORS, Manifest
from ..stages.picture_files import open_image
from ..stages.preprocessing import Preprocessing
from ..stages.samples import Sample
from ..stages.specs import Array, TensorSpec, check_arrays
from ..stages.structure import Outputs
from .codecs import codec_named
from .codecs.base import Bytes
from .codecs.basis import Basis
from .codecs.layered import Layered
from .codecs.lossless import is_specialised
from .codecs.picture import bare_file, peek

TENSORS = "tensors"
PIXELS = "pixels"
FILE = "file"

# How many times the model's pixels an original file may hold. Past it, decoding costs more than the bytes save.
_MAX_FILE_SCALE = 16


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

    @property
    def exact(self) -> bool:
        """Whether nothing was lost, which a lossy codec may also see to."""
        return self.form == FILE or codec_named(self.codec).exact or not any(map(is_specialised, self.parts))


def pack(
    manifest: Manifest, cut: int, arrays: Sequence[Array], codec: str = "raw", basis: Basis | None = None
) -> Payload:
    """Encode the tensors at a cut."""
    encode = codec_named(codec, basis).encode
    return Payload(codec, TENSORS, manifest.cuts[cut], tuple(encode(array) for array in arrays))


def codec_for_output(codec: str) -> str:
    """The codec for a finished answer. No loss may touch it, or the edge would hold another than the device."""
    return codec if codec_named(codec).exact else "lossless"


def pack_layer(manifest: Manifest, cut: int, array: Array, codec: str, basis: Basis | None) -> Payload | None:
    """Only what a layered codec adds to the layer before it, or None if that one could not code these values."""
    layered = codec_named(codec, basis)
    data = layered.refinement(array) if isinstance(layered, Layered) else None
    return None if data is None else Payload(codec, TENSORS, manifest.cuts[cut], (data,))


def pack_input(manifest: Manifest, sample: Sample, codec: str = "raw") -> Payload:
    """Encode cut 0. A picture travels as its resized 8-bit pixels, a quarter the size of the model's input.

    With any codec but raw, its original file travels instead where that is smaller, since that loses nothing.
    """
    preprocessing = manifest.preprocessing
    if sample.pixels is None or preprocessing is None:
        return pack(manifest, 0, sample.model_input(manifest), codec)
    check_arrays([sample.pixels], [preprocessing.pixel_spec], manifest.name)
    specs, data = (preprocessing.pixel_spec,), codec_named(codec).encode_pixels(sample.pixels)
    if codec != "raw" and sample.file and (file := bare_file(sample.file, len(data))):
        with suppress(InputError):
            _check_file(file, preprocessing)
            return Payload(codec, FILE, specs, (file,))
    return Payload(codec, PIXELS, specs, (data,))


def filler(manifest: Manifest, cut: int, codec: str, size_bytes: int, encode_s: float) -> Payload:
    """A payload for a rehearsal, which holds nothing but is as large and takes as long to make as a real one."""
    done_at, specs = time.perf_counter() + encode_s, manifest.cuts[cut]
    while time.perf_counter() < done_at:
        pass
    return Payload(codec, TENSORS, specs, (bytes(size_bytes), *[b""] * (len(specs) - 1)))


def pack_outputs(outputs: Outputs, codec: str = "raw") -> Payload:
    """A model's answer."""
    if len(outputs.arrays) > MAX_CUT_TENSORS or sum(array.nbytes for array in outputs.arrays) > MAX_CUT_BYTES:
        raise InputError(
            f"The model {FAILED_ON_INPUT}: its answer is over {MAX_CUT_TENSORS} tensors or {MAX_CUT_BYTES >> 30} GiB. "
            "Have it return less."
        )
    encode = codec_named(codec).encode
    return Payload(codec, TENSORS, tuple(map(TensorSpec.of, outputs.arrays)), tuple(map(encode, outputs.arrays)))


def check(manifest: Manifest, cut: int, payload: Payload) -> None:
    """Refuse a payload that does not fit the cut, before any work is spent on it."""
    if not 0 <= cut <= manifest.stage_count:
        raise InputError(f"There is no cut {cut}: the model has cuts 0 to {manifest.stage_count}.")
    codec_named(payload.codec)
    if payload.form == TENSORS:
        expected = manifest.cuts[cut]
    elif payload.form in (PIXELS, FILE) and cut == 0 and manifest.preprocessing is not None:
        expected = (manifest.preprocessing.pixel_spec,)
    else:
        raise InputError(f"Cut {cut} of this model cannot be sent as {payload.form!r:.20}. Send its tensors.")
    if payload.specs != expected:
        raise InputError(f"Cut {cut} carries {_listed(expected)}, not {_listed(payload.specs)}.")


def unpack(manifest: Manifest, payload: Payload, basis: Basis | None = None) -> list[Array]:
    """The tensors in a payload that passed `check`, ready for the next stage."""
    if payload.form == FILE and (preprocessing := manifest.preprocessing) is not None:
        _check_file(payload.parts[0], preprocessing)
        return preprocessing.model_input(preprocessing.pixels(open_image(bytes(payload.parts[0]))))
    decode = codec_named(payload.codec, basis).decode
    arrays = [decode(part, spec) for part, spec in zip(payload.parts, payload.specs, strict=True)]
    if payload.form == PIXELS and manifest.preprocessing is not None:
        return manifest.preprocessing.model_input(arrays[0])
    return arrays


def _check_file(data: Bytes, preprocessing: Preprocessing) -> None:
    width, height = peek(data, preprocessing.pixel_spec.size_bytes).size
    resize = preprocessing.resize or 0
    # A thin strip is small, and yet becomes huge when its shorter side is resized.
    resized = math.prod(preprocessing.placement((width, height))[:2])
    if max(width * height, resized) > _MAX_FILE_SCALE * max(preprocessing.height * preprocessing.width, resize**2):
        raise InputError(f"A picture of {width}x{height} is too large to send as a file. Send its resized pixels.")


def _listed(specs: Sequence[TensorSpec]) -> str:
    return ", ".join(map(str, specs[:8])) or "nothing"
