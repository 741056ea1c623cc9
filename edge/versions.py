"""The model versions that an edge holds."""

import gc
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import grpc

from ..base.drift import Drift, RunningMean
from ..base.errors import InputError
from ..base.progress import slow_step
from ..models.answers import Classes, Labels, kind_judging, kind_of, kind_replying
from ..models.timing import architecture_of, shapes_of, time_in_turn, time_stages
from ..payloads.calibration import Calibration
from ..payloads.codecs import is_usable, needs_basis
from ..payloads.codecs.base import Bytes
from ..payloads.codecs.basis import Basis
from ..payloads.codecs.fitted import prepare_tables
from ..payloads.delivery import network_files, stage_files
from ..payloads.ladders import FileLimits
from ..payloads.ladders.stored import stored
from ..policy.latency import stage_times, times_to_finish
from ..protos.offer import OFFER, Offer, OfferedProposer, StageFiles
from ..stages.engines import ENGINE_NAMES, engine_named
from ..stages.engines.interface import Engine, Runner
from ..stages.made_up import made_up_tensors
from ..stages.manifest import Blob, Manifest
from ..stages.model import SplitModel
from ..stages.preprocessing import MAX_IMAGE_PIXELS
from ..stages.specs import Array
from ..stages.structure import Outputs
from .batching import Batching, measure_batching
from .limits import Limits, Refusal
from .long_calls import stream_limits
from .settings import EdgeSettings

_log = logging.getLogger(__name__)

_USUAL_CUTS = 8
_REPLY_FORMS = 64
_MOST_FILE_BYTES = 15 << 20  # within the least default message
_HEADER_BYTES = 1 << 10


@dataclass(frozen=True)
class Speeds:
    """What has been measured of an architecture on this edge. New weights take as long as the old."""

    stage_s: tuple[float, ...] | None = None
    batching: Batching | None = None


class Version:
    """One set of weights, ready to finish inferences and to be fetched. It measures what `known` lacks.

    Attributes:
        kind: Reads its answers.
        kind_replying: Gives the reader of a short reply, by that reply's name.
        judge: Says how close an answer is, by the calibration's metric.
    """

    def __init__(
        self, model: SplitModel, engine: Engine, calibration: Calibration | None, known: Speeds, settings: EdgeSettings
    ) -> None:
        batch = settings.batch
        self.manifest = model.manifest
        self.file_limits = _file_limits(model.manifest, settings.limits)
        self._limits = settings.limits
        self.name = self.revision = model.manifest.version
        if calibration and calibration.is_for_video and settings.limits.streams and not stream_limits(settings.limits):
            _log.warning("The calibration is for video, which this edge cannot decode. Install the extra `video`.")
        self.kind = kind_of(model.manifest)
        self.kind_replying = lru_cache(_REPLY_FORMS)(partial(kind_replying, model.manifest))
        # A device may follow another replica's calibration, and only these two metrics have rounds.
        usual = Labels.metric if isinstance(self.kind, Labels) else Classes.metric
        self.judge = kind_judging(model.manifest, calibration.metric if calibration else usual)
        self._bases: dict[int, Basis] = {}
        if calibration is not None:
            for proposer in calibration.proposers:  # so that damage shows now, and not at the first device
                proposer.read_head(calibration.file(proposer.head))
                network_files(model, proposer, "torch", calibration)
            self._bases = calibration.read_bases(model.manifest)
            prepare_tables(rung.codec for rung in calibration.rungs)
            for basis in self._bases.values():
                basis.prepare_inverse()
            self.revision = calibration.revision_of(self.name)
            if not all(is_usable(rung.codec) for rung in calibration.rungs):
                self.revision += "-less"  # or a device would keep the choices that another replica offered it
                _log.warning(
                    "This edge lacks constriction, so the calibration's dct and fit codecs are not offered. "
                    "Calibrate again here, for layered codecs instead."
                )
        self._model = model
        self._calibration = calibration
        with slow_step(f"preparing the stages for the {engine.name} engine"):
            self._runner = runner = engine.serve(model)
        with slow_step("timing the stages"):
            self.profiled_s = known.stage_s or tuple(
                one.mean_s for one in time_stages(self.manifest, runner.between, engine.joins)
            )
            self.batching = known.batching or (measure_batching(self.manifest, runner, batch) if batch > 1 else None)
            self._profiled_tail_s = _time_tail(model, runner)
        self._batched_cuts = frozenset(self.batching.cuts if self.batching else ())
        self._stages_s = Drift(dict(enumerate(times_to_finish(self.profiled_s)[:-1])))
        self._tail_s = RunningMean(self._profiled_tail_s)
        self._made_up_outputs: Outputs | None = None
        self._offers: dict[tuple[str, bool], tuple[bytes, dict[str, Bytes]] | str] = {}  # or why there is none
        self.usual_tensors = lru_cache(_USUAL_CUTS)(partial(_usual_tensors, self.manifest, self._runner))
        self._offering = threading.Lock()

    def basis(self, cut: int, codec: str, revision: str) -> Basis | None:
        """The basis that decodes this codec, or a refusal if the device's came with another calibration."""
        if needs_basis(codec) and revision != self.revision:
            raise Refusal(
                grpc.StatusCode.FAILED_PRECONDITION,
                f"Revision {revision!r:.40} is not served here. Fetch revision {self.revision}.",
            )
        return self._bases.get(cut)

    def check_file(self, file: Bytes) -> None:
        """Refuse a picture file that this edge will not decode."""
        assert self.file_limits is not None and self.manifest.preprocessing is not None
        self.file_limits.check(file, self.manifest.preprocessing)

    def batches(self, cut: int) -> bool:
        """Whether inferences from this cut are better finished together."""
        return cut in self._batched_cuts

    def finish(self, cut: int, batch: Sequence[Sequence[Array]], made_up: Sequence[bool]) -> list[Outputs]:
        """The model's outputs for each member's tensors at a cut. `made_up` says which are a rehearsal's."""
        start = time.perf_counter()
        if self.batching and len(batch) > 1:
            outputs = self.batching.run(self._runner, cut, batch)
        else:
            outputs = [self._runner.run(cut, arrays) for arrays in batch]
        if cut < self.manifest.stage_count:
            self._stages_s.observe({cut: time.perf_counter() - start})
        if self._model.tail is None:
            return list(map(self._model.finish, outputs))
        return list(map(self._run_tail, outputs, made_up))

    def _run_tail(self, arrays: Sequence[Array], is_made_up: bool) -> Outputs:
        """Made-up tensors say nothing of a tail's time, so a rehearsal waits as long as real ones take."""
        if is_made_up:
            if self._made_up_outputs is None:
                self._made_up_outputs = self._model.finish(arrays)
            time.sleep(self.tail_s())
            return self._made_up_outputs
        start = time.perf_counter()
        outputs = self._model.finish(arrays)
        self._tail_s.add(time.perf_counter() - start)
        return outputs

    def stage_s(self) -> tuple[float, ...]:
        """The time of each stage as the edge runs now."""
        return stage_times(self._stages_s[cut] for cut in range(len(self.profiled_s)))

    def tail_s(self) -> float:
        """The tail's mean time on recent inputs. How many boxes a detector sifts, for one, depends on the picture."""
        return self._tail_s.value

    def offer(self, engine: str, exact: bool) -> tuple[bytes, dict[str, Bytes]]:
        """The offer document for one kind of device, and its files by digest. All such devices share them."""
        engine = engine or "torch"
        if engine not in ENGINE_NAMES:
            raise InputError(f"Unknown engine {engine!r:.20}. Choose from: {', '.join(ENGINE_NAMES)}.")
        key = (engine, exact or self._calibration is None)
        if key not in self._offers:
            with self._offering:
                if key not in self._offers:
                    try:
                        self._offers[key] = self._make_offer(engine, None if exact else self._calibration)
                    except InputError as error:  # a conversion takes seconds, and would fail the same way again
                        self._offers[key] = str(error)
        if isinstance(offer := self._offers[key], str):
            raise InputError(offer)
        return offer

    def _make_offer(self, engine: str, calibration: Calibration | None) -> tuple[bytes, dict[str, Bytes]]:
        contents: dict[str, Bytes] = {}

        def keep(blob: Blob, data: Bytes) -> Blob:
            contents[blob.digest] = data
            return blob

        files = tuple(
            StageFiles(keep(*program), keep(*weights))
            for program, weights in stage_files(self._model, engine, calibration)
        )
        offer = Offer(self.revision, self.manifest, files, self.profiled_s, tail_s=self._profiled_tail_s)
        offer = replace(offer, file_limits=self.file_limits)
        if self.manifest.preprocessing is not None:
            offer = replace(offer, stream_limits=stream_limits(self._limits))
        if calibration:
            proposers = tuple(self._offered_proposers(engine, calibration, files, keep))
            early = {one.proposer.rung for one in proposers}
            usable = [one for one in calibration.ladders if all(is_usable(step.rung.codec) for step in one.steps)]
            offer = replace(
                offer,
                flat_ladders=stored(one for one in usable if early.issuperset(one.early)),
                promise=calibration.promise,
                decoding=calibration.decoding,
                proposers=proposers,
                scripts=calibration.scripts,
            )
        return OFFER.dumps(offer), contents

    def _offered_proposers(
        self, engine: str, calibration: Calibration, files: Sequence[StageFiles], keep: Callable[[Blob, Bytes], Blob]
    ) -> Iterator[OfferedProposer]:
        """Those that this engine can run. `files` are those of the model's stages."""
        for proposer in calibration.proposers:
            try:
                programs, own_weights = network_files(self._model, proposer, engine, calibration)
            except InputError as error:
                _log.warning("Devices on the %s engine do without %s. %s", engine, proposer.name, error)
                continue
            keep(proposer.head, calibration.file(proposer.head))
            weights = [keep(*one) for one in own_weights] or [one.weights for one in files]
            yield OfferedProposer(proposer, tuple(map(StageFiles, [keep(*one) for one in programs], weights)))


class Versions:
    """The current version, and the last few for a while, so that devices can switch at their own pace.

    An inference keeps its own reference, so it finishes on the version that it began on even if that is dropped here.
    """

    def __init__(self, settings: EdgeSettings, model: SplitModel, calibration: Calibration | None) -> None:
        self._settings = settings
        self._limits = settings.limits
        self._engine = engine_named(settings.engine, threads=settings.threads, torch_device=settings.torch_device)
        self._speeds: dict[tuple[str, str], Speeds] = {}  # of the latest architecture and shapes
        if profile := settings.profile:
            profile.check_fits(model.manifest, settings.engine)
            self._speeds[_work_of(model)] = Speeds(tuple(stage.mean_s for stage in profile.stages))
        self.current = self.load(model, calibration)
        self._replaced: dict[str, tuple[Version, float]] = {}
        self._lock = threading.Lock()
        self._closed = threading.Event()
        threading.Thread(target=self._keep_freeing, name="splitwire-versions", daemon=True).start()

    def load(self, model: SplitModel, calibration: Calibration | None) -> Version:
        """A version, ready to serve. It is timed unless it does the same work as the last."""
        known = self._speeds.get(_work_of(model), Speeds())
        version = Version(model, self._engine, calibration, known, self._settings)
        self._speeds = {_work_of(model): Speeds(version.profiled_s, version.batching)}
        if version.batching and not known.batching:
            gains = ", ".join(f"{cut} ({version.batching.gains[cut]:.1f}x)" for cut in version.batching.cuts)
            _log.info("%s", f"Batching at cuts {gains}" if gains else "Batching gains at no cut, and is not used")
        return version

    def named(self, name: str) -> Version:
        """The version with this name, or a refusal that tells the device to catch up."""
        with self._lock:
            if name == self.current.name:
                return self.current
            if name in self._replaced:
                return self._replaced[name][0]
        raise Refusal(
            grpc.StatusCode.FAILED_PRECONDITION,
            f"Model version {name!r:.40} is not served here. Fetch version {self.current.name}.",
        )

    def names(self) -> list[str]:
        """Every version in memory, the current one last."""
        with self._lock:
            return [*self._replaced, self.current.name]

    def switch(self, version: Version) -> None:
        """Make `version` the current one."""
        with self._lock:
            self._replaced[self.current.name] = (self.current, time.monotonic())
            self._replaced.pop(version.name, None)
            self.current = version
        self._free_old()
        gc.collect()  # torch.export leaves cycles that hold a module's weights, and several copies would pile up

    def close(self) -> None:
        """End the thread that frees old versions."""
        self._closed.set()

    def _keep_freeing(self) -> None:
        while not self._closed.wait(0.5):
            self._free_old()

    def _free_old(self) -> None:
        """Drop the replaced versions that are too many or too old."""
        with self._lock:
            for name, (_, replaced_at) in list(self._replaced.items()):
                too_old = time.monotonic() - replaced_at >= self._limits.old_version_s
                if too_old or len(self._replaced) > self._limits.old_versions:
                    del self._replaced[name]


def _file_limits(manifest: Manifest, limits: Limits) -> FileLimits | None:
    if manifest.preprocessing is None:
        return None
    least = FileLimits.least(manifest.preprocessing)
    most_bytes = min(_MOST_FILE_BYTES, (limits.message_bytes or math.inf) - _HEADER_BYTES)
    most_pixels = min(limits.file_pixels, MAX_IMAGE_PIXELS)
    return FileLimits(max(int(most_bytes), least.most_bytes), max(int(most_pixels), least.most_pixels))


def _work_of(model: SplitModel) -> tuple[str, str]:
    return architecture_of(model.manifest), shapes_of(model.manifest)


def _usual_tensors(manifest: Manifest, runner: Runner, cut: int) -> list[Array]:
    """A made-up input's tensors at a cut, for rehearsals."""
    arrays = made_up_tensors(manifest, 0)
    for stage in runner.stages[:cut]:
        arrays = stage(arrays)
    return arrays


def _time_tail(model: SplitModel, runner: Runner) -> float:
    """A first guess, since its time depends on the input."""
    if model.tail is not None:
        with suppress(InputError):  # it may not take a made-up input
            arrays = runner.run(0, made_up_tensors(model.manifest, 0))
            return time_in_turn([partial(model.tail, arrays)], 2)[0].mean_s
    return 0.0
