"""Video files, network streams, cameras, and pictures with several frames."""

import itertools
import logging
import os
import re
import stat
import sys
import threading
import time
import weakref
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from ...base.errors import BadInput, InputError
from ...base.stored import PathLike, read_bytes
from ...base.tuning import Streams
from ...stages.picture_files import each_frame, has_frames
from .folders import VIDEO_SUFFIXES
from .input import Input
from .reader import Reader

if TYPE_CHECKING:
    from .certificates import CertificateCheck
    from .decoding import Decoder

_log = logging.getLogger(__name__)

_TLS_URL = re.compile(r"(\w+\+)*(https|rtsps|rtmps|tls)://")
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
    """The frames of a source, for `Device.stream`. It opens the source when it is made, to check it.

    Each read, which is each `iter(video)`, has a connection of its own and numbers its frames from 0. A file starts
    again, and a camera gives what it sees by then. So a video can be peeked at, and streamed any number of times.
    The iterator has a `close()`, with which any thread ends that one read.

    Args:
        source: A video file, a picture with several frames, an RTSP or HTTP URL, or a camera such as /dev/video0.
            A number stands for that camera.
        live: Play a file by its own clock, as a camera would deliver it. Cameras and endless streams always are live.
        timeout_s: How long to keep trying a stream that has stalled or dropped.
        source_ca: Check a URL's certificate and host name against the authorities in this PEM file, or against the
            system's with "system". A URL that cannot be checked is refused. Without it, nothing is checked.

    Attributes:
        name: The source, less any password.
        live: Whether it keeps to its own clock.
        damaged: How many frames could not be decoded, summed over all reads. A frame that two reads meet counts twice.
        reconnects: How often a read lost the source and found it again, summed over all reads. A new read is not one.

    Raises:
        BadInput: The source cannot be opened, holds no video, or was lost for good.
        InputError: PyAV is missing, or `source_ca` holds no certificate.
    """

    def __init__(
        self, source: PathLike | int, *, live: bool = False, timeout_s: float = 30.0, source_ca: PathLike | None = None
    ) -> None:
        if isinstance(source, int):
            source = _camera_numbered(source)
        self.name = shown_name(source)
        self.damaged = 0
        self.reconnects = 0

        self._source = source
        self._timeout_s = timeout_s
        self._kind = _kind_of(source)
        self._is_picture = self._kind == "file" and _is_picture_file(source)

        self._lock = threading.RLock()  # a signal handler may call `close` on a thread that holds it
        self._closed = False
        self._readers: weakref.WeakSet[Reader] = weakref.WeakSet()

        self._check: CertificateCheck | None = None
        self._unread = None if self._is_picture else self._open(source_ca)
        self._endless = self._unread is not None and self._unread.endless
        self.live = live or self._endless

    def __iter__(self) -> Reader:
        with self._lock:
            reader = Reader(_Pass(self, self._take_unread()))
            self._readers.add(reader)
            closed = self._closed

        if closed:
            reader.close()
        return reader

    def close(self) -> None:
        """End every read in progress, and give no more frames. Any thread may call it."""
        with self._lock:
            self._closed = True
            unread = self._take_unread()
            readers = list(self._readers)

        if unread is not None:
            unread.close()
        for reader in readers:
            reader.close()

    def _open(self, source_ca: PathLike | None) -> "Decoder":
        try:
            from .certificates import CertificateCheck
        except ModuleNotFoundError:
            raise InputError(f"Reading {self.name} needs PyAV. Install it: pip install av") from None

        source = os.fspath(self._source)
        if self._kind == "url" and source_ca is not None:
            self._check = CertificateCheck(source, source_ca)
        elif _TLS_URL.match(source):
            _warn_unchecked(self.name)

        try:
            return self._connect()
        except InputError as error:
            raise BadInput(f"Cannot open {self.name}: {error}") from None

    def _connect(self) -> "Decoder":
        from .decoding import Decoder

        return Decoder(os.fspath(self._source), self._kind, self._check)

    def _take_unread(self) -> "Decoder | None":
        """The connection that checked the source, for the first who asks."""
        unread = self._unread
        self._unread = None
        return unread

    def _count(self, *, damaged: int = 0, reconnects: int = 0) -> None:
        with self._lock:
            self.damaged += damaged
            self.reconnects += reconnects


class _Pass:
    """One pass through a video's source, over as many connections as that takes. Only `ended` is for other threads."""

    def __init__(self, video: Video, decoder: "Decoder | None") -> None:
        self.ended = threading.Event()
        self._video = video
        self._decoder = decoder
        self._clock = _Clock()
        self._number = 0
        self._skipped = 0
        self._began_at: float | None = None
        self._lost_at: float | None = None
        self._wait_s = Streams.BACKOFF_S[0]

    def frames(self) -> Generator[Input, None, None]:
        video = self._video
        is_paced = video.live and not video._endless
        is_empty = True

        for frame in self._pictures() if video._is_picture else self._decoded():
            is_empty = False
            yield self._when_due(frame) if is_paced else frame

        if is_empty and not self.ended.is_set():
            raise BadInput(f"{video.name} holds no frame that can be decoded. Copy or save it again.")

    def close(self) -> None:
        """Release the present connection."""
        if self._decoder is not None:
            self._decoder.close()
            self._decoder = None

    def _when_due(self, frame: Input) -> Input:
        """A file's frame, once a camera would have delivered it."""
        due_s = self._number / Streams.USUAL_FRAME_RATE if frame.timestamp_s is None else frame.timestamp_s
        now = time.perf_counter()
        if self._began_at is None:
            self._began_at = now - due_s
        due_at = self._began_at + due_s

        if self._decoder is not None:
            self._decoder.note_lag(now - due_at)
        self.ended.wait(max(due_at - now, 0))
        return replace(frame, arrived_at=due_at)

    def _pictures(self) -> Iterator[Input]:
        name = self._video.name
        time_s = 0.0
        try:
            for picture in each_frame(read_bytes(self._video._source)):
                duration_s = picture.info.get("duration", 0) / 1000
                timestamp_s = time_s if duration_s or time_s else None
                yield Input(
                    name,
                    read=picture.copy,
                    number=self._number,
                    timestamp_s=timestamp_s,
                    arrived_at=time.perf_counter(),
                )
                time_s += duration_s
                self._number += 1
        except InputError as error:
            raise BadInput(f"{name}, frame {self._number}: {error}") from None

    def _decoded(self) -> Iterator[Input]:
        while not self.ended.is_set():
            try:
                self._decoder = self._decoder or self._video._connect()
                yield from self._until_lost(self._decoder)
                if not self._video._endless:
                    return
                reason = "It ended. Check its server."
            except InputError as error:
                reason = str(error)

            self.close()
            if not self.ended.is_set():
                self._back_off(reason)

    def _until_lost(self, decoder: "Decoder") -> Iterator[Input]:
        from .decoding import Missed

        video = self._video
        seen = 0 if video._endless else self._number  # a file that is fetched again starts again

        for place, item in enumerate(decoder):
            if self.ended.is_set():
                return
            if place < seen:
                continue

            if not isinstance(item, Missed):
                is_back = self._lost_at is not None
                time_s = self._clock.time_s(item.timestamp_s or 0.0, item.arrived_at, video._endless, is_back)
                if is_back:
                    self._note_return()
                yield replace(
                    item,
                    name=video.name,
                    number=self._number,
                    timestamp_s=time_s,
                    skipped=self._skipped,
                    follows_break=is_back and video._endless,
                )
            elif item is Missed.SKIPPED:
                self._skipped += 1
            else:
                self._note_damage()
            self._number += 1

        if not video._endless and self._number < decoder.frame_count:
            video._count(damaged=decoder.frame_count - self._number)
            _log.warning("%s ends after %s of its %s frames.", video.name, self._number, decoder.frame_count)

    def _back_off(self, reason: str) -> None:
        """Wait for the next attempt, or give up."""
        video = self._video
        is_overdue = self._lost_at is not None and time.monotonic() - self._lost_at > video._timeout_s
        if video._kind == "file" or is_overdue:
            raise BadInput(f"Lost {video.name} after {self._number} frames: {reason}")

        if self._lost_at is None:
            self._lost_at = time.monotonic()
            _log.warning("Lost %s after %s frames, and trying again: %s", video.name, self._number, reason)

        self.ended.wait(self._wait_s)
        self._wait_s = min(2 * self._wait_s, Streams.BACKOFF_S[1])

    def _note_return(self) -> None:
        _log.warning("%s is back, at frame %s.", self._video.name, self._number)
        self._video._count(reconnects=1)
        self._lost_at = None
        self._wait_s = Streams.BACKOFF_S[0]

    def _note_damage(self) -> None:
        video = self._video
        video._count(damaged=1)
        if video.damaged <= Streams.DAMAGE_REPORTS:
            more = " Further ones are only counted." if video.damaged == Streams.DAMAGE_REPORTS else ""
            _log.warning("Frame %s of %s is damaged, and is skipped.%s", self._number, video.name, more)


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
        self._last_s = stamp_s - self._origin_s
        self._last_at = arrived_at
        return self._last_s


@lru_cache(maxsize=1024)  # once for each source, however often it is opened
def _warn_unchecked(name: str) -> None:
    _log.warning(
        "The certificate of %s is not checked, so an impostor could get its password. Give --source-ca to check it.",
        name,
    )


def _camera_numbered(number: int) -> str:
    if sys.platform != "linux":
        raise BadInput("A camera is opened by its number only on Linux. Give `stream` its frames, as from OpenCV.")
    return f"/dev/video{number}"


def _kind_of(source: PathLike) -> str:
    if is_url(source):
        return "url"
    return "camera" if _is_camera(source) else "file"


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
