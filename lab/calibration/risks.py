"""A smooth estimate of how often an exit or a draft is wrong, from the few errors that a sample holds."""

import numpy as np
from scipy.special import expit, log_expit

from ...stages.specs import Array

_MOST_CHANCE = 0.25  # of being wrong. Even a budget with room to spare is not spent on such answers


class Risks:
    """How often a rung's answers are wrong, by their margin. The chance is fitted as sigmoid(-slope x margin).

    It only orders what is then tested, so no promise rests on that form.

    Attributes:
        count: Of the inputs that it was fitted on.
        most: The share of them that should be wrong at the least threshold.
    """

    def __init__(self, margins: Array, losses: Array) -> None:
        ordered = np.sort(margins)[::-1]
        scale = float(ordered.mean()) or 1.0
        slopes = np.geomspace(0.1, 1000, 200)[:, None] / scale
        # One more wrong answer, at the least margin, keeps the slope finite on an easy task.
        signed = np.append(np.where(losses > 0, -margins, margins), -ordered[-1])
        chances = expit(-slopes[log_expit(slopes * signed).sum(1).argmax()] * ordered)
        count = int(np.count_nonzero((chances <= _MOST_CHANCE) & (ordered > 0)))
        self._thresholds = np.append(1.5 * ordered[0] or 1.0, ordered[:count])
        self._risks = np.append(0.0, chances[:count].cumsum() / len(margins))
        self._shares = np.arange(count + 1) / len(margins)
        self.count = len(margins)
        self.most = float(self._risks[-1])

    def threshold(self, risk: float) -> float:
        """The least at which this share of all inputs should get a wrong answer."""
        return float(np.interp(risk, self._risks, self._thresholds))

    def share(self, risk: float) -> float:
        """That of the inputs which it then answers."""
        return float(np.interp(risk, self._risks, self._shares))
