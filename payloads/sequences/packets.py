"""Decodes numbered packets. A device and an edge do it alike, so that either gets the same frame."""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import av

from ...base.errors import InputError
from ...base.tuning import Streams
from .strict import decode_strictly, make_strict, needs_nothing_earlier, packet_of
from .terms import DECODERS

COLOUR_TAGS = ("colorspace", "color_range", "color_trc", "color_primaries")


class Coding(NamedTuple):
    """What a decoder must know before the first packet. `colours` are the container's `COLOUR_TAGS`, if any."""

    codec: str
    header: bytes = b""
    colours: tuple[int, ...] = ()

    @property
    def is_chained(self) -> bool:
        """Whether a frame needs the packets of earlier ones."""
        return self.codec != "mjpeg"


class Decoded(NamedTuple):
    """A frame, and its pixels' width over their height as its stream has that."""

    frame: Any
    aspect: float


class PacketDecoder:
    """It keeps the last few frames that came out, each under its packet's number.

    Attributes:
        next_number: The packet that may follow. None if only a key frame may.
        is_drained: It has given its last frames.
    """

    def __init__(self, coding: Coding, most_pixels: int) -> None:
        if coding.codec not in DECODERS:
            raise InputError(f"{coding.codec!r:.20} is not decoded here. Send one of: {', '.join(DECODERS)}.")
        self.next_number: int | None = None
        self._coding = coding
        self._most_pixels = most_pixels
        self._context: Any = None
        self._frames: dict[int, Decoded] = {}
        self._damaged: deque[int] = deque(maxlen=2 * Streams.MOST_REORDERED)
        self.is_drained = False
        self._is_strict = True  # False while a stream that was cut may refer to what came before its start

    def feed(self, first_number: int, packets: Sequence[bytes], from_key: bool) -> None:
        """Decode packets that follow on from the last, or that begin anew with a key frame."""
        if from_key:
            self._begin()
        elif first_number != self.next_number or (packets and self.is_drained):
            raise InputError("These packets do not follow on from the last. Begin again at a key frame.")

        for number, data in enumerate(packets, first_number):
            frames = decode_strictly(self._context, packet_of(data, number)) if data else None
            if from_key and number == first_number:
                self._is_strict = frames is None or needs_nothing_earlier(self._context, data)
            if frames is None and self._is_strict:
                self._damaged.append(number)
            self._keep(frames or [])
        self.next_number = first_number + len(packets)

    def drain(self) -> None:
        """Have it give the frames that it holds back for their order. No packet can follow on."""
        if not self.is_drained:
            self.is_drained = True
            self._keep(decode_strictly(self._context, None) or [])

    def frame(self, number: int) -> Decoded | None:
        """None if it is damaged, has not come out, or came out long ago."""
        return self._frames.get(number)

    def is_damaged(self, number: int) -> bool:
        """Whether this packet, a recent one, could not be decoded."""
        return number in self._damaged

    @property
    def has_damage(self) -> bool:
        """Whether any since the decoder began could not."""
        return bool(self._damaged)

    def forget_before(self, number: int) -> None:
        """Free the frames that are shown before this one."""
        while number in self._frames and (first := next(iter(self._frames))) != number:
            del self._frames[first]

    def _begin(self) -> None:
        """With a new decoder, so that nothing is left of what came before."""
        coding = self._coding
        self._context = context = av.CodecContext.create(coding.codec, "r")
        make_strict(context, self._most_pixels)
        if coding.header:
            context.extradata = coding.header
        for name, value in zip(COLOUR_TAGS, coding.colours, strict=False):
            setattr(context, name, value)

        self._frames.clear()
        self._damaged.clear()
        self.is_drained = False

    def _keep(self, frames: list[Any]) -> None:
        for frame in frames:
            self._is_strict = True
            if frame.is_corrupt or frame.width * frame.height > self._most_pixels:
                self._damaged.append(frame.pts)
            elif frame.pts not in self._damaged:  # which may come out later, painted over
                self._frames[frame.pts] = Decoded(frame, float(self._context.sample_aspect_ratio or 1))
        while len(self._frames) > Streams.MOST_REORDERED + 1:
            del self._frames[next(iter(self._frames))]
