"""Runs a plan's rule against a link in simulated time, through the same Decider as a live device."""

from collections import deque
from dataclasses import dataclass

from ..base.errors import InputError
from ..link import Link, Passage
from ..policy import Plan, Problem
from ..policy.latency import LatencyModel
from ..policy.strategies import Upload
from ..policy.strategies.decider import Action, Decider
from ..policy.strategies.throughput import Loads, MixRule
from .streams import StreamScore, StreamTally

__all__ = ["Simulated", "Simulator", "StreamScore"]


@dataclass(frozen=True)
class Simulated:
    """One simulated inference.

    Attributes:
        cut, latency_s: As in a `Result`.
        energy_j: The device's, modelled.
        sent_bytes: All that went up the link.
        abandoned_bytes: The part of that which went into uploads that were cancelled.
    """

    cut: int
    latency_s: float
    energy_j: float
    sent_bytes: float
    abandoned_bytes: float = 0.0


class Simulator:
    """Simulates inferences of one `problem`. Times come from its profile, whose `overhead_s` holds the round trip.

    >>> from splitwire.link import parse_link
    >>> from splitwire.policy import Objective, Profile, solve
    >>> link = parse_link("fixed:mbps=8")
    >>> profile = Profile((0.1,), (0.01,), (0.1,), (1e3,), payload_bytes=(1e6, 1e3))
    >>> problem = Problem(profile, link.channel(), Objective())
    >>> Simulator(problem).run(solve(problem), link.begin(0, 0.0)).cut
    1
    """

    def __init__(self, problem: Problem) -> None:
        self._model = LatencyModel(problem)
        self._loads = Loads(problem)
        self._objective = problem.objective
        self._payload_bytes = problem.profile.payload_bytes
        self._reach_s = self._model.reach_s

    def run(self, plan: Plan, passage: Passage) -> Simulated:
        """Returns one inference under `plan`, on the channel `passage`. An interrupted stage costs its whole energy."""
        decider = Decider(plan.rule, plan.placed, len(self._model.reach_s) - 1)
        action, sent_cut = decider.reached(passage.read(0, 0.0)), None
        upload_s = reply_at_s = encode_s = abandoned_bytes = abandoned_s = held_up_s = 0.0
        while action is not Action.DONE:
            cut = decider.cut
            if action is Action.SEND:
                sent_cut, upload_s, encode_s = cut, self._upload_s(cut, passage), float(self._model.encode_s[cut])
                reply_at_s = self._model.latency_s(cut, upload_s) - encode_s  # on a clock that stops to encode
                action = decider.uploading(Upload(cut, 0.0, self._payload_bytes[cut], 0.0))
            elif sent_cut is None:
                action = decider.reached(passage.read(cut + 1, self._reach_s[cut + 1]))
            elif action is Action.CANCEL:
                upload = self._progress(sent_cut, cut, passage)
                abandoned_bytes += upload.sent_bytes
                abandoned_s += min(upload.elapsed_s, upload_s)
                held_up_s += encode_s
                action = decider.cancelled()
            elif action is Action.WAIT or reply_at_s <= self._reach_s[cut + 1]:
                action = decider.replied()
            else:
                reading = passage.read(cut + 1, self._reach_s[cut + 1])
                upload = self._progress(sent_cut, cut + 1, passage)
                # A cut of no bytes stands for a result that stays on the device, which may always win.
                has_left = upload.sent_bytes >= upload.total_bytes and self._payload_bytes[cut + 1] > 0
                action = decider.reached(reading, upload, has_left)
        assert sent_cut is not None  # a result that stays on the device is an upload of no bytes here
        energy_j = float(self._model.energy_j(decider.begun, upload_s + abandoned_s))
        latency_s, sent_bytes = float(reply_at_s + encode_s + held_up_s), self._payload_bytes[sent_cut]
        return Simulated(sent_cut, latency_s, energy_j, sent_bytes + abandoned_bytes, abandoned_bytes)

    def stream(
        self, plan: Plan, link: Link, count: int, *, in_flight: int = 4, frame_rate: float | None = None
    ) -> StreamScore:
        """Simulate a stream, with device, link and edge working side by side.

        Each serves the frames in order. Uploads are not raced, and a frame's rounds count as their mean.

        Args:
            plan, link: What the device follows, and what it meets.
            count: How many frames are offered.
            in_flight: How many may be under way at once.
            frame_rate: That of a live source, whose newest frame wins. None answers every frame, as for a file.

        Returns:
            A `StreamScore`.
        """
        loads, tally, (origin_s,) = self._loads, StreamTally(), link.start_times(1)
        free_s, done_s, left_s, frame = [0.0] * 4, deque([0.0] * in_flight, in_flight), 0.0, -1

        def served(resource: int, ready_s: float, busy_s: float) -> float:
            free_s[resource] = max(free_s[resource], ready_s) + busy_s if busy_s else free_s[resource]
            return free_s[resource] if busy_s else ready_s

        while frame < count - 1:
            arrived_s = ready_s = max(done_s[0], left_s if frame_rate else 0.0)
            frame = min(max(frame + 1, int(ready_s * (frame_rate or 0))), count - 1)
            if frame_rate:
                arrived_s, ready_s = frame / frame_rate, max(ready_s, frame / frame_rate)
            began_s, number = max(ready_s, free_s[0]), tally.answered
            passage, rule = link.begin(number, origin_s + began_s), plan.rule
            rule = rule.for_frame(number) if isinstance(rule, MixRule) else rule
            decider = Decider(rule, plan.placed, len(self._model.reach_s) - 1, may_race=False)
            while decider.reached(passage.read(decider.cut + 1, self._reach_s[decider.cut + 1])) is Action.RUN:
                pass
            cut = decider.cut
            left_s = served(0, began_s, loads.device_s[cut])
            left_s = max(left_s, free_s[1] * bool(loads.bits[cut]))
            upload_s = passage.upload_s(cut, left_s - began_s, self._payload_bytes[cut])
            time_s = served(3, served(2, served(1, left_s, upload_s), loads.edge_s[cut]), loads.downlink_s[cut])
            busy_s = loads.device_s[cut], upload_s, loads.edge_s[cut]
            time_s += max(self._model.fixed_s[cut] - busy_s[0] - busy_s[2] - loads.downlink_s[cut], 0.0)
            done_s.append(max(time_s, done_s[-1]))
            tally.add(frame, (began_s, done_s[-1]), done_s[-1] - arrived_s, frame - number, busy_s)
        if (score := tally.score()) is None:
            raise InputError("A stream needs a frame. Give a count of at least 1.")
        return score

    def clairvoyant(self, passage: Passage, placed: int | None = None) -> Simulated:
        """Returns the cheapest cut on `passage` in hindsight, within `placed` stages or all. No rule can cost less."""
        sends = self.every_cut(passage)[: None if placed is None else placed + 1]
        return min(sends, key=lambda sent: self._objective.cost(sent.latency_s, sent.energy_j))

    def every_cut(self, passage: Passage) -> list[Simulated]:
        """Returns what sending at each cut would have given on `passage`."""
        return [self._send(cut, passage) for cut in range(len(self._reach_s))]

    def _upload_s(self, cut: int, passage: Passage) -> float:
        return passage.upload_s(cut, self._reach_s[cut], self._payload_bytes[cut])

    def _send(self, cut: int, passage: Passage) -> Simulated:
        upload_s = self._upload_s(cut, passage)
        latency_s, energy_j = self._model.latency_s(cut, upload_s), self._model.energy_j(cut, upload_s)
        return Simulated(cut, float(latency_s), float(energy_j), self._payload_bytes[cut])

    def _progress(self, sent_cut: int, cut: int, passage: Passage) -> Upload:
        start_s, total_bytes = self._reach_s[sent_cut], self._payload_bytes[sent_cut]
        elapsed_s = self._reach_s[cut] - start_s
        sent_bytes = min(passage.carried_bytes(sent_cut, start_s, elapsed_s), total_bytes)
        return Upload(sent_cut, sent_bytes, total_bytes, elapsed_s)
