"""Turns first estimates, and then what inferences show, into the next LatencyModel."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from ...base.drift import Drift, K, RunningMean
from ...base.lazy import LazySequence, changed
from ...base.tuning import Audits, Choosing, Learning
from ...models.timing import CallCost, MachineProfile
from ...payloads.codecs.containers import Header
from ...payloads.ways import Needs, Way, chained
from ...policy import Profile
from ...policy.latency import Cost, LatencyModel, times_to_finish
from ...stages.preprocessing import Decoding
from ..settings import Settings
from .files import FILE_WAY, FileCosts, FirstFileCosts, PricedFile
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
        call_work_s: Under a throttle, what each call takes of the device's own time.
        power_w: The device's while a stage runs.
        files: What picture files cost, if the model takes one at a time.
        decoding: How a calibration lets them be read.
        barred: The cuts that must not be sent.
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
    call_work_s: float = 0.0
    files: FirstFileCosts | None = None
    decoding: Decoding = "exact"
    barred: frozenset[int] = frozenset()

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
        suspects_drift: The inputs seem unlike the calibration's: audits have strayed, or many more answers are close.
        files: What picture files cost, if the model takes one at a time.
        least_needs: How much of an input must be read, unless its file goes as it is.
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
        self.least_needs = min(way.needs for way in self._ways_at[0])
        self._ways_with_rounds = [way for way in self._ways if way.more]
        self.files = first.files and FileCosts(first.files)
        rounds = [one for way in self._ways for one in way.rounds()]
        if self.files:
            rounds.append(replace(FILE_WAY, cost=Cost(encode_s=first.read_s[Needs.FILE])))
        self._more_shares = {one.key: one.more_share for one in rounds}
        weight = Learning.CALIBRATED_WEIGHT if first.is_calibrated else 0.0
        self._size_bytes = {one.key: RunningMean(one.cost.size_bytes, weight) for one in rounds}
        self._encode_s = Drift({one.key: one.cost.encode_s for one in rounds})
        self._decode_s = Drift({one.key: one.cost.decode_s for one in rounds})
        self._reply_bytes = float(first.reply_bytes)
        self._call_s = Drift({one.key: self._first_call_s(one) for one in rounds})

        stages_left_s = times_to_finish(first.edge_s)
        self._read_s = {needs: Drift({0: time_s}) for needs, time_s in first.read_s.items()}
        self._stage_s = Drift(dict(enumerate(first.stage_s)))
        self._finish_s = Drift({cut: stages_left_s[cut] + first.tail_s for cut in self._working_cuts})
        self._other_s = Drift({cut: self._first_other_s(cut) for cut in range(last + 1)})
        self._publish()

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
                self._observe([self._unlearnt.popleft() for _ in range(len(self._unlearnt))])
                self._publish()

    def decoding(self, is_frame: bool) -> Decoding:
        """How to read a picture file, or a video's frame, now."""
        if self._settings.quick_decode:
            return "scaled" if is_frame else "shrunk"
        return self.first.decoding if self.caution <= Audits.MOST_CAUTION else "exact"

    def priced_file(self, header: Header | None) -> PricedFile | None:
        """A file as a way of its own, or None if it cannot go as it is."""
        if header is None or self.files is None:
            return None
        return self.files.priced(header, self._file_way)

    def audited(self, loss: float, allowance: float, weight: float = 1.0) -> None:
        """Move `caution` by an audit. It is bounded, so in the long run their mean loss is no more than the aim.

        An audit of average `weight` counts as 1.
        """
        with self._lock:
            moved = weight * Audits.GAIN * (loss - Audits.AIM * allowance) / max(allowance, Audits.LEAST_ALLOWANCE)
            self.caution = max(self.caution + moved, 0.0)
            self._publish()

    def profile(self, weights_bytes: tuple[float, ...], rate_bps: float, return_s: Callable[[float], float]) -> Profile:
        """The profile to plan from. See `LatencyModel.profile`."""
        self.learn()
        return replace(self.model.profile(weights_bytes, rate_bps, return_s), names=self.first.machine.stage_names)

    def _first_call_s(self, way: Way) -> float:
        reply_bytes = self._reply_bytes if way.cut in self._working_cuts else 0.0
        return self.first.call.fixed_s + self.first.call.per_byte_s * (way.cost.size_bytes + reply_bytes)

    def _first_other_s(self, cut: int) -> float:
        sends = cut < self._last or self._sends_last
        throttle = self._settings.throttle
        bookkeeping_s = Learning.THROTTLED_BOOKKEEPING_S / throttle.cpus if throttle else Learning.BOOKKEEPING_S
        return bookkeeping_s + (self.first.call_work_s if sends else 0.0)

    def _observe(self, batch: Sequence[Observation]) -> None:
        """Waits for a turn, retries and abandoned uploads say nothing of what a cut costs, and are left out."""
        timed = [one for one in batch if one.is_timed]
        self._observe_reading(timed)
        self._observe_files(batch)

        stage_s: dict[int, float] = {}
        runs = [one.segment_s for one in timed if one.segment_s]
        for stages, time_s in _means(pair for run in runs for pair in run.items()).items():
            before_s = [self._stage_s[index] for index in stages]
            ratio = time_s / sum(before_s)  # joined stages keep their shares of the whole
            stage_s.update(zip(stages, [ratio * one_s for one_s in before_s], strict=True))
        self._stage_s.observe(stage_s, len(runs))

        _observe_means(self._other_s, [(one.cut, one.other_s) for one in batch if one.other_s is not None])
        _observe_means(self._encode_s, [(one.way.key, one.encode_s) for one in _heard_rounds(timed)])
        self._observe_rounds(_heard_rounds(batch))

    def _observe_reading(self, batch: Sequence[Observation]) -> None:
        for needs, drift in self._read_s.items():
            own = [one for one in batch if one.read is needs]
            _observe_means(drift, [(0, one.read_s) for one in own if needs is Needs.FILE or one.header is None])

    def _observe_files(self, batch: Sequence[Observation]) -> None:
        if self.files is None:
            return

        for one in batch:
            self.files.saw(one.header)
        files = [(one.header, one) for one in batch if one.header is not None]
        decoded = [(header, one.read_s) for header, one in files if one.is_timed and one.read is Needs.DECODED]
        self.files.decoded(decoded, on_edge=False)
        sent = [(header, each) for header, one in files for each in one.rounds if each.way.key == FILE_WAY.key]
        self.files.decoded([(header, each.times.decode_s) for header, each in sent], on_edge=True)

    def _observe_rounds(self, rounds: Sequence[Round]) -> None:
        for one in rounds:
            key = one.way.key
            wanted_more = 1.0 if one.heard is Heard.WANTS_MORE else 0.0
            self._more_shares[key] += Learning.SHARE_STEP * (wanted_more - self._more_shares[key])
            self._size_bytes[key].add(one.payload_bytes)
            if one.way.cut in self._working_cuts and one.heard is Heard.ANSWER:  # a tail's replies vary
                self._reply_bytes += Learning.STEP * (one.reply_bytes - self._reply_bytes)

        coded = [one for one in rounds if one.way.key != FILE_WAY.key]
        finished = [one for one in rounds if one.way.cut in self._working_cuts]
        _observe_means(self._decode_s, [(one.way.key, one.times.decode_s) for one in coded])
        _observe_means(self._call_s, [(one.way.key, one.call_s) for one in rounds])
        _observe_means(self._finish_s, [(one.way.cut, one.times.edge_s) for one in finished])

    def _is_allowed(self, way: Way) -> bool:
        if way.cut == self._last and not self._sends_last:
            return False
        # A lossy way of one round has no margin to raise, so caution withdraws it sooner.
        most_caution = Audits.MOST_CAUTION if way.more else Audits.ALERT
        return self.caution <= most_caution or not self.first.is_calibrated or way.is_exact

    def _as_now(self, way: Way, read_s: float) -> Way:
        """A way with today's costs and margins."""
        key = way.key
        size_bytes = self._size_bytes[key].value
        return changed(
            way,
            cost=Cost(size_bytes, self._encode_s[key], self._decode_s[key], read_s, self._call_s[key]),
            min_margin=way.min_margin * (1 + self.caution),
            more_share=self._more_shares[key],
            more=way.more and self._as_now(way.more, 0.0),
        )

    def _ways_now(self, decoding_s: float, cut: int) -> tuple[Way, ...]:
        ways = []
        for way in filter(self._is_allowed, self._ways_at[cut]):
            decodes = cut or way.needs is Needs.DECODED
            ways.append(self._as_now(way, decoding_s if decodes else self._read_s[way.needs][0]))
        if cut == 0 and self.files and (usual := self.files.usual_way(self._file_way)):
            ways.append(usual)
        return tuple(ways)

    def _publish(self) -> None:
        self.suspects_drift = self.caution > Audits.ALERT or any(
            self._more_shares[way.key] > way.more_share + Audits.DRIFTED_SHARE for way in self._ways_with_rounds
        )
        cuts = range(self._last + 1)
        decoding_s = self._read_s[Needs.DECODED][0]
        if self.files:
            decoding_s = self.files.mean_read_s(decoding_s)
            self._file_way = self._as_now(FILE_WAY, self._read_s[Needs.FILE][0])

        stage_s = tuple(self._stage_s[index] for index in range(self._last))
        self.model: LatencyModel[Way] = LatencyModel(
            stage_s=stage_s,
            stage_j=tuple(self.first.power_w * time_s for time_s in stage_s),
            finish_s=tuple(self._finish_s[cut] if cut in self._working_cuts else 0.0 for cut in cuts),
            ways=LazySequence(len(cuts), partial(self._ways_now, decoding_s)),  # an inference looks at few
            other_s=tuple(Choosing.BARRED_S if cut in self.first.barred else self._other_s[cut] for cut in cuts),
            transmit_power_w=self._settings.objective.transmit_power_w,
            read_s=decoding_s,
            reply_bytes=self._reply_bytes,
            has_tail=self.first.machine.has_tail,
            for_throughput=self._settings.optimize == "throughput",
            throttle=self._settings.throttle,
        )


def _keyed(way: Way, number: int) -> Way:
    return chained([replace(one, key=(number, place)) for place, one in enumerate(way.rounds())])


def _heard_rounds(batch: Sequence[Observation]) -> list[Round]:
    return [one for seen in batch for one in seen.rounds if one.heard is not Heard.LACKS_EARLIER]


def _means(pairs: Iterable[tuple[K, float]]) -> dict[K, float]:
    grouped: dict[K, list[float]] = {}
    for key, value in pairs:
        grouped.setdefault(key, []).append(value)
    return {key: sum(values) / len(values) for key, values in grouped.items()}


def _observe_means(drift: Drift[K], pairs: Sequence[tuple[K, float]]) -> None:
    drift.observe(_means(pairs), len(pairs))
