"""Decodes video so that damage shows. By default FFmpeg paints over it, and a model would answer for the paint."""

from typing import Any

import av

from .units import units_in


def make_strict(context: Any, most_pixels: int) -> None:
    """Set up a decoder that has not begun. It may still give a frame of a few more pixels."""
    # FFmpeg counts the padding of its own buffers against the limit.
    context.options = {"err_detect": "explode", "max_pixels": str(most_pixels + most_pixels // 4 + (1 << 16))}
    context.thread_count = 1  # with threads for slices, it does not notice that one is missing


def decode_strictly(context: Any, packet: Any) -> list[Any] | None:
    """The frames that a packet completes, or None if it is damaged. A vendor's odd metadata is no damage."""
    try:
        return list(context.decode(packet))
    except av.FFmpegError:
        if packet is None:
            return None

    units = list(units_in(bytes(packet), context.name, context.extradata or b""))
    kept = [unit.whole for unit in units if not unit.is_metadata]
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
    if context.name not in ("h264", "hevc"):
        return True
    return any(unit.is_entry for unit in units_in(key_frame, context.name, context.extradata or b""))


def packet_of(data: bytes, pts: int | None) -> Any:
    """A packet in FFmpeg's own memory, which has the padding that its decoders read into."""
    packet = av.Packet(len(data))
    packet.update(data)
    packet.pts = pts
    return packet
