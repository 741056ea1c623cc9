"""What a planner returns."""

import math
from dataclasses import dataclass

from ..base.errors import InputError
from .checks import MAX_NAME_LENGTH, MAX_STAGES, check_number, check_numbers, whole_number
from .rules import Rule, ThresholdRule


@dataclass(frozen=True)
class Plan:
    """How many stages to place on the device, the rule that picks the cut, and what to expect of both.

    Attributes:
        policy: The name of the policy that made it.
        placed: How many stages the device holds.
        rule: Decides when to send.
        cost: For each inference, with its share of the download.
        cost_by_placed: The same for 0 to N placed stages.
        cut_probabilities: For cuts 0 to `placed`.
        latency_s, energy_j: Means for each inference, without the download.
        download_s: The whole download.
    """

    policy: str
    placed: int
    rule: Rule
    cost: float
    cost_by_placed: tuple[float, ...]
    cut_probabilities: tuple[float, ...]
    latency_s: float
    energy_j: float
    download_s: float

    def __post_init__(self) -> None:
        if not isinstance(self.policy, str) or len(self.policy) > MAX_NAME_LENGTH:
            raise InputError(f"policy is not a name. Give a text of at most {MAX_NAME_LENGTH:,} characters.")
        check_numbers(self, "cost_by_placed", (2, MAX_STAGES + 1), math.inf)
        object.__setattr__(self, "placed", whole_number("placed", self.placed, 0, len(self.cost_by_placed) - 1))
        check_numbers(self, "cut_probabilities", self.placed + 1, 1 + 1e-9)
        for name in ("cost", "latency_s", "energy_j", "download_s"):
            check_number(self, name, 0, 1e300)
        if not isinstance(self.rule, Rule):
            raise InputError(f"rule is a {type(self.rule).__name__}. Give a Rule, such as ThresholdRule.")
        if isinstance(self.rule, ThresholdRule) and len(self.rule.thresholds) != self.placed:
            raise InputError(
                f"rule has {len(self.rule.thresholds)} thresholds. Give {self.placed}, one for each placed stage."
            )
