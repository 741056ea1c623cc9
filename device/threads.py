"""A device's threads, and waiting for them."""

import math
import threading
import time
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from typing import Any

from .errors import Cancelled

_CLOSE_POLL_S = 0.1
_UPLOADS_PER_INFERENCE = 16  # one that was given up may hold its thread for a while yet


def threads(undo: ExitStack, count: int, name: str) -> ThreadPoolExecutor:
    """An executor that `undo` ends. A future's callback may close the device, and cannot wait for its own thread."""

    def end() -> None:
        with suppress(RuntimeError):
            executor.shutdown()

    executor = ThreadPoolExecutor(count, f"splitwire-{name}")
    undo.callback(end)
    return executor


class RaceThreads:
    """A race has its upload and its stages on separate threads, so that an answer need not wait for a stage."""

    def __init__(self, undo: ExitStack, in_flight: int) -> None:
        self.uploads = threads(undo, _UPLOADS_PER_INFERENCE * in_flight, "upload")
        self.stages = threads(undo, 1, "race")


def await_any(futures: list[Future[Any]], closed: threading.Event, within_s: float = math.inf) -> bool:
    """Whether one of these is done in time. Raises Cancelled if the device closes first."""
    give_up_at = time.monotonic() + within_s
    while True:
        left_s = max(give_up_at - time.monotonic(), 0)
        if wait(futures, min(_CLOSE_POLL_S, left_s), FIRST_COMPLETED).done:
            return True
        if closed.is_set():
            raise Cancelled
        if time.monotonic() >= give_up_at:
            return False
