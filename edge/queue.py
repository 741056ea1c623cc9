"""The bounded, fair queue in front of the compute threads."""

import math
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable

import grpc

from .call_threads import may_compute
from .limits import Refusal
from .tasks import Task, compute

_DELAY_MEMORY_S = 1.0


class _Job:
    """A task, and the lock that its caller waits on. A bare lock wakes a thread sooner than a Future does."""

    def __init__(self, task: Task, wanted: Callable[[], bool]) -> None:
        self.task = task
        self.batch_key = task.batch_key
        self.wanted = wanted
        self.queued_at = time.perf_counter()
        self.waited_s = 0.0
        self.done = threading.Lock()
        self.done.acquire()

    def refuse(self, code: grpc.StatusCode, message: str) -> None:
        self.task.error = Refusal(code, message)
        self.done.release()


class ComputeQueue:
    """Computes tasks on a few threads, taking the devices in turn so that a busy one cannot starve the rest.

    A task may take up to `batch` - 1 others with it that are already waiting. None waits for a batch to fill.
    """

    def __init__(self, workers: int, length: int, batch: int) -> None:
        self._batch = batch
        self._limit = length
        self._waiting: OrderedDict[str, deque[_Job]] = OrderedDict()
        self._length = 0
        self._free = workers  # how many more may compute now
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

    def run(self, device_id: str, task: Task, wanted: Callable[[], bool]) -> float:
        """Compute a task, and say how long it waited. It is dropped if no longer `wanted` at its turn."""
        job = _Job(task, wanted)
        with self._changed:
            if self._closed:
                raise Refusal(grpc.StatusCode.UNAVAILABLE, "The edge is stopping. Try again shortly.")
            if at_once := self._free > 0 and not self._waiting and may_compute():
                self._free -= 1
                self._note_wait(job)
            else:
                if self._length >= self._limit:
                    self._make_room(device_id)
                self._waiting.setdefault(device_id, deque()).append(job)
                self._length += 1
                self._changed.notify()
        if at_once:
            self._serve_batch([job])
        job.done.acquire()
        return job.waited_s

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

    def _next(self) -> list[_Job]:
        with self._changed:
            while not (self._waiting and self._free):
                if self._closed and not self._waiting:
                    return []
                self._changed.wait()
            self._free -= 1
            first = self._take(next(iter(self._waiting)))
            if first.batch_key is None:
                return [first]
            alike = [device_id for device_id, jobs in self._waiting.items() if jobs[0].batch_key == first.batch_key]
            return [first, *map(self._take, alike[: self._batch - 1])]

    def _take(self, device_id: str) -> _Job:
        """A device's oldest job. That was its turn, so it goes to the back."""
        jobs = self._waiting.pop(device_id)
        job = jobs.popleft()
        if jobs:
            self._waiting[device_id] = jobs
        self._length -= 1
        self._note_wait(job)
        return job

    def _note_wait(self, job: _Job) -> None:
        now = time.perf_counter()
        job.waited_s = now - job.queued_at
        total_s, count, updated_at = self._waits
        fade = math.exp((updated_at - now) / _DELAY_MEMORY_S) if count else 0.0
        self._waits = (total_s * fade + job.waited_s, count * fade + 1, now)

    def _serve(self) -> None:
        while jobs := self._next():
            self._serve_batch(jobs)
            del jobs  # or an idle thread would keep a replaced model alive

    def _serve_batch(self, jobs: list[_Job]) -> None:
        wanted = []
        for job in jobs:
            if job.wanted():
                wanted.append(job)
            else:
                job.refuse(grpc.StatusCode.CANCELLED, "The call expired or was cancelled while it waited.")
        compute([job.task for job in wanted])
        with self._changed:
            self._free += 1
            if self._closed:
                self._changed.notify_all()
            elif self._waiting:
                self._changed.notify()
        for job in wanted:
            job.done.release()
