"""Payloads to and from messages."""

from ..base.errors import InputError
from ..models.manifest import MAX_CUT_TENSORS
from ..models.payload import TENSORS, Payload
from ..models.specs import MAX_DIMENSIONS, TensorSpec
from .edge_pb2 import InferReply, InferRequest

_DATA_TAG = bytes([InferRequest.DATA_FIELD_NUMBER << 3 | 2])  # 2: a field with a length


def serialise_request(request: InferRequest, payload: Payload) -> bytes:
    """The request with the payload in it, as wire bytes.

    Protobuf lets a field be appended to a serialised message. That copies each tensor once, where
    setting `data` and serialising copies it three times.
    """
    request.codec = payload.codec
    request.form = payload.form
    _describe(request, payload)
    return b"".join([request.SerializeToString(), _DATA_TAG, _varint(payload.size_bytes), *payload.parts])


def payload_from_request(request: InferRequest) -> Payload:
    """The payload that `serialise_request` put in."""
    return _payload(request, request.codec, request.form)


def payload_to_reply(reply: InferReply, payload: Payload) -> None:
    """Put raw outputs in a reply."""
    _describe(reply, payload)
    reply.data = b"".join(payload.parts)


def payload_from_reply(reply: InferReply) -> Payload:
    """The outputs that `payload_to_reply` put in."""
    return _payload(reply, "raw", TENSORS)


def _describe(message: InferRequest | InferReply, payload: Payload) -> None:
    for spec, part in zip(payload.specs, payload.parts, strict=True):
        message.tensors.add(dtype=spec.dtype, shape=spec.shape, size_bytes=len(part))


def _payload(message: InferRequest | InferReply, codec: str, form: str) -> Payload:
    if len(message.tensors) > MAX_CUT_TENSORS or any(len(header.shape) > MAX_DIMENSIONS for header in message.tensors):
        raise InputError(f"A message holds at most {MAX_CUT_TENSORS} tensors of {MAX_DIMENSIONS} dimensions.")
    data = memoryview(message.data)
    specs, parts, end = [], [], 0
    for header in message.tensors:
        specs.append(TensorSpec(header.dtype, tuple(header.shape)))
        parts.append(data[end : end + header.size_bytes])
        end += header.size_bytes
    if end != len(data):
        raise InputError(f"The tensor headers add up to {end} bytes, and the message holds {len(data)}.")
    return Payload(codec, form, tuple(specs), tuple(parts))


def _varint(value: int) -> bytes:
    encoded = bytearray()
    while value > 0x7F:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*encoded, value])
