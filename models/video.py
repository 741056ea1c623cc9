"""Video files, network streams, cameras, and pictures with several frames."""

import itertools
import logging
import os
import re
import stat
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from ..base.errors import BadInput, InputError
from ..base.stored import PathLike, read_bytes
from ..base.tuning import Streams
from ..stages.picture_files import each_frame, has_frames
from .frames import Frame
from .inputs import VIDEO_SUFFIXES

_log = logging.getLogger(__name__)

_SECRET = re.compile(r"(?i)(pass\w*|pwd|token|secret|key|auth\w*)=[^&/]*")


def is_url(source: PathLike) -> bool:
    """Whether a source names a network stream."""
    return isinstance(source, str) and re.match(r"[A-Za-z][\w+]+://", source) is not None


def is_video(source: PathLike) -> bool:
    """Whether a source has several frames, as far as can be told without decoding it."""
    if is_url(source) or _is_camera(source) or Path(source).suffix.lower() in VIDEO_SUFFIXES:
        return True
    with suppress(InputError, OSError):
        if Path(source).is_file() and has_frames(data := read_bytes(source)):
            return len(list(itertools.islice(each_frame(data), 2))) > 1
    return False


def shown_name(source: PathLike) -> str:
    """A source's name without what may be secret: a URL's user, password and query."""
    if not is_url(source):
        return os.fspath(source)
    return _SECRET.sub(r"\1=***", re.sub(r"://.*@", "://", str(source), flags=re.DOTALL).partition("?")[0])


class Video:
    """The frames of a source, for `Device.stream`. It opens the source when it is made.

    Args:
        source: A video file, a picture with several frames, an RTSP or HTTP URL, or a camera such as /dev/video0.
        live: Play a file by its own clock, as a camera would deliver it. Cameras and endless streams always are live.
        timeout_s: How long to keep trying a stream that has stalled or dropped.

    Attributes:
        name: The source, less any password.
        live: Whether it keeps to its own clock.
        damaged: How many frames could not be decoded so far.
        reconnects: How often it was lost and found again.

    Raises:
        BadInput: The source cannot be opened, holds no video, or was lost for good.
    """

    def __init__(self, source: PathLike, *, live: bool = False, timeout_s: float = 30.0) -> None:
        self.name, self.live, self.damaged, self.reconnects = shown_name(source), live, 0, 0
        self._source, self._timeout_s, self._closed = source, timeout_s, threading.Event()
        self._kind = "url" if is_url(source) else "camera" if _is_camera(source) else "file"
        self._endless, self._begun, self._decoder = False, False, None
        if self._kind != "file" or not _is_picture_file(source):
            try:
                from .decoding import Decoder
            except ModuleNotFoundError:
                raise InputError(f"Reading {self.name} needs PyAV. Install it: pip install av") from None
            try:
                self._decoder = Decoder(os.fspath(source), self._kind)
            except InputError as error:
                raise BadInput(f"Cannot open {self.name}: {error}") from None
            self._endless = self._decoder.endless
            self.live |= self._endless

    def __iter__(self) -> Generator[Frame, None, None]:
        began_at, count, self._begun = None, 0, True
        for frame in self._pictures() if self._decoder is None else self._decoded():
            count += 1
            if self.live and not self._endless:
                due_s = frame.number / Streams.USUAL_FRAME_RATE if frame.timestamp_s is None else frame.timestamp_s
                began_at = time.perf_counter() - due_s if began_at is None else began_at
                frame = replace(frame, arrived_at=began_at + due_s)
                if self._decoder is not None:
                    self._decoder.note_lag(time.perf_counter() - frame.arrived_at)
                self._closed.wait(max(frame.arrived_at - time.perf_counter(), 0))
            if self._closed.is_set():
                return
            yield frame
        if not (count or self._closed.is_set()):
            raise BadInput(f"{self.name} holds no frame that can be decoded. Copy or save it again.")

    def close(self) -> None:
        """End the frames. Any thread may call it."""
        self._closed.set()
        if self._decoder is not None and not self._begun:  # otherwise the reading thread closes it
            self._decoder.close()

    def _pictures(self) -> Iterator[Frame]:
        time_s, number = 0.0, -1
        try:
            for number, picture in enumerate(each_frame(read_bytes(self._source))):
                duration_s = picture.info.get("duration", 0) / 1000
                timestamp_s, time_s = time_s if duration_s or time_s else None, time_s + duration_s
                yield Frame(number, timestamp_s, time.perf_counter(), picture.copy, self.name)
        except InputError as error:
            raise BadInput(f"{self.name}, frame {number + 1}: {error}") from None

    def _decoded(self) -> Iterator[Frame]:
        from .decoding import Decoder, Missed

        assert self._decoder is not None
        number = skipped = 0
        clock, lost_at, wait_s = _Clock(), None, Streams.BACKOFF_S[0]
        while not self._closed.is_set():
            try:
                self._decoder = decoder = (
                    self._decoder if lost_at is None else Decoder(os.fspath(self._source), self._kind)
                )
                with closing(decoder):
                    # A file that is fetched again starts again.
                    for item in itertools.islice(decoder, 0 if self._endless else number, None):
                        if self._closed.is_set():
                            return
                        if isinstance(item, Missed):
                            skipped += item is Missed.SKIPPED
                            if item is Missed.DAMAGED:
                                self._report_damage(number)
                        else:
                            time_s = clock.time_s(item.time_s, item.arrived_at, self._endless, lost_at is not None)
                            if lost_at is not None:
                                _log.warning("%s is back, at frame %s.", self.name, number)
                                self.reconnects, lost_at, wait_s = self.reconnects + 1, None, Streams.BACKOFF_S[0]
                            yield Frame(number, time_s, item.arrived_at, item.picture, self.name, skipped)
                        number += 1
                if not self._endless:
                    if number < decoder.frame_count:
                        self.damaged += decoder.frame_count - number
                        _log.warning("%s ends after %s of its %s frames.", self.name, number, decoder.frame_count)
                    return
                reason = "It ended. Check its server."
            except InputError as error:
                reason = str(error)
            if self._kind == "file" or (lost_at is not None and time.monotonic() - lost_at > self._timeout_s):
                raise BadInput(f"Lost {self.name} after {number} frames: {reason}")
            if lost_at is None:
                lost_at = time.monotonic()
                _log.warning("Lost %s after %s frames, and trying again: %s", self.name, number, reason)
            self._closed.wait(wait_s)
            wait_s = min(2 * wait_s, Streams.BACKOFF_S[1])

    def _report_damage(self, number: int) -> None:
        self.damaged += 1
        if self.damaged <= Streams.DAMAGE_REPORTS:
            more = " Further ones are only counted." * (self.damaged == Streams.DAMAGE_REPORTS)
            _log.warning("Frame %s of %s is damaged, and is skipped.%s", number, self.name, more)


class _Clock:
    """Turns a source's stamps into times from its first frame. Those of an endless one always rise."""

    def __init__(self) -> None:
        self._origin_s: float | None = None
        self._last_s = self._last_at = 0.0

    def time_s(self, stamp_s: float, arrived_at: float, endless: bool, reconnected: bool) -> float:
        if self._origin_s is None:
            self._origin_s = stamp_s
        elif endless and (reconnected or stamp_s - self._origin_s <= self._last_s):  # its clock began anew
            self._origin_s = stamp_s - self._last_s - max(arrived_at - self._last_at, 1e-3)
        self._last_s, self._last_at = stamp_s - self._origin_s, arrived_at
        return self._last_s


def _is_camera(source: PathLike) -> bool:
    if re.fullmatch(r"/dev/(video\d+|v4l/.+)", os.fspath(source)):
        return True
    with suppress(OSError, ValueError):
        return stat.S_ISCHR(os.stat(source).st_mode) and "video" in os.path.realpath(source)
    return False


def _is_picture_file(path: PathLike) -> bool:
    with suppress(InputError):
        if Path(path).suffix.lower() not in VIDEO_SUFFIXES:
            has_frames(read_bytes(path))
            return True
    return False
