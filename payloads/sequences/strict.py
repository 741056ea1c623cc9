"""Decodes video so that damage shows. By default FFmpeg paints over it, and a model would answer for the paint."""

import re
from collections.abc import Iterator
from typing import Any

import av

_START_CODE = b"\0\0\1"
# For each codec: where its header has the size of a unit's length, and the first bytes of two kinds of unit.
_LENGTH_AT = {"h264": 4, "hevc": 21}
_METADATA = {"h264": {0x06, 0x26, 0x46, 0x66}, "hevc": {0x4E, 0x50}}
_ENTRIES = {"h264": {0x25, 0x45, 0x65}, "hevc": set(range(0x20, 0x2C))}


def make_strict(context: Any, most_pixels: int) -> None:
    """Set up a decoder that has not begun."""
    context.options = {"err_detect": "explode", "max_pixels": str(most_pixels)}


def decode_strictly(context: Any, packet: Any) -> list[Any] | None:
    """The frames that a packet completes, or None if it is damaged. A vendor's odd metadata is no damage."""
    try:
        return list(context.decode(packet))
    except av.FFmpegError:
        if context.name not in _METADATA or packet is None:
            return None

    units = list(_units(bytes(packet), context.name, context.extradata or b""))
    kept = [whole for first_byte, whole in units if first_byte not in _METADATA[context.name]]
    if not 0 < len(kept) < len(units):
        return None
    bare = packet_of(b"".join(kept), packet.pts)
    bare.dts = packet.dts
    if packet.time_base:
        bare.time_base = packet.time_base
    try:
        return list(context.decode(bare))
    except av.FFmpegError:
        return None


def needs_nothing_earlier(context: Any, key_frame: bytes) -> bool:
    """Whether a decoder that begins at this key frame gives what one from the start does. Not all are such."""
    if context.name not in _ENTRIES:
        return True
    return any(byte in _ENTRIES[context.name] for byte, _ in _units(key_frame, context.name, context.extradata or b""))


def packet_of(data: bytes, pts: int | None) -> Any:
    """A packet in FFmpeg's own memory, which has the padding that its decoders read into."""
    packet = av.Packet(len(data))
    packet.update(data)
    packet.pts = pts
    return packet


def _units(data: bytes, codec: str, header: bytes) -> Iterator[tuple[int, bytes]]:
    """Each unit's first byte, and the unit with its length or its start code."""
    if header[:1] != b"\1" or len(header) <= _LENGTH_AT[codec]:
        yield from ((unit[0], _START_CODE + unit) for unit in re.split(_START_CODE, data)[1:] if unit)
        return

    size = header[_LENGTH_AT[codec]] % 4 + 1
    at = 0
    while at + size < len(data):
        end = at + size + int.from_bytes(data[at : at + size])
        yield data[at + size], data[at:end]
        at = end
