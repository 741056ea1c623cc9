"""What a policy implements. The same rule object drives a live device and the simulator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from ..channel import Reading
from ..plan import Plan
from ..problem import Problem
from ..rules import Rule


class Policy(ABC):
    """Turns what is known beforehand into a placement and a rule. A subclass sets `name`, for logs and tables."""

    name: str

    @abstractmethod
    def plan(self, problem: Problem, placed: int | None = None) -> Plan:
        """Returns the `Plan` for `problem`, at the best placement or at exactly `placed` stages."""


@dataclass(frozen=True)
class Upload:
    """The upload in flight.

    Attributes:
        cut: Where it left from.
        sent_bytes, total_bytes: How far it has got, and its size.
        elapsed_s: How long it has been going.
    """

    cut: int
    sent_bytes: float
    total_bytes: float
    elapsed_s: float


class RacingRule(Rule):
    """A rule that may go on computing once `should_send` has started an upload."""

    @abstractmethod
    def should_continue(self, cut: int, readings: Sequence[Reading], upload: Upload) -> bool:
        """Returns whether to run on from `cut` while the `upload` goes on. After a no, the device awaits the reply.

        `readings` are as for `should_send`.
        """

    @abstractmethod
    def should_switch(self, cut: int, readings: Sequence[Reading], upload: Upload) -> bool:
        """Returns whether to cancel the `upload` and send from `cut`, just reached with these `readings`.

        It is not asked once the whole upload has left, unless the device has finished and needs to send nothing.
        """
