"""How long each part of an inference takes on this machine."""

import hashlib
import math
import platform
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ..base.errors import InputError
from ..base.stored import Format
from ..payloads.packing import pack, pack_input, unpack
from ..stages.engines.interface import Stage
from ..stages.manifest import Manifest
from ..stages.samples import Sample
from ..stages.weights import stand_in_tensors

_CGROUP = Path("/sys/fs/cgroup")
# Real inferences are spaced out, and code that has just waited runs slower than code in a tight loop.
_PAUSE_S = 0.001
_QUOTA_PERIODS = 4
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


def cpu_quota() -> tuple[float, float] | None:
    """This container's CPU limit, as (cores, period in seconds), or None."""
    for files in (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")):
        try:
            quota_us, period_us = map(int, " ".join((_CGROUP / name).read_text() for name in files).split())
        except (OSError, ValueError):
            continue
        if quota_us > 0:
            return quota_us / period_us, period_us / 1e6
    return None


def describe_machine() -> str:
    """Enough about this machine to tell its profiles from another's."""
    quota = cpu_quota()
    return f"{platform.system()} {platform.machine()}" + (f", limited to {quota[0]:g} CPUs" if quota else "")


def time_work(work: Callable[[], object], repeats: int, span_s: float = 0.0) -> Timing:
    """Warm up, then time `work` `repeats` times, or without a pause for at least `span_s`."""
    work()
    times: list[float] = []
    began = time.perf_counter()
    while len(times) < repeats or time.perf_counter() - began < span_s:
        if not span_s:
            time.sleep(_PAUSE_S)
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
        if len(times) >= 2 and sum(times) > max(span_s, _LONG_S * repeats / 5):
            break
    if not span_s and len(times) >= 5:
        times.remove(max(times))  # one interruption must not colour the mean
    return Timing(statistics.fmean(times), statistics.pstdev(times), len(times))


def time_stages(
    manifest: Manifest, stages: Iterable[Stage], repeats: int = 5, joined: Iterable[tuple[range, Stage]] = ()
) -> tuple[Timing, ...]:
    """Time each stage on stand-in tensors. Those that will run `joined` share that run's time, as they would alone.

    Both may be lazy, so that only one is in memory at a time.
    """
    # A CPU quota lets a burst through at full speed and then stalls it. Only a long run sees both.
    quota = cpu_quota()
    span_s = _QUOTA_PERIODS * quota[1] if quota else 0.0

    def timed(cut: int, stage: Stage) -> Timing:
        return time_work(partial(stage, stand_in_tensors(manifest.cuts[cut])), repeats, span_s)

    remaining = iter(stages)
    timings = [timed(cut, next(remaining)) for cut in range(manifest.stage_count)]
    for span, stage in joined:
        share = timed(span.start, stage).mean_s / sum(timings[index].mean_s for index in span)
        for index in span:
            timings[index] = Timing(share * timings[index].mean_s, share * timings[index].std_s, timings[index].repeats)
    return tuple(timings)


def profile_machine(
    manifest: Manifest,
    stages: Iterable[Stage],
    read_input: Callable[[], Sample],
    *,
    engine: str,
    codec: str = "raw",
    repeats: int = 5,
    joined: Iterable[tuple[range, Stage]] = (),
) -> MachineProfile:
    """Time preprocessing, every stage, and the coding of every cut."""
    sample = read_input()
    cuts = []
    for cut, specs in enumerate(manifest.cuts):
        if cut == 0:
            encode = partial(pack_input, manifest, sample, codec)
        else:
            encode = partial(pack, manifest, cut, stand_in_tensors(specs), codec)
        payload = encode()
        decoding = time_work(partial(unpack, manifest, payload), repeats)
        cuts.append(CutTiming(payload.size_bytes, time_work(encode, repeats), decoding))

    # A picture is normalised only if the device goes on to run the first stage, so that stage bears the cost.
    first, *rest = time_stages(manifest, stages, repeats, joined)
    normalise = time_work(partial(sample.model_input, manifest), repeats)
    first = Timing(first.mean_s + normalise.mean_s, math.hypot(first.std_s, normalise.std_s), first.repeats)
    return MachineProfile(
        model=manifest.name,
        architecture=architecture_of(manifest),
        shapes=shapes_of(manifest),
        has_tail=manifest.tail is not None,
        machine=describe_machine(),
        engine=engine,
        codec=codec,
        preprocess=time_work(read_input, repeats),
        stage_names=tuple(stage.name for stage in manifest.stages),
        weights_bytes=tuple(stage.weights.size_bytes for stage in manifest.stages),
        stages=(first, *rest),
        cuts=tuple(cuts),
        output_bytes=manifest.reply_bytes,
    )
