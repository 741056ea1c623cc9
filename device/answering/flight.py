"""One round, from its request to its reply."""

import threading
from concurrent.futures import Executor, Future
from dataclasses import replace

from ...payloads.ways import File
from ...policy.strategies import Upload
from ..errors import EdgeRefused, EdgeUnavailable, Overdue, VersionGone
from ..planning.observations import Heard, Round
from ..transport.interface import Call, Reply, Request
from .job import FileRefused
from .resources import Resources
from .threads import await_any
from .timeline import Timeline


class Flight:
    """It is sent by whoever asks for its `reply`, unless it was launched on a thread of its own.

    `is_patient` says to try again while the edge is away. `has_link` is set once it has got the link.

    Attributes:
        future: Its reply, once it is launched.
        is_raced: The device has gone on computing meanwhile.
    """

    def __init__(
        self,
        resources: Resources,
        timeline: Timeline,
        request: Request,
        *,
        encode_s: float,
        is_patient: bool,
        has_link: threading.Event | None,
    ) -> None:
        self.request = request
        self.call: Call | None = None
        self.future: Future[Reply] | None = None
        self.is_raced = False
        self._resources = resources
        self._timeline = timeline
        self._encode_s = encode_s
        self._is_patient = is_patient
        self._has_link = has_link

    def launch(self, threads: Executor) -> Future[Reply]:
        """Send it beside other work, in such a way that it can be given up."""
        self.request = self.request._replace(cancel=threading.Event(), overlaps=True, is_raced=True)
        self.call = self._resources.transport.call(self.request)
        self.future = threads.submit(self._exchange, self.call)
        return self.future

    def progress(self) -> Upload:
        """How far the upload has got."""
        if self.call is None:
            return Upload(self.request.way.cut, 0.0, self.request.upload_bytes, 0.0)
        return self.call.progress()

    def reply(self) -> Reply:
        """Wait for it. Raises FileRefused if the device must decode its input instead."""
        try:
            if self.future is None:
                self.call = self._resources.transport.call(self.request)
                return self._exchange(self.call)
            await_any([self.future], self._resources.closed)
            return self.future.result()
        except Overdue:
            spent = self.progress()
            self._timeline.abandoned.append(replace(spent, sent_bytes=spent.total_bytes))  # the kernel has it all
            raise
        except EdgeRefused as refusal:
            header = self._timeline.header
            if header is None or not isinstance(self.request.way, File) or isinstance(refusal, VersionGone):
                raise
            raise FileRefused(header, was_too_large="INVALID_ARGUMENT" not in str(refusal)) from None

    def record(self, reply: Reply, heard: Heard) -> None:
        """Put it into the timeline."""
        gauge = self._resources.gauge
        payload = self.request.payload
        call_s = reply.times.reply_s - reply.times.return_s
        if self._resources.settings.throttle:  # the rest was work and stalls, which count as bookkeeping
            call_s = gauge.round_trip_s - gauge.link.round_trip_s
        self._timeline.rounds.append(
            Round(
                way=self.request.way,
                form=payload.form,
                payload_bytes=payload.size_bytes,
                encode_s=self._encode_s,
                call_s=call_s,
                exact=payload.exact,
                raced=self.is_raced,
                heard=heard,
                reply_bytes=len(reply.received.data),
                times=reply.times,
            )
        )

    def _exchange(self, call: Call) -> Reply:
        def attempt() -> Reply:
            call.await_link()
            if self._has_link is not None:
                self._has_link.set()
            try:
                return call.send()
            except EdgeUnavailable:
                self._timeline.retried = True
                raise

        return self._resources.client.retry(attempt, self.request.cancel, self._is_patient)
