"""A source of frames, which can be read any number of times."""

import logging
import os
import re
import threading
import weakref
from functools import lru_cache
from typing import TYPE_CHECKING

from ....base.errors import BadInput, InputError
from ....base.installed import require_pyav
from ....base.stored import PathLike
from .passes import Pass
from .reader import Reader
from .sources import camera_numbered, kind_of, shown_name

if TYPE_CHECKING:
    from .certificates import CertificateCheck
    from .connection import Connection

_log = logging.getLogger(__name__)

_TLS_URL = re.compile(r"(\w+\+)*(https|rtsps|rtmps|tls)://")


class Video:
    """The frames of a source, for `Device.stream`. It opens the source when it is made, to check it.

    Each read, which is each `iter(video)`, has a connection of its own and numbers its frames from 0. A file starts
    again, and a camera gives what it sees by then. So a video can be peeked at, and streamed any number of times.
    The iterator has a `close()`, with which any thread ends that one read.

    Args:
        source: A video file, a picture with several frames, a folder of frames, an RTSP or HTTP URL, or a camera such
            as /dev/video0. A number stands for that camera.
        live: Play a file by its own clock, as a camera would deliver it. Cameras and endless streams always are live.
        timeout_s: How long to keep trying a stream that has stalled or dropped.
        source_ca: Check a URL's certificate and host name against the authorities in this PEM file, or against the
            system's with "system". A URL that cannot be checked is refused. Without it, nothing is checked.
        camera_size, camera_rate: The width and height, and the frames a second, to ask a camera on this machine for.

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
        self,
        source: PathLike | int,
        *,
        live: bool = False,
        timeout_s: float = 30.0,
        source_ca: PathLike | None = None,
        camera_size: tuple[int, int] | None = None,
        camera_rate: float | None = None,
    ) -> None:
        if isinstance(source, int):
            source = camera_numbered(source)
        self.name = shown_name(source)
        self.damaged = 0
        self.reconnects = 0

        self._source = source
        self._timeout_s = timeout_s
        self._kind = kind_of(source)
        self._options = _camera_options(camera_size, camera_rate) if self._kind == "camera" else {}

        self._lock = threading.RLock()  # a signal handler may call `close` on a thread that holds it
        self._closed = False
        self._readers: weakref.WeakSet[Reader] = weakref.WeakSet()

        self._check: CertificateCheck | None = None
        self._unread = None if self._kind in ("animation", "folder") else self._open(source_ca)
        self._endless = self._unread is not None and self._unread.is_endless
        self.live = live or self._endless

    def __iter__(self) -> Reader:
        return self._read(keeps_packets=False)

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

    def _read(self, keeps_packets: bool) -> Reader:
        stalled = None
        if self._kind == "camera":  # its driver blocks where FFmpeg's own timeout cannot end it
            message = f"Lost {self.name}: nothing came for {self._timeout_s:g} s. Plug it in again."
            stalled = (self._timeout_s, BadInput(message))

        with self._lock:
            reader = Reader(Pass(self, self._take_unread(), self._endless, keeps_packets), stalled)
            self._readers.add(reader)
            closed = self._closed

        if closed:
            reader.close()
        return reader

    def _open(self, source_ca: PathLike | None) -> "Connection":
        require_pyav(f"Reading {self.name}")
        from .certificates import CertificateCheck

        source = os.fspath(self._source)
        if self._kind == "url" and source_ca is not None:
            self._check = CertificateCheck(source, source_ca)
        elif _TLS_URL.match(source):
            _warn_once(
                f"The certificate of {self.name} is not checked, so an impostor could get its password. "
                "Give --source-ca to check it."
            )

        try:
            connection = self._connect()
        except InputError as error:
            raise BadInput(f"Cannot open {self.name}: {error}") from None
        self._warn_of_choices(connection)
        return connection

    def _warn_of_choices(self, connection: "Connection") -> None:
        stream = connection.stream
        size = f"{stream.width}x{stream.height}"
        if connection.stream_count > 1 and not connection.is_playlist:
            _warn_once(f"{self.name} has {connection.stream_count} video streams. Only the largest is read ({size}).")

        # A driver takes the nearest that it has, and says nothing.
        rate = float(self._options.get("framerate", 0))
        has_other_rate = rate and abs(rate * connection.period_s - 1) > 0.05
        if self._options.get("video_size", size) != size or has_other_rate:
            _warn_once(f"{self.name} gives {size} at {1 / connection.period_s:.3g} a second, the nearest that it has.")

    def _connect(self) -> "Connection":
        from .connection import Connection

        return Connection(os.fspath(self._source), self._kind, self._check, self._options)

    def _take_unread(self) -> "Connection | None":
        """The connection that checked the source, for the first who asks."""
        unread = self._unread
        self._unread = None
        return unread

    def _count(self, *, damaged: int = 0, reconnects: int = 0) -> None:
        with self._lock:
            self.damaged += damaged
            self.reconnects += reconnects


def read_of(video: Video, keeps_packets: bool) -> Reader:
    """A read for splitwire's own use. With `keeps_packets` a frame may raise DamagedFrame when it is wanted."""
    return video._read(keeps_packets)


def _camera_options(size: tuple[int, int] | None, rate: float | None) -> dict[str, str]:
    options = {}
    if size is not None:
        if len(size) != 2 or not all(isinstance(side, int) and side > 0 for side in size):
            raise InputError(f"camera_size is {size!r:.40}. Give a width and a height, as in (1280, 720).")
        options["video_size"] = f"{size[0]}x{size[1]}"
    if rate is not None:
        if not 0 < rate <= 1000:
            raise InputError(f"camera_rate is {rate}. Give the frames a second, from above 0 to 1000.")
        options["framerate"] = f"{rate:g}"
    return options


@lru_cache(maxsize=1024)  # once for each source, however often it is opened
def _warn_once(message: str) -> None:
    _log.warning("%s", message)
