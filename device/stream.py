"""Keeps the frames of a stream in flight, and hands on their results in order."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

from ..base.errors import BadInput
from ..base.tuning import Sequences
from ..models.inputs import Input
from ..models.inputs.damage import DamagedFrame
from ..models.inputs.frames import as_frames
from ..models.inputs.videos.reader import Reader
from ..models.inputs.videos.video import Video, read_of
from ..stages.manifest import Manifest
from .errors import DeadlineExceeded
from .frames import Frame, Frames
from .loop import Loop
from .records import Result
from .rungs.camera import DroppedFrame
from .rungs.cutoff import Cutoff

_log = logging.getLogger(__name__)

_POLL_S = 0.1


class _Pending(NamedTuple):
    """A frame under way, any `work` on it, the frames `dropped` before it, and the place that it holds."""

    frame: Frame
    work: Future[None] | None
    dropped: int
    places: threading.Semaphore


class Stream:
    """Frames are read and started on a thread of their own, so a source that blocks holds up no finished answer.

    A frame with work left gets a thread for that. One that only waits is fetched by the caller, in its turn.
    """

    def __init__(
        self,
        loop: Loop,
        under_way: Frames,
        source: Iterable[Any],
        manifest: Callable[[], Manifest],
        *,
        cut: int | None,
        deadline_s: float | None,
        in_flight: int,
        live: bool,
        channels: str,
        keeps_packets: bool,
    ) -> None:
        self._loop = loop
        self._under_way = under_way
        self._frames = as_frames(self._read(source, keeps_packets), manifest, channels)
        self._reader: Reader | None = None
        self._cut = cut
        self._deadline_s = deadline_s
        self._live = live

        self._places = threading.Semaphore(in_flight)
        self._spare_places = threading.Semaphore(Sequences.SPARE_PLACES * in_flight)
        self._workers = ThreadPoolExecutor((1 + Sequences.SPARE_PLACES) * in_flight, "splitwire-frame")
        self._pending: queue.SimpleQueue[_Pending | BaseException | None] = queue.SimpleQueue()
        self._stopped = threading.Event()

        self._arrival = threading.Condition()
        self._newest: Input | None = None
        self._ended: BaseException | None = None
        self._overwritten = 0
        self._dropped = 0  # those that were overwritten before the last frame that was taken
        self._unanswered = 0  # those that the edge dropped, or that missed their deadline

    def results(self, on_error: Callable[[int, BadInput], object] | None) -> Generator[Result, None, None]:
        """Each answer in order. Nothing is read until the first is asked for."""
        jobs = (self._feed, self._keep_newest) if self._live else (self._feed,)
        threads = [threading.Thread(target=job, name="splitwire-stream", daemon=True) for job in jobs]
        for thread in threads:
            thread.start()
        try:
            while (item := self._pending.get()) is not None:
                if isinstance(item, BaseException):
                    raise item
                try:
                    result = self._result(item)
                except DroppedFrame:
                    self._unanswered += 1
                except DeadlineExceeded as error:
                    if not self._unanswered:
                        _log.warning("%s Such frames are dropped, and counted.", error)
                    self._unanswered += 1
                except DamagedFrame:
                    if (coded := item.frame.job.input.coded) is not None:
                        coded.report_damage()
                except BadInput as error:
                    if on_error is None:
                        raise
                    on_error(item.frame.job.input.number or 0, error)
                else:
                    yield result
                item.places.release()
        finally:
            self.stop(None)
            self._under_way.close()
            self._workers.shutdown(wait=False)
            for thread in threads:
                thread.join(2 * _POLL_S)  # one that is blocked in its source ends when that returns

    def stop(self, reason: BaseException | None) -> None:
        """Read no more. The caller gets `reason` after the frames that are under way."""
        self._pending.put(reason)
        self._stopped.set()
        self._places.release()
        if self._reader is not None:
            self._reader.close()

    def _read(self, source: Iterable[Any], keeps_packets: bool) -> Iterator[Any]:
        """A video's read is ended with the stream. Any other iterator is the caller's, who may go on with it."""
        items = read_of(source, keeps_packets) if type(source) is Video else iter(source)
        if items is not source and isinstance(items, Reader):
            self._reader = items
            if self._stopped.is_set():
                items.close()
        for item in items:  # noqa: UP028 (`yield from` would close the caller's generator)
            yield item

    def _feed(self) -> None:
        frame = None
        try:
            while self._places.acquire() and not self._stopped.is_set():
                # A live frame is chosen as late as can be, or it would grow old in a queue.
                while self._live and frame and not (self._has_room(frame) or self._stopped.is_set()):
                    pass
                given = self._take_newest() if self._live else next(self._frames, None)
                if given is None or self._stopped.is_set():
                    break

                given.when_taken()
                now = time.perf_counter()
                cutoff = None if self._deadline_s is None else Cutoff(now + self._deadline_s)
                job = self._loop.admit(given, now, self._cut, has_link=threading.Event(), cutoff=cutoff)
                try:
                    frame = self._under_way.start(job)
                    work = None if frame.only_waits else self._workers.submit(self._under_way.answer, frame)
                except BaseException:  # as when the caller has just left the stream
                    self._loop.release(job)
                    raise
                self._pending.put(_Pending(frame, work, self._dropped + given.skipped, self._place_for(frame)))
        except BaseException as error:  # raised in the caller's thread, after the frames before it
            self._pending.put(error)
        self._pending.put(None)

    def _has_room(self, last: Frame) -> bool:
        assert last.job.has_link is not None
        return last.job.has_link.wait(_POLL_S) and self._under_way.has_room(last, _POLL_S)

    def _place_for(self, frame: Frame) -> threading.Semaphore:
        """Frames that need no work would fill the places, and leave the edge idle. So would one that runs here."""
        if frame.is_light and self._spare_places.acquire(blocking=False):
            self._places.release()
            return self._spare_places
        return self._places

    def _result(self, pending: _Pending) -> Result:
        """A frame's result, in its turn. Waiting for the frames before it is part of its age."""
        frame = pending.frame
        try:
            if pending.work is None:
                self._under_way.answer(frame)
            else:
                pending.work.result()
        finally:
            in_hand_at = self._under_way.end(frame)

        given = frame.job.input
        frame.job.fields.update(
            frame=given.number,
            timestamp_s=given.timestamp_s,
            age_s=in_hand_at - given.arrived_at,
            dropped=pending.dropped + self._unanswered,
        )
        return self._loop.hand_on(frame.job, frame.done_at)

    def _keep_newest(self) -> None:
        ended: BaseException = StopIteration()
        try:
            while not self._stopped.is_set():
                frame = next(self._frames)
                with self._arrival:
                    if self._newest is not None:
                        self._overwritten += 1
                    self._newest = frame
                    self._arrival.notify()
        except BaseException as error:
            ended = error
        with self._arrival:
            self._ended = ended
            self._arrival.notify()

    def _take_newest(self) -> Input | None:
        with self._arrival:
            while not (self._newest or self._ended or self._stopped.is_set()):
                self._arrival.wait(_POLL_S)
            frame = self._newest
            self._newest = None
            self._dropped = self._overwritten
        if frame is None and self._ended is not None:
            with suppress(StopIteration):
                raise self._ended
        return frame
