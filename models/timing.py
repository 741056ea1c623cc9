"""How long each part of an inference takes on this machine."""

import hashlib
import math
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, groupby

from ..base.errors import InputError
from ..base.machine import cpu_quota, describe_machine
from ..base.stored import Format
from ..payloads.packing import codec_for_output, pack, pack_input, unpack
from ..stages.engines.interface import Stage, spans_between
from ..stages.manifest import Manifest
from ..stages.samples import Sample
from ..stages.weights import stand_in_tensors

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
    """The cost of encoding and decoding one cut."""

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
    shapes: str = field(default="", repr=False)  # the repr names stored plans, which are older than these two

    def __post_init__(self) -> None:
        if not len(self.stages) == len(self.stage_names) == len(self.weights_bytes) == len(self.cuts) - 1:
            raise InputError("A profile needs a name, a size and a time for each stage, and one more cut than stages.")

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


MACHINE_PROFILE = Format("profile", 2, MachineProfile, lambda profile: 1 + profile.has_tail)


def architecture_of(manifest: Manifest) -> str:
    """A name for the model's programs, which retraining leaves unchanged."""
    return hashlib.sha256("".join(stage.program.digest for stage in manifest.stages).encode()).hexdigest()[:16]


def shapes_of(manifest: Manifest) -> str:
    """A name for the shapes of the model's tensors and weights, which its programs do not state."""
    specs = [*manifest.cuts, *(stage.weight_specs.values() for stage in manifest.stages)]
    return hashlib.sha256(
        repr([list(map(str, group)) for group in specs] + [[]] * bool(manifest.tail)).encode()
    ).hexdigest()[:16]


def time_in_turn(
    works: Sequence[Callable[[], object]], repeats: int, warm: bool = False, first: bool = False
) -> list[Timing]:
    """Time pieces of work as an inference meets them: one after the other, after a wait, with the caches that leaves.

    With `warm` each is timed in a tight loop instead, which is what an emulated slowdown multiplies. Only the
    `first` work of an inference finds a CPU quota unspent, so under a quota no other gets the wait.
    """
    # A CPU quota lets a burst through at full speed and then stalls it. Only a long run sees both.
    quota = None if warm else cpu_quota()
    rounds, span_s, began_at = list[list[float]](), _QUOTA_PERIODS * quota[1] if quota else 0.0, time.perf_counter()
    for work in works:
        work()
    while len(rounds) < repeats or time.perf_counter() - began_at < span_s:
        time.sleep(0 if warm or span_s > (_LONG_QUOTA_S if first else 0) else _PAUSE_S)
        rounds.append([min(_timed(work) for _ in range(1 + warm)) for work in works])
        if len(rounds) >= 2 and sum(map(sum, rounds)) > max(span_s, _LONG_S * repeats / 5):
            break
    totals_s = sorted(map(sum, rounds))
    if not quota and len(totals_s) >= 5:
        totals_s.pop()  # one interruption must not colour the mean
    # A stall falls on any piece, so each gets its share of the total by its usual time.
    usual_s = [(min if quota else statistics.median)(times_s) for times_s in zip(*rounds, strict=True)]
    shares = [time_s / (sum(usual_s) or 1.0) for time_s in usual_s]
    mean_s, std_s = statistics.fmean(totals_s), statistics.pstdev(totals_s)
    return [Timing(share * mean_s, share * std_s, len(totals_s)) for share in shares]


def time_stages(
    manifest: Manifest,
    load: Callable[[range], Stage],
    joins: bool,
    repeats: int = 5,
    *,
    warm: bool = False,
    most_bytes: float = math.inf,
) -> tuple[Timing, ...]:
    """Time each stage, from stand-in tensors. Those that an engine `joins` share their run's time as they would alone.

    `load` gives a run of stages. No more than `most_bytes` of weights are held at once, or else one run.
    """

    def timed(spans: Sequence[range], repeats: int) -> list[Timing]:
        tensors = {spans[0].start: stand_in_tensors(manifest.cuts[spans[0].start])}

        def run(span: range, stage: Stage) -> None:
            # Only the latest are kept, as in an inference. A tight loop needs its input again.
            given = tensors[span.start] if warm or span == spans[0] else tensors.pop(span.start)
            tensors[span.stop] = stage(given)

        return time_in_turn([partial(run, span, load(span)) for span in spans], repeats, warm)

    count, timings = manifest.stage_count, list[Timing]()
    spans = spans_between(manifest, [*manifest.narrow_cuts, count] if joins else range(count + 1))
    ends_bytes = list(accumulate(stage.weights.size_bytes for stage in manifest.stages))
    for _, grouped in groupby(spans, lambda span: ends_bytes[span[-1]] // most_bytes):
        group = list(grouped)
        for span, whole in zip(group, timed(group, repeats), strict=True):
            alone_s = [one.mean_s for one in timed([range(n, n + 1) for n in span], 1)] if span[1:] else [1.0]
            shares = (time_s / sum(alone_s) for time_s in alone_s)
            timings += [Timing(share * whole.mean_s, share * whole.std_s, whole.repeats) for share in shares]
    return tuple(timings)


def profile_machine(
    manifest: Manifest,
    stages: Sequence[Timing],
    read_input: Callable[[], Sample],
    *,
    engine: str,
    codec: str = "raw",
    repeats: int = 5,
    warm: bool = False,
) -> MachineProfile:
    """The stages' times, with those of preprocessing and of coding every cut."""
    sample = read_input()
    cuts = []
    for cut, specs in enumerate(manifest.cuts):
        if cut == 0:
            encode = partial(pack_input, manifest, sample, codec)
        else:
            own_codec = codec if manifest.leaves_work(cut) else codec_for_output(codec)
            encode = partial(pack, manifest, cut, stand_in_tensors(specs), own_codec)
        payload = encode()
        cuts.append(
            CutTiming(payload.size_bytes, *time_in_turn([encode, partial(unpack, manifest, payload)], repeats, True))
        )

    # A picture is normalised only if the device goes on to run the first stage, so that stage bears the cost.
    (first, *rest), (normalise,) = stages, time_in_turn([partial(sample.model_input, manifest)], repeats, warm)
    first = Timing(first.mean_s + normalise.mean_s, math.hypot(first.std_s, normalise.std_s), first.repeats)
    return MachineProfile(
        model=manifest.name,
        architecture=architecture_of(manifest),
        shapes=shapes_of(manifest),
        has_tail=manifest.tail is not None,
        machine=describe_machine(),
        engine=engine,
        codec=codec,
        preprocess=time_in_turn([read_input], repeats, first=True)[0],
        stage_names=tuple(stage.name for stage in manifest.stages),
        weights_bytes=tuple(stage.weights.size_bytes for stage in manifest.stages),
        stages=(first, *rest),
        cuts=tuple(cuts),
        output_bytes=manifest.reply_bytes,
    )


def _timed(work: Callable[[], object]) -> float:
    began_at = time.perf_counter()
    work()
    return time.perf_counter() - began_at
