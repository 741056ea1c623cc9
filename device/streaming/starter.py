"""Chooses a frame's course, and does the device's share of it."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from ...base.errors import InputError
from ...models.answers import Kind
from ...models.inputs.damage import DamagedFrame
from ...protos import edge_pb2 as pb
from ..answering.auditor import kind_to_audit
from ..answering.job import Job
from ..answering.processor import Work
from ..answering.resources import Resources
from ..answering.timeline import Timeline
from ..errors import Cancelled
from ..planning.deployment import Deployment
from .audits import FrameAudits
from .choices import ALONE, may_choose
from .chooser import Chooser
from .costs import Costs, Task
from .sender import Sender
from .ticket import Course

if TYPE_CHECKING:
    from ...payloads.sequences.stillness import Glimpse


class Starter:
    """Frames must come to it in order, and one at a time. `sender` is its present call."""

    def __init__(self, resources: Resources, costs: Costs, chooser: Chooser, audits: FrameAudits, live: bool) -> None:
        self.sender: Sender | None = None
        self._resources = resources
        self._costs = costs
        self._chooser = chooser
        self._audits = audits
        self._live = live
        self._last_run: tuple[Course, Glimpse] | None = None
        self._last_choice = ALONE
        self._fetched_as: tuple[Kind, Kind] | None = None

    def start(self, job: Job, deployment: Deployment, running_count: int) -> Course:
        """The device has `running_count` earlier frames to run still.

        A frame that fails here goes by the plan, where it fails again and is reported in its turn.
        """
        timeline = Timeline(job.number, job.in_hand_at, time.perf_counter() - job.in_hand_at)
        timeline.start_s = time.perf_counter() - self._resources.epoch
        timeline.is_timed = self._resources.processor.times(job.number)
        with suppress(InputError, DamagedFrame, Cancelled):
            return self._start(job, Course(deployment, timeline), running_count)
        return Course(deployment, timeline)

    def end_call(self) -> None:
        """Give up the present call, and all that the edge and later frames were to rely on."""
        if self.sender is not None:
            self.sender.call.close()
        self.sender = None
        self._last_run = None
        self._chooser.begin_anew()

    def pass_over(self) -> None:
        """A frame keeps the course that it had. It is then the last that was run, so no earlier answer is reused."""
        self._last_choice = ALONE

    def kind_fetched(self, deployment: Deployment) -> Kind:
        """Any answer may come to be audited, as its own frame's or a later one's."""
        if not deployment.offer.sequences:
            return deployment.kind
        known = self._fetched_as
        if known is None or known[0] is not deployment.kind:
            known = self._fetched_as = (deployment.kind, kind_to_audit(deployment))
        return known[1]

    def _start(self, job: Job, course: Course, running_count: int) -> Course:
        frame = job.input
        deployment = course.deployment
        offer = deployment.offer
        if (frame.coded or offer.sequences) and may_choose(self._resources.settings, deployment, job.cut):
            can_follow_on = self.sender is not None and self.sender.can_follow_on(frame, offer)
            quote = self._chooser.choose(frame, deployment, job.number, can_follow_on)
            course.choice = quote.choice
            course.predicted = quote.parts
            course.runs_here = quote.choice.way == "device"
            if quote.sharing and self.sender:
                course.is_shared = True
                course.runs_here = quote.sharing.has_time(self.sender.unanswered_bytes, running_count)
            course.reading = self._chooser.reading
            course.audit = self._audits.due(course.choice, deployment, self._chooser.pricing)

        has_moved = course.choice != self._last_choice
        self._last_choice = course.choice
        if has_moved:
            self._last_run = None

        if course.choice.way == "packets":
            request = self._sender().forwarding(frame, offer, self.kind_fetched(deployment))
            if course.choice.threshold:
                request.threshold = course.choice.threshold
                request.frame = frame.number or 0
                request.time_s = frame.time_s
                request.must_run = has_moved or course.audit is not None
            # Its packets must go in any case, so the edge can choose the newest frame later than the device could.
            if self._live and frame.coded and frame.coded.track.coding.is_chained and course.audit is None:
                request.may_drop = course.may_drop = True
            self._send(request, course)
            return course

        if frame.coded and frame.frame:  # here they come in order, as a decoder needs them
            self._do(course, "decode", frame.frame)
        if course.choice.way == "alone":
            return course
        return self._start_with_pixels(job, course)

    def _start_with_pixels(self, job: Job, course: Course) -> Course:
        from ...payloads.sequences.stillness import Glimpse

        frame = job.input
        choice = course.choice
        offer = course.deployment.offer
        recipe = offer.manifest.preprocessing
        assert recipe is not None

        def look() -> tuple[Any, tuple[int, int], Glimpse | None] | None:
            if (shown := frame.as_frame(offer.manifest)) is None:
                return None
            small = shown.small(recipe)
            glimpse = Glimpse.of(small, shown.size, frame.number or 0, frame.time_s) if choice.threshold else None
            return small, shown.size, glimpse

        if (seen := self._do(course, "scale", look)) is None:
            return Course(course.deployment, course.timeline)
        small, size, glimpse = seen

        course.reuses = self._reusable(course, glimpse)
        if course.reuses is not None:
            return course
        self._last_run = None
        if not course.runs_here:
            sender = self._sender()
            kind = self.kind_fetched(course.deployment)
            request = self._do(course, "encode", lambda: sender.coding(small, size, choice.crf, offer, kind))
            self._send(request, course)
            if not request.from_key:
                self._costs.coded(choice, course.payload_bytes)
        self._last_run = None if glimpse is None else (course, glimpse)
        return course

    def _reusable(self, course: Course, glimpse: "Glimpse | None") -> Course | None:
        """The last frame that was run, if this one is as that was. A new model ends its use."""
        if glimpse is None or self._last_run is None:
            return None
        last, last_glimpse = self._last_run
        if last.deployment.offer is not course.deployment.offer:
            return None
        is_still = glimpse.may_reuse(last_glimpse, course.choice.threshold)
        self._costs.checked(course.choice, is_still)
        return last if is_still else None

    def _sender(self) -> Sender:
        if self.sender is None:
            self.sender = Sender(self._resources.client, self._resources.transport.long_call())
        return self.sender

    def _send(self, request: pb.FrameRequest, course: Course) -> None:
        request.inference = course.timeline.number
        wire = request.SerializeToString()
        course.payload_bytes = sum(map(len, request.packets))
        course.packet_count = len(request.packets)
        course.sender = self._sender()
        course.sender.unanswered_bytes.append(len(wire))
        course.sender.call.send(wire, course.timeline.number)

    def _do(self, course: Course, task: Task, run: Callable[[], Any]) -> Any:
        timeline = course.timeline
        part = "encode_s" if task == "encode" else "preprocess_s"
        work = Work(part, course.deployment.offer.manifest, 0, run, has_state=True)
        value, span = self._resources.processor.do(work, timeline.number, self._resources.closed, timeline.is_timed)
        timeline.spans.append(span)
        if timeline.is_timed:
            self._costs.took(task, span.cost_s)
        return value
