"""Any answer at all: numbers whose meaning splitwire does not know."""

from collections.abc import Sequence

from ...stages.specs import Array
from ...stages.structure import Outputs
from .agreement import spread
from .kind import Contents, Kind, listed, some_numbers

_MOST_PRINTED = 8


class Values(Kind):
    """Every output counts, by its error."""

    name = "values"
    metric = "values"
    meaning = "1 less the output's error, relative to how much the output varies between inputs"

    def recognises(self) -> bool:
        return True

    def summary(self) -> str:
        return Kind.describe(self, self.example, 0.0)

    def contents(self, outputs: Outputs, chances: Sequence[float]) -> Contents:
        return Contents(values=outputs)

    def describe(self, outputs: Outputs, min_score: float) -> str:
        if not 0 < sum(array.size for array in outputs.arrays) <= _MOST_PRINTED:
            return super().describe(outputs, min_score)
        return listed([f"{name} {some_numbers(array, _MOST_PRINTED)}" for name, array in outputs.named()], "; ")

    def spreads(self, truths: Sequence[Sequence[Array]]) -> tuple[float, ...]:
        return tuple(map(spread, zip(*truths, strict=True)))
