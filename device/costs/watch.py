"""Decides whether each exit and draft may still answer, by what the inputs and the audits show."""

import logging
import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

from ...base.tuning import Audits, Watching
from ..trace import Proposed

_log = logging.getLogger(__name__)


class Habits(NamedTuple):
    """Of the inputs that a rung is the first to see, the shares that it passes on and that it finds strange."""

    passed_share: float
    strange_share: float

    def moved_by(self, proposed: Proposed) -> "Habits":
        """Running means, after one more input."""
        return Habits(
            self.passed_share + Watching.STEP * ((not proposed.is_sure) - self.passed_share),
            self.strange_share + Watching.STEP * (proposed.is_strange - self.strange_share),
        )

    def are_far_from(self, usual: "Habits") -> bool:
        """Whether these running means differ by more than chance. Fewer strange inputs are no warning."""
        is_stranger = self.strange_share - usual.strange_share > _by_chance(usual.strange_share)
        return is_stranger or abs(self.passed_share - usual.passed_share) > _by_chance(usual.passed_share)


class Watch:
    """A rung is trusted, doubted or resting.

        trusted --an audit fails, or the inputs change--> doubted --too many answers are wrong--> resting
           ^------------------ few are wrong ---------------' ^------------ some inputs later --------'

    A doubted rung runs, but a later rung answers, so each input checks it for nothing. Wald's sequential test weighs
    those checks. A resting rung is left out of the plan. `allowance` is the share of answers that may be wrong.
    `usual` holds the calibration's habits, by the name and the key of each step that begins a ladder.
    """

    def __init__(self, usual: Mapping[tuple[str, Hashable], Habits], allowance: float) -> None:
        self.doubted: frozenset[str] = frozenset()
        self._usual = dict(usual)
        self._recent = dict(usual)
        self._evidence: dict[str, float] = {}
        self._rests: dict[str, tuple[int, int]] = {}  # until which input, and how many that was
        good, bad = (min(share * max(allowance, Audits.LEAST_ALLOWANCE), 0.9) for share in Watching.LOSSES)
        self._if_right = math.log((1 - good) / (1 - bad))
        self._if_wrong = math.log(good / bad)

    def resting(self, inputs: int) -> frozenset[str]:
        """The rungs to leave out, after this many inputs."""
        return frozenset(name for name, (until, _) in self._rests.items() if inputs < until)

    def saw(self, first: Proposed) -> None:
        """Note what the first rung made of an input. A change in the inputs casts doubt on every rung."""
        name = first.step.rung.codec
        if (key := (name, first.step.key)) not in self._recent:  # the ladder's first rung could not take this input
            return
        self._recent[key] = recent = self._recent[key].moved_by(first)
        if name not in self.doubted and recent.are_far_from(self._usual[key]):
            _log.info("The inputs have changed, so early answers are checked before they are given again")
            self.doubted = frozenset(name for name, _ in self._usual)

    def failed_audit(self, name: str) -> None:
        """Doubt a rung whose answer was wrong."""
        self.doubted |= {name}

    def checked(self, name: str, loss: float, inputs: int) -> bool:
        """Weigh what a doubted rung would have lost on one input, and say whether it must now rest."""
        evidence = self._evidence.pop(name, 0.0) + (1 - loss) * self._if_right + loss * self._if_wrong
        if abs(evidence) < Watching.EVIDENCE:
            self._evidence[name] = evidence
        elif evidence > 0:
            self._usual |= {key: recent for key, recent in self._recent.items() if key[0] == name}
            self._rests.pop(name, None)
            self.doubted -= {name}
        else:
            least, most = Watching.REST_INPUTS
            rest = min(2 * self._rests[name][1], most) if name in self._rests else least
            self._rests[name] = (inputs + rest, rest)
            _log.warning(
                "The early answers of %s stray, so it is off for %s inputs. Calibrate on inputs like these.", name, rest
            )
            return True
        return False


def _by_chance(share: float) -> float:
    """How far a running mean strays from this share."""
    variance = max(share * (1 - share), Watching.LEAST_VARIANCE) * Watching.STEP / 2
    return Watching.DEVIATIONS * math.sqrt(variance)
