"""A CPU quota that stalls this process many times in each inference."""

from typing import NamedTuple

from .machine import cpu_quota

_LONGEST_SLICE_S = 0.005  # with more at a time, an inference that follows a pause may never be stalled


class Throttle(NamedTuple):
    """The process may use `cpus` of a processor, counted over each `period_s`.

    A stall falls on whatever work happens to run, so a wall clock says little of what that work costs. Its time on the
    processor, divided by `cpus`, says it exactly.
    """

    cpus: float
    period_s: float

    @property
    def stall_s(self) -> float:
        """How long each stall lasts."""
        return self.period_s * (1 - self.cpus)

    def hidden_s(self, working_s: float, waiting_s: float) -> float:
        """How much of a wait for the edge costs nothing, since the process would have been stalled anyway."""
        return min(self.stall_s, waiting_s, working_s * (1 - self.cpus))


def cpu_throttle() -> Throttle | None:
    """This process's quota, if it is of that kind."""
    quota = cpu_quota()
    if quota is None or quota[0] >= 1 or quota[0] * quota[1] > _LONGEST_SLICE_S:
        return None
    return Throttle(*quota)
