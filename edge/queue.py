"""The bounded, fair queue in front of the compute threads."""

import math
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from typing import Generic, TypeVar

import grpc

from .limits import Refusal

T = TypeVar("T")

_DELAY_MEMORY_S = 1.0


class _Job(Generic[T]):
    """Work, and the lock that its caller waits on. A bare lock wakes a thread sooner than a Future does."""

    result: T

    def __init__(self, work: Callable[[], T], wanted: Callable[[], bool]) -> None:
        self.work = work
        self.wanted = wanted
        self.queued_at = time.perf_counter()
        self.waited_s = 0.0
        self.error: Exception | None = None
        self.done = threading.Lock()
        self.done.acquire()

    def refuse(self, code: grpc.StatusCode, message: str) -> None:
        self.error = Refusal(code, message)
        self.done.release()


class ComputeQueue(Generic[T]):
    """Runs work on a few threads, taking the devices in turn so that a busy one cannot starve the rest."""

    def __init__(self, workers: int, length: int) -> None:
        self._limit = length
        self._waiting: OrderedDict[str, deque[_Job[T]]] = OrderedDict()
        self._length = 0
        self._closed = False
        self._changed = threading.Condition(threading.Lock())
        self._waits = (0.0, 0.0, 0.0)  # decaying sum of waits, decaying count, and when they were last updated
        self._threads = [
            threading.Thread(target=self._serve, name="splitwire-compute", daemon=True) for _ in range(workers)
        ]
        for thread in self._threads:
            thread.start()

    def __len__(self) -> int:
        return self._length

    @property
    def delay_s(self) -> float:
        """The mean wait of the last second or so. It fades once work stops arriving."""
        total_s, count, updated_at = self._waits
        fade = math.exp((updated_at - time.perf_counter()) / _DELAY_MEMORY_S) if count else 0.0
        return total_s * fade / max(count * fade, 0.5)

    def run(self, device_id: str, work: Callable[[], T], wanted: Callable[[], bool]) -> tuple[T, float]:
        """The result of `work` and the time that it waited. It is dropped if no longer `wanted` at its turn."""
        job = _Job(work, wanted)
        with self._changed:
            if self._closed:
                raise Refusal(grpc.StatusCode.UNAVAILABLE, "The edge is stopping. Try again shortly.")
            if self._length >= self._limit:
                self._make_room(device_id)
            self._waiting.setdefault(device_id, deque()).append(job)
            self._length += 1
            self._changed.notify()
        job.done.acquire()
        if job.error is not None:
            raise job.error
        return job.result, job.waited_s

    def close(self) -> None:
        """Finish what is queued, and end the threads."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def _make_room(self, device_id: str) -> None:
        # The device that holds most of a full queue gives way, or it could shut the others out.
        message = f"The edge's queue is full ({self._limit} inferences). Try again shortly, or add an edge."
        longest = max(self._waiting.values(), key=len)
        if len(longest) <= len(self._waiting.get(device_id, ())) + 1:
            raise Refusal(grpc.StatusCode.RESOURCE_EXHAUSTED, message)
        longest.pop().refuse(grpc.StatusCode.RESOURCE_EXHAUSTED, message)
        self._length -= 1

    def _next(self) -> _Job[T] | None:
        with self._changed:
            while not self._waiting:
                if self._closed:
                    return None
                self._changed.wait()
            device_id, jobs = self._waiting.popitem(last=False)
            job = jobs.popleft()
            if jobs:
                self._waiting[device_id] = jobs
            self._length -= 1

            now = time.perf_counter()
            job.waited_s = now - job.queued_at
            total_s, count, updated_at = self._waits
            fade = math.exp((updated_at - now) / _DELAY_MEMORY_S) if count else 0.0
            self._waits = (total_s * fade + job.waited_s, count * fade + 1, now)
            return job

    def _serve(self) -> None:
        while job := self._next():
            if job.wanted():
                try:
                    job.result = job.work()
                except Exception as error:  # raised again in the caller's thread
                    job.error = error
                job.done.release()
            else:
                job.refuse(grpc.StatusCode.CANCELLED, "The call expired or was cancelled while it waited.")
            del job  # or an idle thread would keep a replaced model alive
