"""A frame that has not been decoded: its source's own packets, which can be forwarded as they are."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

from ....base.tuning import Streams
from ....payloads.sequences.packets import Coding, PacketDecoder
from ....stages.preprocessing import MAX_IMAGE_PIXELS
from ..damage import DamagedFrame
from .shown import ShownFrame


class Track:
    """Packets that one decoder takes in a row, numbered from 0. It decodes only those that a frame in demand needs.

    Attributes:
        aspect: A pixel's shape where the container states it, and otherwise 0.
        pixel_count: Of its first frame.
        is_refused: The edge has failed to decode a sound frame of it, as one that has outgrown its limit.
    """

    def __init__(self, coding: Coding, aspect: float, pixel_count: int) -> None:
        self.coding = coding
        self.aspect = aspect
        self.pixel_count = pixel_count
        self.is_refused = False
        self._decoder = PacketDecoder(coding, MAX_IMAGE_PIXELS)
        self._lock = threading.Lock()

    def shown(self, coded: "Coded") -> ShownFrame:
        """Raises DamagedFrame."""
        decoder = self._decoder
        with self._lock:
            if decoder.frame(coded.number) is None and not decoder.is_damaged(coded.number):
                if (decoder.next_number or 0) - coded.first - len(coded.packets) > 2 * Streams.MOST_REORDERED:
                    decoder = PacketDecoder(self.coding, MAX_IMAGE_PIXELS)  # later frames need the other where it is
                self._decode(coded, decoder)
            decoded = decoder.frame(coded.number)
        if decoded is None:
            raise DamagedFrame
        return ShownFrame(decoded.frame, self.aspect or decoded.aspect, coded.orientation)

    def _decode(self, coded: "Coded", decoder: PacketDecoder) -> None:
        if needed := coded.after(None if decoder.is_drained else decoder.next_number):
            decoder.feed(*needed)
            # Its stream may hold frames back for longer than it said. Draining is slow, and loses none.
            is_held_back = decoder.frame(coded.number) is None and not decoder.has_damage and coded.from_key
            if coded.is_last or is_held_back:
                decoder.drain()


@dataclass(frozen=True, eq=False)
class Coded:
    """The frame of packet `number`.

    Attributes:
        packets: From number `first`, and as far as a decoder must have got to give this frame.
        from_key: A decoder can begin with those.
        is_last: The track ends there, so a decoder must be drained.
        mean_bytes: Of the source's recent packets.
        orientation: As in EXIF.
        report_damage: Tells its video that it could not be decoded.
    """

    track: Track
    number: int
    first: int
    packets: tuple[bytes, ...]
    from_key: bool
    is_last: bool
    mean_bytes: float
    orientation: int
    report_damage: Callable[[], None] = lambda: None

    def after(self, next_number: int | None) -> tuple[int, tuple[bytes, ...], bool] | None:
        """What a decoder that has got so far must be fed, as `PacketDecoder.feed` takes it. None if nothing will do."""
        if next_number is not None and self.first <= next_number <= self.first + len(self.packets):
            return next_number, self.packets[next_number - self.first :], False
        return (self.first, self.packets, True) if self.from_key else None
