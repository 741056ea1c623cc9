"""One connection to a video source, through PyAV."""

import math
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from functools import partial
from typing import Any

import av
from PIL import Image

from ...base.errors import InputError
from ...base.tuning import Streams
from ...stages.preprocessing import MAX_IMAGE_PIXELS
from .certificates import CertificateCheck
from .input import Input

# A playlist names further sources. One on disk may not reach the network, nor one from the network the disk.
_OPTIONS = {
    "file": {"protocol_whitelist": "file"},
    "url": {
        "protocol_whitelist": "http,https,httpproxy,tls,tcp,udp,rtp,srtp,rtsp,rtsps,rtmp,rtmps,crypto",
        "rtsp_transport": "tcp",  # UDP loses packets on a wireless link, and does not pass firewalls
        "analyzeduration": "500000",  # microseconds, which the first frames would otherwise wait for seconds
        "tls_verify": "0",  # most cameras sign their own certificates, whatever FFmpeg's default is
    },
    "camera": {},
}
_CURES = {
    "file": "Check the path, and that a player opens it.",
    "url": "Check the URL, its password and the network.",
    "camera": "Check that it is plugged in and free, and that you are in the group video.",
}
# By the signs of the display matrix's four entries.
_TURNS: dict[tuple[int, ...], Image.Transpose] = {
    (-1, 0, 0, 1): Image.Transpose.FLIP_LEFT_RIGHT,
    (1, 0, 0, -1): Image.Transpose.FLIP_TOP_BOTTOM,
    (-1, 0, 0, -1): Image.Transpose.ROTATE_180,
    (0, -1, 1, 0): Image.Transpose.ROTATE_90,
    (0, 1, -1, 0): Image.Transpose.ROTATE_270,
    (0, 1, 1, 0): Image.Transpose.TRANSPOSE,
    (0, -1, -1, 0): Image.Transpose.TRANSVERSE,
}


class Missed(Enum):
    """A frame that was not decoded."""

    DAMAGED = auto()
    SKIPPED = auto()


class Decoder:
    """Opens a "file", a "url" or a "camera". Its errors never hold the source's name, which may hold a password."""

    def __init__(self, source: str, kind: str, check: CertificateCheck | None = None) -> None:
        self._kind = kind
        self._skipping = False
        options = _OPTIONS[kind] | (check.options() if check else {})
        with self._explaining(check):
            self._container: Any = av.open(
                f"file:{source}" if kind == "file" else source,
                format="v4l2" if kind == "camera" else None,
                container_options=options,
                timeout=None if kind == "file" else Streams.STALL_S,
                metadata_errors="replace",
            )
        self._stream: Any = self._container.streams.best("video")
        if self._stream is None or self._stream.codec_context is None:
            self.close()
            raise InputError("It holds no video in a known format. Give a source with pictures.")
        # By default a decoder paints over damage, and the model would answer for what was never there.
        self._stream.codec_context.options = {"err_detect": "explode", "max_pixels": str(MAX_IMAGE_PIXELS)}
        is_fetched_file = source.lower().startswith("http") and self._container.duration is not None
        self.endless = kind != "file" and not is_fetched_file
        self.frame_count: int = self._stream.frames

    def __iter__(self) -> Iterator[Input | Missed]:
        packets = self._container.demux(self._stream)
        time_s = 0.0
        ahead_s = math.inf
        has_begun = False
        period_s = 1 / float(self._stream.guessed_rate or Streams.USUAL_FRAME_RATE)
        while True:
            asked_at = time.perf_counter()
            with self._explaining():
                if (packet := next(packets, None)) is None:
                    return
            if packet.is_discard:  # an edit has cut it out
                self.frame_count -= 1
            now = time.perf_counter()
            lag_s = 0.0
            if self.endless and packet.dts is not None:
                # A read that had to wait shows that nothing is piling up, whatever the source's clock says.
                offset_s = now - float(packet.dts * packet.time_base)
                ahead_s = offset_s if now - asked_at > Streams.WAITED_S else min(ahead_s, offset_s)
                self.note_lag(lag_s := offset_s - ahead_s)
            if self._skipping and packet.size and not packet.is_keyframe:
                yield Missed.SKIPPED
                continue
            self._skipping = False
            try:
                frames = packet.decode()
            except av.FFmpegError:
                frames = [None]
            for frame in frames:
                if frame is not None and not frame.is_corrupt:
                    has_begun = True
                    time_s = time_s + period_s if frame.time is None else frame.time
                    yield Input(
                        read=partial(_picture, frame), timestamp_s=time_s, arrived_at=time.perf_counter() - lag_s
                    )
                elif has_begun or not self.endless:  # a stream is joined between two key frames
                    yield Missed.DAMAGED

    def note_lag(self, lag_s: float) -> None:
        """If decoding itself cannot keep up, pass over everything until the next key frame."""
        self._skipping |= lag_s > Streams.MOST_LAG_S

    def close(self) -> None:
        """End the connection."""
        self._container.close()

    @contextmanager
    def _explaining(self, check: CertificateCheck | None = None) -> Iterator[None]:
        try:
            yield
        except (av.FFmpegError, OSError, ValueError) as error:
            if check and (explanation := check.explain(error)):
                raise InputError(explanation) from None
            stalled = isinstance(error, av.ExitError)
            reason = f"Nothing came for {Streams.STALL_S:g} s" if stalled else getattr(error, "strerror", None)
            raise InputError(f"{reason or 'This build of PyAV cannot read it'}. {_CURES[self._kind]}") from None


def _picture(frame: Any) -> Image.Image:
    """A frame as a player shows it."""
    picture = Image.fromarray(frame.to_ndarray(format="rgb24"))
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is not None:
        entries = struct.unpack("5i", bytes(matrix)[:20])
        signs = tuple((entries[at] > 0) - (entries[at] < 0) for at in (0, 1, 3, 4))
        if signs in _TURNS:
            return picture.transpose(_TURNS[signs])
    return picture
