"""What a planner returns."""

import math
from dataclasses import dataclass

from ..base.errors import InputError
from .checks import MAX_NAME_LENGTH, MAX_STAGES, check_number, check_numbers, whole_number
from .rules import Rule, ThresholdRule


@dataclass(frozen=True)
class Plan:
    """How many stages to place on the device, the rule that picks the cut, and what to expect of both.

    `cost` includes the download's share. `cost_by_placed` has N + 1 values and `cut_probabilities` has `placed` + 1.
    `latency_s` and `energy_j` are means per inference without the download; `download_s` is the whole download.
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
