"""Send a picture's own file."""

import math

from ...base.errors import InputError
from ...stages.manifest import Manifest
from ...stages.picture_files import open_image
from ...stages.preprocessing import Preprocessing, fitted_pixels
from ...stages.specs import Array
from ..codecs import codec_named
from ..codecs.base import Bytes
from ..codecs.basis import Basis
from ..codecs.picture import bare_file, peek
from ..payload import Payload
from .way import Held, Needs, Way

# How many times the model's pixels an original file may hold. Past it, decoding costs more than the bytes save.
_MAX_FILE_SCALE = 16


class File(Way):
    """The file without its metadata. The edge decodes it as the device would have, so nothing is lost."""

    name = "file"
    form = "file"
    needs = Needs.FILE

    @property
    def is_exact(self) -> bool:
        return True

    def pack(self, held: Held) -> Payload:
        """Raises InputError for an input that has no file, or one that the edge would refuse."""
        preprocessing = preprocessing_at(held.manifest, 0, self.form)
        file = held.input.file and bare_file(held.input.file, preprocessing.pixel_spec.size_bytes)
        if not file:
            raise InputError("This input cannot be sent as a file. Send its resized pixels.")
        _check_file(file, preprocessing)
        return Payload(self.codec, self.form, (preprocessing.pixel_spec,), (file,))

    @classmethod
    def check(cls, manifest: Manifest, cut: int, payload: Payload) -> None:
        codec_named(payload.codec)
        payload.check_specs((preprocessing_at(manifest, cut, cls.form).pixel_spec,), cut)

    @classmethod
    def unpack(cls, manifest: Manifest, payload: Payload, basis: Basis | None) -> list[Array]:
        preprocessing = preprocessing_at(manifest, 0, cls.form)
        _check_file(payload.parts[0], preprocessing)
        picture = open_image(bytes(payload.parts[0]))
        return preprocessing.model_input(fitted_pixels(preprocessing, picture))


def preprocessing_at(manifest: Manifest, cut: int, form: str) -> Preprocessing:
    """How the model prepares a picture, or a refusal if this cut of it is none."""
    if cut or manifest.preprocessing is None:
        raise InputError(f"Cut {cut} of this model cannot be sent as {form!r}. Send its tensors.")
    return manifest.preprocessing


def _check_file(data: Bytes, preprocessing: Preprocessing) -> None:
    width, height = peek(data, preprocessing.pixel_spec.size_bytes).size
    resize = preprocessing.resize or 0
    # A thin strip is small, and yet becomes huge when its shorter side is resized.
    resized = math.prod(preprocessing.placement((width, height))[:2])
    if max(width * height, resized) > _MAX_FILE_SCALE * max(preprocessing.height * preprocessing.width, resize**2):
        raise InputError(f"A picture of {width}x{height} is too large to send as a file. Send its resized pixels.")
