"""Waiting until an exact time, so that an emulated link holds bytes back for as long as it should and no longer."""

import threading
import time

# Sleeps overrun by a few tenths of a millisecond, so the last stretch is polled.
_POLLED_S = 0.0005
_LONGEST_SLEEP_S = 3600.0


def sleep_until(deadline_s: float, cancel: threading.Event | None = None) -> bool:
    """Wait until `time.perf_counter()` reaches `deadline_s`. False if `cancel` was set first."""
    while cancel is None or not cancel.is_set():
        left_s = deadline_s - time.perf_counter()
        if left_s <= 0:
            return True
        if left_s <= _POLLED_S:
            time.sleep(0)  # lets other threads run
        else:
            (time.sleep if cancel is None else cancel.wait)(min(left_s - _POLLED_S, _LONGEST_SLEEP_S))
    return False
