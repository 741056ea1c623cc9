"""One connection to a video source, through PyAV: what kind of source it is, and its packets."""

import errno
import itertools
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import av

from ....base.errors import InputError
from ....base.tuning import Streams
from ....payloads.sequences.reordering import hides_its_depth
from ....payloads.sequences.strict import make_strict
from ....stages.preprocessing import MAX_IMAGE_PIXELS
from .certificates import CertificateCheck

# A playlist names further sources. One on disk may not reach the network, nor one from the network the disk.
_OPTIONS = {
    "file": {"protocol_whitelist": "file"},
    "url": {
        "protocol_whitelist": "http,https,httpproxy,tls,tcp,udp,rtp,srtp,rtsp,rtsps,rtmp,rtmps,crypto",
        "rtsp_transport": "tcp",  # UDP loses packets on a wireless link, and does not pass firewalls
        "analyzeduration": "500000",  # microseconds, which the first frames would otherwise wait for seconds
        "fpsprobesize": "0",  # a slow camera would take longer over its first dozen frames than a stall
        "live_start_index": "-2",  # one segment in hand bridges the wait for the next
        "tls_verify": "0",  # most cameras sign their own certificates, whatever FFmpeg's default is
    },
    "camera": {},
}
_CURES = {
    "file": "Check the path, and that a player opens it.",
    "url": "Check the URL, its password and the network.",
    "camera": "Check that it is plugged in and free, and that you are in the group video.",
}
_PLAYLISTS = ("hls", "dash")
_PICTURES = ("image2", "jpeg_pipe", "png_pipe", "mjpeg", "mpjpeg")
_ENDLESS_BYTES = (2**31 - 1, 2**32 - 1, 2**63 - 1)  # lengths that a camera states when it means none
_BOUNDARY_BYTES = 200


class Arrival(NamedTuple):
    """A packet, and how long it had lain waiting to be read. An empty one ends the source."""

    packet: Any
    lag_s: float


class Connection:
    """Opens a "file", a "url" or a "camera". Its errors never hold the source's name, which may hold a password.

    Attributes:
        is_endless: It is a camera, as far as can be told before it ends.
        is_fetched: It comes over HTTP.
        is_sized: Its length in bytes is known.
        is_snapshot: It gives one picture for each request.
        is_playlist: It comes in segments of several seconds.
        has_times: Its stamps are a clock's, and not made up by FFmpeg.
        may_leap: Its format lets that clock begin anew.
        period_s, tick_s: The usual time between its frames, and the unit of its stamps.
        stated_aspect: A pixel's shape where the container states it, and otherwise 0.
        stream_count: How many video streams it holds.
        asked_at: When opening it began, on the `perf_counter`.
        awaited_s: How long opening and reading have had to wait for it.
    """

    def __init__(self, source: str, kind: str, check: CertificateCheck | None, options: Mapping[str, str]) -> None:
        self.asked_at = time.perf_counter()
        self._source = source
        self._kind = kind
        self.is_fetched = kind == "url" and source.lower().startswith("http")
        self._options = {**_OPTIONS[kind], **(check.options() if check else {}), **options}
        self._stall_s = Streams.STALL_S
        self._count = 0
        self._reached_s = 0.0

        with self._explaining(check):
            self._container = self._open()
        try:
            self._choose_stream()
            self._find_kind()
        except BaseException:
            self.close()
            raise
        self.awaited_s = time.perf_counter() - self.asked_at

    @property
    def stamps_follow_packets(self) -> bool:
        """Whether stamps are given out in the order of decoding, which is not always that of showing."""
        return self._format == "avi" or not self.has_times

    def aspect(self, decoders: Any) -> float:
        """A pixel's width over its height. The container's word stands over the decoder's."""
        return self.stated_aspect or float(decoders or 1)

    def packets(self) -> Iterator[Arrival]:
        """The video stream's, in the order of decoding."""
        ahead_s = math.inf
        last_s = -math.inf
        while True:
            asked_at = time.perf_counter()
            if (packet := self._next_packet()) is None:
                return
            now = time.perf_counter()
            self.awaited_s += now - asked_at

            lag_s = 0.0
            if self.is_endless and self.has_times and not self.is_playlist and packet.dts is not None:
                # A read that had to wait shows that nothing is piling up, whatever the source's clock says.
                stamp_s = packet.dts * self.tick_s
                is_level = now - asked_at > Streams.WAITED_S or stamp_s < last_s
                ahead_s = now - stamp_s if is_level else min(ahead_s, now - stamp_s)
                lag_s = now - stamp_s - ahead_s
                last_s = stamp_s
            yield Arrival(packet, lag_s)

    def missing_count(self) -> int:
        """After the last packet: how many more frames its header promised. Negative if it promised fewer."""
        if self.stream.frames:
            return int(self.stream.frames - self._count)
        is_timed = self._format == "matroska" and self._container.duration and len(self._container.streams) == 1
        missing_s = self._container.duration / av.time_base - self._reached_s if is_timed else 0.0
        return round(missing_s / self.period_s) if missing_s > max(1.0, 2 * self.period_s) else 0

    def close(self) -> None:
        """End the connection."""
        self._container.close()

    def _open(self) -> Any:
        source = self._source
        if self._kind == "file":
            return self._opened(f"file:{source}", None, None)
        if self._kind == "camera":
            return _within(Streams.CAMERA_START_S, lambda: self._opened(source, "v4l2", None))

        try:
            container = self._opened(source, None, self._stall_s)
        except av.InvalidDataError:
            if self.is_fetched and (container := self._as_bare_jpegs()):
                return container
            raise
        if container.format.name in _PLAYLISTS:  # PyAV takes its timeout only when it opens
            container.close()
            self._stall_s = Streams.PLAYLIST_STALL_S
            return self._opened(source, None, self._stall_s)
        return container

    def _opened(self, name: str, form: str | None, timeout_s: float | None, **more: str) -> Any:
        options = self._options | more
        return av.open(name, format=form, container_options=options, timeout=timeout_s, metadata_errors="replace")

    def hold_if_order_is_unstated(self, is_live: bool) -> bool:
        """Have its decoder hold back as many frames as its level allows, if a guess could lose one. Say whether.

        That delays every frame, so a live source must have shown B-frames. An edge's decoder would still guess.
        """
        context = self.stream.codec_context
        if (is_live and not context.reorder_depth) or not hides_its_depth(context.name, context.extradata or b""):
            return False
        context.options["strict"] = "strict"
        return True

    def _as_bare_jpegs(self) -> Any:
        """Some cameras' MJPEG has no boundary before its first picture. The pictures can be found without any."""
        with suppress(av.FFmpegError):
            container = self._opened(self._source, "mjpeg", self._stall_s, analyzeduration="1")
            if container.streams.video[0].width:
                return container
            container.close()
        return None

    def _choose_stream(self) -> None:
        """The largest, and of equals the first, as FFmpeg's own command does."""
        cover = av.stream.Disposition.attached_pic
        streams = [one for one in self._container.streams.video if one.codec_context and not one.disposition & cover]
        if not streams:
            raise InputError("It holds no video in a known format. Give a source with pictures.")
        self.stream_count = len(streams)
        self.stream: Any = max(streams, key=lambda one: one.width * one.height)
        context = self.stream.codec_context
        make_strict(context, MAX_IMAGE_PIXELS)

        stated = self.stream.sample_aspect_ratio
        self.stated_aspect = float(stated) if stated and stated != context.sample_aspect_ratio else 0.0
        self.period_s = 1 / float(self.stream.guessed_rate or Streams.USUAL_FRAME_RATE)
        self.tick_s = float(self.stream.time_base)
        self._packets: Iterator[Any] = self._container.demux(self.stream)
        self._last: Any = None

    def _find_kind(self) -> None:
        container = self._container
        flags = container.format.flags
        self._format = container.format.name.partition(",")[0]
        self.is_playlist = self._format in _PLAYLISTS
        self.has_times = not (flags & av.format.Flags.no_timestamps.value or self._format in _PICTURES)
        self.may_leap = bool(flags & av.format.Flags.ts_discont.value)

        size_bytes = (container.size or 0) if self.is_fetched or self._kind == "file" else 0
        has_size = size_bytes > 0 and size_bytes not in _ENDLESS_BYTES
        self.is_sized = has_size and not self.is_playlist
        is_indexed = self._format == "mov" and self.stream.frames > 0
        has_end = is_indexed or (self._format in ("matroska", *_PLAYLISTS) and bool(container.duration))

        self.is_snapshot = False
        if self.is_fetched and self.is_sized and self._format in _PICTURES:
            with self._explaining():
                first = list(itertools.islice(self._packets, 2))
            self.is_snapshot = sum(packet.size > 0 for packet in first) == 1
            self._packets = itertools.chain(first, self._packets)
        is_file = self._kind == "file" or (self.is_fetched and (self.is_sized or has_end))
        self.is_endless = self.is_snapshot or not is_file

    def _next_packet(self) -> Any:
        with self._explaining():
            try:
                packet = next(self._packets, None)
            except av.InvalidDataError:
                if self._is_at_last_boundary():
                    return None
                raise
            except OSError as error:
                if not self._ends_by_closing(error):
                    raise
                self._packets = iter(())
                return av.Packet()

        if packet is not None and packet.size:
            self._last = packet
            # AVI counts the frames that a recorder skipped.
            self._count = packet.dts + 1 if self._format == "avi" and packet.dts is not None else self._count + 1
            self._reached_s = max(self._reached_s, (packet.pts or 0) * self.tick_s + self.period_s)
        return packet

    def _ends_by_closing(self, error: OSError) -> bool:
        """A reply without a length has no other way to end, and FFmpeg takes that for an error."""
        is_unsized = self.is_fetched and not (self.is_sized or self.is_playlist)
        return error.errno == errno.EIO and is_unsized and (self.is_endless or self.missing_count() <= 0)

    def _is_at_last_boundary(self) -> bool:
        """A camera's MJPEG that was saved to a file ends with a boundary that nothing follows."""
        if self._format != "mpjpeg" or not self.is_sized or self._last is None:
            return False
        return bool(self._container.size - (self._last.pos or 0) - self._last.size < _BOUNDARY_BYTES)

    @contextmanager
    def _explaining(self, check: CertificateCheck | None = None) -> Iterator[None]:
        try:
            yield
        except (av.FFmpegError, OSError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError((check and check.explain(error)) or self._explained(error)) from None

    def _explained(self, error: Exception) -> str:
        if self._kind == "file" and _lacks_index(self._source):
            return (
                "The recording was never finished: it has no index, as after a loss of power. "
                "Record it again, or have a tool such as untrunc rebuild it."
            )
        reason = getattr(error, "strerror", None) or "This build of PyAV cannot read it"
        if isinstance(error, av.ExitError):
            reason = f"Nothing came for {self._stall_s:g} s"
        return f"{reason}. {_CURES[self._kind]}"


def _within(limit_s: float, connect: Callable[[], Any]) -> Any:
    """A camera's driver blocks where FFmpeg's own timeout cannot end it."""
    opened = Future[Any]()

    def run() -> None:
        try:
            opened.set_result(connect())
        except BaseException as error:
            opened.set_exception(error)

    threading.Thread(target=run, name="splitwire-camera", daemon=True).start()
    try:
        return opened.result(limit_s)
    except TimeoutError:
        opened.add_done_callback(lambda late: late.exception() or late.result().close())
        raise InputError(f"Nothing came for {limit_s:g} s. {_CURES['camera']}") from None


def _lacks_index(path: str) -> bool:
    """Whether an MP4 file has frames, and not the box that lists them."""
    names: set[bytes] = set()
    with suppress(OSError, OverflowError, ValueError), open(path, "rb") as file:
        while len(header := file.read(16)) >= 8 and len(names) < 16:
            names.add(header[4:8])
            size_bytes = int.from_bytes(header[8:] if header[:4] == b"\0\0\0\1" else header[:4])
            if size_bytes < 8 or b"ftyp" not in names:
                break
            file.seek(size_bytes - len(header), os.SEEK_CUR)
    return {b"ftyp", b"mdat"} <= names and b"moov" not in names
