"""What every way provides."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple, Protocol

from ...base.errors import InputError
from ...policy.latency import Priced
from ...stages.manifest import Manifest
from ...stages.specs import Array
from ..codecs import codec_named
from ..codecs.basis import Basis
from ..payload import Payload

_CLASSES: dict[str, type["Way"]] = {}


class Needs(IntEnum):
    """How much of an input must be read for a way. Each includes the one before."""

    FILE = 1
    DECODED = 2


class Readable(Protocol):
    """What a way sees of an `Input`, which stands in a later layer."""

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
class Way(Priced, ABC):
    """One means of getting an answer from the edge: where the device stops, what it sends, and what that costs.

    Calibration, planning, audits and both ends know a subclass as soon as it is defined with a `name`.

    Attributes:
        name: As in `Result.way` and in stored documents.
        form: Its name on the wire.
        needs: How much of the input it needs read.
        codec: Which of its settings this is.
        agreement: With the unsplit model, over all its rounds, as calibration measured it.
        min_margin: With a smaller margin in its answer, the edge asks for `more`.
        key: Tells it from the device's other ways, whatever its cost has become.
    """

    name: ClassVar[str]
    form: ClassVar[str]
    needs: ClassVar[Needs] = Needs.DECODED

    cut: int
    codec: str
    agreement: float = 1.0
    min_margin: float = 0.0
    key: Hashable = field(default=None, compare=False)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            _CLASSES[cls.name] = cls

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
        """Whether this round loses nothing, whatever the input."""
        return codec_named(self.codec).exact

    @abstractmethod
    def pack(self, held: Held) -> Payload:
        """What the device sends."""

    def adds_to(self, earlier: "Way") -> bool:
        """Whether this round can be sent as an addition to what `earlier` sent."""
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


def chained(rounds: Sequence[Way]) -> Way:
    """The way that takes these rounds in turn."""
    first, *rest = rounds
    return replace(first, more=chained(rest) if rest else None)


def every_way_class() -> list[type[Way]]:
    """In the order of their definition."""
    return list(_CLASSES.values())


def way_class_named(name: str) -> type[Way] | None:
    """None for a way that only a later release has."""
    return _CLASSES.get(name)


def way_class_sending(form: str) -> type[Way]:
    """The way that packs and unpacks this form."""
    for way_class in _CLASSES.values():
        if way_class.form == form:
            return way_class
    raise InputError(f"A cut cannot be sent as {form!r:.20}. Send its tensors.")
