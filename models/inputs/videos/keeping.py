"""From a connection's packets to its frames, without decoding them."""

import heapq
import itertools
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

from ....base.drift import RunningMean
from ....base.tuning import Sequences, Streams
from ....payloads.sequences.packets import COLOUR_TAGS, Coding
from ....payloads.sequences.strict import decode_strictly, needs_nothing_earlier
from ....payloads.sequences.terms import DECODERS
from ....payloads.sequences.units import ParameterSets, Turn, Turning, leading_units, stated_turn
from ..damage import DamagedFrame
from ..input import Input
from .coded import Coded, Track
from .connection import Arrival, Connection
from .decoding import Missed, seconds_of
from .shown import ShownFrame, is_deep

_PROGRESSIVE = (0, 1)  # FFmpeg's field orders: unknown, and none. An interlaced frame may take two packets


class _Waiting(NamedTuple):
    """A packet whose frame is not yet due. They sort as they are shown."""

    order: float
    number: int
    stamp_s: float | None
    is_entry: bool
    is_cut_out: bool
    is_key: bool
    turn: Turn | None


def can_keep(connection: Connection) -> bool:
    """Whether an edge could decode its packets, and their stamps say in which order they are shown."""
    context = connection.stream.codec_context
    if is_deep(context.pix_fmt or "", context.color_trc):  # the device must see its values, to warn of their range
        return False
    is_in_order = not (context.reorder_depth and connection.stamps_follow_packets)
    return context.name in DECODERS and context.field_order in _PROGRESSIVE and is_in_order


class Keeper:
    """Gives each frame when a decoder would have. Only the first is decoded, to see how they are all shown."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._context = connection.stream.codec_context
        self._stamp_s = 0.0
        self._orientation = 0
        self._turning = Turning()
        stated_bytes = (connection.stream.bit_rate or 0) * connection.period_s / 8
        weight = Sequences.MEAN_FRAMES / 4 if stated_bytes else 0.0
        self._mean_bytes = RunningMean(stated_bytes, weight, 1 / Sequences.MEAN_FRAMES)

    def __iter__(self) -> Iterator[Input | Missed]:
        arrivals = self._connection.packets()
        early: list[Arrival] = []
        for arrival in arrivals:
            if early or arrival.packet.is_keyframe:
                early.append(arrival)
                if frames := decode_strictly(self._context, arrival.packet):
                    yield from self._frames(itertools.chain(early, arrivals), frames[0])
                    return
            yield Missed.NOT_YET

    def note_lag(self, lag_s: float) -> None:
        """Nothing is decoded, so nothing falls behind."""

    def _frames(self, arrivals: Iterable[Arrival], example: Any) -> Iterator[Input]:
        context = self._context
        coding = Coding(context.name, context.extradata or b"", tuple(getattr(example, tag) for tag in COLOUR_TAGS))
        look = (self._connection.stated_aspect, example.width * example.height)
        self._depth = context.reorder_depth
        self._begin(Track(coding, *look))
        sets = ParameterSets()

        for packet, lag_s in arrivals:
            if not packet.size:
                continue
            header = bytes(packet.get_sidedata("new_extradata")) if packet.has_sidedata("new_extradata") else None
            has_other_header = header is not None and header != coding.header
            if packet.is_keyframe and (has_other_header or self._goes_back(packet)):
                yield from self._due(0, lag_s)
                coding = coding._replace(header=header or coding.header)
                sets = ParameterSets() if has_other_header else sets
                self._begin(Track(coding, *look))

            data = bytes(packet)
            units = leading_units(data, coding.codec, coding.header)
            sets.note(units)
            turn = stated_turn(units)
            # The first frame shows the container's turn, unless it has one of its own.
            self._orientation = self._orientation or (1 if turn else ShownFrame(example).orientation)
            self._add(packet, sets.lacking(data, coding.header) + data if packet.is_keyframe else data, turn)
            yield from self._due(self._depth, lag_s)
        yield from self._due(0, 0.0)

    def _begin(self, track: Track) -> None:
        self._track = track
        self._first = 0
        self._packets: list[bytes] = []
        self._from_key = True
        self._waiting: list[_Waiting] = []
        self._unstamped: deque[_Waiting] = deque()
        self._shown: _Waiting | None = None

    def _goes_back(self, packet: Any) -> bool:
        """Where files were joined, the stamps no longer give the order."""
        return self._shown is not None and self._order_of(packet) <= self._shown.order

    def _order_of(self, packet: Any) -> float:
        if self._connection.stamps_follow_packets:
            return self._first + len(self._packets)
        if packet.pts is None:  # as for a frame that leads up to a stream's first
            return -float("inf") if self._shown is None and self._packets else self._first + len(self._packets)
        return float(packet.pts)

    def _add(self, packet: Any, data: bytes, turn: Turn | None) -> None:
        number = self._first + len(self._packets)
        is_entry = number == 0 or (packet.is_keyframe and needs_nothing_earlier(self._context, data))
        stamp_s = seconds_of(packet.dts if self._connection.stamps_follow_packets else packet.pts, packet)
        facts = stamp_s, is_entry, packet.is_discard, packet.is_keyframe, turn
        own = _Waiting(self._order_of(packet), number, *facts)
        if packet.pts is None and own.order > 0 and not (self._connection.stamps_follow_packets or is_entry):
            self._unstamped.append(own)
        else:
            heapq.heappush(self._waiting, own)
        self._packets.append(data)

        self._mean_bytes.add(len(data))

    def _due(self, held_count: int, lag_s: float) -> Iterator[Input]:
        is_last = held_count < self._depth
        while len(self._waiting) + len(self._unstamped) > held_count:
            own = self._next()
            if self._shown is None and not own.is_entry:  # it refers to what came before the start
                continue
            if self._shown is not None and own.order < self._shown.order and own.stamp_s is not None:
                self._depth = min(self._depth + 1, Streams.MOST_REORDERED)
            self._shown = own
            if own.is_entry:
                self._drop_before(own.number, from_key=True)
            orientation = self._turning.orientation(own.turn, own.is_key) or self._orientation
            if not own.is_cut_out:
                yield self._input(own, orientation, is_last, lag_s)

    def _next(self) -> _Waiting:
        """The next to be shown. A packet without a stamp, as MPEG-TS allows, fills the first gap in the others'."""
        if self._unstamped:
            period = self._connection.period_s / self._connection.tick_s
            last = self._shown.order if self._shown else float("inf")
            if not self._waiting or self._waiting[0].order > last + 1.5 * period:
                return self._unstamped.popleft()._replace(order=last + period)
        return heapq.heappop(self._waiting)

    def _input(self, own: _Waiting, orientation: int, is_last: bool, lag_s: float) -> Input:
        packets = tuple(self._packets)
        coded = Coded(
            self._track, own.number, self._first, packets, self._from_key, is_last, self._mean_bytes.value, orientation
        )
        frame = cache(partial(self._track.shown, coded))

        most_count, most_bytes = Sequences.MOST_CHAINED
        if not self._from_key or len(packets) > most_count or sum(map(len, packets)) > most_bytes:
            with suppress(DamagedFrame):  # with the key frame gone, a decoder that fell behind could never catch up
                frame()
            self._drop_before(self._first + len(packets) - 4 * Streams.MOST_REORDERED, from_key=False)

        self._stamp_s = self._stamp_s + self._connection.period_s if own.stamp_s is None else own.stamp_s
        return Input.of_frame(frame, self._stamp_s, time.perf_counter() - lag_s, coded)

    def _drop_before(self, number: int, from_key: bool) -> None:
        if number >= self._first:
            del self._packets[: number - self._first]
            self._first = number
            self._from_key = from_key
