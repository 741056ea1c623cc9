"""The check of a video source's certificate."""

import errno
import os
import socket
import ssl
from contextlib import suppress
from urllib.parse import urlsplit

import av

from ....base.errors import InputError
from ....base.stored import PathLike, read_bytes
from ....base.tuning import Streams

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
                "Install one with FFmpeg 8.1.2 or later and GnuTLS, as on Linux with: pip install 'av>=18.1'"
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
