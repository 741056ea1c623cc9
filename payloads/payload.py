"""Encoded tensors, as they cross the link."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import starmap

from ..base.errors import InputError
from ..stages.engines.interface import FAILED_ON_INPUT
from ..stages.manifest import MAX_CUT_BYTES, MAX_CUT_TENSORS
from ..stages.specs import Array, TensorSpec
from ..stages.structure import Outputs
from .codecs import codec_named
from .codecs.base import Bytes
from .codecs.basis import Basis

TENSORS = "tensors"


@dataclass(frozen=True)
class Payload:
    """What one round sends, or an answer.

    Attributes:
        form: The `form` of the rung that packed it, and so of the one that unpacks it.
        specs: Each part, as it decodes.
        exact: Nothing was lost, which a lossy codec may also see to. Only its sender knows.
    """

    codec: str
    form: str
    specs: tuple[TensorSpec, ...]
    parts: tuple[Bytes, ...]
    exact: bool = True

    @property
    def size_bytes(self) -> int:
        """The bytes that cross the link, less a few dozen of headers."""
        return sum(map(len, self.parts))

    def decoded(self, basis: Basis | None = None) -> list[Array]:
        """Its parts through its codec."""
        decode = codec_named(self.codec, basis).decode
        return list(starmap(decode, zip(self.parts, self.specs, strict=True)))

    def check_specs(self, expected: tuple[TensorSpec, ...], cut: int) -> None:
        """Refuse other tensors than these, which bound the memory that decoding takes."""
        if self.specs != expected:
            raise InputError(f"Cut {cut} carries {_listed(expected)}, not {_listed(self.specs)}.")


def pack_outputs(outputs: Outputs, codec: str = "raw") -> Payload:
    """A model's answer."""
    if len(outputs.arrays) > MAX_CUT_TENSORS or sum(array.nbytes for array in outputs.arrays) > MAX_CUT_BYTES:
        raise InputError(
            f"The model {FAILED_ON_INPUT}: its answer is over {MAX_CUT_TENSORS} tensors or {MAX_CUT_BYTES >> 30} GiB. "
            "Have it return less."
        )
    encode = codec_named(codec).encode
    return Payload(codec, TENSORS, tuple(map(TensorSpec.of, outputs.arrays)), tuple(map(encode, outputs.arrays)))


def _listed(specs: Sequence[TensorSpec]) -> str:
    return ", ".join(map(str, specs[:8])) or "nothing"
