"""Starts one stream's frames in order, each on the ladder that suits, and again if the camera's call fails."""

import logging
import math
import threading
import time
from dataclasses import dataclass

from ..base.errors import InputError
from ..base.tuning import Sequences
from ..models.inputs.damage import DamagedFrame
from ..payloads.ladders import Packets, Video
from .deadlines import Deadlines
from .errors import CLOSED, Cancelled, ClosedMidway, EdgeError, EdgeUnavailable, VersionGone
from .job import Job
from .loop import Loop
from .planning.frames import FramePlanner, FrameRoute, may_choose
from .planning.updater import Updater
from .rungs.camera import CallLost, Camera, decode
from .rungs.inference import Inference, Resources, Unsuited
from .settings import Settings
from .trace import FrameTrace

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Frame:
    """A frame under way. Without a `route` it goes as a lone input would.

    Attributes:
        runs_here: The device has the whole model to run on it, for its answer or its audit.
        is_light: It will most likely leave the edge idle.
        done_at: When its answer was in hand, on the `perf_counter`.
    """

    job: Job
    route: FrameRoute | None = None
    runs_here: bool = False
    is_light: bool = False
    done_at: float | None = None

    @property
    def only_waits(self) -> bool:
        """Whether its answer comes by the camera's call or from an earlier frame, and needs no more work."""
        return self.job.attempt is not None and self.job.attempt.only_waits


class Frames:
    """One thread calls `start` for each frame in order. Those that only wait must be answered in order too."""

    def __init__(
        self,
        settings: Settings,
        resources: Resources,
        loop: Loop,
        deadlines: Deadlines,
        updater: Updater,
        planner: FramePlanner,
        live: bool,
    ) -> None:
        self._settings = settings
        self._resources = resources
        self._loop = loop
        self._answer = loop.answer if settings.deadline_s is None else deadlines.answer
        self._updater = updater
        self._planner = planner
        self._camera = Camera(live)
        self._starting = threading.Lock()
        self._open: list[Frame] = []
        self._answered = threading.Event()
        self._last_done_at = 0.0
        self._failures = 0
        self._is_closed = False

    def start(self, job: Job) -> Frame:
        """Choose a frame's ladder, and do what must happen in order."""
        frame = Frame(job)
        with self._starting:
            self._planner.source.saw(job.input)
            self._start(frame)
            self._open.append(frame)
        if self._is_closed:
            self.close()
        if job.has_link is not None and frame.only_waits:
            job.has_link.set()
        return frame

    def has_room(self, last: Frame, within_s: float) -> bool:
        """Whether a live frame that follows this one would be answered without a queue, at most so much later."""
        self._answered.clear()
        call = self._camera.call
        if call is None or last.route is None or (isinstance(last.route.ladder.last, Packets) and call.may_drop):
            return True
        parts = last.route.parts
        if len(call.unanswered_bytes) < math.ceil(
            parts.total_s / max(parts.upload_s, parts.decode_s, parts.edge_s, 1e-6)
        ):
            return True
        self._answered.wait(within_s)
        return False

    def answer(self, frame: Frame) -> None:
        """Raises DamagedFrame, DroppedFrame, or as `infer` does."""
        job = frame.job
        try:
            while True:
                asked_at = time.perf_counter()
                if job.inference is not None and not frame.only_waits:
                    trace = job.inference.trace
                    trace.wait_s = (
                        asked_at - job.in_hand_at - sum(span.wait_s + span.duration_s for span in trace.spans)
                    )
                try:
                    self._answer(job)
                    break
                except CallLost as lost:
                    self._start_again(frame, lost.error)
        finally:
            frame.runs_here = False
            if job.has_link is not None:  # it may have needed none
                job.has_link.set()
            self._answered.set()

        assert job.inference is not None
        trace = job.inference.trace
        frame.done_at = time.perf_counter()
        if trace.ready_at is not None:  # the time for which the caller left it lying is no latency
            frame.done_at -= max(asked_at - max(trace.ready_at, self._last_done_at), 0.0)
        if trace.ready_at is not None and trace.rounds:
            self._failures = 0

    def end(self, frame: Frame) -> float:
        """Forget a frame whose turn has come, and say when it and all those before it had their answers."""
        self._open.remove(frame)
        self._loop.release(frame.job)
        if frame.done_at is not None and frame.job.inference is not None:
            self._planner.source.note(frame.job.inference.trace)
            self._last_done_at = max(frame.done_at, self._last_done_at)
        return self._last_done_at

    def close(self) -> None:
        """End its call, and count the frames under way as over. Any thread may."""
        self._is_closed = True
        if (call := self._camera.call) is not None:
            call.close()
        for frame in list(self._open):
            self._loop.forget(frame.job)

    def _start(self, frame: Frame) -> None:
        """A frame that fails here goes by the plan, where it fails again and is reported in its turn."""
        job = frame.job
        deployment = self._updater.deployment
        job.attempt = job.inference = frame.route = None
        if not (
            (job.input.coded or deployment.offer.camera_ladders) and may_choose(self._settings, deployment, job.cut)
        ):
            self._camera.next_frame(None)
            return

        call = self._camera.call
        can_follow_on = call is not None and call.can_follow_on(job.input, deployment.offer)
        inference = self._loop.begin(job, deployment)
        inference.trace.frame = FrameTrace()
        route = self._planner.route_for(job.input, deployment, job.number, can_follow_on)
        job.forecast = self._planner.forecast
        self._camera.next_frame(route.ladder.steps[0].key if route.way else None)
        try:
            if route.way:
                self._start_on(frame, route, inference)
            else:
                decode(inference)
        except (InputError, DamagedFrame, Cancelled, Unsuited):
            job.attempt = job.inference = frame.route = None

    def _start_on(self, frame: Frame, route: FrameRoute, inference: Inference) -> None:
        job = frame.job
        ladder = route.ladder
        call = self._camera.call
        if route.sharing and route.sharing.ladder and call:
            running_count = sum(one.runs_here for one in list(self._open)) + self._loop.auditor.is_busy
            if route.sharing.has_time(list(call.unanswered_bytes), running_count):
                ladder = route.sharing.ladder

        frame.route = route
        self._camera.is_coded = isinstance(ladder.last, Video)
        inference.shared = self._camera
        inference.outlook = self._planner.outlook
        if job.deployment.offer.camera_ladders:  # any answer may be audited, as its own frame's or a later one's
            inference.kind = job.deployment.auditable_kind
        inference.note(inference.meet_link(None))
        if not ladder.is_for_streams:
            decode(inference)
            inference.decoding = "exact"
        self._loop.start(job, ladder, route.audits, route.parts.total_s)
        frame.runs_here = not frame.only_waits or (job.audit is not None and job.audit[0].place == "device")
        may_be_still = isinstance(ladder.last, Packets) and ladder.steps[0].gate.threshold and not self._camera.is_live
        frame.is_light = bool(may_be_still or route.sharing or inference.trace.ready_at)

    def _start_again(self, failed: Frame, error: EdgeError) -> None:
        """Start every frame that relied on the call anew, in order."""
        deployment = failed.job.deployment
        assert failed.route is not None
        with self._starting:
            if self._resources.client.closed.is_set():
                raise ClosedMidway(CLOSED) from None
            if self._is_closed:
                raise error
            self._camera.end_call()
            self._planner.begin_anew()
            self._failures += 1
            if isinstance(error, VersionGone):
                self._updater.catch_up(deployment)
            elif isinstance(error, EdgeUnavailable) and not deployment.holds_all:
                self._await_edge()

            if self._failures >= Sequences.FAILURES or not isinstance(error, VersionGone | EdgeUnavailable):
                _log.warning("%s For a while, frames go by another way than %s.", error, failed.route.way)
                self._planner.rest(failed.route.way)
                self._failures = 0

            for frame in list(self._open):
                if frame.only_waits:
                    self._start(frame)
                else:  # it is then the last that was run, so no earlier answer is reused
                    self._camera.next_frame(None)

    def _await_edge(self) -> None:
        try:
            self._resources.client.retry(self._resources.gauge.ping)
        except (EdgeError, Cancelled):  # that ends the stream, so the frames behind need not wait as long
            self._is_closed = True
            if self._resources.client.closed.is_set():
                raise ClosedMidway(CLOSED) from None
            raise
