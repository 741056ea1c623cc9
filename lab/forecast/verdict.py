"""Says where to run the model, or that the figures cannot tell."""

from collections.abc import Mapping
from typing import NamedTuple

from ..show.plan_view import size_text, time_text
from .choices import DEVICE_ONLY, EDGE_ONLY, FILE_SCRIPT, GRAPH_SCRIPT, SPLIT, Choice

# splitwire and a script that do the same thing are one side. Their near tie says nothing of where to run the model.
_SIDES = {SPLIT: (SPLIT,), EDGE_ONLY: (EDGE_ONLY, FILE_SCRIPT), DEVICE_ONLY: (DEVICE_ONLY, GRAPH_SCRIPT)}
_LEAST_GAIN = 0.03  # for which splitting is worth its moving parts
_DOING = {
    SPLIT: "splitting",
    EDGE_ONLY: "sending the input to the edge",
    DEVICE_ONLY: "running {} on the device",
}
_ADVICE = {EDGE_ONLY: "send the input to the edge", DEVICE_ONLY: "run {} on the device"}


class Verdict(NamedTuple):
    """`best` is the side to take. Unless that `is_clear`, it is only the likelier of two."""

    best: str
    is_clear: bool
    sentence: str


class _Side(NamedTuple):
    """The quickest that a side has. Its download adds `spread_s` to each inference."""

    name: str
    choice: Choice
    is_script: bool
    spread_s: float

    @property
    def cost_s(self) -> float:
        return self.choice.mean_s + self.spread_s

    @property
    def time(self) -> str:
        return time_text(self.choice.mean_s) + " with a plain script" * self.is_script

    @property
    def span(self) -> str:
        return f"{time_text(self.choice.low_s + self.spread_s)} to {time_text(self.choice.high_s + self.spread_s)}"


def verdict(choices: Mapping[str, Choice], uses: float, has_tail: bool = False) -> Verdict:
    """Each download is spread over `uses` inferences. A split that is none must be left out of the `choices`."""
    part = "all but the model's tail" if has_tail else "the whole model"
    doing = {side: words.format(part) for side, words in _DOING.items()}
    sides = []
    for side, names in _SIDES.items():
        own = [
            _Side(side, choices[one], one != side, choices[one].download_s / uses) for one in names if one in choices
        ]
        sides += sorted(own, key=lambda one: one.cost_s)[:1]
    first, second, *_ = sorted(sides, key=lambda one: one.cost_s)

    if first.choice.high_s + first.spread_s >= second.choice.low_s + second.spread_s:
        spread = ", counting the download" if first.spread_s or second.spread_s else ""
        cure = "A longer --seconds" if first.choice.rehearsals or second.choice.rehearsals else "A rehearsal"
        sentence = (
            f"Too close to call: {doing[first.name]} takes {first.span}, and {doing[second.name]} "
            f"{second.span}{spread}. {cure} may settle it."
        )
        is_needless = first.name == SPLIT and first.cost_s > (1 - _LEAST_GAIN) * second.cost_s
        return Verdict(second.name if is_needless else first.name, False, sentence)

    if first.name == SPLIT:
        sentence = f"Split: it takes {first.time}, where {doing[second.name]} takes {second.time}."
    else:
        sentence = f"Do not split: {_ADVICE[first.name].format(part)}, which takes {first.time}."
    if uses_needed := first.choice.payback_uses:
        sentence += f" The download of {size_text(first.choice.download_bytes)} pays after {uses_needed:,} uses."

    quickest = min(sides, key=lambda one: one.choice.mean_s)
    if quickest.choice.high_s < first.choice.low_s:
        sentence += (
            f" {doing[quickest.name].capitalize()} is quicker, but its download would not pay in {uses:,g} uses."
        )
    return Verdict(first.name, True, sentence)
