"""The demo's result: the split beside the other choices."""

from dataclasses import dataclass

from ...base.errors import InputError
from ...base.stored import Format
from ..show.plan_view import size_text, time_text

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
    payload_bytes: float = 0.0
    agreement: float | None = None

    def __post_init__(self) -> None:
        figures = (self.forecast_s, self.emulated_s, self.download_bytes, self.download_s, self.payload_bytes)
        if not (0 < self.measured_s <= self.whole_s < 1e12 and all(0 <= one < 1e15 for one in figures)):
            raise InputError("A choice has impossible values. Run the demo again.")


@dataclass(frozen=True)
class Comparison:
    """It belongs to the log that holds the inference `last_id`.

    Attributes:
        uses: Over how many inferences a download is spread.
        draws_are_even: The fading was drawn to represent its distribution, and not independently.
        against_scripts: The first choice is splitwire, and the others are plain scripts.
    """

    last_id: str
    uses: float
    draws_are_even: bool
    choices: tuple[Compared, ...]
    against_scripts: bool = False

    def __post_init__(self) -> None:
        if len(self.choices) < 2 or not self.uses > 0:
            raise InputError("A comparison needs two choices, and a number of uses. Run the demo again.")

    @property
    def ranked(self) -> list[Compared]:
        """The least in all comes first."""
        return sorted(self.choices, key=lambda one: one.whole_s)

    @property
    def saving(self) -> str:
        """The time and bytes that splitwire saved `against_scripts`, or did not."""
        ours, *scripts = self.choices
        best = min(scripts, key=lambda one: one.measured_s)
        text = (
            f"splitwire took {_change(ours.measured_s, best.measured_s, 'less')} time than the best script, "
            f"the {best.name}: {time_text(ours.measured_s)} against {time_text(best.measured_s)}."
        )
        if sending := [one for one in scripts if one.payload_bytes]:
            least = min(sending, key=lambda one: one.payload_bytes)
            text += (
                f" It sent {_change(ours.payload_bytes, least.payload_bytes, 'fewer')} bytes than the {least.name}: "
                f"{size_text(ours.payload_bytes)} against {size_text(least.payload_bytes)}."
            )
        return text


def _change(ours: float, theirs: float, less: str) -> str:
    return f"{abs(ours / theirs - 1):.0%} {less if ours < theirs else 'more'}"


COMPARISON = Format("demo-comparison", 1, Comparison)
