"""What every codec provides."""

from abc import ABC, abstractmethod

from ..specs import Array, TensorSpec

Bytes = bytes | memoryview


class Codec(ABC):
    """Turns one tensor into the bytes that cross the link, and back."""

    name: str

    @abstractmethod
    def encode(self, array: Array) -> Bytes:
        """The bytes for a tensor, which is left unchanged."""

    @abstractmethod
    def decode(self, data: Bytes, spec: TensorSpec) -> Array:
        """The tensor in untrusted bytes. Memory is bounded by `spec`, and bad data raises InputError."""
