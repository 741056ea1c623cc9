"""One pass through a video's source, over as many connections as that takes."""

import logging
import threading
import time
from collections.abc import Generator, Iterator
from functools import partial
from typing import TYPE_CHECKING, Protocol

from ....base.errors import BadInput, InputError
from ....base.lazy import changed
from ....base.stored import PathLike
from ....base.tuning import Streams
from ..damage import DamagedFrame
from ..input import Input
from .clock import Clock, Pace
from .sources import Kind
from .stills import animation_frames, folder_frames

if TYPE_CHECKING:
    from .connection import Connection
    from .decoding import Decoder
    from .keeping import Keeper

_log = logging.getLogger(__name__)


class Source(Protocol):
    """What a pass sees of its `Video`."""

    name: str
    live: bool
    damaged: int
    _source: PathLike
    _kind: Kind
    _timeout_s: float

    def _connect(self) -> "Connection": ...
    def _count(self, *, damaged: int = 0, reconnects: int = 0) -> None: ...


class Pass:
    """It numbers the frames, times them, and connects again. Only `ended` is for other threads.

    If it `keeps` packets, it decodes none that an edge could decode instead.
    """

    def __init__(self, video: Source, connection: "Connection | None", is_endless: bool, keeps: bool) -> None:
        self.ended = threading.Event()
        self._video = video
        self._connection = connection
        self._keeps = keeps
        self._decoder: Decoder | Keeper | None = None
        self._is_endless = is_endless
        self._clock = Clock()
        self._pace = Pace()
        self._awaited_s = 0.0
        self._number = 0
        self._skipped = 0
        self._last_stamp_s: float | None = None
        self._lost_at: float | None = None
        self._wait_s = Streams.BACKOFF_S[0]

    def frames(self) -> Generator[Input, None, None]:
        """Each in its time, if the video is live."""
        video = self._video
        if video._kind in ("animation", "folder"):
            read = animation_frames if video._kind == "animation" else folder_frames
            frames = read(video._source, video.name)
        else:
            frames = self._over_connections()

        is_empty = True
        for frame in frames:
            is_empty = False
            yield self._when_due(frame) if video.live and not self._comes_as_filmed else frame

        if is_empty and not self.ended.is_set():
            raise BadInput(f"{video.name} holds no frame that can be decoded. Copy or save it again.")

    def close(self) -> None:
        """Release the present connection."""
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    @property
    def _comes_as_filmed(self) -> bool:
        return self._is_endless and not (self._connection and self._connection.is_playlist)

    def _when_due(self, frame: Input) -> Input:
        awaited_s = self._connection.awaited_s if self._connection else 0.0
        was_awaited = frame.follows_break or awaited_s - self._awaited_s > Streams.MOST_LAG_S / 5
        self._awaited_s = awaited_s

        now = time.perf_counter()
        due_at = self._pace.due_at(frame.time_s, now, was_awaited)
        if self._decoder is not None:
            self._decoder.note_lag(now - due_at)
        self.ended.wait(max(due_at - now, 0))
        return changed(frame, arrived_at=due_at)

    def _over_connections(self) -> Iterator[Input]:
        while not self.ended.is_set():
            began_at = time.monotonic()
            try:
                connection = self._connection = self._connection or self._video._connect()
                is_over = yield from self._until_lost(connection)
                if is_over:
                    return
                reason = None if connection.is_snapshot and self._lost_at is None else "It ended. Check its server."
            except BadInput:
                raise
            except InputError as error:
                reason = str(error)

            self.close()
            if reason is None:
                self.ended.wait(max(began_at + Streams.SNAPSHOT_S - time.monotonic(), 0))
            elif not self.ended.is_set():
                self._back_off(reason)

    def _until_lost(self, connection: "Connection") -> Generator[Input, None, bool]:
        """A connection's frames, and then whether they were the source's last."""
        from .decoding import Decoder, Missed
        from .keeping import Keeper, can_keep

        must_hold = connection.hold_if_order_is_unstated(self._is_endless)
        self._decoder = (
            Keeper(connection) if self._keeps and not must_hold and can_keep(connection) else Decoder(connection)
        )
        repeated = 0 if self._is_endless else self._number  # a file that is fetched again starts again
        first: Input | None = None
        useful_at = time.monotonic()

        for item in self._decoder:
            if self.ended.is_set():
                return True
            if repeated and item is not Missed.NOT_YET:
                repeated -= 1
            elif isinstance(item, Input):
                first = first or item
                if not self._was_seen(item, connection):
                    yield self._placed(item, connection)
                    self._number += 1
                useful_at = time.monotonic()
            else:
                if item is Missed.SKIPPED:
                    self._skipped += 1
                elif item is Missed.DAMAGED:
                    self._note_damage(self._number)
                if item is not Missed.NOT_YET:
                    self._number += 1
                self._check_useful(useful_at)
        if first is None and connection.is_snapshot:
            raise InputError("Its picture cannot be decoded. Check that a browser shows it.")
        return self._is_over(connection, first)

    def _was_seen(self, frame: Input, connection: "Connection") -> bool:
        """A live playlist that is opened again begins a few segments back."""
        if not (self._is_endless and connection.is_playlist and self._lost_at and self._last_stamp_s is not None):
            return False
        return 0 <= self._last_stamp_s - (frame.timestamp_s or 0.0) < 2 * Streams.PLAYLIST_STALL_S

    def _placed(self, frame: Input, connection: "Connection") -> Input:
        is_back = self._lost_at is not None
        is_break = is_back and self._is_endless
        arrived_at = frame.arrived_at if self._comes_as_filmed else None
        self._last_stamp_s = stamp_s = frame.timestamp_s or 0.0
        if arrived_at is not None and not connection.has_times:
            is_first = self._number == 0  # it was held back until FFmpeg had seen enough
            stamp_s = arrived_at = connection.asked_at if is_first else arrived_at
        time_s = self._clock.time_s(
            stamp_s,
            arrived_at,
            is_anew=is_break and arrived_at is not None,
            may_leap=connection.may_leap or self._is_endless,
        )

        if is_back:
            self._note_return()
        return changed(
            frame,
            name=self._video.name,
            number=self._number,
            timestamp_s=time_s,
            skipped=self._skipped,
            follows_break=is_break,
            coded=frame.coded and changed(frame.coded, report_damage=partial(self._note_damage, self._number)),
        )

    def _check_useful(self, useful_at: float) -> None:
        video = self._video
        if self._is_endless and time.monotonic() - useful_at > video._timeout_s:
            raise BadInput(
                f"{video.name} has sent no frame that can be decoded for {video._timeout_s:g} s. "
                "Check that a player shows it, or raise --timeout if its key frames are further apart."
            )

    def _is_over(self, connection: "Connection", first: Input | None) -> bool:
        video = self._video
        if self._is_endless:
            return first is not None and self._was_a_file(connection, first)

        missing = connection.missing_count()
        if missing < 0 and video._kind == "url" and not connection.is_sized:  # its index held only a first fragment
            self._is_endless = True
            return False
        if missing > 0:
            video._count(damaged=missing)
            _log.warning("%s ends after %s of its %s frames.", video.name, self._number, self._number + missing)
        return True

    def _was_a_file(self, connection: "Connection", first: Input) -> bool:
        """A file that is served without its length looks live. But it comes far too quickly, and then again."""
        from .decoding import Decoder

        video = self._video
        is_candidate = connection.is_fetched and not (connection.is_sized or self._lost_at)
        filmed_s = (self._last_stamp_s or 0.0) - (first.timestamp_s or 0.0)
        if not is_candidate or connection.is_playlist or connection.awaited_s >= filmed_s / 10:
            return False

        self.close()
        self._connection = video._connect()
        again = next((one for one in Decoder(self._connection) if isinstance(one, Input)), None)
        if again is None or not _look_alike(again, first):
            return False
        _log.warning("%s states no length, so it was taken as live. Download it to have every frame.", video.name)
        return True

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

    def _note_damage(self, number: int) -> None:
        video = self._video
        video._count(damaged=1)
        if video.damaged <= Streams.DAMAGE_REPORTS:
            more = " Further ones are only counted." if video.damaged == Streams.DAMAGE_REPORTS else ""
            _log.warning("Frame %s of %s is damaged, and is skipped.%s", number, video.name, more)


def _look_alike(one: Input, other: Input) -> bool:
    try:
        return bool(one.read().tobytes() == other.read().tobytes())
    except DamagedFrame:
        return False
