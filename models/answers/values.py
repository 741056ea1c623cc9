"""Any answer at all: numbers whose meaning splitwire does not know."""

from collections.abc import Sequence

from ...stages.specs import Array
from .agreement import spread
from .kind import Kind


class Values(Kind):
    """Every output counts, by its error."""

    name = "values"
    metric = "values"
    meaning = "1 less the output's error, relative to how much the output varies between inputs"

    def recognises(self) -> bool:
        return True

    def spreads(self, truths: Sequence[Sequence[Array]]) -> tuple[float, ...]:
        return tuple(map(spread, zip(*truths, strict=True)))
