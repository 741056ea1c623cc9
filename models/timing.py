"""How long each part of an inference takes on this machine."""

import hashlib
import math
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from itertools import accumulate, groupby

import numpy as np

from ..base.errors import InputError
from ..base.machine import cpu_quota, describe_machine
from ..base.stored import Format
from ..base.throttle import Throttle, cpu_throttle
from ..payloads.ladders import Cost, Held, Ladder, rung_class_sending, rung_in_codec
from ..stages.engines.interface import Stage, spans_between
from ..stages.manifest import Manifest
from ..stages.weights import stand_in_tensors
from .inputs import Input

# Real inferences are spaced out, and code that has just waited runs slower than code in a tight loop.
_PAUSE_S = 0.005
_QUOTA_PERIODS = 4
_LONG_QUOTA_S = 0.1  # over four longer periods, pauses would leave the quota unused
_LONG_S = 1.0


@dataclass(frozen=True)
class Timing:
    """Repeated measurements of one piece of work."""

    mean_s: float
    std_s: float
    repeats: int

    def __post_init__(self) -> None:
        if not (0 <= self.mean_s < math.inf and 0 <= self.std_s < math.inf):
            raise InputError("A time must be finite and not negative.")


@dataclass(frozen=True)
class CutTiming:
    """A way's cost as a profile stores it. Its name is part of the key under which plans are cached."""

    size_bytes: int
    encode: Timing
    decode: Timing


@dataclass(frozen=True)
class CallCost:
    """What an RPC costs with no work in it: `fixed_s + per_byte_s * bytes`."""

    fixed_s: float
    per_byte_s: float


@dataclass(frozen=True)
class MachineProfile:
    """One model's times on one machine. It holds for any weights: `architecture` and `shapes` decide the work."""

    model: str
    architecture: str
    machine: str
    engine: str
    codec: str
    preprocess: Timing
    stage_names: tuple[str, ...]
    weights_bytes: tuple[int, ...]
    stages: tuple[Timing, ...]
    cuts: tuple[CutTiming, ...]
    output_bytes: int
    call: CallCost | None = None
    has_tail: bool = field(default=False, repr=False)
    shapes: str = field(default="", repr=False)  # the repr names stored plans, and must not change

    def __post_init__(self) -> None:
        if not len(self.stages) == len(self.stage_names) == len(self.weights_bytes) == len(self.cuts) - 1:
            raise InputError("A profile needs a name, a size and a time for each stage, and one more cut than stages.")

    def ladders(self) -> tuple[Ladder, ...]:
        """The one rung of each cut that was timed."""
        ladders = []
        for cut, timing in enumerate(self.cuts):
            rung = rung_in_codec(self.codec, cut, leaves_work=cut < len(self.stages) or self.has_tail)
            ladders.append(Ladder.of(rung, Cost(timing.size_bytes, timing.encode.mean_s, timing.decode.mean_s)))
        return tuple(ladders)

    def is_of(self, manifest: Manifest) -> bool:
        """Whether this times the same work. A profile that does not name its shapes is judged by its sizes."""
        if (self.architecture, len(self.stages)) != (architecture_of(manifest), manifest.stage_count):
            return False
        if self.shapes:
            return self.shapes == shapes_of(manifest)
        raw_cuts = range(1, len(self.cuts)) if self.codec == "raw" else ()
        return (
            self.output_bytes == manifest.reply_bytes
            and self.weights_bytes == tuple(stage.weights.size_bytes for stage in manifest.stages)
            and all(self.cuts[cut].size_bytes == manifest.cut_bytes(cut) for cut in raw_cuts)
        )

    def check_fits(self, manifest: Manifest, engine: str, codec: str | None = None) -> None:
        """Refuse a profile of another model, input shape, engine or codec."""
        if not self.is_of(manifest) or self.engine != engine or codec not in (None, self.codec):
            raise InputError(
                f"The profile is of {self.model} ({self.engine} engine, {self.codec} codec), and does not fit "
                f"{manifest.name} as it runs here. Make a new one with `splitwire profile`."
            )


MACHINE_PROFILE = Format("profile", 2, MachineProfile, lambda profile: 2 if profile.has_tail else 1)


def architecture_of(manifest: Manifest) -> str:
    """A name for the model's programs, which retraining leaves unchanged."""
    return hashlib.sha256("".join(stage.program.digest for stage in manifest.stages).encode()).hexdigest()[:16]


def shapes_of(manifest: Manifest) -> str:
    """A name for the shapes of the model's tensors and weights, which its programs do not state."""
    specs = [*manifest.cuts, *(stage.weight_specs.values() for stage in manifest.stages)]
    groups = [list(map(str, group)) for group in specs]
    if manifest.tail:
        groups.append([])
    return hashlib.sha256(repr(groups).encode()).hexdigest()[:16]


class Start(Enum):
    """How timed work finds the processor."""

    FIRST = auto()
    """After a wait, as an inference's first work does. It finds a CPU quota unspent."""
    LATER = auto()
    """The same, but straight after other work where there is a quota."""
    WARM = auto()
    """In a tight loop, which is what an emulated slowdown multiplies."""


def time_in_turn(works: Sequence[Callable[[], object]], repeats: int, start: Start = Start.LATER) -> list[Timing]:
    """Time pieces of work as an inference meets them: one after the other, with the caches that this leaves."""
    # Other quotas let a burst through at full speed and then stall it. Only a long run sees both.
    throttle = None if start is Start.WARM else cpu_throttle()
    quota = None if start is Start.WARM or throttle else cpu_quota()
    span_s = _QUOTA_PERIODS * quota[1] if quota else 0.0
    pauses = {Start.FIRST: span_s <= _LONG_QUOTA_S, Start.LATER: not quota, Start.WARM: False}[start]
    tries = 2 if start is Start.WARM else 1
    timed = _timed if throttle is None else partial(_timed_under, throttle)

    rounds: list[list[float]] = []
    began_at = time.perf_counter()
    for work in works:
        work()
    while len(rounds) < repeats or time.perf_counter() - began_at < span_s:
        time.sleep(_PAUSE_S if pauses else 0)
        rounds.append([min(timed(work) for _ in range(tries)) for work in works])
        if len(rounds) >= 2 and sum(map(sum, rounds)) > max(span_s, _LONG_S * repeats / 5):
            break

    totals_s = sorted(map(sum, rounds))
    if not (quota or throttle) and len(totals_s) >= 5:
        totals_s.pop()  # one interruption must not colour a mean by the wall clock
    mean_s = statistics.fmean(totals_s)
    std_s = statistics.pstdev(totals_s)

    # A stall falls on any piece, so each gets its share of the total by its usual time.
    usual = min if quota else statistics.median
    usual_s = [usual(times_s) for times_s in zip(*rounds, strict=True)]
    shares = [time_s / (sum(usual_s) or 1.0) for time_s in usual_s]
    return [Timing(share * mean_s, share * std_s, len(totals_s)) for share in shares]


def time_stages(
    manifest: Manifest,
    load: Callable[[range], Stage],
    joins: bool,
    repeats: int = 5,
    *,
    start: Start = Start.LATER,
    most_bytes: float = math.inf,
    loads_any: bool = False,
) -> tuple[Timing, ...]:
    """Time each stage, from stand-in tensors. Those that an engine `joins` share their run's time as they would alone.

    `load` gives a run of stages. No more than `most_bytes` of weights are held at once, or else one run.
    If it `loads_any`, and not only those between narrow cuts, the times are scaled to that of a run without stops.
    """

    def timed(spans: Sequence[range], repeats: int) -> list[Timing]:
        tensors = {spans[0].start: stand_in_tensors(manifest.cuts[spans[0].start])}

        def run(span: range, stage: Stage) -> None:
            # Only the latest are kept, as in an inference. A tight loop needs its input again.
            given = tensors[span.start] if start is Start.WARM or span == spans[0] else tensors.pop(span.start)
            tensors[span.stop] = stage(given)

        return time_in_turn([partial(run, span, load(span)) for span in spans], repeats, start)

    count = manifest.stage_count
    timings: list[Timing] = []
    spans = spans_between(manifest, [*manifest.narrow_cuts, count] if joins else range(count + 1))
    ends_bytes = list(accumulate(stage.weights.size_bytes for stage in manifest.stages))
    for _, grouped in groupby(spans, lambda span: ends_bytes[span[-1]] // most_bytes):
        group = list(grouped)
        apart = timed(group, repeats)
        scale = 1.0
        if joins and loads_any and len(group) > 1:  # an inference stops at few of these cuts, and each stop costs
            first, last = group[0].start, group[-1].stop
            together = timed([span for span in spans_between(manifest, [first, last]) if span.start >= first], repeats)
            scale = min(sum(one.mean_s for one in together) / sum(one.mean_s for one in apart), 1.0)
        for span, whole in zip(group, apart, strict=True):
            alone_s = [one.mean_s for one in timed([range(n, n + 1) for n in span], 1)] if span[1:] else [1.0]
            shares = (scale * time_s / sum(alone_s) for time_s in alone_s)
            timings += [Timing(share * whole.mean_s, share * whole.std_s, whole.repeats) for share in shares]
    return tuple(timings)


def profile_machine(
    manifest: Manifest,
    stages: Sequence[Timing],
    read_input: Callable[[], Input],
    *,
    engine: str,
    codec: str = "raw",
    repeats: int = 5,
    start: Start = Start.LATER,
) -> MachineProfile:
    """The stages' times, with those of preprocessing and of coding every cut."""
    decoded = read_input()
    coding_start = start if cpu_throttle() else Start.WARM  # a pause before each of so many timings would be slow
    cuts = []
    for cut in range(len(manifest.cuts)):
        held = stand_in_held(manifest, cut, decoded)
        way = rung_in_codec(codec, cut, manifest.leaves_work(cut))
        payload = way.pack(held)
        unpack = partial(rung_class_sending(payload.form).unpack, manifest, payload, None)
        cuts.append(
            CutTiming(payload.size_bytes, *time_in_turn([partial(way.pack, held), unpack], repeats, coding_start))
        )

    # A picture is normalised only if the device goes on to run the first stage, so that stage bears the cost.
    first, *rest = stages
    (normalise,) = time_in_turn([partial(decoded.model_input, manifest)], repeats, start)
    first = Timing(first.mean_s + normalise.mean_s, math.hypot(first.std_s, normalise.std_s), first.repeats)
    return MachineProfile(
        model=manifest.name,
        architecture=architecture_of(manifest),
        shapes=shapes_of(manifest),
        has_tail=manifest.tail is not None,
        machine=describe_machine(),
        engine=engine,
        codec=codec,
        preprocess=time_in_turn([read_input], repeats, Start.FIRST)[0],
        stage_names=tuple(stage.name for stage in manifest.stages),
        weights_bytes=tuple(stage.weights.size_bytes for stage in manifest.stages),
        stages=(first, *rest),
        cuts=tuple(cuts),
        output_bytes=manifest.reply_bytes,
    )


def stand_in_held(manifest: Manifest, cut: int, decoded: Input) -> Held:
    """What a device would hold at a cut, with made-up tensors after cut 0.

    Their values never repeat, or a codec would shrink them far more than any real ones.
    """
    tensors = stand_in_tensors(manifest.cuts[cut]) if cut else []
    rng = np.random.default_rng(0)
    for tensor in tensors:
        if tensor.dtype.kind == "f":
            tensor[...] = rng.random(tensor.shape, np.float32)
    return Held(manifest, decoded, tensors)


def _timed(work: Callable[[], object]) -> float:
    began_at = time.perf_counter()
    work()
    return time.perf_counter() - began_at


def _timed_under(throttle: Throttle, work: Callable[[], object]) -> float:
    began_cpu_s = time.process_time()
    work()
    return (time.process_time() - began_cpu_s) / throttle.cpus
