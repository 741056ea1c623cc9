"""Writes pictures as a video that any player opens."""

from fractions import Fraction
from pathlib import Path
from typing import Any

from PIL import Image, ImageOps

from ...base.errors import InputError, StorageError
from ...base.tuning import Streams

_TICKS = 1000  # in a second


class VideoWriter:
    """H.264 in MP4, in fragments, so that all but the end survives a crash. Each picture stands at its own time."""

    def __init__(self, path: Path) -> None:
        try:
            import av
        except ModuleNotFoundError:
            raise InputError("Saving a video needs PyAV. Install it: pip install av") from None
        self.path, self._tick = path, -1
        self._av: Any = av
        self._container: Any = None

    def write(self, picture: Image.Image, time_s: float | None) -> None:
        """Append a picture. All take the size of the first."""
        try:
            if self._container is None:
                self._open(picture.size)
            if picture.size != (size := (self._stream.width, self._stream.height)):
                picture = ImageOps.pad(picture, size)
            frame = self._av.VideoFrame.from_image(picture)
            tick = self._tick + _TICKS / Streams.USUAL_FRAME_RATE if time_s is None else time_s * _TICKS
            frame.pts = self._tick = max(round(tick), self._tick + 1)
            frame.time_base = Fraction(1, _TICKS)
            self._container.mux(self._stream.encode(frame))
        except self._av.FFmpegError as error:
            raise self._failure(error) from None

    def close(self) -> None:
        """Finish the file."""
        try:
            if self._container is not None:
                with self._container:
                    self._container.mux(self._stream.encode())
        except self._av.FFmpegError as error:
            raise self._failure(error) from None

    def _open(self, size: tuple[int, int]) -> None:
        flags = {"movflags": "frag_keyframe+empty_moov"}
        self._container = self._av.open(f"file:{self.path}", "w", format="mp4", container_options=flags)
        codec = "libx264" if "libx264" in self._av.codecs_available else "mpeg4"
        self._stream = self._container.add_stream(codec, options={"preset": "veryfast", "g": "50", "bf": "0"})
        self._stream.width, self._stream.height = (side + side % 2 for side in size)  # halved colour needs even sides
        self._stream.pix_fmt, self._stream.codec_context.time_base = "yuv420p", Fraction(1, _TICKS)

    def _failure(self, error: Exception) -> StorageError:
        return StorageError(
            f"Cannot write {self.path}: {getattr(error, 'strerror', error)}. Make room, or drop --save."
        )
