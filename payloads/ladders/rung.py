"""A rung is one means of getting an answer. Each kind of rung is one class."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple, Protocol

from ...base.errors import InputError
from ...stages.manifest import Manifest
from ...stages.specs import Array
from ..codecs import codec_named
from ..codecs.basis import Basis
from ..payload import Payload

_CLASSES: dict[str, type["Rung"]] = {}


class Needs(IntEnum):
    """How much of an input must be read for a rung. Each includes the one before."""

    FILE = 1
    DECODED = 2


class Readable(Protocol):
    """What a rung sees of an `Input`, which stands in a later layer."""

    @property
    def file(self) -> bytes | None:
        """The bytes of its picture file, if it has one."""

    @property
    def pixels(self) -> Array | None:
        """The resized picture, once decoded, if it is one."""

    def model_input(self, manifest: Manifest) -> list[Array]:
        """The tensors at cut 0."""


class Held(NamedTuple):
    """What a device holds at a cut. After cut 0 that includes the stages' `tensors`, and perhaps a `basis` for them."""

    manifest: Manifest
    input: Readable
    tensors: Sequence[Array] = ()
    basis: Basis | None = None


@dataclass(frozen=True)
class Rung:
    """One means of getting an answer. Every part of splitwire knows a subclass as soon as it is defined with a `name`.

    Attributes:
        name: The way that it stands for, as in `Result.way` and in stored documents.
        needs: How much of the input it needs read.
        uses_link: It sends something to the edge.
        runs_model: Its answer comes from the model, and is no earlier one.
        cut: How many stages the device runs for it.
        codec: Which of its settings this is.
    """

    name: ClassVar[str]
    needs: ClassVar[Needs] = Needs.DECODED
    uses_link: ClassVar[bool] = False
    runs_model: ClassVar[bool] = True

    cut: int
    codec: str = "none"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            _CLASSES[cls.name] = cls

    @property
    def is_exact(self) -> bool:
        """Whether it loses nothing, whatever the input."""
        return True


class Local(Rung):
    """The device runs the whole model, and sends nothing."""

    name = "device"


class UploadRung(Rung, ABC):
    """The device sends what it holds at its cut in one call, and the edge finishes the model.

    Attributes:
        form: Its name on the wire.
    """

    form: ClassVar[str]
    uses_link = True

    @classmethod
    def exact_codecs(cls, held: Held) -> Sequence[str]:
        """Its settings that lose nothing, for calibration to time. There are none where it cannot serve."""
        return ()

    @classmethod
    def lossy_codecs(cls, held: Held) -> Sequence[Sequence[str]]:
        """Families of settings for calibration to test, each from the least loss to the most."""
        return ()

    @property
    def is_exact(self) -> bool:
        return codec_named(self.codec).exact

    @abstractmethod
    def pack(self, held: Held) -> Payload:
        """What the device sends."""

    def adds_to(self, earlier: Rung) -> bool:
        """Whether it can be sent as an addition to what `earlier` sent."""
        return False

    def pack_addition(self, held: Held) -> Payload | None:
        """Only that addition, or None if these values do not allow it."""
        return None

    @classmethod
    @abstractmethod
    def check(cls, manifest: Manifest, cut: int, payload: Payload) -> None:
        """Refuse a payload from the network that does not fit the cut, before any work is spent on it."""

    @classmethod
    @abstractmethod
    def unpack(cls, manifest: Manifest, payload: Payload, basis: Basis | None) -> list[Array]:
        """The cut's tensors, from a payload that passed `check`."""


def upload_classes() -> list[type[UploadRung]]:
    """Every kind of upload, in the order of their definition."""
    return [one for one in _CLASSES.values() if issubclass(one, UploadRung)]


def rung_class_named(name: str) -> type[Rung] | None:
    """The class with this name, or None if this splitwire has none."""
    return _CLASSES.get(name)


def rung_class_sending(form: str) -> type[UploadRung]:
    """The class that packs and unpacks this form."""
    for one in _CLASSES.values():
        if getattr(one, "form", None) == form and issubclass(one, UploadRung):
            return one
    raise InputError(f"A cut cannot be sent as {form!r:.20}. Send its tensors.")
