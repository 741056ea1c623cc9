"""Hooks for showing a device at work."""

from ..policy import Plan, Problem, Reading
from .records import Audit


class Observer:
    """Override what you want to see. Keep it quick: a reading's hook runs inside the measured latency."""

    def planned(self, problem: Problem, plan: Plan) -> None:
        """There is a new plan. Its stages may still have to be downloaded."""

    def downloading(self, done_bytes: int, total_bytes: int) -> None:
        """More of the plan's missing weights have arrived."""

    def read(self, cut: int, reading: Reading) -> None:
        """The device has looked at the channel."""

    def audited(self, audit: Audit) -> None:
        """A lossy answer has been held against the exact one."""
