"""Counts a calibration's inputs by the class that the model gave them, since a budget over all hides a rare one."""

import math
from collections.abc import Sequence

from ...base.errors import InputError, suggest
from ...models.answers import Classes, Labels
from ...payloads.calibration import ClassTally
from ...stages.specs import Array
from .certifying import Loss, Test

ENOUGH_OF_A_CLASS = 20
"""A head is learnt from about half of them."""


class ClassCounts:
    """`truths` holds the compared part of each input's true answer, and `protect` names classes or gives numbers."""

    def __init__(self, judge: Classes, truths: Sequence[Sequence[Array]], protect: Sequence[str]) -> None:
        self._judge = judge
        self._count = len(truths)
        self._inputs: dict[int, set[int]] = {}
        for place, truth in enumerate(truths):
            for index in judge.classes_in(truth):
                self._inputs.setdefault(index, set()).add(place)
        self._protected = protected_classes(judge, protect)

    @property
    def are_all_seen(self) -> bool:
        """Whether there are enough inputs of every class to learn a head from."""
        return not rare_classes(self._judge, {index: len(own) for index, own in self._inputs.items()}, self._count)

    def protected_among(self, held_out: Sequence[int], test: Test) -> tuple[tuple[int, ...], ...]:
        """The places of each protected class's inputs. Raises InputError if they are too few for this test."""
        groups = []
        for index in self._protected:
            own = self._inputs.get(index, set())
            groups.append(places := tuple(place for place, one in enumerate(held_out) if one in own))
            if test.allowance and (len(places) < test.least_count or not test.independent):
                raise InputError(self._too_few(index, len(places), len(held_out), test))
        return tuple(groups)

    def tallies(self, held_out: Sequence[int], losses: Sequence[Loss]) -> tuple[ClassTally, ...]:
        """How each class that was seen has fared."""
        tested = set(held_out)
        kept = {place for place, loss in zip(held_out, losses, strict=True) if not loss.lost}
        return tuple(
            ClassTally(index, len(own), len(own & tested), len(own & kept), index in self._protected)
            for index, own in sorted(self._inputs.items())
        )

    def _too_few(self, index: int, tested_count: int, held_out_count: int, test: Test) -> str:
        name = self._judge.class_name(index)
        if not test.independent:
            return f"This video is too short to certify anything for {name}. Give a longer one, or drop --protect."
        # Chance decides which are held out, so two deviations are added.
        share = min(held_out_count / self._count, 0.5)
        needed = math.ceil((test.least_count + 2 * math.sqrt(test.least_count * (1 - share))) / share)
        count = len(self._inputs.get(index, ()))
        return (
            f"{100 * test.budget:g}% cannot be certified for {name}: that takes {test.least_count} held-out inputs of "
            f"it, and {tested_count} of its {count} are. Give about {max(needed - count, 1)} more of it, with "
            "--max-inputs high enough for all, or lower --agreement."
        )


def protected_classes(judge: Classes, names: Sequence[str]) -> list[int]:
    """The numbers of the classes with these names or numbers."""
    found: set[int] = set()
    for name in names:
        spellings = {index: {label, *map(str.strip, label.split(","))} for index, label in enumerate(judge.labels)}
        own = {index for index, label in enumerate(judge.labels) if label == name}
        own = own or {index for index, each in spellings.items() if name.strip().casefold() in map(str.casefold, each)}
        if not own and name.isdecimal() and int(name) < (judge.class_count or 0):
            own = {int(name)}
        if not own:
            cure = suggest(name, judge.labels) or f"Give a name, or a number from 0 to {(judge.class_count or 1) - 1}."
            raise InputError(f"{judge.manifest.name} has no class {name!r:.60}. {cure}")
        found |= own
    return sorted(found)


def rare_classes(judge: Classes, counts: dict[int, int], input_count: int) -> list[int]:
    """Those of which a head would see too few. A label must also be missing from enough inputs."""
    most = input_count - ENOUGH_OF_A_CLASS if isinstance(judge, Labels) else input_count
    return [index for index in range(judge.class_count or 0) if not ENOUGH_OF_A_CLASS <= counts.get(index, 0) <= most]
