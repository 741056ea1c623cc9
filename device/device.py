"""The device."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import lru_cache
from typing import Any, Literal, Self

import numpy as np

from ..base.errors import InputError
from ..base.json_lines import LineWriter
from ..base.stored import PathLike
from ..link import Link, parse_link
from ..models.timing import MACHINE_PROFILE
from ..policy import PaperScenario, Plan, Problem, ThresholdRule
from ..policy.checks import TINY, number
from ..policy.problem import DEVICE_POWER_W, objective_for
from ..policy.strategies import Policy
from ..protos.security import Security
from ..stages.engines import engine_named
from ..stages.samples import Sample, synthetic_sample
from ..stages.specs import Array
from .accounts import account, plan_record
from .cache import DEFAULT_LIMIT_BYTES, StageCache
from .client import EdgeClient
from .errors import VersionGone
from .inference import Inference
from .keeper import Deployment, Keeper
from .observer import Observer
from .planning import Planning
from .records import INFERENCE_LINE, PLAN_LINE, Result
from .rig import Rig
from .settings import Settings
from .uplink import Uplink
from .walk import Walk

_SHORT_DOWNLOAD_S = 3.0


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
        placed: Hold exactly this many stages, whatever the planner would choose.
        wait: Whether to await the stages before the first inference. By default the device waits if `placed` is
            given or the download is short, and otherwise starts with what it has while the rest arrive.
        slowdown: Emulate a CPU this many times slower.
        scenario: Emulate the paper's processors and number sizes instead, and plan from them.
        seed: Seeds an emulated link.
        result_at: "edge" uploads the output even when the device ran every stage; "device" then sends nothing.
        time_weight: Cost of a second. The default is 1, or the paper's 0.5 with `scenario`.
        energy_weight: Cost of a modelled joule. The default is 0, or the paper's 0.5 with `scenario`.
        device_power_w: Assumed power while computing.
        engine: "torch" (bit-exact), or "onnx", which imports no torch and returns NumPy arrays.
        threads: Threads for each stage. None leaves the engine's default.
        codec: One codec for every cut. The default is raw, or what the edge's calibration allows.
        example: An input like the real ones, on which to time preprocessing.
        profile: A file from `splitwire profile`, used instead of timing the stages now.
        follow_drift: Plan again when measured times or the edge's load move.
        timeout_s: How long to keep trying an edge that does not answer.
        cache_bytes: The cache's size limit.
        log: A JSON-lines file to append each inference to, for `splitwire report`.
    """

    def __init__(
        self,
        edge: str,
        *,
        link: str | Link = "real",
        cache: PathLike | None = None,
        policy: str | Policy | None = None,
        placed: int | None = None,
        wait: bool | None = None,
        slowdown: float = 1.0,
        scenario: PaperScenario | None = None,
        seed: int = 0,
        result_at: Literal["edge", "device"] = "edge",
        time_weight: float | None = None,
        energy_weight: float | None = None,
        device_power_w: float = DEVICE_POWER_W,
        engine: str = "torch",
        threads: int | None = None,
        codec: str | None = None,
        example: Any = None,
        profile: PathLike | None = None,
        follow_drift: bool = True,
        timeout_s: float = 30.0,
        cache_bytes: int = DEFAULT_LIMIT_BYTES,
        security: Security | None = None,
        log: PathLike | None = None,
        observer: Observer | None = None,
    ) -> None:
        link = parse_link(link, seed) if isinstance(link, str) else link
        policy = policy or link.default_policy
        settings = Settings(
            slowdown=slowdown,
            scenario=scenario,
            result_at=result_at,
            objective=objective_for(scenario is not None, time_weight, energy_weight, link.transmit_power_w),
            device_power_w=device_power_w,
            codec=codec,
            engine=engine,
            threads=threads,
        )
        if wait is None and (placed is not None or policy == "device-only"):
            wait = True
        patience_s = _SHORT_DOWNLOAD_S if wait is None else math.inf if wait else 0.0
        self._lock = threading.Lock()
        self._closed = False
        self._logged_plan = ""

        with ExitStack() as undo:
            client = EdgeClient(edge, security or Security())
            undo.callback(client.close)
            self._rig = Rig(
                settings=settings,
                client=client,
                link=link,
                cache=StageCache(cache, int(number("cache_bytes", cache_bytes))),
                engine=engine_named(engine, threads=threads),
                observer=observer or Observer(),
                timeout_s=number("timeout_s", timeout_s, TINY, 1e6),
            )
            self._uplink = Uplink(self._rig)
            machine = None if profile is None else MACHINE_PROFILE.load(profile)
            self._keeper = Keeper(self._rig, Planning(self._rig, policy, follow_drift), self._uplink, machine)
            self._log = None if log is None else LineWriter(log)
            if self._log:
                undo.callback(self._log.close)
            self._background = undo.enter_context(ThreadPoolExecutor(1, "splitwire-stage"))
            undo.callback(self._keeper.close)
            self._keeper.start(placed, patience_s, example)
            self._undo = undo.pop_all()

    @property
    def model_name(self) -> str:
        """The name of the edge's model."""
        return self._keeper.deployment.target.offer.manifest.name

    @property
    def untrained(self) -> bool:
        """Whether the edge says that its weights are random, so that the answers mean nothing."""
        return self._keeper.deployment.target.offer.manifest.untrained

    @property
    def version(self) -> str:
        """The model version that the next inference will use."""
        return self._keeper.deployment.target.offer.manifest.version

    @property
    def stage_count(self) -> int:
        """The number of stages in the whole model."""
        return self._keeper.deployment.target.offer.manifest.stage_count

    @property
    def placed(self) -> int:
        """How many stages the device holds now."""
        return len(self._keeper.deployment.stages)

    @property
    def plan(self) -> Plan:
        """The plan in force."""
        return self._keeper.deployment.target.plan

    @property
    def problem(self) -> Problem:
        """The profile, channel and objective that the plan was made for."""
        return self._keeper.deployment.target.problem

    @property
    def downloaded_bytes(self) -> int:
        """Programs and weights fetched from the edge since this device started."""
        return self._keeper.fetcher.downloaded_bytes

    def synthetic_input(self, seed: int = 0) -> Sample:
        """A made-up input for the model: a picture if it takes pictures."""
        return synthetic_sample(self._keeper.deployment.target.offer.manifest, seed)

    def place(self, placed: int | None) -> None:
        """Hold exactly this many stages from now on, or with None the planner's choice. Returns once they are held."""
        self._keeper.place(placed)

    def infer(self, source: Any, *, cut: int | None = None, start_s: float | None = None) -> Result:
        """Run the model on one input. Calls from several threads take turns.

        Args:
            source: Tensors nested like the edge's example input, a PIL image, or the path of an image or .npy file.
            cut: Stop here, whatever the channel.
            start_s: Meet an emulated link as it is at this time on its clock, instead of now.
        """
        in_hand_at = time.perf_counter()
        with self._lock:
            if self._closed:
                raise InputError("The device is closed. Make a new one.")
            client = self._rig.client
            give_up_at, redone = time.monotonic() + self._rig.timeout_s, False
            try:
                while True:
                    try:
                        return self._infer(self._deployment_for(cut), source, cut, start_s, in_hand_at, redone)
                    except VersionGone:
                        if redone and time.monotonic() > give_up_at:
                            raise
                    self._keeper.catch_up()
                    redone = True
            finally:
                client.inferences += 1
                self._keeper.nudge()

    def close(self) -> None:
        """Disconnect. An unfinished download resumes at the next start."""
        self._closed = True
        self._undo.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _deployment_for(self, cut: int | None) -> Deployment:
        if cut is not None:
            if not (isinstance(cut, int | np.integer) and 0 <= cut <= self.stage_count):
                raise InputError(f"There is no cut {cut}: {self.model_name} has cuts 0 to {self.stage_count}.")
            if cut > self.placed:
                self._keeper.settle()
            if cut > self.placed:
                raise InputError(
                    f"Cut {cut} needs {cut} stages and the device holds {self.placed}. "
                    f"Place more first: device.place({cut}), or --placed {cut}."
                )
        return self._keeper.deployment

    def _infer(
        self, deployment: Deployment, source: Any, cut: int | None, start_s: float | None, began: float, redone: bool
    ) -> Result:
        rig, target = self._rig, deployment.target
        rule = target.plan.rule if cut is None else _stop_at(cut, len(deployment.stages))
        queue_s = rig.client.conditions.queue_delay_s
        walk = Walk(rig, target, deployment.stages, source, rig.clock_s() if start_s is None else start_s)
        inference = Inference(
            rig, self._uplink, self._background, walk, f"{rig.client.device_id}-{rig.client.inferences}"
        )
        answer = inference.run(rule)
        output = walk.manifest.build_output(_tensors(answer.outputs if answer else walk.tensors, rig.engine.name))
        latency_s = time.perf_counter() - began

        inference.troubled |= redone
        result = account(
            rig,
            target,
            rule,
            inference,
            answer,
            output=output,
            latency_s=latency_s,
            queue_s=queue_s,
            downloaded_bytes=self.downloaded_bytes,
        )
        if self._log:
            if self._logged_plan != target.plan_id:
                self._log.write(PLAN_LINE.dumps(plan_record(rig, target)))
                self._logged_plan = target.plan_id
            self._log.write(INFERENCE_LINE.dumps(result))
        return result


@lru_cache(maxsize=64)
def _stop_at(cut: int, placed: int) -> ThresholdRule:
    return ThresholdRule(tuple(math.inf if index < cut else 0.0 for index in range(placed)))


def _tensors(arrays: list[Array], engine: str) -> list[Any]:
    """Writable outputs: torch tensors from the torch engine, and arrays from one that must not import torch."""
    arrays = [array if array.flags.writeable else array.copy() for array in arrays]
    if engine != "torch":
        return arrays
    import torch

    return [torch.from_numpy(array) for array in arrays]
