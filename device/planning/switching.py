"""The one rule for when to leave a ladder or a plan for a better one, and when to look."""

import math
import random

from ...base.tuning import Choosing, Reviews


class Switch:
    """Leaves a choice once keeping it has cost more than moving would. A large gain moves at once, a small one late.

    `noise` is the share of a cost that the estimates' own errors explain.

    Attributes:
        regret: What keeping the choice has cost beyond the noise, since another has been better.
    """

    def __init__(self, noise: float = Choosing.NOISE) -> None:
        self.regret = 0.0
        self._noise = noise

    def pays(self, kept: float, best: float, inputs: int, move: float = 0.0) -> bool:
        """Whether to move. `kept` and `best` are the costs of one input, and `inputs` have come since the last call."""
        gain = (1 - self._noise) * kept - best
        if not gain > 0:
            self.regret = 0.0
            return False
        self.regret += (inputs if self.regret else 1) * gain  # one look alone may have met a passing stall
        return self.regret > move + Choosing.LEAST_REGRET * best

    def reset(self) -> None:
        """There is a new choice."""
        self.regret = 0.0


class ReviewTimer:
    """Says when to review a plan, and keeps a fleet from moving as a herd. It has no I/O and no clock."""

    def __init__(self, tuning: Reviews, rng: random.Random) -> None:
        self._tuning = tuning
        self._rng = rng
        self._review_at_s = 0.0
        self._reviewed_after = 0
        self._early_at: float = tuning.early_reviews[0]

    def review_due(self, now_s: float, inferences: int) -> bool:
        """Whether it is time for a routine review. Cheap enough to ask after each inference."""
        return now_s >= self._review_at_s or inferences >= self._early_at

    def begin_review(self, now_s: float, inferences: int) -> int:
        """Set the time of the next, and say how many inferences there have been since the last."""
        since = inferences - self._reviewed_after
        self._review_at_s = now_s + self._rng.uniform(*self._tuning.review_s)
        self._reviewed_after = inferences
        self._early_at = next((count for count in self._tuning.early_reviews if count > inferences), math.inf)
        return since

    def uses_changed(self, then: float, uses: float) -> bool:
        """Whether the edge now expects quite another number of inferences between updates. 0 is no news."""
        return bool(uses) and then != uses and abs(math.log(then) - math.log(uses)) > math.log(self._tuning.uses_factor)

    def hesitates(self, gain_share: float) -> bool:
        """Whether to put off joining or leaving a busy edge's queue, which would gain this share of the cost.

        Every device hears the same delay, a little late. If all took the better plan they would overshoot and swing
        back. So each moves with a chance in proportion to its gain, which shrinks as the fleet nears its balance.
        """
        return gain_share <= max(self._tuning.busy_share, self._rng.random() / self._tuning.chance_per_gain)
