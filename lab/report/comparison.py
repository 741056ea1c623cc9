"""The demo's result: the split beside the other choices."""

from dataclasses import dataclass

from ...base.errors import InputError
from ...base.stored import Format

COMPARISON_NAME = "comparison.json"


@dataclass(frozen=True)
class Compared:
    """One choice's run. `whole_s` is its measured mean with its share of the download."""

    name: str
    count: int
    forecast_s: float
    measured_s: float
    emulated_s: float
    download_bytes: float
    download_s: float
    whole_s: float

    def __post_init__(self) -> None:
        figures = (self.forecast_s, self.emulated_s, self.download_bytes, self.download_s)
        if not (0 < self.measured_s <= self.whole_s < 1e12 and all(0 <= one < 1e15 for one in figures)):
            raise InputError("A choice has impossible values. Run the demo again.")


@dataclass(frozen=True)
class Comparison:
    """It belongs to the log that holds the inference `last_id`.

    Attributes:
        uses: Over how many inferences a download is spread.
        draws_are_even: The fading was drawn to represent its distribution, and not independently.
    """

    last_id: str
    uses: float
    draws_are_even: bool
    choices: tuple[Compared, ...]

    def __post_init__(self) -> None:
        if len(self.choices) < 2 or not self.uses > 0:
            raise InputError("A comparison needs two choices, and a number of uses. Run the demo again.")

    @property
    def ranked(self) -> list[Compared]:
        """The least in all comes first."""
        return sorted(self.choices, key=lambda one: one.whole_s)


COMPARISON = Format("demo-comparison", 1, Comparison)
