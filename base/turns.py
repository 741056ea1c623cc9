"""Sharing the processor and the link among the inferences in flight."""

import threading
import time


class Turns:
    """A semaphore that serves the lowest rank first, so that inferences finish in order."""

    def __init__(self, count: int = 1) -> None:
        self._free = count
        self._waiting: list[float] = []
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)

    def take(self, rank: float) -> float:
        """Wait for a turn, and say how many seconds that took."""
        with self._lock:
            if self._free and not self._waiting:
                self._free -= 1
                return 0.0
            asked_at = time.perf_counter()
            self._waiting.append(rank)
            try:
                self._changed.wait_for(lambda: self._free and min(self._waiting) == rank)
                self._free -= 1
            finally:
                self._waiting.remove(rank)
                self._changed.notify_all()
            return time.perf_counter() - asked_at

    def give_back(self) -> None:
        """End a turn."""
        with self._lock:
            self._free += 1
            if self._waiting:
                self._changed.notify_all()
