"""Stopping rules: at each cut, send or run one more stage."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

from .channel import Reading
from .checks import MAX_STAGES, check_numbers


class Rule(ABC):
    """Picks the cut of one inference from what the device has seen of the channel so far."""

    @abstractmethod
    def should_send(self, cut: int, readings: Sequence[Reading]) -> bool:
        """Returns whether to send at `cut`. `readings[c]` was taken at cut c. The last placed cut sends unasked."""


@dataclass(frozen=True)
class ThresholdRule(Rule):
    """Send at the first cut whose SNR reaches its threshold (the paper's Proposition 3.1).

    Attributes:
        thresholds: A linear SNR for each cut before the last placed one. 0 always sends, and inf never does.
    """

    thresholds: tuple[float, ...]
    kind: Literal["threshold"] = field(default="threshold", repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_numbers(self, "thresholds", (0, MAX_STAGES), math.inf)

    def should_send(self, cut: int, readings: Sequence[Reading]) -> bool:
        """Returns whether the last of the `readings` reaches the threshold of `cut`."""
        threshold = self.thresholds[cut]
        return threshold < math.inf and readings[cut].snr >= threshold


@lru_cache(maxsize=64)
def stop_at(cut: int, placed: int) -> ThresholdRule:
    """The rule that sends at this cut, whatever the channel."""
    return ThresholdRule(tuple(math.inf if earlier < cut else 0.0 for earlier in range(placed)))
