"""A ladder is a flat tuple of rungs, each with a gate that accepts its answer or passes on to the next.

    coarse picture --unsure--> features --unsure--> the whole model on the device
          | sure                  | sure                   | always

Every plain script is a ladder of one rung.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from .camera import CameraRung
from .rung import Rung


class Gate(NamedTuple):
    """Decides whether a rung's answer stands. The default accepts every answer.

    Attributes:
        threshold: The least margin that an upload's answer needs. A `CameraRung` says what it means there.
        passed_share: Of the inputs that reach it, those that it passes on.
    """

    threshold: float = 0.0
    passed_share: float = 0.0

    def accepts(self, margin: float) -> bool:
        """Whether an upload's answer with this margin stands."""
        return not margin < self.threshold


class Cost(NamedTuple):
    """What a rung takes, apart from the stages and the link.

    Attributes:
        size_bytes: What it sends. If it adds to the rung before, only that addition.
        read_s: Reading as much of the input as it needs.
        call_s: Its call, beyond the link's time and the edge's work.
        run_share: Of its uploads, those that the edge runs the model on.
    """

    size_bytes: float = 0.0
    encode_s: float = 0.0
    decode_s: float = 0.0
    read_s: float = 0.0
    call_s: float = 0.0
    run_share: float = 1.0


class Step(NamedTuple):
    """A rung in its place on a ladder. `key` tells it from a device's other steps, whatever its figures have become."""

    rung: Rung
    gate: Gate = Gate()
    cost: Cost = Cost()
    key: Hashable = None


@dataclass(frozen=True)
class Ladder:
    """Steps to try in turn. Their cuts never go back, and the last gate accepts every answer.

    Attributes:
        agreement: That of the whole ladder with the unsplit model, as calibration measured it.
    """

    steps: tuple[Step, ...]
    agreement: float = 1.0

    @classmethod
    def of(cls, rung: Rung, cost: Cost = Cost(), agreement: float = 1.0) -> "Ladder":  # noqa: B008 (it is immutable)
        """The ladder of one rung."""
        return cls((Step(rung, cost=cost),), agreement)

    @property
    def first(self) -> Rung:
        """The rung that every input tries."""
        return self.steps[0].rung

    @property
    def last(self) -> Rung:
        """The rung that answers if no other does. Its cut is the deepest."""
        return self.steps[-1].rung

    @cached_property
    def cuts(self) -> frozenset[int]:
        """Where the device must be able to stop for it."""
        return frozenset(step.rung.cut for step in self.steps)

    @property
    def is_exact(self) -> bool:
        """Whether it loses nothing, whatever the input."""
        return all(step.rung.is_exact for step in self.steps)

    @property
    def is_for_streams(self) -> bool:
        """Whether it needs a frame's neighbours."""
        return isinstance(self.steps[0].rung, CameraRung)

    def shares(self) -> Iterator[tuple[float, Step]]:
        """Each step, with the share of inputs that reach it."""
        share = 1.0
        for step in self.steps:
            yield share, step
            share *= step.gate.passed_share

    @property
    def mean_bytes(self) -> float:
        """What an input sends, on average."""
        return sum(share * step.cost.size_bytes for share, step in self.shares())

    @property
    def mean_rounds(self) -> float:
        """How many uploads it takes, on average."""
        return sum(share for share, step in self.shares() if step.rung.uses_link)
