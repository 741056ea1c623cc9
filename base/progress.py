"""Says in the log what is going on, while that takes long."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger(__name__)

STILL = "Still "
"""How each such line begins."""

_FIRST_S = 2.0
_EVERY_S = 10.0


@contextmanager
def slow_step(doing: str) -> Iterator[None]:
    """Log what the block is `doing`, as in "timing the stages", unless it ends soon."""
    began_at = time.monotonic()
    ended = threading.Event()

    def report() -> None:
        wait_s = _FIRST_S
        while not ended.wait(wait_s):
            _log.info("%s%s (%.0f s)", STILL, doing, time.monotonic() - began_at)
            wait_s = _EVERY_S

    thread = threading.Thread(target=report, name="splitwire-progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
