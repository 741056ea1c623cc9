"""Turns first estimates, and then the traces of inferences, into the next `Costs`."""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

from ...base.drift import Drift, RunningMean, means, observe_means
from ...base.lazy import LazySequence
from ...base.tuning import Audits, Choosing, Learning
from ...models.timing import CallCost, MachineProfile
from ...payloads.codecs.containers import Header
from ...payloads.ladders import Cost, EarlyRung, File, Gate, Ladder, Local, Needs, Step
from ...payloads.proposers import Proposer
from ...policy import Profile
from ...policy.latency import times_to_finish
from ...stages.preprocessing import Decoding
from ..settings import Settings
from ..trace import Round, Trace, Verdict
from .early import EarlyCosts
from .files import FILE_STEP, FileCosts, FilePrices, FirstFileCosts
from .formula import Costs
from .watch import Watch


@dataclass(frozen=True, kw_only=True)
class FirstEstimates:
    """What a device expects before its first inference.

    Attributes:
        machine: The profile that most of them come from.
        ladders: Each with the cost of its packing on this device.
        is_calibrated: A calibration chose the ladders, and so audits may withdraw them.
        read_s: The time to read an input, as far as a rung may need.
        edge_s: The edge's time for each stage.
        call_work_s: Under a throttle, what each call takes of the device's own time.
        power_w: The device's while a stage runs.
        files: What picture files cost, if the model takes one at a time.
        decoding: How a calibration lets them be read.
        barred: The cuts that must not be sent.
        proposers: What the exits and drafts on its ladders run.
        budget: The least agreement of its calibration.
    """

    machine: MachineProfile
    ladders: Sequence[Ladder]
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
    proposers: Sequence[Proposer] = ()
    budget: float = 1.0

    @classmethod
    def of_profile(cls, machine: MachineProfile, edge_s: Sequence[float], power_w: float) -> "FirstEstimates":
        """Those that a profile gives by itself."""
        return cls(
            machine=machine,
            ladders=machine.ladders(),
            read_s={Needs.FILE: Learning.BOOKKEEPING_S, Needs.DECODED: machine.preprocess.mean_s},
            stage_s=[stage.mean_s for stage in machine.stages],
            edge_s=edge_s,
            call=machine.call or CallCost(0.0, 0.0),
            reply_bytes=machine.output_bytes,
            power_w=power_w,
        )


def slower_packing(ladder: Ladder, factor: float) -> Ladder:
    """A ladder whose every rung takes this many times longer to pack."""
    steps = (step._replace(cost=step.cost._replace(encode_s=factor * step.cost.encode_s)) for step in ladder.steps)
    return replace(ladder, steps=tuple(steps))


class Estimator:
    """Estimates for one architecture, from single inputs and frames alike. `costs` is replaced and never changed.

    `call_s` gives what a call costs beyond the link's time, where its own time cannot show that.

    Attributes:
        caution: How far audits have tightened the gates. Margins stand this share above the calibration's.
        suspects_drift: The inputs seem unlike the calibration's: audits have strayed, or many more answers are close.
        decodings: How to read a picture file now, and how a video's frame.
        watch: Says which exits and drafts may answer.
        is_behind: It has traces that are worth a `learn`.
        sets_edge_times: The edge's times in a plan's problem stand, and the edge does not put in its own.
    """

    sets_edge_times = False

    def __init__(self, first: FirstEstimates, settings: Settings, call_s: Callable[[], float] = float) -> None:
        self.first = first
        self.caution = 0.0
        self.is_behind = False
        self._settings = settings
        self._throttled_call_s = call_s
        self._lock = threading.Lock()
        self._unlearnt: deque[Trace] = deque()
        self._unlearnt_s = 0.0
        self._noted = 0

        has_tail = first.machine.has_tail
        self._last = last = len(first.stage_s)
        self._working_cuts = range(last + 1 if has_tail else last)  # those that leave the edge work
        self._sends_last = has_tail or settings.result_at != "device"

        ladders = _keyed(filter(self._can_serve, map(self._ending_here, first.ladders)))
        if not self._sends_last:
            agreement = max((one.agreement for one in first.ladders if one.first.cut == last), default=1.0)
            ladders.append(Ladder((Step(Local(last), key="device"),), agreement))
        self._ladders = [[ladder for ladder in ladders if max(ladder.cuts) == cut] for cut in range(last + 1)]
        self._first_gated = [ladder.steps[0] for ladder in ladders if ladder.steps[1:] and not ladder.early]
        self._files = first.files and FileCosts(first.files)
        steps = [
            step for ladder in ladders for step in ladder.steps if step.rung.uses_link and step.key != FILE_STEP.key
        ]
        if self._files:
            steps.append(FILE_STEP._replace(cost=Cost(encode_s=first.read_s[Needs.FILE])))
        weight = Learning.CALIBRATED_WEIGHT if first.is_calibrated else 0.0
        self._passed_shares = {step.key: step.gate.passed_share for step in steps}
        self._size_bytes = {step.key: RunningMean(step.cost.size_bytes, weight) for step in steps}
        self._encode_s = Drift({step.key: step.cost.encode_s for step in steps})
        self._decode_s = Drift({step.key: step.cost.decode_s for step in steps})
        self._reply_bytes = float(first.reply_bytes)
        self._call_s = Drift({step.key: self._first_call_s(step) for step in steps})

        telling_s = first.call.fixed_s if self._sends_last else 0.0
        self._early = EarlyCosts(ladders, first.proposers, sum(first.stage_s), telling_s)
        self.watch = Watch(self._early.habits, 1 - first.budget)

        stages_left_s = times_to_finish(first.edge_s)
        self._read_s = {needs: Drift({0: time_s}) for needs, time_s in first.read_s.items()}
        self._stage_s = Drift(dict(enumerate(first.stage_s)))
        self._finish_s = Drift({cut: stages_left_s[cut] + first.tail_s for cut in self._working_cuts})
        self._other_s = Drift({cut: self._first_other_s(cut) for cut in range(last + 1)})
        self._publish()

    def note(self, trace: Trace) -> None:
        """Keep a finished inference for `learn`. This much is on the answer's path."""
        self._unlearnt.append(trace)
        self._noted += 1
        self._unlearnt_s += trace.latency_s
        if trace.is_timed and (self._noted <= Learning.SETTLED or self._unlearnt_s >= Learning.BATCH_S):
            self.is_behind = True

    def learn(self) -> None:
        """Bring `costs` up to date."""
        with self._lock:
            self.is_behind = False
            self._unlearnt_s = 0.0
            if self._unlearnt:
                self._observe([self._unlearnt.popleft() for _ in range(len(self._unlearnt))])
                self._publish()

    def file_refused(self, header: Header) -> None:
        """Send no file as large as this one again."""
        with self._lock:
            if self._files:
                self._files.refused(header)
                self._publish()

    def audited(self, loss: float, allowance: float, weight: float = 1.0) -> None:
        """Move `caution` by an audit. It is bounded, so in the long run their mean loss is no more than the aim.

        An audit of average `weight` counts as 1.
        """
        with self._lock:
            moved = weight * Audits.GAIN * (loss - Audits.AIM * allowance) / max(allowance, Audits.LEAST_ALLOWANCE)
            self.caution = max(self.caution + moved, 0.0)
            self._publish()

    def checked(self, name: str, loss: float) -> None:
        """Note what a doubted exit or draft would have lost on one input."""
        with self._lock:
            if self.watch.checked(name, loss, self._noted):
                self._publish()

    def profile(self, weights_bytes: tuple[float, ...], rate_bps: float, return_s: Callable[[float], float]) -> Profile:
        """The profile to plan from. See `Costs.profile`."""
        self.learn()
        return replace(self.costs.profile(weights_bytes, rate_bps, return_s), names=self.first.machine.stage_names)

    def _can_serve(self, ladder: Ladder) -> bool:
        """Whether it ends where this device's answers are needed. A barred cut keeps its own, at a prohibitive cost."""
        if ladder.is_mixed and any(rung.uses_link and rung.cut in self.first.barred for rung, *_ in ladder.steps):
            return False
        if ladder.needs_file and self.first.files is None:
            return False
        return ladder.last.cut < self._last or ladder.last.uses_link == self._sends_last

    def _ending_here(self, ladder: Ladder) -> Ladder:
        """Where the edge needs every answer, a ladder that ends on the device sends the model's output."""
        if not (self._sends_last and isinstance(ladder.last, Local)):
            return ladder
        output = next(one.steps[0] for one in self.first.ladders if one.first.cut == self._last)
        return replace(ladder, steps=(*ladder.steps[:-1], output))

    def _first_call_s(self, step: Step) -> float:
        reply_bytes = self._reply_bytes if step.rung.cut in self._working_cuts else 0.0
        return self.first.call.fixed_s + self.first.call.per_byte_s * (step.cost.size_bytes + reply_bytes)

    def _first_other_s(self, cut: int) -> float:
        sends = cut < self._last or self._sends_last
        throttle = self._settings.throttle
        bookkeeping_s = Learning.THROTTLED_BOOKKEEPING_S / throttle.cpus if throttle else Learning.BOOKKEEPING_S
        return bookkeeping_s + (self.first.call_work_s if sends else 0.0)

    def _observe(self, batch: Sequence[Trace]) -> None:
        """Waits for a turn, retries and abandoned uploads say nothing of what a cut costs, and are left out."""
        timed = [trace for trace in batch if trace.is_timed]
        for needs, drift in self._read_s.items():
            own = [trace for trace in timed if trace.read is needs and (needs is Needs.FILE or trace.header is None)]
            observe_means(drift, [(0, trace.read_s()) for trace in own])
        self._observe_files(batch)

        stage_s: dict[int, float] = {}
        runs = list(filter(None, (trace.segment_s() for trace in timed)))
        for stages, time_s in means(pair for run in runs for pair in run.items()).items():
            before_s = [self._stage_s[index] for index in stages]
            ratio = time_s / sum(before_s)  # joined stages keep their shares of the whole
            stage_s.update(zip(stages, [ratio * one_s for one_s in before_s], strict=True))
        self._stage_s.observe(stage_s, len(runs))

        is_throttled = self._settings.throttle is not None
        others_s = [(self._last if one.is_early else one.cut, one.other_s(is_throttled)) for one in batch]
        observe_means(self._other_s, [(cut, other_s) for cut, other_s in others_s if other_s is not None])
        if self.first.proposers:
            self._early.observe(batch)
        observe_means(self._encode_s, [(one.step.key, one.encode_s) for one in self._uploads(timed)])
        self._observe_uploads(self._uploads(batch))

        run = [one for trace in batch for one in trace.rounds if one.verdict in (Verdict.ANSWERED, Verdict.PASSED_ON)]
        finished = [(one.step.rung.cut, one.times.edge_s) for one in run if one.step.rung.cut in self._working_cuts]
        observe_means(self._finish_s, finished)

    def _observe_files(self, batch: Sequence[Trace]) -> None:
        if self._files is None:
            return

        for trace in batch:
            self._files.saw(trace.header)
        files = [(trace.header, trace) for trace in batch if trace.header is not None]
        decoded = [(header, one.read_s()) for header, one in files if one.is_timed and one.read is Needs.DECODED]
        self._files.decoded(decoded, on_edge=False)
        sent = [(header, one) for header, trace in files for one in trace.rounds if one.step.key == FILE_STEP.key]
        self._files.decoded([(header, one.times.decode_s) for header, one in sent], on_edge=True)

    def _uploads(self, batch: Sequence[Trace]) -> list[Round]:
        """The rounds on its own ladders that the edge looked at. Each stream follows the costs of its video itself."""
        rounds = (one for trace in batch for one in trace.rounds if one.verdict is not Verdict.LACKS_EARLIER)
        return [one for one in rounds if one.step.key in self._size_bytes]

    def _observe_uploads(self, rounds: Sequence[Round]) -> None:
        for one in rounds:
            key = one.step.key
            was_passed = float(one.verdict is Verdict.PASSED_ON)
            self._passed_shares[key] += Learning.SHARE_STEP * (was_passed - self._passed_shares[key])
            self._size_bytes[key].add(one.payload_bytes)
            if one.step.rung.cut in self._working_cuts and one.verdict is Verdict.ANSWERED:  # a tail's replies vary
                self._reply_bytes += Learning.STEP * (one.reply_bytes - self._reply_bytes)

        coded = [one for one in rounds if one.step.key != FILE_STEP.key]
        observe_means(self._decode_s, [(one.step.key, one.times.decode_s) for one in coded])
        if self._settings.throttle:  # the rest of a call was work and stalls, which count as bookkeeping
            observe_means(self._call_s, [(one.step.key, self._throttled_call_s()) for one in rounds])
        else:
            observe_means(self._call_s, [(one.step.key, one.times.reply_s - one.times.return_s) for one in rounds])

    def _is_trusted(self, ladder: Ladder) -> bool:
        if any(rung.codec in self._resting for rung in ladder.early):
            return False
        later = ladder.steps[len(ladder.early) :]
        # A lossy last rung has no gate to tighten, so caution withdraws one that stands alone sooner.
        most_caution = Audits.MOST_CAUTION if later[1:] else Audits.ALERT
        return self.caution <= most_caution or not self.first.is_calibrated or all(one.rung.is_exact for one in later)

    def _as_now(self, step: Step, read_s: float) -> Step:
        """A step with today's cost and gate."""
        rung, gate, _, key = step
        if not rung.uses_link:
            return Step(rung, gate, Cost(read_s=read_s), key)
        cost = Cost(self._size_bytes[key].value, self._encode_s[key], self._decode_s[key], read_s, self._call_s[key])
        return Step(rung, Gate(gate.threshold * (1 + self.caution), self._passed_shares[key]), cost, key)

    def _ladders_now(self, files_s: float, others_s: float, files: FilePrices | None, cut: int) -> tuple[Ladder, ...]:
        """`files_s` and `others_s` are the parts of the mean time to read an input."""

        def as_now(step: Step) -> Step:
            if isinstance(step.rung, EarlyRung):
                return self._early.as_now(step, files_s, others_s)
            is_decoded = step.rung.needs is Needs.DECODED
            return self._as_now(step, files_s + others_s if is_decoded else self._read_s[Needs.FILE][0])

        may_send_files = files is not None and self._files is not None and self._files.are_mostly_sendable
        ladders = []
        for ladder in filter(self._is_trusted, self._ladders[cut]):
            if not ladder.needs_file:
                ladders.append(Ladder(tuple(map(as_now, ladder.steps)), ladder.agreement))
            elif files and may_send_files:
                before = Ladder(tuple(map(as_now, ladder.steps[:-1])), ladder.agreement)
                ladders.append(files.ladder(*files.usual, before))
        if cut == 0 and files and may_send_files:
            ladders.append(files.ladder(*files.usual))
        return tuple(sorted(ladders, key=attrgetter("is_mixed")))

    def _publish(self) -> None:
        settings = self._settings
        self.suspects_drift = self.caution > Audits.ALERT or any(
            self._passed_shares[step.key] > step.gate.passed_share + Audits.DRIFTED_SHARE for step in self._first_gated
        )
        decoding = self.first.decoding if self.caution <= Audits.MOST_CAUTION else "exact"
        self.decodings: tuple[Decoding, Decoding] = ("shrunk", "scaled") if settings.quick_decode else (decoding,) * 2

        cuts = range(self._last + 1)
        self._resting = self.watch.resting(self._noted)
        files_s, others_s = 0.0, self._read_s[Needs.DECODED][0]
        files = None
        if self._files:
            files_s, others_s = self._files.mean_read_s(others_s)
            files = self._files.prices(self._as_now(FILE_STEP, self._read_s[Needs.FILE][0]).cost)
        self.costs = Costs(
            stage_s=tuple(self._stage_s[index] for index in range(self._last)),
            power_w=self.first.power_w,
            finish_s=tuple(self._finish_s[cut] if cut in self._working_cuts else 0.0 for cut in cuts),
            other_s=tuple(Choosing.BARRED_S if cut in self.first.barred else self._other_s[cut] for cut in cuts),
            ladders=LazySequence(len(cuts), partial(self._ladders_now, files_s, others_s, files)),  # few are looked at
            objective=settings.objective,
            read_s=files_s + others_s,
            reply_bytes=self._reply_bytes,
            has_tail=self.first.machine.has_tail,
            files=files,
            for_throughput=settings.optimize == "throughput",
            throttle=settings.throttle,
            audit_share=settings.audit_share,
        )


def _keyed(ladders: Iterable[Ladder]) -> list[Ladder]:
    """Steps share a key where their ladders are alike up to there, since they then meet the same inputs."""
    keys: dict[Hashable, int] = {}
    found = []
    for ladder in ladders:
        key = -1
        steps = []
        for step in ladder.steps:
            key = keys.setdefault((key, step.rung, step.gate.threshold), len(keys))
            steps.append(step._replace(key=FILE_STEP.key if isinstance(step.rung, File) else key))
        found.append(replace(ladder, steps=tuple(steps)))
    return found
