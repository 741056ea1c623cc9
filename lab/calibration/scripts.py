"""Finds the JPEG and WebP scripts that a user would run instead, each at its best."""

from collections.abc import Sequence

from ...payloads.calibration import PictureScript
from ...payloads.codecs import SCRIPT_FAMILIES
from ...payloads.ladders import Picture
from . import pace
from .certifying import lost_share
from .trials import Trials

MOST_INPUTS = 400
_TIMED_INPUTS = 50


def picture_scripts(
    trials: Trials, indices: Sequence[int], budget: float, progress: pace.Progress
) -> tuple[PictureScript, ...]:
    """For each format, the lowest quality that reaches the budget on these inputs, if any does."""
    close_first = sorted(indices, key=trials.true_lead)  # so that a quality that fails does so soon
    most_lost = (1 - budget) * sum(map(trials.true_weight, indices))
    scripts = []
    for place, family in enumerate(SCRIPT_FAMILIES):
        progress(pace.SCRIPTS, place, len(SCRIPT_FAMILIES))
        rungs = (Picture(0, codec.name) for codec in reversed(family))
        if rung := next((one for one in rungs if _loses_at_most(trials, one, close_first, most_lost)), None):
            cost = trials.cost(rung, indices[:_TIMED_INPUTS])
            agreement = 1 - lost_share(trials.losses(rung, indices))
            scripts.append(PictureScript(rung.codec, cost.size_bytes, cost.decode_s, agreement))
    return tuple(scripts)


def _loses_at_most(trials: Trials, rung: Picture, indices: Sequence[int], most_lost: float) -> bool:
    lost = 0.0
    for index in indices:
        lost += trials.outcome(rung, index).loss.lost
        if lost > most_lost:
            return False
    return True
