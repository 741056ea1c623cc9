"""The device."""

import asyncio
import math
import os
import threading
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, Literal, Self

from ..base.errors import BadInput, InputError
from ..base.stored import PathLike
from ..base.tuning import Audits, Calls, Downloads
from ..link import Link, parse_link
from ..models.answers import WHOLE, canonical_reply
from ..models.inputs import Input
from ..models.inputs.pictures import CHANNELS
from ..models.inputs.videos.reader import Reader
from ..models.inputs.videos.video import Video, read_of
from ..models.timing import MACHINE_PROFILE
from ..policy import PaperScenario, Plan, Problem
from ..policy.checks import TINY, number, whole_number
from ..policy.problem import DEVICE_POWER_W, objective_for
from ..policy.strategies import Policy
from ..protos.security import Security
from ..stages.engines import DEFAULT_ENGINE
from ..stages.manifest import Manifest
from ..stages.preprocessing import Preprocessing
from .emulation.rig import EmulatedRig, rig_for
from .errors import CLOSED, DeviceClosed
from .model.cache import DEFAULT_LIMIT_BYTES
from .observer import Observer
from .planning.deployment import Deployment
from .planning.forecast import RunForecast
from .planning.quickest import QUICKEST
from .planning.updater import EVERY_STAGE
from .records import Result
from .rungs.cutoff import Cutoff
from .runtime import Options, Runtime
from .settings import Settings

if TYPE_CHECKING:
    from .metrics import Metrics

_MOST_IN_FLIGHT = 256

Placed = int | Literal["all"] | None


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
        policy: A built-in policy's name, or your own Policy. The default suits the link: on a real one it is
            "quickest", which chooses a way for each input.
        optimize: "throughput" plans for the most frames a second of a `stream`, and not for each one's latency.
        placed: Hold exactly this many stages, whatever the planner would choose. With "all", a device whose model has
            no tail goes on while its edge is away.
        wait: Whether to await the stages before the first inference. By default the device waits if `placed` is
            given or the download is short, and otherwise starts with what it has while the rest arrive.
        slowdown: Emulate a CPU this many times slower.
        cpu_mhz: Emulate this processor at that clock rate instead: the slowdown is its own rate over this one.
        scenario: Emulate the paper's processors and number sizes instead, and plan from them.
        seed: Seeds an emulated link.
        result_at: "edge" uploads the output even when the device ran every stage; "device" then sends nothing,
            unless the model has a tail. "both" uploads it, but finishes alone as "device" does if the edge is late.
        time_weight: Cost of a second. The default is 1, or the paper's 0.5 with `scenario`.
        energy_weight: Cost of a modelled joule. The default is 0, or the paper's 0.5 with `scenario`.
        device_power_w: Assumed power while computing.
        engine: "torch" (bit-exact), or "onnx", which imports no torch and returns NumPy arrays. The light
            distribution defaults to that.
        threads: Threads for each stage. None leaves the engine's default.
        codec: One codec for every cut. By default the device takes the quickest way that is exact, or that the edge's
            calibration allows. With a `policy` and no calibration it sends raw values.
        reply: What to fetch of each answer: "output" for all of it, or only "classes" (the best five, or "classes:K"),
            "boxes" (or "boxes:SCORE" for those that score as much) or "map". `Result.output` is then a small dict.
        audit_share: The share of lossy answers that are also asked for exactly, which sends their input. 0 for none.
        features_only: Never send an input, whole or resized, not even for an audit. It waits for the stages it needs.
        channels: The order of the colours in the arrays that you give. OpenCV's frames are "bgr". A fourth channel is
            transparency, unless it is all zero or the order is "rgbx" or "bgrx".
        quick_decode: Shrink large JPEG files and a video's frames while decoding them, even if no calibration has
            certified that. The pixels differ slightly, outside any budget.
        example: An input like the real ones, on which to time preprocessing.
        profile: A file from `splitwire profile`, used instead of timing the stages now.
        follow_drift: Plan again when measured times or the edge's load move.
        timeout_s: How long to keep trying an edge that does not answer.
        deadline_s: The deadline of every input that names none. See `infer`.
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

    _rig_class: type[EmulatedRig] | None = None  # for a subclass that always emulates

    def __init__(
        self,
        edge: str,
        *,
        link: str | Link = "real",
        cache: PathLike | None = None,
        policy: str | Policy | None = None,
        optimize: Literal["latency", "throughput"] = "latency",
        placed: Placed = None,
        wait: bool | None = None,
        slowdown: float = 1.0,
        cpu_mhz: float | None = None,
        scenario: PaperScenario | None = None,
        seed: int = 0,
        result_at: Literal["edge", "device", "both"] = "edge",
        time_weight: float | None = None,
        energy_weight: float | None = None,
        device_power_w: float = DEVICE_POWER_W,
        engine: str = DEFAULT_ENGINE,
        threads: int | None = None,
        codec: str | None = None,
        reply: str = WHOLE,
        audit_share: float = Audits.SHARE,
        features_only: bool = False,
        channels: str = "rgb",
        quick_decode: bool = False,
        example: Any = None,
        profile: PathLike | None = None,
        follow_drift: bool = True,
        timeout_s: float = 30.0,
        deadline_s: float | None = None,
        in_flight: int = Calls.IN_FLIGHT,
        cache_bytes: int = DEFAULT_LIMIT_BYTES,
        security: Security | None = None,
        log: PathLike | None = None,
        observer: Observer | None = None,
    ) -> None:
        if isinstance(link, str):
            link = parse_link(link, seed)
        in_flight = whole_number("in_flight", in_flight, 1, _MOST_IN_FLIGHT)
        if channels not in CHANNELS:
            raise InputError(f"channels is {channels!r:.40}. Choose from: {', '.join(CHANNELS)}.")
        if optimize == "throughput" and policy is not None:
            raise InputError("Planning for throughput is a policy of its own. Drop --policy, or optimize latency.")

        settings = Settings(
            result_at=result_at,
            objective=objective_for(scenario is not None, time_weight, energy_weight, link.transmit_power_w),
            device_power_w=device_power_w,
            codec=codec,
            engine=engine,
            threads=threads,
            reply=canonical_reply(reply),
            quick_decode=quick_decode,
            optimize=optimize,
            follow_drift=follow_drift,
            stops_anywhere=not isinstance(policy, str | None),
            chooses_ways=codec is None and policy in (None, QUICKEST),
            features_only=bool(features_only),
            audit_share=number("audit_share", audit_share, 0, 1),
            deadline_s=_checked_deadline_s(deadline_s),
        )
        rig = rig_for(settings, link, slowdown, cpu_mhz, scenario, self._rig_class)
        self._options = Options(
            edge=edge,
            rig=rig,
            policy=policy,
            patience_s=_patience_s(wait, placed is not None or policy == "device-only"),
            examples=_examples(example),
            profile=None if profile is None else MACHINE_PROFILE.load(profile),
            timeout_s=number("timeout_s", timeout_s, TINY, 1e6),
            in_flight=in_flight,
            channels=channels,
            cache=cache,
            cache_bytes=int(number("cache_bytes", cache_bytes)),
            security=security or Security(),
            log=log,
            observer=observer or Observer(),
        )
        self._runtime = Runtime(self._options, _count(placed))
        self._deadline_s = settings.deadline_s
        self._inherited: list[Runtime] = []
        self._reconnecting = threading.Lock()
        self._is_closed = False

    @property
    def model_name(self) -> str:
        """The name of the edge's model."""
        return self._manifest.name

    @property
    def untrained(self) -> bool:
        """Whether the edge says that its weights are random, so that the answers mean nothing."""
        return self._manifest.untrained

    @property
    def version(self) -> str:
        """The model version that the next inference will use."""
        return self._manifest.version

    @property
    def stage_count(self) -> int:
        """How many stages the model has, and so a device can hold. A tail is no stage."""
        return self._manifest.stage_count

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the model's classes, if it has any."""
        return deployment_of(self).kind.labels

    @property
    def preprocessing(self) -> Preprocessing | None:
        """How pictures are prepared for the model, if it takes any."""
        return self._manifest.preprocessing

    @property
    def placed(self) -> int:
        """How many stages the device holds now."""
        return deployment_of(self).placed

    @property
    def plan(self) -> Plan:
        """The plan in force."""
        return deployment_of(self).issued.plan

    @property
    def problem(self) -> Problem:
        """The profile, channel and objective that the plan was made for."""
        return deployment_of(self).issued.problem

    @property
    def forecast_s(self) -> float:
        """The mean latency that was expected before the first inference. It is never revised."""
        return self._runtime.forecast.at(None).total_s

    @property
    def downloaded_bytes(self) -> int:
        """Programs and weights fetched from the edge since this device started."""
        return self._runtime.updater.store.downloaded_bytes

    def synthetic_input(self, seed: int = 0) -> Input:
        """Returns a made-up input for `infer`, the same for the same `seed`: a picture, if the model takes those."""
        return Input.made_up(self._manifest, seed)

    def place(self, placed: Placed) -> None:
        """Hold a number of stages from now on. It returns once they are held.

        Args:
            placed: How many, "all", or None for the planner's choice.

        Raises:
            InputError: The model has not that many stages.
            EdgeUnavailable, DeviceClosed: As for `infer`.
        """
        self._own_runtime().place(_count(placed))

    def infer(
        self, source: Any, *, cut: int | None = None, start_s: float | None = None, deadline_s: float | None = None
    ) -> Result:
        """Run the model on one input. Calls from several threads overlap, as those of `submit` do.

        Args:
            source: Tensors nested like the edge's example input, a picture, a list of pictures for a clip or a pair,
                or an image, .npy or .npz file, as its path or its bytes. A picture is a PIL image, a height x width x 3
                array of uint8 or uint16 in the order of `channels`, or a torch uint8 tensor.
            cut: Stop here, whatever the channel.
            start_s: Meet an emulated link as it is at this time on its clock, instead of now.
            deadline_s: Return within so many seconds. If no gate has accepted an answer by then, or the edge is away,
                the result is the best that any rung gave, and is marked `provisional`.

        Returns:
            The output, with the cut that was taken and where the time went.

        Raises:
            BadInput: The input cannot be read, or the model cannot take it.
            EdgeUnavailable, EdgeRefused: The edge stayed away for `timeout_s`, or will not serve the call.
            DeadlineExceeded: No rung gave an answer by the deadline.
            DeviceClosed: `close` came first.
        """
        in_hand_at = time.perf_counter()
        runtime = self._own_runtime()
        if deadline_s is None and self._deadline_s is None:
            loop = runtime.loop
            return loop.infer(loop.admit(Input.of(source, self._options.channels), in_hand_at, cut, start_s))
        cutoff = self._cutoff(in_hand_at, deadline_s)
        return runtime.deadlines.infer(
            runtime.loop.admit(self._copy_of(source), in_hand_at, cut, start_s, None, cutoff)
        )

    async def infer_async(
        self, source: Any, *, cut: int | None = None, start_s: float | None = None, deadline_s: float | None = None
    ) -> Result:
        """`infer` for asyncio. Cancelling it, as `asyncio.wait_for` does, ends the upload and frees the link.

        Args:
            source, cut, start_s, deadline_s: As for `infer`.

        Returns:
            The result. It raises as `infer` does.
        """
        in_hand_at = time.perf_counter()
        cutoff = self._cutoff(in_hand_at, deadline_s) or Cutoff()
        try:
            return await asyncio.wrap_future(self._submit(source, in_hand_at, cut, start_s, cutoff))
        except asyncio.CancelledError:
            cutoff.end()
            raise

    def submit(
        self, source: Any, *, cut: int | None = None, start_s: float | None = None, deadline_s: float | None = None
    ) -> Future[Result]:
        """Start `infer`, and return its future at once. The device computes one input while another uploads.

        The source is copied, so its memory may be used again. Waiting for a turn counts in the latency, as `wait_s`.

        Args:
            source, cut, start_s, deadline_s: As for `infer`.

        Returns:
            A `concurrent.futures.Future` of the `Result`, or of the error that `infer` would raise.

        Raises:
            DeviceClosed: `close` came first.
        """
        in_hand_at = time.perf_counter()
        return self._submit(source, in_hand_at, cut, start_s, self._cutoff(in_hand_at, deadline_s))

    def stream(
        self,
        frames: Iterable[Any] | PathLike | int,
        *,
        cut: int | None = None,
        in_flight: int | None = None,
        live: bool = False,
        deadline_s: float | None = None,
        on_error: Callable[[int, BadInput], object] | None = None,
    ) -> Generator[Result, None, None]:
        """Run the model on each frame, several at a time, and yield the results in order::

            for result in device.stream("street.mp4"):
                print(result.frame, result.label)

        Args:
            frames: Any iterable of what `infer` takes, a `Video`, or a path, a URL or a camera's number to open as one.
                It is read lazily, on another thread. A model that takes clips or pairs gets windows of neighbouring
                pictures. To check a URL's certificate, give `Video(url, source_ca=...)`.
            cut: Stop here, whatever the channel.
            in_flight: How many frames may have been read and not yet handed on. The default is the device's.
                Where a calibration on video lets answers be reused, or a file's frames be shared between the two ends,
                three times as many more may be.
            live: The frames keep their own time, as a camera's do. They are read as they come, the newest is taken
                whenever the device is ready, and the others are dropped and counted. A live `Video` implies it.
            deadline_s: As for `infer`, from when each frame is taken. A frame without any answer by then is dropped
                and counted. Frames then go as single pictures, and take no camera way.
            on_error: Gets the number and the error of a frame that the model cannot take, and the stream goes on.

        Yields:
            A `Result` for each frame that was answered, with its `frame`, `timestamp_s` and `age_s`.

        Raises:
            BadInput: Without `on_error`, in that frame's turn. The others are as for `infer`.
        """
        runtime = self._own_runtime()
        if in_flight is None:
            in_flight = self._options.in_flight
        in_flight = whole_number("in_flight", in_flight, 1, _MOST_IN_FLIGHT)
        if isinstance(frames, str | os.PathLike | int):
            frames = Video(frames, live=live, timeout_s=self._options.timeout_s)
        live = live or (isinstance(frames, Video) and frames.live)
        deadline_s = _checked_deadline_s(deadline_s) or self._deadline_s
        return runtime.stream(frames, cut=cut, in_flight=in_flight, live=live, deadline_s=deadline_s, on_error=on_error)

    def close(self) -> None:
        """Disconnect, and stop reading any stream.

        Inferences in flight raise DeviceClosed. An unfinished download resumes at the next start.
        """
        self._is_closed = True
        if self._runtime.pid == os.getpid():  # otherwise the connection and the threads are the parent's
            self._runtime.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _manifest(self) -> Manifest:
        return deployment_of(self).offer.manifest

    def _cutoff(self, in_hand_at: float, deadline_s: float | None) -> Cutoff | None:
        deadline_s = _checked_deadline_s(deadline_s) or self._deadline_s
        return None if deadline_s is None else Cutoff(in_hand_at + deadline_s)

    def _copy_of(self, source: Any) -> Input:
        """Another thread reads it, perhaps after the caller has gone on."""
        try:
            return Input.copy_of(source, self._manifest, self._options.channels)
        except InputError as error:
            raise BadInput(str(error)) from None

    def _submit(
        self, source: Any, in_hand_at: float, cut: int | None, start_s: float | None, cutoff: Cutoff | None
    ) -> Future[Result]:
        runtime = self._own_runtime()
        try:
            job = runtime.loop.admit(self._copy_of(source), in_hand_at, cut, start_s, None, cutoff)
        except BadInput as error:
            failed = Future[Result]()
            failed.set_exception(error)
            return failed
        return (runtime.deadlines if cutoff and cutoff.at < math.inf else runtime.loop).submit(job)

    def _own_runtime(self) -> Runtime:
        """A forked child has none of its parent's threads, so it connects as a device of its own."""
        if self._runtime.pid != os.getpid():
            with self._reconnecting:
                if self._is_closed:
                    raise DeviceClosed(CLOSED)
                if self._runtime.pid != os.getpid():
                    self._inherited.append(self._runtime)  # freeing it would wait for those threads
                    self._runtime = Runtime(self._options, self._runtime.updater.pinned)
        return self._runtime


def deployment_of(device: Device) -> Deployment:
    """What a device's next inference will run on. It is for splitwire's own commands."""
    return device._runtime.updater.deployment


def forecast_now(device: Device) -> RunForecast:
    """What a run that began now would be expected to take, by all that the device has learnt."""
    runtime = device._runtime
    return RunForecast(deployment_of(device), runtime.resources.gauge, runtime.client.conditions.queue_delay_s)


def slowdown_of(device: Device) -> float:
    """How many times slower its processor is emulated to be."""
    return device._options.rig.slowdown


def read_for(device: Device, video: Video, cut: int | None) -> Reader:
    """A read of a video as `stream` would make it, for a command that passes its frames on."""
    return read_of(video, keeps_packets=device._runtime.may_forward(cut))


def can_answer(device: Device) -> bool:
    """Whether its edge was there when last tried, or it can do without."""
    deployment = deployment_of(device)
    has_reserve = device._deadline_s is not None and bool(deployment.proposers)
    return device._runtime.client.reachable or deployment.holds_all or has_reserve


def metrics_of(device: Device) -> "Metrics":
    """Begin to count what a device does, for a command that serves /metrics."""
    from .metrics import Metrics

    runtime = device._runtime
    runtime.loop.metrics = Metrics(lambda: device._manifest, lambda: runtime.client.reachable)
    return runtime.loop.metrics


def _checked_deadline_s(deadline_s: float | None) -> float | None:
    return None if deadline_s is None else number("deadline_s", deadline_s, TINY, 1e6)


def _count(placed: Placed) -> int | None:
    return EVERY_STAGE if placed == "all" else placed


def _patience_s(wait: bool | None, waits_by_default: bool) -> float:
    if wait is None and not waits_by_default:
        return Downloads.SHORT_S
    return 0.0 if wait is not None and not wait else math.inf


def _examples(example: Any) -> list[Input]:
    """A plain list is the frames of one input. Only splitwire's own commands give several, as a list of Inputs."""
    if isinstance(example, list) and all(isinstance(one, Input) for one in example):
        return example
    return [] if example is None else [Input.of(example)]
