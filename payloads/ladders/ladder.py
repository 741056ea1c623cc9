"""A ladder is a flat tuple of rungs, each with a gate that accepts its answer or passes on to the next.

    exit or draft --unsure--> coarse picture --unsure--> the file, or the rest of the model on the device
          | sure                    | sure                       | always

Every plain script is a ladder of one rung.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from .camera import CameraRung
from .early import EarlyRung
from .file import File
from .rung import Rung


class Gate(NamedTuple):
    """Decides whether a rung's answer stands. The default accepts every answer.

    Attributes:
        threshold: The least margin that an answer needs. A `CameraRung` says what it means there.
        passed_share: Of the inputs that reach it, those that it passes on.
    """

    threshold: float = 0.0
    passed_share: float = 0.0

    def accepts(self, margin: float) -> bool:
        """Whether an answer with this margin stands."""
        return not margin < self.threshold


class Cost(NamedTuple):
    """What a rung takes, apart from the stages and the link.

    Attributes:
        size_bytes: What it sends. If it adds to the rung before, only that addition.
        read_s: Reading as much of the input as it needs.
        call_s: Its call, beyond the link's time and the edge's work.
        run_share: Of its uploads, those that the edge runs the model on.
        propose_s: An exit's or a draft's own work on the device.
    """

    size_bytes: float = 0.0
    encode_s: float = 0.0
    decode_s: float = 0.0
    read_s: float = 0.0
    call_s: float = 0.0
    run_share: float = 1.0
    propose_s: float = 0.0


class Step(NamedTuple):
    """A rung in its place on a ladder. `key` tells it from a device's other steps, whatever its figures have become."""

    rung: Rung
    gate: Gate = Gate()
    cost: Cost = Cost()
    key: Hashable = None


@dataclass(frozen=True)
class Ladder:
    """Steps to try in turn. Exits and drafts come first, and the last gate accepts every answer.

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
        """The rung that answers if no other does."""
        return self.steps[-1].rung

    @cached_property
    def cuts(self) -> frozenset[int]:
        """Where the device must be able to stop for it."""
        return frozenset(rung.cut for rung, *_ in self.steps if rung.cut or not isinstance(rung, EarlyRung))

    @property
    def cut(self) -> int:
        """Where it first sends, or else the last cut."""
        for rung, *_ in self.steps:
            if not isinstance(rung, EarlyRung):
                break
        return rung.cut

    @cached_property
    def early(self) -> tuple[EarlyRung, ...]:
        """Its exits and drafts."""
        return tuple(rung for rung, *_ in self.steps if isinstance(rung, EarlyRung))

    @property
    def needs_file(self) -> bool:
        """Whether it serves only inputs that are picture files."""
        return isinstance(self.steps[-1].rung, File)

    @property
    def is_mixed(self) -> bool:
        """Whether it has several ways or cuts. A policy, which states one cut for an input, takes none such."""
        first = self.steps[0].rung
        return any(rung.cut != first.cut or rung.name != first.name for rung, *_ in self.steps[1:])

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
