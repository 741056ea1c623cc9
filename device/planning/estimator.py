"""Turns first estimates, and then what inferences show, into the next LatencyModel."""

import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from ...base.drift import Drift
from ...base.lazy import LazySequence, changed
from ...base.tuning import Audits, Learning
from ...models.timing import CallCost, MachineProfile
from ...payloads.ways import Needs, Way, chained
from ...policy import Profile
from ...policy.latency import Cost, LatencyModel, times_to_finish
from ..settings import Settings
from .observations import Heard, Observation, Round


@dataclass(frozen=True, kw_only=True)
class FirstEstimates:
    """What a device expects before its first inference.

    Attributes:
        machine: The profile that most of them come from.
        ways: Each with the cost of its packing on this device.
        is_calibrated: A calibration chose the ways, and so audits may withdraw them.
        read_s: The time to read an input, as far as a way may need.
        edge_s: The edge's time for each stage.
        power_w: The device's while a stage runs.
    """

    machine: MachineProfile
    ways: Sequence[Way]
    is_calibrated: bool = False
    read_s: Mapping[Needs, float]
    stage_s: Sequence[float]
    edge_s: Sequence[float]
    tail_s: float = 0.0
    call: CallCost
    reply_bytes: float
    power_w: float

    @classmethod
    def of_profile(cls, machine: MachineProfile, edge_s: Sequence[float], power_w: float) -> "FirstEstimates":
        """Those that a profile gives by itself."""
        return cls(
            machine=machine,
            ways=machine.ways(),
            read_s={Needs.FILE: Learning.BOOKKEEPING_S, Needs.DECODED: machine.preprocess.mean_s},
            stage_s=[stage.mean_s for stage in machine.stages],
            edge_s=edge_s,
            call=machine.call or CallCost(0.0, 0.0),
            reply_bytes=machine.output_bytes,
            power_w=power_w,
        )


def slower_packing(way: Way, factor: float) -> Way:
    """A way whose every round takes this many times longer to pack."""
    return chained([replace(one, cost=one.cost._replace(encode_s=factor * one.cost.encode_s)) for one in way.rounds()])


class Estimator:
    """Estimates for one architecture. `model` is replaced and never changed, so any thread may read it.

    Attributes:
        caution: The share by which audits have raised the margins.
        sets_edge_times: The edge's times in a plan's problem stand, and the edge does not put in its own.
    """

    sets_edge_times = False

    def __init__(self, first: FirstEstimates, settings: Settings) -> None:
        self.first = first
        self.caution = 0.0
        self._settings = settings
        self._lock = threading.Lock()
        self._unlearnt: deque[Observation] = deque()
        self._unlearnt_s = 0.0
        self._noted = 0

        has_tail = first.machine.has_tail
        self._last = last = len(first.stage_s)
        self._working_cuts = range(last + 1 if has_tail else last)  # those that leave the edge work
        self._sends_last = has_tail or settings.result_at == "edge"

        self._ways = [_keyed(way, number) for number, way in enumerate(first.ways)]
        self._ways_at = [[way for way in self._ways if way.cut == cut] for cut in range(last + 1)]
        self._ways_with_rounds = [way for way in self._ways if way.more]
        rounds = [one for way in self._ways for one in way.rounds()]
        self._more_shares = {one.key: one.more_share for one in rounds}
        self._size_bytes = {one.key: Drift({0: one.cost.size_bytes}) for one in rounds}
        self._encode_s = Drift({one.key: one.cost.encode_s for one in rounds})
        self._decode_s = Drift({one.key: one.cost.decode_s for one in rounds})
        self._reply_bytes = float(first.reply_bytes)
        self._call_s = Drift({one.key: self._first_call_s(one) for one in rounds})

        stages_left_s = times_to_finish(first.edge_s)
        self._read_s = {needs: Drift({0: time_s}) for needs, time_s in first.read_s.items()}
        self._stage_s = Drift(dict(enumerate(first.stage_s)))
        self._finish_s = Drift({cut: stages_left_s[cut] + first.tail_s for cut in self._working_cuts})
        self._other_s = Drift(dict.fromkeys(range(last + 1), Learning.BOOKKEEPING_S))
        self.model = self._next_model()

    def note(self, observation: Observation, latency_s: float) -> bool:
        """Keep a finished inference for `learn`, and say whether that is due. This much is on the answer's path."""
        self._unlearnt.append(observation)
        self._noted += 1
        self._unlearnt_s += latency_s
        is_due = self._noted <= Learning.SETTLED or self._unlearnt_s >= Learning.BATCH_S
        if is_due:
            self._unlearnt_s = 0.0
        return is_due

    def learn(self) -> None:
        """Bring `model` up to date."""
        with self._lock:
            if self._unlearnt:
                for _ in range(len(self._unlearnt)):
                    self._observe(self._unlearnt.popleft())
                self.model = self._next_model()

    def suspects_drift(self) -> bool:
        """Whether the inputs seem unlike the calibration's: audits have strayed, or many more answers are close."""
        return self.caution > Audits.ALERT or any(
            self._more_shares[way.key] > way.more_share + Audits.DRIFTED_SHARE for way in self._ways_with_rounds
        )

    def audited(self, loss: float, allowance: float, weight: float = 1.0) -> None:
        """Move `caution` by an audit. It is bounded, so in the long run their mean loss is no more than the aim.

        An audit of average `weight` counts as 1.
        """
        with self._lock:
            moved = weight * Audits.GAIN * (loss - Audits.AIM * allowance) / max(allowance, Audits.LEAST_ALLOWANCE)
            self.caution = max(self.caution + moved, 0.0)
            self.model = self._next_model()

    def profile(self, weights_bytes: tuple[float, ...], rate_bps: float, return_s: Callable[[float], float]) -> Profile:
        """The profile to plan from. See `LatencyModel.profile`."""
        self.learn()
        return replace(self.model.profile(weights_bytes, rate_bps, return_s), names=self.first.machine.stage_names)

    def _first_call_s(self, way: Way) -> float:
        reply_bytes = self._reply_bytes if way.cut in self._working_cuts else 0.0
        return self.first.call.fixed_s + self.first.call.per_byte_s * (way.cost.size_bytes + reply_bytes)

    def _observe(self, seen: Observation) -> None:
        """Waits for a turn, retries and abandoned uploads say nothing of what a cut costs, and are left out."""
        self._read_s[seen.read].observe({0: seen.measured.preprocess_s})

        stage_s: dict[int, float] = {}
        for stages, time_s in seen.segment_s.items():  # joined stages keep their shares of the whole
            ratio = time_s / sum(self._stage_s[index] for index in stages)
            stage_s |= {index: ratio * self._stage_s[index] for index in stages}
        self._stage_s.observe(stage_s)

        if seen.is_usual:
            self._other_s.observe({seen.cut: seen.measured.other_s})
        for one in seen.rounds:
            if one.heard is not Heard.LACKS_EARLIER:
                self._observe_round(one)

    def _observe_round(self, seen: Round) -> None:
        key = seen.way.key
        times = seen.times
        wanted_more = 1.0 if seen.heard is Heard.WANTS_MORE else 0.0
        self._more_shares[key] += Learning.SHARE_STEP * (wanted_more - self._more_shares[key])
        self._size_bytes[key].observe({0: seen.payload_bytes})
        self._encode_s.observe({key: seen.encode_s})
        self._decode_s.observe({key: times.decode_s})
        self._call_s.observe({key: times.reply_s - times.return_s})

        if seen.way.cut in self._working_cuts:
            self._finish_s.observe({seen.way.cut: times.edge_s})
            if seen.heard is Heard.ANSWER:  # a tail's replies vary
                self._reply_bytes += Learning.STEP * (seen.reply_bytes - self._reply_bytes)

    def _is_allowed(self, way: Way) -> bool:
        if way.cut == self._last and not self._sends_last:
            return False
        # A lossy way of one round has no margin to raise, so caution withdraws it sooner.
        most_caution = Audits.MOST_CAUTION if way.more else Audits.ALERT
        return self.caution <= most_caution or not self.first.is_calibrated or way.is_exact

    def _as_now(self, way: Way, read_s: float) -> Way:
        """A way with today's costs and margins."""
        key = way.key
        return changed(
            way,
            cost=Cost(self._size_bytes[key][0], self._encode_s[key], self._decode_s[key], read_s, self._call_s[key]),
            min_margin=way.min_margin * (1 + self.caution),
            more_share=self._more_shares[key],
            more=way.more and self._as_now(way.more, 0.0),
        )

    def _ways_now(self, cut: int) -> tuple[Way, ...]:
        allowed = filter(self._is_allowed, self._ways_at[cut])
        return tuple(self._as_now(way, self._read_s[Needs.DECODED if cut else way.needs][0]) for way in allowed)

    def _next_model(self) -> LatencyModel[Way]:
        cuts = range(self._last + 1)
        stage_s = tuple(self._stage_s[index] for index in range(self._last))
        return LatencyModel(
            stage_s=stage_s,
            stage_j=tuple(self.first.power_w * time_s for time_s in stage_s),
            finish_s=tuple(self._finish_s[cut] if cut in self._working_cuts else 0.0 for cut in cuts),
            ways=LazySequence(len(cuts), self._ways_now),  # an inference looks at few of them
            other_s=tuple(self._other_s[cut] for cut in cuts),
            transmit_power_w=self._settings.objective.transmit_power_w,
            read_s=self._read_s[Needs.DECODED][0],
            reply_bytes=self._reply_bytes,
            has_tail=self.first.machine.has_tail,
            for_throughput=self._settings.optimize == "throughput",
        )


def _keyed(way: Way, number: int) -> Way:
    return chained([replace(one, key=(number, place)) for place, one in enumerate(way.rounds())])
