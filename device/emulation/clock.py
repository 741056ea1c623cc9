"""The time that emulation waits out, and by which it measures work."""

import sys
import threading
import time

from ...link.pacing import sleep_until
from ..errors import Cancelled


class Clock:
    """Real time. A rig may be given one on which waits end at once."""

    def processor_s(self) -> float:
        """The processor time of this thread. On Windows that ticks every 16 ms, so wall time stands in."""
        return time.perf_counter() if sys.platform == "win32" else time.thread_time()

    def sleep_until(self, deadline_s: float, cancel: threading.Event) -> bool:
        """Wait for a time on the `perf_counter`. False if `cancel` came first."""
        return sleep_until(deadline_s, cancel)

    def hold(self, began_at: float, duration_s: float, cancel: threading.Event) -> float:
        """Wait, and say how long that really took."""
        if not self.sleep_until(began_at + duration_s, cancel):
            raise Cancelled
        return time.perf_counter() - began_at if duration_s > 0 else 0.0
