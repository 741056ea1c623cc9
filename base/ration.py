"""Keeps background work to a share of the processor time that the process uses."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from .throttle import cpu_throttle


class Ration:
    """A job is due again once the process has worked for its last cost over `share`, or after `longest_wait_s`."""

    def __init__(self, share: float, longest_wait_s: float) -> None:
        throttle = cpu_throttle()
        self._cpus = throttle.cpus if throttle else 1.0
        self._share = share
        self._longest_wait_s = longest_wait_s
        self._due_after_cpu_s = 0.0
        self._due_at = -math.inf
        self._look_at = -math.inf

    def is_due(self) -> bool:
        """Whether the job may run now. The processor's clock is dear, so it is read only once it may say yes."""
        now = time.monotonic()
        if now >= self._due_at:
            return True
        if now < self._look_at:
            return False

        left_s = self._due_after_cpu_s - time.process_time()
        if left_s <= 0:
            self._due_at = now
        self._look_at = now + left_s / self._cpus
        return left_s <= 0

    @contextmanager
    def spending(self) -> Iterator[None]:
        """Run the job, on this thread."""
        began_cpu_s = time.thread_time()
        try:
            yield
        finally:
            cost_s = time.thread_time() - began_cpu_s
            self._due_after_cpu_s = time.process_time() + cost_s / self._share
            self._due_at = time.monotonic() + self._longest_wait_s
