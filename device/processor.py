"""Runs the device's work and times it."""

import sys
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from ..base.tuning import Emulation
from ..link.pacing import sleep_until

T = TypeVar("T")

_cpu_s = time.perf_counter if sys.platform == "win32" else time.thread_time  # there it ticks every 16 ms


class Processor:
    """This machine as it is."""

    def run(self, work: Callable[[], T], cancel: threading.Event, pure: bool, modelled_s: float) -> tuple[T, float]:
        """The work's result, and the seconds of deliberate waiting. `pure` work may be done more than once."""
        return work(), 0.0


class SlowProcessor(Processor):
    """Takes `slowdown` times the work's warm time on a processor, and at least its time in a scenario.

    Work that follows a wait starts cold, and multiplying that would punish a finely cut model. So the wait begins
    with the same work again, until it is warm. Interruptions by the host are not multiplied either.
    """

    def __init__(self, slowdown: float) -> None:
        self._slowdown = slowdown

    def run(self, work: Callable[[], T], cancel: threading.Event, pure: bool, modelled_s: float) -> tuple[T, float]:
        began_at = time.perf_counter()
        value, cold_s = _on_processor(work)
        worked_at, warm_s = time.perf_counter(), cold_s
        for _ in range(Emulation.WARM_RUNS - 1 if pure and warm_s < Emulation.LONG_WORK_S else 0):
            if time.perf_counter() + warm_s / 2 > began_at + self._slowdown * warm_s or cancel.is_set():
                break
            warm_s = min(cold_s, _on_processor(work)[1])  # the least of them all would be luck, not warmth
        sleep_until(began_at + max(self._slowdown * warm_s, modelled_s), cancel)
        return value, time.perf_counter() - worked_at


def _on_processor(work: Callable[[], T]) -> tuple[T, float]:
    began_at, cpu_s = time.perf_counter(), _cpu_s()
    value = work()
    used_s = _cpu_s() - cpu_s  # first, since a CPU quota tends to stall a thread as it reads this clock
    return value, min(used_s, time.perf_counter() - began_at)
