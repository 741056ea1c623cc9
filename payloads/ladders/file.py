"""Send a picture's own file."""

import math
from dataclasses import dataclass

from ...base.errors import InputError
from ...stages.manifest import Manifest
from ...stages.picture_files import open_picture
from ...stages.preprocessing import Preprocessing, fitted_pixels
from ...stages.specs import Array
from ..codecs import codec_named
from ..codecs.base import Bytes
from ..codecs.basis import Basis
from ..codecs.containers import Header, bare_file
from ..codecs.picture import peek
from ..payload import Payload
from .rung import Held, Needs, UploadRung

_LEAST_FILE_SCALE = 16  # times the model's pixels


@dataclass(frozen=True)
class FileLimits:
    """The largest picture file that an edge will decode."""

    most_bytes: int
    most_pixels: int

    @classmethod
    def least(cls, preprocessing: Preprocessing) -> "FileLimits":
        """What every edge takes, and all that one takes which states no limits."""
        model_pixels = max(preprocessing.height * preprocessing.width, (preprocessing.resize or 0) ** 2)
        return cls(preprocessing.pixel_spec.size_bytes, _LEAST_FILE_SCALE * model_pixels)

    def allow(self, header: Header, preprocessing: Preprocessing) -> bool:
        """A thin strip is small, and yet becomes huge when its shorter side is resized. So both sizes count.

        A deep picture is left to the device, since only its values tell whether to warn.
        """
        if header.is_deep:
            return False
        resized = math.prod(preprocessing.placement((header.width, header.height))[:2])
        return header.size_bytes <= self.most_bytes and max(header.width * header.height, resized) <= self.most_pixels

    def check(self, data: Bytes, preprocessing: Preprocessing) -> None:
        """Refuse a file from the network, by the size that its decoder will see."""
        width, height = peek(data, len(data)).size
        if not self.allow(Header(len(data), width, height), preprocessing):
            raise InputError(
                f"A picture of {width}x{height} in {len(data):,} bytes is too large to send as a file. "
                "Send its resized pixels."
            )


class File(UploadRung):
    """The file without its metadata. The edge decodes it as the device would have, so nothing is lost.

    It needs no calibration: a device prices it for each input, from the file's header.
    """

    name = "file"
    form = "file"
    needs = Needs.FILE

    @property
    def is_exact(self) -> bool:
        return True

    def pack(self, held: Held) -> Payload:
        """Raises InputError for an input that has no file, or an odd one."""
        preprocessing = preprocessing_at(held.manifest, 0, self.form)
        if held.input.file is None:
            raise InputError("This input cannot be sent as a file. Send its resized pixels.")
        return Payload(self.codec, self.form, (preprocessing.pixel_spec,), (bare_file(held.input.file),))

    @classmethod
    def check(cls, manifest: Manifest, cut: int, payload: Payload) -> None:
        """The edge then holds the file against its `FileLimits`."""
        codec_named(payload.codec)
        preprocessing = preprocessing_at(manifest, cut, cls.form)
        if preprocessing.picture_count > 1:
            raise InputError("This model takes several pictures, which one file cannot carry. Send their pixels.")
        payload.check_specs((preprocessing.pixel_spec,), cut)

    @classmethod
    def unpack(cls, manifest: Manifest, payload: Payload, basis: Basis | None) -> list[Array]:
        preprocessing = preprocessing_at(manifest, 0, cls.form)
        picture = open_picture(bytes(payload.parts[0]))
        return preprocessing.model_input(fitted_pixels(preprocessing, picture))


def preprocessing_at(manifest: Manifest, cut: int, form: str) -> Preprocessing:
    """How the model prepares a picture, or a refusal if this cut of it is none."""
    if cut or manifest.preprocessing is None:
        raise InputError(f"Cut {cut} of this model cannot be sent as {form!r}. Send its tensors.")
    return manifest.preprocessing
