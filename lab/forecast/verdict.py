"""Says whether splitwire gains on the best plain script, and where to run the model."""

from collections.abc import Mapping
from typing import NamedTuple

from ..show.plan_view import size_text, time_text
from .choices import CHOICES, DEVICE_ONLY, EDGE_ONLY, FILE_SCRIPT, FIXED_SPLIT, GRAPH_SCRIPT, SPLIT, Choice

_LEAST_GAIN = 0.03  # for which splitting is worth its moving parts
_GAIN_OVER_A_SCRIPT = 0.1  # for which splitwire is worth setting up


class Verdict(NamedTuple):
    """The answer to "what would I gain?".

    Attributes:
        best: The side to take. Unless that `is_clear`, it is only the likelier of two.
        choice, script: The best of splitwire's choices, and of the plain scripts if there are any.
        gains: The first is worth taking over the second.
    """

    best: str
    is_clear: bool
    sentence: str
    choice: str
    script: str | None
    gains: bool


class _Row(NamedTuple):
    """A choice or a script. Its download adds `spread_s` to each inference."""

    name: str
    choice: Choice
    spread_s: float

    @property
    def cost_s(self) -> float:
        return self.choice.mean_s + self.spread_s

    @property
    def side(self) -> str:
        """splitwire and a script that do the same are one side. Their near tie says nothing of where to run."""
        return self.name if self.name in CHOICES else DEVICE_ONLY if self.name == GRAPH_SCRIPT else EDGE_ONLY

    def is_clearly_under(self, other: "_Row") -> bool:
        return self.choice.high_s + self.spread_s < other.choice.low_s + other.spread_s


def verdict(choices: Mapping[str, Choice], uses: float) -> Verdict:
    """Each download is spread over `uses` inferences. A split that is none must be left out of the `choices`."""
    rows = [_Row(name, one, one.download_s / uses) for name, one in choices.items() if name != FIXED_SPLIT]
    rows.sort(key=lambda row: row.cost_s)
    first = rows[0]
    second = next(row for row in rows if row.side != first.side)
    is_clear = first.is_clearly_under(second)
    is_needless = not is_clear and first.side == SPLIT and first.cost_s > (1 - _LEAST_GAIN) * second.cost_s
    best = second.side if is_needless else first.side

    ours = next(row for row in rows if row.name in CHOICES)
    theirs = next((row for row in rows if row.name not in CHOICES), None)
    if theirs is None:
        sentence = f"splitwire takes {time_text(ours.choice.mean_s)} an input, as {ours.name}."
        return Verdict(best, is_clear, sentence, ours.name, None, True)
    gains = ours.cost_s < (1 - _GAIN_OVER_A_SCRIPT) * theirs.cost_s
    quickest_s = min(row.choice.mean_s for row in rows if row.name not in CHOICES)
    would_gain = ours.choice.mean_s < (1 - _GAIN_OVER_A_SCRIPT) * quickest_s
    downloads_decide = gains != would_gain or quickest_s < theirs.choice.mean_s
    sentence = _sentence(ours, theirs, gains, uses if downloads_decide else None)
    return Verdict(best, is_clear, sentence, ours.name, theirs.name, gains)


def _sentence(ours: _Row, theirs: _Row, gains: bool, uses: float | None) -> str:
    """With `uses`, its times count the downloads."""
    ours_s, theirs_s = ours.choice.mean_s, theirs.choice.mean_s
    counting = ""
    if uses is not None:
        ours_s, theirs_s = ours.cost_s, theirs.cost_s
        counting = f", with each download spread over {uses:,g} inputs (--uses)"
    if not gains:
        return (
            f"A plain script will do: {_doing(theirs.name)} takes {time_text(theirs_s)} an input, "
            f"and splitwire {time_text(ours_s)}{counting}."
        )

    opening = "Use splitwire" if ours.is_clearly_under(theirs) else "splitwire probably gains"
    sends = ""
    if theirs.choice.size_bytes:
        sends = f", and sends {size_text(ours.choice.size_bytes)} against {size_text(theirs.choice.size_bytes)}"
    return (
        f"{opening}: it takes {time_text(ours_s)} an input, {1 - ours_s / theirs_s:.0%} less than "
        f"{_doing(theirs.name)} ({time_text(theirs_s)}){sends}{counting}."
    )


def _doing(script: str) -> str:
    plain = {GRAPH_SCRIPT: "running the whole model on the device", FILE_SCRIPT: "sending the input as it is"}
    return plain.get(script, f"sending a {script.removesuffix(' script')}")
