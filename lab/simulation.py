"""Runs a plan's rule against a link in simulated time, with the same loop as a live device."""

from dataclasses import dataclass

from ..link import Passage
from ..policy import Plan, Problem
from ..policy.costs import CostModel
from ..policy.strategies import RacingRule, Upload

__all__ = ["Simulated", "Simulator"]


@dataclass(frozen=True)
class Simulated:
    """One inference. `sent_bytes` includes `abandoned_bytes`, which went into uploads that were cancelled."""

    cut: int
    latency_s: float
    energy_j: float
    sent_bytes: float
    abandoned_bytes: float = 0.0


class Simulator:
    """Simulates inferences of one problem. Times come from its profile, whose `overhead_s` holds the round trip.

    >>> from splitwire.link import parse_link
    >>> from splitwire.policy import Objective, Profile, solve
    >>> link = parse_link("fixed:mbps=8")
    >>> profile = Profile((0.1,), (0.01,), (0.1,), (1e3,), payload_bytes=(1e6, 1e3))
    >>> problem = Problem(profile, link.channel(), Objective())
    >>> Simulator(problem).run(solve(problem), link.begin(0, 0.0)).cut
    1
    """

    def __init__(self, problem: Problem) -> None:
        model = CostModel(problem)
        self._objective = problem.objective
        self._payload_bytes = problem.profile.payload_bytes
        self._reach_s: list[float] = model.device_s.tolist()
        self._compute_j: list[float] = model.device_energy_j.tolist()
        self._encode_s: list[float] = model.encode_s.tolist()
        self._fixed_s: list[float] = model.fixed_s.tolist()

    def run(self, plan: Plan, passage: Passage) -> Simulated:
        """One inference under a plan. A stage that the reply interrupts costs its whole energy."""
        rule, cut = plan.rule, 0
        readings = [passage.read(0, 0.0)]
        while cut < plan.placed and not rule.should_send(cut, readings):
            cut += 1
            readings.append(passage.read(cut, self._reach_s[cut]))
        sent = self._send(cut, passage)
        if not isinstance(rule, RacingRule):
            return sent

        abandoned_bytes = abandoned_s = held_up_s = 0.0
        upload = self._progress(sent.cut, cut, passage)
        while cut < plan.placed and rule.should_continue(cut, readings, upload):
            cut += 1
            if sent.latency_s - self._encode_s[sent.cut] <= self._reach_s[cut]:
                break
            readings.append(passage.read(cut, self._reach_s[cut]))
            upload = self._progress(sent.cut, cut, passage)
            if rule.should_switch(cut, readings, upload):
                abandoned_bytes += upload.sent_bytes
                abandoned_s += min(upload.elapsed_s, self._upload_s(sent.cut, passage))
                held_up_s += self._encode_s[sent.cut]
                sent, upload = self._send(cut, passage), self._progress(cut, cut, passage)
        wasted_j = self._compute_j[cut] - self._compute_j[sent.cut] + self._objective.transmit_power_w * abandoned_s
        sent_bytes = sent.sent_bytes + abandoned_bytes
        return Simulated(sent.cut, sent.latency_s + held_up_s, sent.energy_j + wasted_j, sent_bytes, abandoned_bytes)

    def clairvoyant(self, passage: Passage, placed: int | None = None) -> Simulated:
        """The cheapest single cut in hindsight, among the first `placed` stages or all. No rule can cost less."""
        sends = self.every_cut(passage)[: None if placed is None else placed + 1]
        return min(sends, key=lambda sent: self._objective.cost(sent.latency_s, sent.energy_j))

    def every_cut(self, passage: Passage) -> list[Simulated]:
        """What sending at each cut would have given."""
        return [self._send(cut, passage) for cut in range(len(self._reach_s))]

    def _upload_s(self, cut: int, passage: Passage) -> float:
        return passage.upload_s(cut, self._reach_s[cut], self._payload_bytes[cut])

    def _send(self, cut: int, passage: Passage) -> Simulated:
        upload_s = self._upload_s(cut, passage)
        energy_j = self._compute_j[cut] + self._objective.transmit_power_w * upload_s
        return Simulated(cut, self._fixed_s[cut] + upload_s, energy_j, self._payload_bytes[cut])

    def _progress(self, sent_cut: int, cut: int, passage: Passage) -> Upload:
        start_s, total_bytes = self._reach_s[sent_cut], self._payload_bytes[sent_cut]
        elapsed_s = self._reach_s[cut] - start_s
        sent_bytes = min(passage.carried_bytes(sent_cut, start_s, elapsed_s), total_bytes)
        return Upload(sent_cut, sent_bytes, total_bytes, elapsed_s)
