"""Keeps the frames of a stream in flight, and hands on their results in order."""

import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from ..base.errors import BadInput
from ..models.frames import Frame, as_frames
from ..models.video import Reading
from ..stages.manifest import Manifest
from .records import Result

_POLL_S = 0.1


@dataclass
class Slot:
    """A frame's place in a stream. `moved_on` is set once it needs the processor no more, and has got the link."""

    frame: Frame
    dropped: int
    before: Future[Result] | None
    moved_on: threading.Event = field(default_factory=threading.Event)

    def stamped(self, result: Result) -> Result:
        """The frame's result, once the one before it is out. Waiting for that is part of its age."""
        self.moved_on.set()
        if self.before is not None:
            wait([self.before])
        frame, age_s = self.frame, time.perf_counter() - self.frame.arrived_at
        return replace(result, frame=frame.number, timestamp_s=frame.timestamp_s, age_s=age_s, dropped=self.dropped)


class Stream:
    """Frames are read on a thread of their own, so a source that blocks holds up no finished answer.

    `start` admits an input as the device's next, and gives the work that answers it.
    """

    def __init__(
        self,
        source: Iterable[Any],
        manifest: Callable[[], Manifest],
        start: Callable[[Any, Slot], Callable[[], Result]],
        in_flight: int,
        live: bool,
    ) -> None:
        self._frames = as_frames(self._read(source), manifest)
        self._reading: Reading | None = None
        self._start, self._live = start, live
        self._places = threading.Semaphore(in_flight)
        self._workers = ThreadPoolExecutor(in_flight, "splitwire-frame")
        self._pending: queue.SimpleQueue[tuple[int, Future[Result]] | BaseException | None] = queue.SimpleQueue()
        self._stopped = threading.Event()
        self._arrival = threading.Condition()
        self._newest: Frame | None = None
        self._ended: BaseException | None = None
        self._dropped = self._overwritten = 0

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
                    result = item[1].result()
                except BadInput as error:
                    if on_error is None:
                        raise
                    on_error(item[0], error)
                else:
                    yield result
                self._places.release()
        finally:
            self.stop(None)
            self._workers.shutdown(wait=False)
            for thread in threads:
                thread.join(2 * _POLL_S)  # one that is blocked in its source ends when that returns

    def stop(self, reason: BaseException | None) -> None:
        """Read no more. The caller gets `reason` after the frames that are under way."""
        self._pending.put(reason)
        self._stopped.set()
        self._places.release()
        if self._reading is not None:
            self._reading.close()

    def _read(self, source: Iterable[Any]) -> Iterator[Any]:
        """A video's read is ended with the stream. Any other iterator is the caller's, who may go on with it."""
        items = iter(source)
        if items is not source and isinstance(items, Reading):
            self._reading = items
            if self._stopped.is_set():
                items.close()
        for item in items:  # noqa: UP028 (`yield from` would close the caller's generator)
            yield item

    def _feed(self) -> None:
        before, slot = None, None
        try:
            while self._places.acquire() and not self._stopped.is_set():
                # A live frame is chosen as late as can be, or it would grow old in a queue.
                while self._live and slot and not (slot.moved_on.wait(_POLL_S) or self._stopped.is_set()):
                    pass
                frame = self._take_newest() if self._live else next(self._frames, None)
                if frame is None or self._stopped.is_set():
                    break
                slot = Slot(frame, self._dropped + frame.skipped, before)
                before = self._workers.submit(_answer, self._start(frame.source(), slot), slot)
                self._pending.put((frame.number, before))
        except BaseException as error:  # raised in the caller's thread, after the frames before it
            self._pending.put(error)
        self._pending.put(None)

    def _keep_newest(self) -> None:
        ended: BaseException = StopIteration()
        try:
            while not self._stopped.is_set():
                frame = next(self._frames)
                with self._arrival:
                    self._overwritten += self._newest is not None
                    self._newest = frame
                    self._arrival.notify()
        except BaseException as error:
            ended = error
        with self._arrival:
            self._ended = ended
            self._arrival.notify()

    def _take_newest(self) -> Frame | None:
        with self._arrival:
            while not (self._newest or self._ended or self._stopped.is_set()):
                self._arrival.wait(_POLL_S)
            frame, self._newest, self._dropped = self._newest, None, self._overwritten
        if frame is None and self._ended is not None:
            with suppress(StopIteration):
                raise self._ended
        return frame


def _answer(work: Callable[[], Result], slot: Slot) -> Result:
    try:
        return work()
    finally:
        slot.moved_on.set()
        if slot.before is not None:
            wait([slot.before])
        slot.before = None  # or every result would hold all those before it
