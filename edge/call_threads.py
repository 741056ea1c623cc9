"""The threads that gRPC hands calls to."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

_this_thread = threading.local()


def may_compute() -> bool:
    """Whether this is one of the few call threads that may run a model themselves."""
    return hasattr(_this_thread, "is_first")


class CallThreads(ThreadPoolExecutor):
    """A thread for each call, since calls mostly wait. The `first` few are used whenever one is free.

    On an idle edge they compute too, which saves two changes of thread. The others must not: each thread that runs
    a model keeps a team of the engine's threads and a heap of its own.
    """

    def __init__(self, count: int, first: int) -> None:
        super().__init__(count, "splitwire-call")
        self._first = ThreadPoolExecutor(first, "splitwire-first", setattr, (_this_thread, "is_first", True))
        self._free = threading.Semaphore(first)

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        """Run a call."""
        if not self._free.acquire(blocking=False):
            return super().submit(function, *arguments, **keywords)
        future = self._first.submit(function, *arguments, **keywords)
        future.add_done_callback(lambda _: self._free.release())
        return future
