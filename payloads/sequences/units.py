"""The units of an H.264 or H.265 packet, as far as splitwire must know them without a decoder."""

import re
from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

_START_CODE = b"\0\0\1"
_LENGTH_AT = {"h264": 4, "hevc": 21}  # where a container's header has the size of a unit's length
_PARAMETER_SETS = {"h264": (7, 8), "hevc": (32, 33, 34)}  # in the order in which they refer to each other
_METADATA = {"h264": (6,), "hevc": (39, 40)}
_ENTRIES = {"h264": (5,), "hevc": range(16, 22)}
_SLICES = {"h264": range(1, 6), "hevc": range(32)}
_DISPLAY_ORIENTATION = 47
_MESSAGE = re.compile(rb"(\xff*[^\xff])(\xff*[^\xff])")  # an SEI message's type and size, each the sum of its bytes


class Unit(NamedTuple):
    """A unit's type, its `body` after the length or the start code, and the `whole` with that."""

    codec: str
    kind: int
    body: bytes
    whole: bytes

    @property
    def is_metadata(self) -> bool:
        """Whether it holds SEI messages."""
        return self.kind in _METADATA[self.codec]

    @property
    def is_entry(self) -> bool:
        """Whether it is a slice at which a decoder can begin."""
        return self.kind in _ENTRIES[self.codec]

    @property
    def payload(self) -> bytes:
        """What follows its header, without the bytes that keep start codes out of it."""
        return self.body[1 if self.codec == "h264" else 2 :].replace(b"\0\0\3", b"\0\0")


def units_in(data: bytes, codec: str, header: bytes) -> Iterator[Unit]:
    """Those of a packet. `header` is its stream's. Other codecs have none."""
    if codec not in _LENGTH_AT:
        return

    def unit(body: bytes, whole: bytes) -> Unit:
        return Unit(codec, body[0] & 0x1F if codec == "h264" else body[0] >> 1 & 0x3F, body, whole)

    if header[:1] != b"\1" or len(header) <= _LENGTH_AT[codec]:
        at = data.find(_START_CODE)
        while at >= 0:
            end = data.find(_START_CODE, at + 3)
            whole = data[at : end if end >= 0 else None]
            if body := whole[3:]:
                yield unit(body, whole)
            at = end
        return

    size = header[_LENGTH_AT[codec]] % 4 + 1
    at = 0
    while at + size < len(data):
        end = at + size + int.from_bytes(data[at : at + size])
        yield unit(data[at + size : max(end, at + size + 1)], data[at:end])
        at = end


def leading_units(data: bytes, codec: str, header: bytes) -> list[Unit]:
    """Those before a packet's first slice."""
    return list(takewhile(lambda unit: unit.kind not in _SLICES[codec], units_in(data, codec, header)))


class Turn(NamedTuple):
    """What an SEI message says of showing a picture. `orientation` is as in EXIF, or None where it cancels the last."""

    orientation: int | None
    lasts: bool = True


def stated_turn(units: list[Unit]) -> Turn | None:
    """That of these units, if they have one."""
    for unit in filter(lambda unit: unit.is_metadata, units):
        payload = unit.payload
        at = 0
        while match := _MESSAGE.match(payload, at):
            at = match.end() + sum(match[2])
            if sum(match[1]) == _DISPLAY_ORIENTATION:
                return _turn_in(payload[match.end() : at], unit.codec)
    return None


class Turning:
    """Follows a stream's turns, frame by frame as they are shown. FFmpeg marks only the frame that has the message."""

    def __init__(self) -> None:
        self._lasting: int | None = None

    def orientation(self, turn: Turn | None, is_key: bool) -> int | None:
        """That of the next frame, or None if no message bears on it. A key frame ends the last one's say."""
        if turn is not None:
            self._lasting = turn.orientation if turn.lasts else None
            return turn.orientation
        if is_key:
            self._lasting = None
        return self._lasting


class ParameterSets:
    """The newest of each that a stream has sent among its packets. They hold until they are replaced."""

    def __init__(self) -> None:
        self._newest: dict[tuple[int, int], Unit] = {}

    def note(self, units: list[Unit]) -> None:
        """Take in those of the next packet."""
        self._newest |= {(one.kind, _number_of(one)): one for one in units if one.kind in _PARAMETER_SETS[one.codec]}

    def lacking(self, key_frame: bytes, header: bytes) -> bytes:
        """What must go before a key frame, for a decoder that begins there with this header."""
        units = [unit for _, unit in sorted(self._newest.items())]
        bodies = [unit.body.rstrip(b"\0") for unit in units]
        is_whole = all(body in key_frame for body in bodies) or all(body in header for body in bodies)
        return b"" if is_whole else b"".join(unit.whole for unit in units)


def _number_of(unit: Unit) -> int:
    """A parameter set's id. One that is cut short counts as 0."""
    payload = unit.payload.ljust(128, b"\0")
    if unit.kind == 32:
        return payload[0] >> 4
    at = {7: 3, 33: 13}.get(unit.kind, 0)  # after the profile and the level
    if unit.kind == 33 and (layer_count := payload[0] >> 1 & 7):
        flags = f"{int.from_bytes(payload[13:15]):016b}"[: 2 * layer_count]
        at += 2 + 11 * flags[0::2].count("1") + flags[1::2].count("1")

    bits = f"{int.from_bytes(payload[at : at + 3]):024b}"  # in the exponential Golomb code
    zeros = bits.find("1")
    return int(bits[zeros : 2 * zeros + 1], 2) - 1 if 0 <= zeros <= 8 else 0


def _turn_in(message: bytes, codec: str) -> Turn:
    """Its bits: cancel, flip across, flip down, 16 for an anticlockwise turn after the flips, and how long it lasts."""
    bits = f"{int.from_bytes(message[:3].ljust(3, bytes(1))):024b}"
    if bits[0] == "1":
        return Turn(None)
    quarters, rest = divmod(int(bits[3:19], 2), 1 << 14)
    is_mirrored = bits[1] != bits[2]
    quarters += 2 * (bits[2] == "1")  # a flip down is one across and half a turn
    orientation = 1 if rest else ((2, 5, 4, 7) if is_mirrored else (1, 8, 3, 6))[quarters % 4]
    return Turn(orientation, lasts=bits[19] == ("0" if codec == "h264" else "1"))
