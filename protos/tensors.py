"""Payloads to and from the wire.

Protobuf would copy a tensor three times on its way out and twice on its way in. But a message is only a series of
fields, so `data` is appended to the serialised rest, and read where it lies.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Generic, TypeVar

from ..base.errors import InputError
from ..models.answers import Kind
from ..payloads.codecs.base import Bytes
from ..payloads.payload import TENSORS, Payload
from ..stages.manifest import MAX_CUT_TENSORS
from ..stages.specs import MAX_DIMENSIONS, TensorSpec
from ..stages.structure import STRUCTURE, Outputs, Structure
from .edge_pb2 import InferReply, InferRequest

M = TypeVar("M", InferRequest, InferReply)

_VARINT, _FIXED64, _SIZED = 0, 1, 2  # protobuf's wire types
_DATA_TAG = InferRequest.DATA_FIELD_NUMBER << 3 | _SIZED  # the same in a reply
_MOST_FIELDS = MAX_CUT_TENSORS + 16
_LEAST_WALKED_BYTES = 16 << 10  # copying less is quicker than finding it
_spec = lru_cache(maxsize=256)(TensorSpec)  # the same few are checked on every call


@dataclass(frozen=True)
class Received(Generic[M]):
    """A message, and its `data` field apart from it."""

    message: M
    data: Bytes

    def wire(self) -> bytes:
        """The two together again."""
        self.message.ClearField("data")
        return b"".join([self.message.SerializeToString(), _DATA_FIELD, _varint(len(self.data)), self.data])

    def payload(self) -> Payload:
        """What `serialise` put in. A reply's tensors are raw, unless it is a short one."""
        message, data = self.message, memoryview(self.data)
        specs: list[TensorSpec] = []
        parts, end = [], 0
        for header in message.tensors:
            if len(specs) == MAX_CUT_TENSORS or len(header.shape) > MAX_DIMENSIONS:
                raise InputError(f"A message holds at most {MAX_CUT_TENSORS} tensors of {MAX_DIMENSIONS} dimensions.")
            specs.append(_spec(header.dtype, tuple(header.shape)))
            parts.append(data[end : end + header.size_bytes])
            end += header.size_bytes
        if end != len(data):
            raise InputError(f"The tensor headers add up to {end} bytes, and the message holds {len(data)}.")
        if isinstance(message, InferRequest):
            return Payload(message.codec, message.form, tuple(specs), tuple(parts))
        return Payload("lossless" if message.brief else "raw", TENSORS, tuple(specs), tuple(parts))


def outputs_in(reply: Received[InferReply], kind: Kind) -> Outputs:
    """The model's answer in a reply, in the form that `kind` reads, checked. Only a tail may choose its shapes."""
    manifest = kind.manifest
    payload = reply.payload()
    if kind.is_short and reply.message.brief:
        kind.check_short(payload.specs)
        return Outputs(kind.short_structure, payload.decoded())

    if manifest.tail is None:
        structure = manifest.output_structure
        payload.check_specs(manifest.cuts[-1], manifest.stage_count)
    else:
        structure = _structure(reply.message.structure)
        if structure.tensor_count != len(payload.specs):
            raise InputError("Its structure does not match its tensors.")
    return kind.from_whole(Outputs(structure, payload.decoded()))  # an edge may ignore a request for the short form


@lru_cache(maxsize=16)
def _structure(document: bytes) -> Structure:
    return STRUCTURE.loads(document, "Its structure")


def serialise(message: InferRequest | InferReply, payload: Payload | None) -> bytes:
    """The message with the payload in it, as wire bytes."""
    if payload is None:
        return message.SerializeToString()
    if isinstance(message, InferRequest):
        message.codec, message.form = payload.codec, payload.form
    for spec, part in zip(payload.specs, payload.parts, strict=True):
        message.tensors.add(dtype=spec.dtype, shape=spec.shape, size_bytes=len(part))
    return b"".join([message.SerializeToString(), _DATA_FIELD, _varint(payload.size_bytes), *payload.parts])


def parse(kind: type[M], wire: bytes | bytearray) -> Received[M]:
    """The message in untrusted bytes. Raises protobuf's DecodeError."""
    view = memoryview(wire)
    if len(view) >= _LEAST_WALKED_BYTES and (found := _find_data(view)):
        return Received(kind.FromString(bytes(view[: found[0]])), view[found[1] :])
    message = kind.FromString(bytes(wire))
    return Received(message, message.data)


def _find_data(wire: memoryview) -> tuple[int, int] | None:
    """Where the `data` field and its content begin, if it ends the message, as it does from any usual encoder."""
    at = 0
    try:
        for _ in range(_MOST_FIELDS):
            start, (tag, at) = at, _read_varint(wire, at)
            if tag & 7 not in (_VARINT, _FIXED64, _SIZED):
                break
            value, at = (0, at + 8) if tag & 7 == _FIXED64 else _read_varint(wire, at)
            if tag == _DATA_TAG and at + value == len(wire):
                return start, at
            at += value if tag & 7 == _SIZED else 0
    except IndexError:
        pass
    return None


def _read_varint(wire: memoryview, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        byte, at = wire[at], at + 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, at
    raise IndexError


def _varint(value: int) -> bytes:
    encoded = bytearray()
    while value > 0x7F:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*encoded, value])


_DATA_FIELD = _varint(_DATA_TAG)
