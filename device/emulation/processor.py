"""A processor that is some times slower than this one."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ...base.tuning import Slowdown
from ..costs.estimator import FirstEstimates, slower_packing
from ..model.processor import Processor, Work
from .clock import Clock


class SlowProcessor(Processor):
    """Takes `slowdown` times the work's warm time on a processor.

    Work that follows a wait starts cold, and multiplying that would punish a finely cut model. So the wait begins
    with the same work again, until it is warm. Interruptions by the host are not multiplied either.
    """

    def __init__(self, slowdown: float, clock: Clock) -> None:
        super().__init__()
        self._clock = clock
        self._slowdown = slowdown

    def run(self, work: Work, cancel: threading.Event) -> tuple[Any, float]:
        began_at = time.perf_counter()
        value, cold_s = self._timed(work.run)
        worked_at = time.perf_counter()

        warm_s = cold_s
        may_repeat = work.part != "preprocess_s" and not work.has_state  # a source may be readable only once
        for _ in range(Slowdown.WARM_RUNS - 1 if may_repeat and cold_s < Slowdown.LONG_WORK_S else 0):
            if time.perf_counter() + warm_s / 2 > began_at + self._slowdown * warm_s or cancel.is_set():
                break
            warm_s = min(cold_s, self._timed(work.run)[1])  # the least of them all would be luck, not warmth

        self._clock.sleep_until(began_at + max(self._slowdown * warm_s, self._least_s(work)), cancel)
        return value, time.perf_counter() - worked_at

    def _least_s(self, work: Work) -> float:
        return 0.0

    def _timed(self, work: Callable[[], Any]) -> tuple[Any, float]:
        began_at = time.perf_counter()
        cpu_s = self._clock.processor_s()
        value = work()
        used_s = self._clock.processor_s() - cpu_s  # first, since a CPU quota tends to stall a thread as it reads this
        return value, min(used_s, time.perf_counter() - began_at)


def slowed(first: FirstEstimates, slowdown: float) -> FirstEstimates:
    """What to expect of a processor this many times slower."""
    return replace(
        first,
        ladders=[slower_packing(ladder, slowdown) for ladder in first.ladders],
        read_s={needs: slowdown * time_s for needs, time_s in first.read_s.items()},
        files=first.files and first.files._replace(decoding_s=slowdown * first.files.decoding_s),
        stage_s=[slowdown * time_s for time_s in first.stage_s],
    )
