"""What every codec provides."""

from abc import ABC, abstractmethod

from ...base.errors import InputError
from ...stages.specs import Array, TensorSpec

Bytes = bytes | memoryview


class Codec(ABC):
    """Turns one tensor into the bytes that cross the link, and back. It keeps no state, so threads may share it."""

    name: str
    exact = True

    @abstractmethod
    def encode(self, array: Array) -> Bytes:
        """The bytes for a tensor, which is left unchanged."""

    def encode_pixels(self, pixels: Array) -> Bytes:
        """The same for an 8-bit picture, height x width x channels. Other whole numbers are never altered."""
        return self.encode(pixels)

    @abstractmethod
    def decode(self, data: Bytes, spec: TensorSpec) -> Array:
        """The tensor in untrusted bytes. Memory is bounded by `spec`, and bad data raises InputError."""


def damaged(reason: str) -> InputError:
    """The error for bytes that no encoder wrote."""
    return InputError(f"A coded tensor is damaged: {reason}. Check that both ends run the same splitwire.")
