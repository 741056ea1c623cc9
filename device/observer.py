"""Hooks for showing a device at work."""

from ..policy import Plan, Problem, Reading
from .records import Audit


class Observer:
    """Override what you want to see. Keep it quick: a reading's hook runs inside the measured latency."""

    def planned(self, problem: Problem, plan: Plan) -> None:
        """There is a new `plan`, made for `problem`. Its stages may still have to be downloaded."""

    def downloading(self, done_bytes: int, total_bytes: int) -> None:
        """Of the `total_bytes` of weights that the plan lacked, `done_bytes` have arrived."""

    def read(self, cut: int, reading: Reading) -> None:
        """The device has taken a `reading` of the channel at `cut`."""

    def audited(self, audit: Audit) -> None:
        """A lossy answer has been held against the exact one, and `audit` says how it came out."""
