"""Answers one stream's frames by whichever way suits, and begins them again when a long call fails."""

import logging
import math
import threading
from collections.abc import Callable

from google.protobuf.message import DecodeError

from ...base.errors import InputError
from ...base.tuning import Calls, Rates, Sequences
from ...models.inputs.damage import DamagedFrame
from ...policy.latency import Parts
from ...protos import edge_pb2 as pb
from ...protos.tensors import outputs_in, parse
from ..answering.answerer import Answered, Answerer
from ..answering.job import Job
from ..answering.resources import Resources
from ..answering.results import Fetched, deliver
from ..errors import CLOSED, Cancelled, ClosedMidway, EdgeError, EdgeUnavailable, VersionGone
from ..planning.forecast import RunForecast
from ..planning.updater import Updater
from ..transport.interface import FrameHeard
from .audits import FrameAudits
from .chooser import Chooser
from .costs import Costs, round_trip_s
from .results import frame_result
from .starter import Starter
from .ticket import Course, DroppedFrame, Ticket

_log = logging.getLogger(__name__)

_NO_CALL = Parts()


class Sequencer:
    """One thread calls `begin` for each frame in order, and others `answer` them."""

    def __init__(
        self,
        answerer: Answerer,
        resources: Resources,
        updater: Updater,
        forecast: RunForecast,
        *,
        in_flight: int,
        live: bool,
    ) -> None:
        throttle = resources.settings.throttle
        self._answerer = answerer
        self._resources = resources
        self._updater = updater
        self._forecast = forecast
        self._costs = Costs(throttle.cpus if throttle else 1.0, in_flight, live)
        self._chooser = Chooser(resources, self._costs, live)
        self._audits = FrameAudits(answerer.auditor)
        self._starter = Starter(resources, self._costs, self._chooser, self._audits, live)

        self._starting = threading.Lock()
        self._open: list[Ticket] = []
        self._heard = threading.Event()
        self._failures = 0
        self._is_closed = False

    def begin(self, job: Job) -> Ticket:
        """Choose a frame's course, and send it if that is by a long call."""
        with self._starting:
            self._costs.saw(job.input)
            ticket = Ticket(job, self._start(job))
            self._open.append(ticket)
        if self._is_closed:
            self.close()
        if job.has_link is not None and not ticket.course.is_inference:
            job.has_link.set()
        return ticket

    def has_room(self, ticket: Ticket, within_s: float) -> bool:
        """Whether a live frame that follows this one would be answered without a queue, at most so much later."""
        self._heard.clear()
        sender = ticket.course.sender or self._starter.sender
        parts = ticket.course.predicted
        if sender is None or parts is None or ticket.course.may_drop:
            return True
        busiest_s = max(parts.upload_s, parts.decode_s, parts.edge_s, 1e-6)
        if len(sender.unanswered_bytes) < math.ceil(parts.total_s / busiest_s):
            return True
        self._heard.wait(within_s)
        return False

    def answer(self, ticket: Ticket, await_turn: Callable[[], object]) -> Answered:
        """`await_turn` returns once the frames before have their answers.

        Raises DamagedFrame, DroppedFrame, or as `infer` does.
        """
        try:
            if not ticket.course.is_inference:
                await_turn()
            while not ticket.course.is_inference:
                if (answered := self._collected(ticket)) is not None:
                    return answered
            return self._inferred(ticket)
        finally:
            ticket.is_over = True

    def forget(self, ticket: Ticket) -> None:
        """A frame and all those before it have been answered."""
        self._open.remove(ticket)

    def close(self) -> None:
        """End its call. Any thread may."""
        self._is_closed = True
        if (sender := self._starter.sender) is not None:
            sender.call.close()

    def _start(self, job: Job) -> Course:
        running_count = (
            sum(one.course.needs_device for one in list(self._open) if not one.is_over) + self._answerer.auditor.is_busy
        )
        return self._starter.start(job, self._updater.deployment, running_count)

    def _inferred(self, ticket: Ticket) -> Answered:
        job = ticket.job
        course = ticket.course
        if not course.runs_here or self._updater.deployment.placed != course.deployment.placed:
            return self._answerer.answer(job)

        # Reuse was certified on top of exact answers alone.
        try:
            answered = self._answerer.answer(job._replace(cut=course.deployment.placed, is_kept=True))
        except InputError:
            if self._updater.deployment.offer is course.deployment.offer:
                raise
            return self._answerer.answer(job)  # the new version's plan may hold fewer stages
        if answered.deployment.offer is course.deployment.offer:
            course.kept = answered.fetched.copied()
        return answered._replace(audit=self._audits.of(ticket, answered.result.id, None, None))

    def _collected(self, ticket: Ticket) -> Answered | None:
        """None if the frame has got another course."""
        try:
            answered = self._reused(ticket) if ticket.course.sender is None else self._replied(ticket)
        except BaseException as error:
            self._answerer.release(ticket.job)
            if isinstance(error, Cancelled | EdgeUnavailable) and self._resources.closed.is_set():
                raise ClosedMidway(CLOSED) from None
            raise
        finally:
            self._heard.set()
        if answered is not None:
            self._answerer.release(ticket.job)
        return answered

    def _reused(self, ticket: Ticket) -> Answered | None:
        course = ticket.course
        assert course.reuses is not None
        kept = course.reuses.kept
        if kept is None:  # that frame failed
            ticket.course = Course(course.deployment, course.timeline)
            return None
        return self._answered(ticket, kept, is_reused=True, lossy=kept)

    def _replied(self, ticket: Ticket) -> Answered | None:
        course = ticket.course
        sender = course.sender
        assert sender is not None
        try:
            heard = sender.call.receive(self._patience_s(course))
            sender.unanswered_bytes.pop(0)
            course.payload_bytes += sender.dropped_bytes
            sender.dropped_bytes = 0
            if heard.message.is_dropped and course.may_drop:
                sender.dropped_bytes = course.payload_bytes
                raise DroppedFrame
            fetched, call = self._read(heard, course)
        except EdgeError as error:
            self._begin_again(ticket, error)
            return None
        self._failures = 0

        earlier = sender.kept
        if fetched is None:
            assert earlier is not None
            return self._answered(ticket, earlier, is_reused=True, call=call, emulated_s=heard.emulated_s)

        sender.kept = course.kept = fetched
        lossy = fetched if course.choice.way == "video" else None
        exact = None
        if heard.message.is_still:  # it was run even so
            lossy, exact = earlier, fetched
        return self._answered(ticket, fetched, lossy=lossy, exact=exact, call=call, emulated_s=heard.emulated_s)

    def _read(self, heard: FrameHeard, course: Course) -> tuple[Fetched | None, Parts]:
        """A reply's answer, or None if the last one stands, and the call's parts."""
        client = self._resources.client
        message = heard.message
        call = Parts(upload_s=heard.upload_s, decode_s=message.decode_s, reply_s=heard.reply_s)
        is_forwarded = course.choice.way == "packets"
        if message.is_damaged and is_forwarded:
            raise DamagedFrame
        may_be_still = is_forwarded and course.choice.threshold and course.sender and course.sender.kept
        if not (message.answer or (message.is_still and may_be_still)):
            raise EdgeError(f"The edge at {client.address} could not decode a frame.")

        self._costs.took("edge decode", message.decode_s)
        if is_forwarded and course.choice.threshold:
            self._costs.checked(course.choice, message.is_still)
        if not message.answer:
            return None, call

        kind = self._starter.kind_fetched(course.deployment)
        try:
            received = parse(pb.InferReply, message.answer)
            outputs = outputs_in(received, kind)
        except (InputError, DecodeError) as error:
            raise EdgeError(f"The reply from {client.address} does not fit the model. {error}") from None
        reply = received.message
        client.hear(reply.conditions)
        edge = Parts(queue_s=reply.queue_s, decode_s=reply.decode_s, edge_s=reply.compute_s)
        size = (message.source_width, message.source_height)
        if not (min(reply.queue_s, reply.decode_s, reply.compute_s) >= 0 and edge.total_s < 1e9 and all(size)):
            raise EdgeError(f"The edge at {client.address} reported impossible times or sizes. Check --edge.")
        self._costs.took("edge", reply.decode_s + reply.compute_s)
        chances = tuple(reply.chances) if kind.is_short else kind.chances(outputs)
        return Fetched(outputs, kind, size, chances), call + edge

    def _answered(
        self,
        ticket: Ticket,
        fetched: Fetched,
        *,
        is_reused: bool = False,
        lossy: Fetched | None = None,
        exact: Fetched | None = None,
        call: Parts = _NO_CALL,
        emulated_s: float = 0.0,
    ) -> Answered:
        deployment = ticket.course.deployment
        result = frame_result(
            ticket,
            self._resources,
            deliver(fetched.copied(), deployment.kind, self._resources.settings.engine),
            is_reused=is_reused,
            call=call,
            emulated_s=emulated_s,
            forecast=self._forecast.parts(None),
            downloaded_bytes=self._updater.downloaded_bytes,
            audits_missed=self._answerer.auditor.missed,
        )
        return Answered(result, deployment, fetched, self._audits.of(ticket, result.id, lossy, exact))

    def _patience_s(self, course: Course) -> float:
        assert course.sender is not None
        pricing = self._chooser.pricing
        timeout_s = self._resources.client.timeout_s
        upload_s = 8 * course.sender.unanswered_bytes[0] / pricing.rate_bps
        catching_up_s = course.packet_count * self._costs.time_s("edge decode", Sequences.DECODE_S)
        expected_s = upload_s + catching_up_s + pricing.model.finish_s[0] + pricing.queue_s + pricing.download_s
        expected_s += round_trip_s(course.deployment, pricing)
        slack_s = min(Calls.FIRST_DEADLINE_S, timeout_s / 3)
        if course.deployment.holds_all:
            slack_s = min(Sequences.LEAST_PATIENCE_S, slack_s)
        probe_s = 8 * Rates.LEAST_PROBE_BYTES / pricing.rate_bps  # one may be ahead of it
        return slack_s + min(probe_s + Calls.DEADLINE_FACTOR * expected_s, 10 * timeout_s)

    def _begin_again(self, failed: Ticket, error: EdgeError) -> None:
        """Give every frame that relied on the call a new course, in order."""
        course = failed.course
        with self._starting:
            if self._is_closed or self._resources.closed.is_set():
                raise error
            self._starter.end_call()
            self._failures += 1
            if isinstance(error, VersionGone):
                self._updater.catch_up(course.deployment)
            elif isinstance(error, EdgeUnavailable) and not course.deployment.holds_all:
                self._await_edge()

            if self._failures >= Sequences.FAILURES or not isinstance(error, VersionGone | EdgeUnavailable):
                _log.warning("%s For a while, frames go by another way than %s.", error, course.choice.way)
                self._chooser.rest(course.choice.way)
                self._failures = 0

            for ticket in list(self._open):
                if ticket.course.is_inference:
                    self._starter.pass_over()
                else:
                    ticket.course = self._start(ticket.job)

    def _await_edge(self) -> None:
        try:
            self._resources.client.retry(self._resources.gauge.ping)
        except (EdgeError, Cancelled):  # that ends the stream, so the frames behind need not wait as long
            self._is_closed = True
            raise
