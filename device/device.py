"""The device."""

import itertools
import logging
import math
import os
import threading
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import Any, Literal, Self
from weakref import WeakSet

import numpy as np

from ..base.errors import BadInput, InputError
from ..base.machine import slowdown_for
from ..base.stored import PathLike
from ..base.text import storable
from ..base.tuning import Audits, Calls, Downloads
from ..link import Link, RealLink, parse_link
from ..models.briefs import WHOLE, brief_named
from ..models.inputs import inputs_in, own_copy
from ..models.outputs import detections, in_source_picture, label, top1
from ..models.timing import MACHINE_PROFILE, MachineProfile
from ..models.video import Video
from ..policy import PaperScenario, Plan, Problem
from ..policy.checks import TINY, number, whole_number
from ..policy.problem import DEVICE_POWER_W, objective_for
from ..policy.strategies import Policy
from ..policy.strategies.throughput import Throughput
from ..protos.offer import Offer
from ..protos.security import Security
from ..stages.engines import DEFAULT_ENGINE
from ..stages.preprocessing import Preprocessing
from ..stages.samples import Sample, synthetic_sample
from ..stages.specs import Array
from .auditor import Answered, Auditor, brief_to_audit
from .cache import DEFAULT_LIMIT_BYTES, StageCache
from .client import EdgeClient
from .deployment import Deployment
from .emulation import EmulatedEdge, EmulatedLink
from .errors import Cancelled, ClosedMidway, DeviceClosed, EdgeUnavailable, ModelFailed, VersionGone
from .estimator import Estimator
from .forecast import RunForecast
from .grpc_transport import GrpcTransport, MeasuredTransport
from .inference import Inference
from .observer import Observer
from .planning import Planning
from .processor import Processor, SlowProcessor
from .profiling import estimator_for
from .records import Audit, Result
from .results import RunLog, result_of
from .settings import Settings
from .shared import Shared
from .store import StageStore
from .stream import Slot, Stream
from .timeline import Timeline
from .transport import Transport
from .turns import Turns
from .updater import Updater

_log = logging.getLogger(__name__)

_MOST_IN_FLIGHT = 256
_CLOSED = "The device is closed. Make a new one, and collect a device's results before closing it."


class Device:
    """Runs the first stages of an edge's model, and decides for each input where to stop and send.

    It connects, profiles and gets its plan when it is made, and follows the edge until `close`::

        with Device("127.0.0.1:50051", link="rayleigh:snr_db=10", slowdown=10) as device:
            result = device.infer("photo.jpg")
            print(result.label, result.cut, result.latency_s)

    Args:
        edge: HOST:PORT.
        link: A link such as "rayleigh:distance=50", "fixed:mbps=5" or "trace:FILE", or a Link object.
        cache: The folder for stages and plans. The default is $SPLITWIRE_CACHE, or the user's cache folder.
        policy: A built-in policy's name, or your own Policy. The default suits the link.
        optimize: "throughput" plans for the most frames a second of a `stream`, and not for each one's latency.
        placed: Hold exactly this many stages, whatever the planner would choose.
        wait: Whether to await the stages before the first inference. By default the device waits if `placed` is
            given or the download is short, and otherwise starts with what it has while the rest arrive.
        slowdown: Emulate a CPU this many times slower.
        cpu_mhz: Emulate this processor at that clock rate instead: the slowdown is its own rate over this one.
        scenario: Emulate the paper's processors and number sizes instead, and plan from them.
        seed: Seeds an emulated link.
        result_at: "edge" uploads the output even when the device ran every stage; "device" then sends nothing,
            unless the model has a tail.
        time_weight: Cost of a second. The default is 1, or the paper's 0.5 with `scenario`.
        energy_weight: Cost of a modelled joule. The default is 0, or the paper's 0.5 with `scenario`.
        device_power_w: Assumed power while computing.
        engine: "torch" (bit-exact), or "onnx", which imports no torch and returns NumPy arrays. The light
            distribution defaults to that.
        threads: Threads for each stage. None leaves the engine's default.
        codec: One codec for every cut. The default is raw, or what the edge's calibration allows.
        reply: What to fetch of each answer: "output" for all of it, or only "classes" (the best five, or "classes:K"),
            "boxes" (or "boxes:SCORE" for those that score as much) or "map". `Result.output` is then a small dict.
        audit_share: The share of lossy answers that are also asked for exactly, which sends their input. 0 for none.
        quick_decode: Shrink large JPEG files while decoding them. The pixels differ slightly, outside any budget.
        example: An input like the real ones, on which to time preprocessing.
        profile: A file from `splitwire profile`, used instead of timing the stages now.
        follow_drift: Plan again when measured times or the edge's load move.
        timeout_s: How long to keep trying an edge that does not answer.
        in_flight: How many inferences may be under way at once. Further ones wait their turn.
        cache_bytes: The cache's size limit.
        log: A JSON-lines file to append each inference to, for `splitwire report`.
        security: TLS and the token, if the edge wants them.
        observer: Hooks that see plans, downloads and readings.

    Raises:
        InputError: An argument or a file cannot be used.
        StorageError: The log cannot be opened.
        EdgeUnavailable: The edge does not answer, and the cache does not hold the whole model.
        EdgeRefused: The edge will not serve this device, as with a wrong token.
    """

    _rehearses = False

    def __init__(
        self,
        edge: str,
        *,
        link: str | Link = "real",
        cache: PathLike | None = None,
        policy: str | Policy | None = None,
        optimize: Literal["latency", "throughput"] = "latency",
        placed: int | None = None,
        wait: bool | None = None,
        slowdown: float = 1.0,
        cpu_mhz: float | None = None,
        scenario: PaperScenario | None = None,
        seed: int = 0,
        result_at: Literal["edge", "device"] = "edge",
        time_weight: float | None = None,
        energy_weight: float | None = None,
        device_power_w: float = DEVICE_POWER_W,
        engine: str = DEFAULT_ENGINE,
        threads: int | None = None,
        codec: str | None = None,
        reply: str = WHOLE,
        audit_share: float = Audits.SHARE,
        quick_decode: bool = False,
        example: Any = None,
        profile: PathLike | None = None,
        follow_drift: bool = True,
        timeout_s: float = 30.0,
        in_flight: int = Calls.IN_FLIGHT,
        cache_bytes: int = DEFAULT_LIMIT_BYTES,
        security: Security | None = None,
        log: PathLike | None = None,
        observer: Observer | None = None,
    ) -> None:
        link = parse_link(link, seed) if isinstance(link, str) else link
        self._in_flight = in_flight = whole_number("in_flight", in_flight, 1, _MOST_IN_FLIGHT)
        if optimize == "throughput" and policy is not None:
            raise InputError("Planning for throughput is a policy of its own. Drop --policy, or optimize latency.")
        policy = Throughput(in_flight) if optimize == "throughput" else policy or link.default_policy
        if cpu_mhz is not None and slowdown != 1:
            raise InputError("--cpu-mhz sets the slowdown. Give it or --slowdown, and not both.")
        self._settings = settings = Settings(
            slowdown=slowdown if cpu_mhz is None else slowdown_for(cpu_mhz),
            cpu_mhz=cpu_mhz,
            rehearses=self._rehearses,
            scenario=scenario,
            result_at=result_at,
            objective=objective_for(scenario is not None, time_weight, energy_weight, link.transmit_power_w),
            device_power_w=device_power_w,
            codec=codec,
            engine=engine,
            threads=threads,
            brief=brief_named(reply),
            quick_decode=quick_decode,
            optimize=optimize,
        )
        audit_share = number("audit_share", audit_share, 0, 1)
        if wait is None and (placed is not None or policy == "device-only"):
            wait = True
        observer = observer or Observer()
        given = None if profile is None else MACHINE_PROFILE.load(profile)
        timeout_s = number("timeout_s", timeout_s, TINY, 1e6)
        cache_bytes = int(number("cache_bytes", cache_bytes))
        patience_s = Downloads.SHORT_S if wait is None else math.inf if wait else 0.0
        self._pinned = placed

        def connect() -> None:
            self._numbers, self._places = itertools.count(), Turns(in_flight)
            self._unanswered: set[int] = set()
            self._streams: WeakSet[Stream] = WeakSet()
            with ExitStack() as undo:
                self._log = None if log is None else undo.enter_context(closing(RunLog(log, settings, link)))
                self._callers = _threads(undo, in_flight, "inference")
                self._learner = _threads(undo, 1, "estimator")
                # An upload that was given up may hold its thread for a while yet.
                uploader, racer = _threads(undo, 16 * in_flight, "upload"), _threads(undo, 1, "race")
                auditor = _threads(undo, 1, "audit")
                self._client = client = EdgeClient(edge, security or Security(), timeout_s)
                undo.callback(client.close)
                transport = _transport(client, link, epoch := time.perf_counter(), scenario is not None)
                processor = SlowProcessor(settings.slowdown) if settings.slowdown > 1 or scenario else Processor()
                self._shared = Shared(
                    settings, client, link, epoch, transport, processor, Turns(), observer, uploader, racer
                )
                self._auditor = Auditor(self._shared, audit_share, auditor, self._audited)
                self._store = store = StageStore(settings, client, transport, StageCache(cache, cache_bytes))
                planning = Planning(settings, client, link, store.cache, policy, follow_drift)
                estimates = partial(self._estimator_for, given, example)
                self._updater = Updater(client, transport, store, planning, observer, settings.variant, estimates)
                undo.callback(self._updater.close)
                self._updater.start(self._pinned, patience_s)
                self._forecast = RunForecast(self._updater.goal, link, client.conditions.queue_delay_s)
                self._undo = undo.pop_all()
            self._pid = os.getpid()

        self._connect = connect
        self._is_closed = False
        self._reconnecting = threading.Lock()
        connect()

    @property
    def model_name(self) -> str:
        """The name of the edge's model."""
        return self._updater.deployment.offer.manifest.name

    @property
    def untrained(self) -> bool:
        """Whether the edge says that its weights are random, so that the answers mean nothing."""
        return self._updater.deployment.offer.manifest.untrained

    @property
    def version(self) -> str:
        """The model version that the next inference will use."""
        return self._updater.deployment.offer.manifest.version

    @property
    def stage_count(self) -> int:
        """How many stages the model has, and so a device can hold. A tail is no stage."""
        return self._updater.deployment.offer.manifest.stage_count

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the model's classes, if it has any."""
        return self._updater.deployment.offer.manifest.labels

    @property
    def preprocessing(self) -> Preprocessing | None:
        """How pictures are prepared for the model, if it takes any."""
        return self._updater.deployment.offer.manifest.preprocessing

    @property
    def placed(self) -> int:
        """How many stages the device holds now."""
        return self._updater.deployment.placed

    @property
    def plan(self) -> Plan:
        """The plan in force."""
        return self._updater.deployment.issued.plan

    @property
    def problem(self) -> Problem:
        """The profile, channel and objective that the plan was made for."""
        return self._updater.deployment.issued.problem

    @property
    def forecast_s(self) -> float:
        """The mean latency that was expected before the first inference. It is never revised."""
        return self._forecast.parts(None).total_s

    @property
    def downloaded_bytes(self) -> int:
        """Programs and weights fetched from the edge since this device started."""
        return self._store.downloaded_bytes

    def _inputs_in(self, path: PathLike) -> Iterable[Any]:
        """A file as one input, or as several if it holds a stack of them."""
        return inputs_in(path, self._updater.deployment.offer.manifest)

    def synthetic_input(self, seed: int = 0) -> Sample:
        """Returns a made-up input for `infer`, the same for the same `seed`: a picture, if the model takes those."""
        return synthetic_sample(self._updater.deployment.offer.manifest, seed)

    def place(self, placed: int | None) -> None:
        """Hold a number of stages from now on. It returns once they are held.

        Args:
            placed: How many, or None for the planner's choice.

        Raises:
            InputError: The model has not that many stages.
            EdgeUnavailable, DeviceClosed: As for `infer`.
        """
        self._follow_fork()
        try:
            self._updater.place(placed)
            self._pinned = placed
        except (Cancelled, EdgeUnavailable):
            if self._client.closed.is_set():
                raise ClosedMidway(_CLOSED) from None
            raise

    def infer(self, source: Any, *, cut: int | None = None, start_s: float | None = None) -> Result:
        """Run the model on one input. Calls from several threads overlap, as those of `submit` do.

        Args:
            source: Tensors nested like the edge's example input, a picture (PIL, or a height x width x 3 uint8 array),
                a list of pictures for a clip or a pair, or the path of an image, .npy or .npz file.
            cut: Stop here, whatever the channel.
            start_s: Meet an emulated link as it is at this time on its clock, instead of now.

        Returns:
            The output, with the cut that was taken and where the time went.

        Raises:
            BadInput: The input cannot be read, or the model cannot take it.
            EdgeUnavailable, EdgeRefused: The edge stayed away for `timeout_s`, or will not serve the call.
            DeviceClosed: `close` came first.
        """
        self._follow_fork()
        return self._answer(self._admit(), time.perf_counter(), source, cut, start_s)

    def submit(self, source: Any, *, cut: int | None = None, start_s: float | None = None) -> Future[Result]:
        """Start `infer`, and return its future at once. The device computes one input while another uploads.

        The source is copied, so its memory may be used again. Waiting for a turn counts in the latency, as `wait_s`.

        Args:
            source, cut, start_s: As for `infer`.

        Returns:
            A `concurrent.futures.Future` of the `Result`, or of the error that `infer` would raise.

        Raises:
            DeviceClosed: `close` came first.
        """
        self._follow_fork()
        in_hand_at, future = time.perf_counter(), Future[Result]()
        try:
            source = own_copy(source, self._updater.deployment.offer.manifest)
        except InputError as error:
            future.set_exception(BadInput(str(error)))
            return future
        number = self._admit()
        try:
            future = self._callers.submit(self._answer, number, in_hand_at, source, cut, start_s)
        except RuntimeError:  # closed just now
            raise DeviceClosed(_CLOSED) from None
        future.add_done_callback(lambda _: self._unanswered.discard(number))  # it may be cancelled unstarted
        return future

    def stream(
        self,
        frames: Iterable[Any] | PathLike,
        *,
        cut: int | None = None,
        in_flight: int | None = None,
        live: bool = False,
        on_error: Callable[[int, BadInput], object] | None = None,
    ) -> Generator[Result, None, None]:
        """Run the model on each frame, several at a time, and yield the results in order::

            for result in device.stream("street.mp4"):
                print(result.frame, result.label)

        Args:
            frames: Any iterable of what `infer` takes, a `Video`, or a path or URL to open as one. It is read lazily,
                on another thread. A model that takes clips or pairs gets windows of single pictures. To check a
                URL's certificate, give `Video(url, source_ca=...)`.
            cut: Stop here, whatever the channel.
            in_flight: How many frames may have been read and not yet handed on. The default is the device's.
            live: The frames keep their own time, as a camera's do. They are read as they come, the newest is taken
                whenever the device is ready, and the others are dropped and counted. A live `Video` implies it.
            on_error: Gets the number and the error of a frame that the model cannot take, and the stream goes on.

        Yields:
            A `Result` for each frame that was answered, with its `frame`, `timestamp_s` and `age_s`.

        Raises:
            BadInput: Without `on_error`, in that frame's turn. The others are as for `infer`.
        """
        in_flight = self._in_flight if in_flight is None else whole_number("in_flight", in_flight, 1, _MOST_IN_FLIGHT)
        self._follow_fork()
        if isinstance(frames, str | os.PathLike):
            frames = Video(frames, live=live, timeout_s=self._client.timeout_s)
        live = live or (isinstance(frames, Video) and frames.live)

        def start(source: Any, slot: Slot) -> Callable[[], Result]:
            return partial(self._answer, self._admit(), time.perf_counter(), source, cut, None, slot)

        stream = Stream(frames, lambda: self._updater.deployment.offer.manifest, start, in_flight, live)
        self._streams.add(stream)
        if self._is_closed:
            stream.stop(DeviceClosed(_CLOSED))
        return stream.results(on_error)

    def close(self) -> None:
        """Disconnect, and stop reading any stream.

        Inferences in flight raise DeviceClosed. An unfinished download resumes at the next start.
        """
        self._is_closed = True
        if self._pid == os.getpid():  # otherwise the connection and the threads are the parent's
            for stream in list(self._streams):
                stream.stop(DeviceClosed(_CLOSED))
            self._undo.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _follow_fork(self) -> None:
        """A forked child has none of its parent's threads, so it connects as a device of its own."""
        if self._pid != os.getpid():
            with self._reconnecting:
                if self._is_closed:
                    raise DeviceClosed(_CLOSED)
                if self._pid != os.getpid():
                    self._inherited = dict(vars(self))  # freeing it would wait for those threads
                    self._connect()

    def _admit(self) -> int:
        if self._is_closed:
            raise DeviceClosed(_CLOSED)
        self._unanswered.add(number := next(self._numbers))
        return number

    def _answer(
        self,
        number: int,
        in_hand_at: float,
        source: Any,
        cut: int | None,
        start_s: float | None,
        slot: Slot | None = None,
    ) -> Result:
        if slot is None:  # a stream has places of its own
            self._places.take(number)
        try:
            give_up_at, redone = time.monotonic() + self._client.timeout_s, False
            wait_s = None
            while True:
                deployment = self._deployment_for(cut)
                try:
                    if cut is not None:
                        deployment = self._updater.stopping_at(deployment, cut)
                    wait_s = time.perf_counter() - in_hand_at if wait_s is None else wait_s
                    timeline = Timeline(number, in_hand_at, wait_s, retried=redone)
                    return self._attempt(deployment, timeline, source, cut, start_s, slot)
                except VersionGone:
                    if redone and time.monotonic() > give_up_at:
                        raise
                self._updater.catch_up(deployment)
                redone = True
        except (Cancelled, EdgeUnavailable, RuntimeError):  # the last is what a closed executor raises
            if self._client.closed.is_set():
                raise ClosedMidway(_CLOSED) from None
            raise
        finally:
            self._client.inferences += 1
            self._unanswered.discard(number)
            if slot is None:
                self._places.give_back()
            self._updater.wake_if_needed()

    def _deployment_for(self, cut: int | None) -> Deployment:
        deployment = self._updater.deployment
        if cut is not None and not (isinstance(cut, int | np.integer) and 0 <= cut <= deployment.placed):
            if not (isinstance(cut, int | np.integer) and 0 <= cut <= self.stage_count):
                raise InputError(f"There is no cut {cut}: {self.model_name} has cuts 0 to {self.stage_count}.")
            self._updater.settle()
            if cut > (deployment := self._updater.deployment).placed:
                raise InputError(
                    f"Cut {cut} needs {cut} stages and the device holds {deployment.placed}. "
                    f"Place more first: device.place({cut}), or --placed {cut}."
                )
        return deployment

    def _attempt(
        self,
        deployment: Deployment,
        timeline: Timeline,
        source: Any,
        cut: int | None,
        start_s: float | None,
        slot: Slot | None,
    ) -> Result:
        manifest, settings, estimator = deployment.offer.manifest, self._settings, deployment.estimator
        brief = fetched = settings.brief
        if is_audited := not settings.rehearses and self._auditor.is_due(deployment):
            assert deployment.offer.promise is not None
            fetched = brief_to_audit(deployment.offer.promise, brief)
        inference = Inference(self._shared, deployment, cut, timeline, fetched)
        answer = inference.run(
            source, start_s, lambda: bool(slot) or len(self._unanswered) > 1, slot.moved_on.set if slot else _nothing
        )
        try:
            outputs = brief.of(manifest, answer) if brief and brief != fetched else answer
            outputs = in_source_picture(manifest, outputs, inference.sample.size)
        except InputError as error:
            raise ModelFailed(str(error)) from None
        outputs = brief.delivered(outputs) if brief else outputs
        output = outputs.structure.build(iter(_tensors(outputs.arrays, settings.engine)))
        timeline.latency_s = time.perf_counter() - timeline.in_hand_at

        best = brief.top1(outputs) if brief else top1(manifest, outputs)
        facts = {
            "id": inference.id,
            "input": storable(inference.sample.name),
            "downloaded_bytes": self._store.downloaded_bytes,
            "audits_missed": self._auditor.missed,
        }
        facts |= {"output": output, "top1": best, "label": label(manifest.labels, best)}
        facts["forecast"] = forecast = self._forecast.parts(cut)
        facts["forecast_s"] = forecast.total_s
        facts["detections"] = detections(manifest.labels, outputs) if len(outputs.arrays) > 2 else None
        result = result_of(
            timeline, inference.decider, deployment, settings, self._shared.link, inference.queue_s, **facts
        )
        if estimator.note(timeline):
            with suppress(RuntimeError):  # closed meanwhile
                self._learner.submit(_learn, estimator)
        if slot is not None:
            result = slot.stamped(result)
        if self._log:
            self._log.write(result, deployment)
        if is_audited:
            self._auditor.begin(Answered(deployment, timeline, inference.id, inference.sample, answer, fetched))
        return result

    def _audited(self, audit: Audit) -> None:
        if self._log:
            self._log.write_audit(audit)
        self._shared.observer.audited(audit)

    def _estimator_for(
        self, given: MachineProfile | None, example: Any, offer: Offer, before: Deployment | None
    ) -> Estimator:
        same_ways = before and (before.offer.choices, before.offer.ladders) == (offer.choices, offer.ladders)
        if before and same_ways and before.estimator.machine.is_of(offer.manifest):
            return before.estimator
        link, given = self._shared.link, None if before else given
        return estimator_for(self._settings, self._client, self._store, link, given, example, offer)


def _transport(client: EdgeClient, link: Link, epoch: float, modelled_edge: bool) -> Transport:
    transport = (
        MeasuredTransport(client, link)
        if isinstance(link, RealLink)
        else EmulatedLink(GrpcTransport(client), link, epoch)
    )
    return EmulatedEdge(transport) if modelled_edge else transport


def _threads(undo: ExitStack, count: int, name: str) -> ThreadPoolExecutor:
    """An executor that `undo` ends. A future's callback may close the device, and cannot wait for its own thread."""

    def end() -> None:
        with suppress(RuntimeError):
            executor.shutdown()

    executor = ThreadPoolExecutor(count, f"splitwire-{name}")
    undo.callback(end)
    return executor


def _learn(estimator: Estimator) -> None:
    try:
        estimator.learn()
    except Exception:  # nobody awaits this
        _log.exception("Learning from an inference failed")


def _nothing() -> None:
    pass


def _tensors(arrays: Sequence[Array], engine: str) -> list[Any]:
    """Writable outputs: torch tensors from the torch engine, and arrays from one that must not import torch."""
    arrays = [array if array.flags.writeable else array.copy() for array in arrays]
    if engine != "torch":
        return arrays
    import torch

    return [torch.from_numpy(array) for array in arrays]
