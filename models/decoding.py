"""One connection to a video source, through PyAV."""

import errno
import math
import os
import socket
import ssl
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import av
from PIL import Image

from ..base.errors import InputError
from ..base.stored import PathLike, read_bytes
from ..base.tuning import Streams
from ..stages.preprocessing import MAX_IMAGE_PIXELS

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
_TLS_PORTS = {"https": 443, "rtsps": 322, "rtmps": 443}
# FFmpeg drops its TLS options when a format opens further URLs, as HLS and DASH do. These formats open none.
_SELF_CONTAINED = (
    "rtsp,mov,matroska,mpegts,mpeg,flv,live_flv,avi,asf,ogg,nut,mxf,ivf,yuv4mpegpipe,"
    "h264,hevc,av1,obu,m4v,mpegvideo,mjpeg,mpjpeg,gif,apng,jpeg_pipe,png_pipe"
)
# Of FFmpeg 8.1.2. Version 8.0 follows a redirect to plain HTTP, and 7.1 ignores the options for RTSP.
_LEAST_CHECKING_LIBAVFORMAT = (62, 12, 102)
# For a Python that was built to look elsewhere.
_SYSTEM_BUNDLES = ("/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt")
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


class Decoded(NamedTuple):
    """A frame, its time in the video, and when it arrived on the `perf_counter`."""

    picture: Callable[[], Image.Image]
    time_s: float
    arrived_at: float


class CertificateCheck:
    """Has FFmpeg check the certificate and the host name on every connection to a URL, and refuses what it cannot.

    `authority` is a PEM file, or "system".
    """

    def __init__(self, url: str, authority: PathLike) -> None:
        self._url = url
        self._scheme = url.partition("://")[0]
        self._file = _system_bundle() if authority == "system" else os.path.abspath(authority)

        read_bytes(self._file)
        try:
            self._context = ssl.create_default_context(cafile=self._file)
        except ssl.SSLError:
            raise InputError(f"{authority} holds no certificate. Give --source-ca the authority's PEM file.") from None
        self._context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # FFmpeg is not strict either

    def options(self) -> dict[str, str]:
        """FFmpeg's options."""
        if self._scheme not in _TLS_PORTS:
            raise InputError("--source-ca checks only https, rtsps and rtmps URLs. Give one of those, or drop it.")
        if not _ffmpeg_checks():
            raise InputError(
                "This build of PyAV cannot be relied on to check a certificate. "
                "Install one with FFmpeg 8.1.2 or later and GnuTLS, as on Linux with: pip install 'av>=18'"
            )
        return {
            "tls_verify": "1",
            "ca_file": self._file,
            "protocol_whitelist": f"{self._scheme},tls,tcp,httpproxy",  # so that no redirect leaves TLS
            "format_whitelist": _SELF_CONTAINED,
        }

    def explain(self, error: Exception) -> str | None:
        """The cause and cure of a failure to open, if the check may be behind it. FFmpeg gives only a number."""
        number = getattr(error, "errno", None)
        if number == errno.EINVAL:
            return (
                "It redirects away from TLS, or has a format that --source-ca cannot check, such as HLS or DASH. "
                "Give the stream's own URL, or drop --source-ca."
            )
        if number != errno.EIO:
            return None

        cure = "Give --source-ca the authority that signed it, and use a host name that it lists."
        if fault := self._fault():
            return f"Its certificate is not trusted ({fault}). {cure}"
        return "TLS failed there, or where it redirects to. Check the URL, and that --source-ca covers each host."

    def _fault(self) -> str | None:
        """What a handshake of our own finds wrong with the certificate. Nothing else is sent."""
        with suppress(OSError, ValueError):
            parts = urlsplit(self._url)
            address = (parts.hostname, parts.port or _TLS_PORTS[self._scheme])
            with socket.create_connection(address, Streams.STALL_S) as connection:
                try:
                    self._context.wrap_socket(connection, server_hostname=parts.hostname).close()
                except ssl.SSLCertVerificationError as error:
                    return error.verify_message.rstrip(".")
        return None


class Decoder:
    """Opens a "file", a "url" or a "camera". Its errors never hold the source's name, which may hold a password."""

    def __init__(self, source: str, kind: str, check: CertificateCheck | None = None) -> None:
        self._kind, self._skipping = kind, False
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

    def __iter__(self) -> Iterator[Decoded | Missed]:
        packets, time_s, ahead_s, whole = self._container.demux(self._stream), 0.0, math.inf, False
        period_s = 1 / float(self._stream.guessed_rate or Streams.USUAL_FRAME_RATE)
        while True:
            asked_at = time.perf_counter()
            with self._explaining():
                if (packet := next(packets, None)) is None:
                    return
            self.frame_count -= packet.is_discard  # an edit has cut it out
            now, lag_s = time.perf_counter(), 0.0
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
                    time_s, whole = time_s + period_s if frame.time is None else frame.time, True
                    yield Decoded(partial(_picture, frame), time_s, time.perf_counter() - lag_s)
                elif whole or not self.endless:  # a stream is joined between two key frames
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


def _ffmpeg_checks() -> bool:
    """Whether this FFmpeg is of the kind whose checks are tested. Each TLS library has its own code for them."""
    libavformat = av._core.library_meta["libavformat"]
    is_recent = libavformat["version"] >= _LEAST_CHECKING_LIBAVFORMAT
    return is_recent and "--enable-gnutls" in libavformat["configuration"]


def _system_bundle() -> str:
    """The file of this system's authorities. PyAV's own TLS library knows only the system that it was built on."""
    for path in (ssl.get_default_verify_paths().cafile, *_SYSTEM_BUNDLES):
        if path and os.path.isfile(path):
            return path
    raise InputError("This system has no file of authorities. Install ca-certificates, or give --source-ca a PEM file.")


def _picture(frame: Any) -> Image.Image:
    """A frame as a player shows it."""
    picture = Image.fromarray(frame.to_ndarray(format="rgb24"))
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is not None:
        entries = struct.unpack("5i", bytes(matrix)[:20])
        signs = tuple((entries[at] > 0) - (entries[at] < 0) for at in (0, 1, 3, 4))
        if signs in _TURNS:
            return picture.transpose(_TURNS[signs])
    return picture
