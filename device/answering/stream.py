"""Keeps the frames of a stream in flight, and hands on their results in order."""

import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ...base.errors import BadInput
from ...models.inputs import Input
from ...models.inputs.frames import as_frames
from ...models.inputs.reader import Reader
from ...stages.manifest import Manifest
from ..records import Result
from .answerer import Answerer
from .job import Job

_POLL_S = 0.1


class Stream:
    """Frames are read on a thread of their own, so a source that blocks holds up no finished answer."""

    def __init__(
        self,
        answerer: Answerer,
        source: Iterable[Any],
        manifest: Callable[[], Manifest],
        *,
        cut: int | None,
        in_flight: int,
        live: bool,
        channels: str,
    ) -> None:
        self._answerer = answerer
        self._frames = as_frames(self._read(source), manifest, channels)
        self._reader: Reader | None = None
        self._cut = cut
        self._live = live

        self._places = threading.Semaphore(in_flight)
        self._workers = ThreadPoolExecutor(in_flight, "splitwire-frame")
        self._pending: queue.SimpleQueue[tuple[int, Future[Result]] | BaseException | None] = queue.SimpleQueue()
        self._stopped = threading.Event()

        self._arrival = threading.Condition()
        self._newest: Input | None = None
        self._ended: BaseException | None = None
        self._overwritten = 0
        self._dropped = 0  # those that were overwritten before the last frame that was taken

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
        if self._reader is not None:
            self._reader.close()

    def _read(self, source: Iterable[Any]) -> Iterator[Any]:
        """A video's read is ended with the stream. Any other iterator is the caller's, who may go on with it."""
        items = iter(source)
        if items is not source and isinstance(items, Reader):
            self._reader = items
            if self._stopped.is_set():
                items.close()
        for item in items:  # noqa: UP028 (`yield from` would close the caller's generator)
            yield item

    def _feed(self) -> None:
        before = None
        has_link = None
        try:
            while self._places.acquire() and not self._stopped.is_set():
                # A live frame is chosen as late as can be, or it would grow old in a queue.
                while self._live and has_link and not (has_link.wait(_POLL_S) or self._stopped.is_set()):
                    pass
                frame = self._take_newest() if self._live else next(self._frames, None)
                if frame is None or self._stopped.is_set():
                    break

                has_link = threading.Event()
                job = self._answerer.admit(frame.fetched(), time.perf_counter(), self._cut, has_link=has_link)
                before = self._workers.submit(self._answer, job, self._dropped + frame.skipped, before)
                self._pending.put((frame.number or 0, before))
        except BaseException as error:  # raised in the caller's thread, after the frames before it
            self._pending.put(error)
        self._pending.put(None)

    def _answer(self, job: Job, dropped: int, before: Future[Result] | None) -> Result:
        """A frame's result, once the one before it is out. Waiting for that is part of its age."""
        try:
            answered = self._answerer.answer(job)
        finally:
            if job.has_link is not None:  # it may have needed none
                job.has_link.set()
            if before is not None:
                wait([before])
            del before  # or a failure's traceback would hold all the results before it

        frame = job.input
        age_s = time.perf_counter() - frame.arrived_at
        result = replace(
            answered.result, frame=frame.number, timestamp_s=frame.timestamp_s, age_s=age_s, dropped=dropped
        )
        return self._answerer.finish(answered._replace(result=result))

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
