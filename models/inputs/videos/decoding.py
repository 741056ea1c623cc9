"""From a connection's packets to its frames."""

import time
from collections import deque
from collections.abc import Iterator
from enum import Enum, auto
from itertools import repeat
from typing import Any

from ....base.tuning import Streams
from ....payloads.sequences.strict import decode_strictly, needs_nothing_earlier
from ....payloads.sequences.units import Turn, Turning, leading_units, stated_turn
from ..input import Input
from .connection import Connection
from .shown import ShownFrame


class Missed(Enum):
    """A frame that is missing. `NOT_YET` is none: it only shows that packets are coming."""

    DAMAGED = auto()
    SKIPPED = auto()
    NOT_YET = auto()


class _Losses:
    """Finds the places of the frames that damage has cost, by their packets' stamps.

    A damaged packet's frame may still come out later, painted over. And a sound one that was due just then never does.
    """

    def __init__(self) -> None:
        self._inside: deque[int] = deque(maxlen=Streams.MOST_REORDERED + 1)
        self._spoilt: deque[int] = deque(maxlen=2 * Streams.MOST_REORDERED)
        self._doubted: list[int] = []

    def fed(self, stamp: int, is_damaged: bool, shows_order: bool) -> None:
        """Note a packet. Unless its stamp `shows_order`, only its own frame can be missed."""
        if stamp in self._spoilt:  # the clock has begun anew
            self._spoilt.remove(stamp)
        if is_damaged:
            self._spoilt.append(stamp)
            self._doubted = sorted([*self._doubted, *self._inside, stamp])
            self._inside.clear()
        elif shows_order:
            self._inside.append(stamp)

    def came_out(self, stamp: int) -> tuple[int, bool]:
        """How many frames were lost up to this one, and whether it is sound."""
        is_sound = stamp not in self._spoilt
        count = sum(one < stamp or (one == stamp and not is_sound) for one in self._doubted)
        self._doubted = [one for one in self._doubted if one > stamp]
        self._inside = deque((one for one in self._inside if one > stamp), self._inside.maxlen)
        return count, is_sound

    def overdue(self, most_count: int) -> int:
        """Give up the oldest of those in doubt, but for so many. Say how many that were."""
        count = max(len(self._doubted) - most_count, 0)
        self._spoilt.extend(one for one in self._doubted[:count] if one not in self._spoilt)
        del self._doubted[:count]
        return count


class Decoder:
    """Decodes every packet as it comes. Its frames have the source's own stamps."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._context = connection.stream.codec_context
        self._stamps_s: deque[float | None] = deque(maxlen=Streams.MOST_REORDERED + 1)
        self._stamp_s = 0.0
        self._skipping = False
        self._has_begun = False
        self._begins_whole = False  # with a key frame that nothing refers past
        self._has_had_key = False
        self._turning = Turning()
        self._turns: dict[int | None, Turn] = {}  # by their packets' stamps, until their frames come out
        self._losses = _Losses()

    def __iter__(self) -> Iterator[Input | Missed]:
        for number, (packet, lag_s) in enumerate(self._connection.packets()):
            self.note_lag(lag_s)
            if self._skipping and packet.size and not packet.is_keyframe:
                yield Missed.SKIPPED
                continue
            self._skipping = False

            yield Missed.NOT_YET
            for frame in self._decoded(packet, number):
                lost_count, is_sound = (0, True) if frame.pts is None else self._losses.came_out(frame.pts)
                yield from repeat(Missed.DAMAGED, lost_count)
                if is_sound:
                    yield self._input(frame, lag_s)
            held_count = 2 * self._context.reorder_depth if packet.size else 0
            yield from repeat(Missed.DAMAGED, self._losses.overdue(held_count))

    def note_lag(self, lag_s: float) -> None:
        """If decoding itself cannot keep up, pass over everything until the next key frame."""
        self._skipping |= lag_s > Streams.MOST_LAG_S

    def _decoded(self, packet: Any, number: int) -> list[Any]:
        if not packet.size:
            return decode_strictly(self._context, None) or []
        if packet.is_keyframe and not self._has_had_key:
            self._has_had_key = True
            self._begins_whole = needs_nothing_earlier(self._context, bytes(packet))
        shows_order = not self._connection.stamps_follow_packets and packet.pts is not None
        if self._connection.stamps_follow_packets:
            packet.pts = number
        if turn := stated_turn(leading_units(bytes(packet), self._context.name, self._context.extradata or b"")):
            self._turns = dict([*self._turns.items(), (packet.pts, turn)][-2 * Streams.MOST_REORDERED :])

        frames = decode_strictly(self._context, packet)
        # A stream that is joined or cut elsewhere begins with packets that refer to what came before.
        is_damaged = frames is None and (self._has_begun or self._begins_whole or packet.is_keyframe)
        if not packet.is_discard:
            self._losses.fed(number if packet.pts is None else packet.pts, is_damaged, shows_order)
        if self._has_had_key and not is_damaged:
            self._stamps_s.append(seconds_of(packet.dts, packet))
        return frames or []

    def _input(self, frame: Any, lag_s: float) -> Input | Missed:
        connection = self._connection
        stamp_s = self._stamps_s.popleft() if self._stamps_s else None
        if frame.is_corrupt:
            return Missed.DAMAGED if self._has_begun else Missed.NOT_YET
        self._has_begun = True

        if not connection.stamps_follow_packets:
            stamp_s = None if frame.pts is None else frame.pts * connection.tick_s
        self._stamp_s = self._stamp_s + connection.period_s if stamp_s is None else stamp_s
        orientation = self._turning.orientation(self._turns.pop(frame.pts, None), frame.key_frame)
        shown = ShownFrame(frame, connection.aspect(self._context.sample_aspect_ratio), orientation)
        return Input.of_frame(lambda: shown, self._stamp_s, time.perf_counter() - lag_s)


def seconds_of(ticks: int | None, packet: Any) -> float | None:
    """One of a packet's stamps."""
    return None if ticks is None else ticks * float(packet.time_base)
