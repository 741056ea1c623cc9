"""What exits and drafts cost on this device, and how often they pass an input on."""

from collections.abc import Sequence

from ...base.drift import Drift, observe_means
from ...base.tuning import Learning, Watching
from ...payloads.ladders import Cost, Gate, Ladder, Step
from ...payloads.proposers import Proposer
from ..trace import Trace
from .watch import Habits


class EarlyCosts:
    """Follows the early steps of these ladders. Only the estimator changes it.

    `whole_s` is the device's time for the model, and `telling_s` that of a call which tells the edge an answer.

    Attributes:
        habits: The calibration's, as a `Watch` takes them.
    """

    def __init__(
        self, ladders: Sequence[Ladder], proposers: Sequence[Proposer], whole_s: float, telling_s: float
    ) -> None:
        steps = [step for ladder in ladders for step in ladder.steps[: len(ladder.early)]]
        self._proposers = {one.name: one for one in proposers}
        self._telling_s = telling_s
        self._usual_shares = {step.key: step.gate.passed_share for step in steps}
        self._passed_shares = dict(self._usual_shares)
        self._propose_s = Drift({one.name: one.work_share * whole_s for one in proposers})
        self.habits = {
            (rung.codec, key): Habits(gate.passed_share, self._proposers[rung.codec].strange_share)
            for rung, gate, _, key in (ladder.steps[0] for ladder in ladders if ladder.early)
        }

    def as_now(self, step: Step, files_s: float, others_s: float) -> Step:
        """A step with today's cost and gate. The two times are the parts of the mean time to read an input."""
        rung, gate, _, key = step
        read_s = others_s if self._proposers[rung.codec].reads_files else others_s + files_s
        cost = Cost(read_s=read_s, call_s=self._telling_s, propose_s=self._propose_s[rung.codec])
        return Step(rung, Gate(gate.threshold, self._passed_shares[key]), cost, key)

    def observe(self, batch: Sequence[Trace]) -> None:
        """Learn from some inferences. The share of a step that none of them tried creeps back to the calibration's."""
        timed = [one for trace in batch if trace.is_timed for one in trace.proposed]
        observe_means(self._propose_s, [(one.step.rung.codec, one.cost_s) for one in timed])

        shares = self._passed_shares
        tried = [one for trace in batch for one in trace.proposed]
        for one in tried:
            shares[one.step.key] += Learning.SHARE_STEP * ((not one.is_sure) - shares[one.step.key])
        for key in shares.keys() - {one.step.key for one in tried}:
            shares[key] += (1 - (1 - Watching.RELAXING) ** len(batch)) * (self._usual_shares[key] - shares[key])
