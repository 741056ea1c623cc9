"""A clock on which only deliberate delays take time, so that a test may bound a time from both sides."""

import threading
import time

from rig_cases import inject

from splitwire.device.emulation.clock import Clock

TICK_S = 1e-6


class FakeClock(Clock):
    """Stands in for `time.perf_counter`, and for a slowed device's processor time, at both ends of a test.

    Each reading takes a tick, so that no duration is 0. Emulated waits end at once, and move the clock. Timeouts keep
    real time. A delay counts for every thread, so run one inference at a time, and start the edge after the clock.
    """

    def __init__(self, monkeypatch):
        self._monkeypatch = monkeypatch
        self._lock = threading.Lock()
        self._now_s = time.perf_counter()
        self._worked_s = 0.0
        monkeypatch.setattr(time, "perf_counter", self.now)
        inject(monkeypatch, clock=self)

    def now(self):
        return self.sleep(TICK_S)

    def sleep(self, duration_s):
        """Pass time without using the processor, and return the time after."""
        with self._lock:
            self._now_s += duration_s
            return self._now_s

    def work(self, duration_s):
        """Pass time on the processor."""
        self._worked_s += duration_s
        self.sleep(duration_s)

    def delay(self, owner, name, delay_s):
        """Make each call of a method take this long."""
        original = getattr(owner, name)

        def delayed(*arguments):
            self.sleep(delay_s)
            return original(*arguments)

        self._monkeypatch.setattr(owner, name, delayed)

    def processor_s(self):
        self.work(TICK_S)
        return self._worked_s

    def sleep_until(self, deadline_s, cancel):
        if cancel.is_set():
            return False
        with self._lock:
            self._now_s = max(self._now_s, deadline_s)
        return True
