"""Writes pictures as a video that any player opens."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

from PIL import Image, ImageOps

from ...base.errors import StorageError
from ...base.installed import require_pyav
from ...base.tuning import Streams

_TICKS = 1000  # in a second
_BT709 = 1  # FFmpeg's number for that matrix, transfer and primaries
_LIMITED_RANGE = 1


class VideoWriter:
    """H.264 in MP4, in fragments, so that all but the end survives a crash. Each picture stands at its own time."""

    def __init__(self, path: Path) -> None:
        require_pyav("Saving a video")
        import av

        self.path = path
        self._av: Any = av
        self._container: Any = None
        self._count = 0
        self._tick = -1
        self._step = round(_TICKS / Streams.USUAL_FRAME_RATE)
        self._held: Any = None  # the last packet, until the next says how long it lasts

    def write(self, picture: Image.Image, time_s: float | None) -> None:
        """Append a picture. All take the size of the first."""
        with self._explaining():
            if self._container is None:
                self._open(picture.size)
            if picture.size != (size := (self._stream.width, self._stream.height)):
                picture = ImageOps.pad(picture, size)
            frame = self._av.VideoFrame.from_image(picture)
            frame = self._scaler.reformat(frame, format="yuv420p", dst_colorspace="ITU709", dst_color_range="MPEG")

            if time_s is None:
                time_s = self._count / Streams.USUAL_FRAME_RATE
            self._count += 1
            frame.pts = self._tick = max(round(time_s * _TICKS), self._tick + 1)
            frame.time_base = Fraction(1, _TICKS)
            self._mux(self._stream.encode(frame))

    def close(self) -> None:
        """Finish the file. The last picture lasts as long as the one before."""
        if self._container is not None:
            with self._explaining(), self._container:
                self._mux([*self._stream.encode(), None])

    def _open(self, size: tuple[int, int]) -> None:
        flags = {"movflags": "frag_keyframe+empty_moov"}
        self._container = self._av.open(f"file:{self.path}", "w", format="mp4", container_options=flags)
        codec = "libx264" if "libx264" in self._av.codecs_available else "mpeg4"
        self._stream = self._container.add_stream(codec, options={"preset": "veryfast", "g": "50", "bf": "0"})
        self._scaler = self._av.video.reformatter.VideoReformatter()

        context = self._stream.codec_context
        context.width, context.height = (side + side % 2 for side in size)  # halved colour needs even sides
        context.pix_fmt = "yuv420p"
        context.time_base = Fraction(1, _TICKS)
        context.colorspace = context.color_trc = context.color_primaries = _BT709
        context.color_range = _LIMITED_RANGE

    def _mux(self, packets: list[Any]) -> None:
        for packet in packets:
            if self._held is not None:
                if packet is not None:
                    self._step = packet.pts - self._held.pts
                self._held.duration = self._step
                self._container.mux(self._held)
            self._held = packet

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (self._av.FFmpegError, MemoryError) as error:
            cause = getattr(error, "strerror", None) or "Out of memory"
            cure = "Check the folder"
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                cure = "Make room"
            elif isinstance(error, MemoryError | self._av.ExternalError):  # x264 fails thus when it gets no memory
                cure = "Free some memory"
            raise StorageError(f"Cannot write {self.path}: {cause}. {cure}, or drop --save.") from None
