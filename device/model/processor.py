"""Runs the device's work, one piece at a time, and times it."""

import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from ...base.errors import BadInput, InputError
from ...base.throttle import Throttle
from ...base.tuning import Background
from ...base.turns import Turns
from ...stages.engines.interface import FAILED_ON_INPUT
from ...stages.manifest import Manifest
from ..errors import Cancelled, ModelFailed
from ..trace import Span


class Work(NamedTuple):
    """A piece of work on a model. `part` is as in a `Span`, and the device stands at `cut` after its `stages`.

    Work that `has_state` gives something else each time that it runs.
    """

    part: str
    manifest: Manifest
    cut: int
    run: Callable[[], Any]
    stages: range = range(0)
    has_state: bool = False


class Processor:
    """This machine as it is. The lowest rank goes first, so that inferences finish in order."""

    def __init__(self, throttle: Throttle | None = None) -> None:
        self._throttle = throttle
        self._turns = Turns()

    def times(self, number: int) -> bool:
        """Whether to find out what this inference's work costs.

        Under a throttle that means reading the processor's clock. Each reading may bring on a stall of its own, after
        which the caches are cold.
        """
        if self._throttle is None or number < Background.SETTLING_INFERENCES:
            return True
        return number % Background.TIMED_EVERY == 0

    def do(self, work: Work, rank: float, cancel: threading.Event, is_timed: bool = False) -> tuple[Any, Span]:
        """The work's result and its times, once its turn has come."""
        wait_s = self._turns.take(rank)
        try:
            if cancel.is_set():
                raise Cancelled
            began_at = time.perf_counter()
            began_s = self.worked_s() if is_timed and self._throttle else None
            value, emulated_s = self.run(work, cancel)
            worked_s = None if began_s is None else self.worked_s() - began_s
            duration_s = time.perf_counter() - began_at
            cost_s = duration_s if worked_s is None else worked_s
            return value, Span(work.part, work.cut, wait_s, duration_s, emulated_s, cost_s)
        except InputError as error:
            if FAILED_ON_INPUT in str(error):
                raise ModelFailed(str(error)) from None
            raise BadInput(str(error)) from None
        finally:
            self._turns.give_back()

    def worked_s(self) -> float:
        """Under a throttle, a clock of the time that the process's work takes on average. Otherwise it stands at 0."""
        return time.process_time() / self._throttle.cpus if self._throttle else 0.0

    def run(self, work: Work, cancel: threading.Event) -> tuple[Any, float]:
        """The work's result, and the seconds of deliberate waiting."""
        return work.run(), 0.0
