"""Takes one input to its output: does what the Decider says, and tells it what happened."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from ...base.errors import InputError
from ...base.lazy import changed
from ...models.answers import Kind
from ...models.inputs import Input
from ...payloads.codecs.containers import Header, bare_orientation, header_of
from ...payloads.payload import Payload
from ...payloads.ways import Held, Needs, Way
from ...policy import Reading
from ...policy.strategies import Upload
from ...policy.strategies.decider import Action, Decider
from ...policy.strategies.throughput import MixRule
from ...protos.tensors import outputs_in
from ...stages.preprocessing import upright_size
from ...stages.specs import Array
from ...stages.structure import Outputs
from ..errors import EdgeError, EdgeRefused, EdgeUnavailable, Overdue, VersionGone
from ..planning.beginning import begin, patience_s
from ..planning.deployment import Deployment
from ..planning.observations import Heard, Round
from ..planning.routes import Router, without_file
from ..transport.interface import Call, Reply, Request
from .processor import Span, Work
from .resources import Resources
from .rounds import EdgeMemory, Rounds
from .threads import RaceThreads, await_any
from .timeline import Timeline

_SPARE_RANK = 2.0**52  # added to the rank of work that may take only a processor that nobody else needs


class Job(NamedTuple):
    """An input that the device has taken on.

    Attributes:
        number: Its place among the device's inferences.
        in_hand_at: When the device was given it, on the `perf_counter`.
        cut: Where to send it, whatever the plan says.
        start_s: When it begins on the link's clock, if not now.
        has_link: In a stream, set once it needs the processor no more and has got the link.
        may_send_file: False once its file has been refused.
    """

    number: int
    input: Input
    in_hand_at: float
    cut: int | None = None
    start_s: float | None = None
    has_link: threading.Event | None = None
    may_send_file: bool = True


class FileRefused(Exception):
    """An input's file could not go as it is, so the inference must begin again and decode it."""

    def __init__(self, header: Header, was_too_large: bool = False) -> None:
        self.header = header
        self.was_too_large = was_too_large


class Peers(NamedTuple):
    """What an inference shares with the others in flight. `are_any` says whether there are any now."""

    are_any: Callable[[], bool]
    edge_memory: EdgeMemory
    race_threads: RaceThreads
    router: Router


@dataclass(slots=True)
class _Flight:
    """A round from its packing to its reply. Only a race has a `future`."""

    request: Request
    encode_s: float
    call: Call | None = None
    future: Future[Reply] | None = None
    is_raced: bool = False


class Inference:
    """One job on one deployment. After `run`, `decider` and `timeline` say how it went.

    `kind` reads the form in which the answer is fetched, and `sent` is what the device held at the last cut it sent.
    """

    decider: Decider
    sent: Held
    _rounds: Rounds

    def __init__(
        self, resources: Resources, peers: Peers, deployment: Deployment, job: Job, kind: Kind, timeline: Timeline
    ) -> None:
        self.id = f"{resources.client.device_id}-{job.number}"
        self.input = job.input
        self.deployment = deployment
        self.kind = kind
        self.timeline = timeline
        self.queue_s = resources.client.conditions.queue_delay_s

        self._resources = resources
        self._peers = peers
        self._job = job
        self._closed = resources.closed
        self._manifest = deployment.offer.manifest
        self._model = deployment.estimator.model
        self._file_way: Way | None = None
        self._held = Held(self._manifest, job.input)
        self._flight: _Flight | None = None
        self._answer: Outputs | None = None

    def run(self) -> Outputs:
        """The model's outputs, or the part that was asked for."""
        action = self._begin()
        decider = self.decider
        try:
            while action is not Action.DONE:
                action = self._act(action)
        finally:
            if self._flight is not None and self._flight.future is not None and self._flight.call is not None:
                self._flight.call.abandon()

        if self._answer is not None:
            self.timeline.cut = self._rounds.way.cut
            return self._answer
        self.timeline.cut = decider.cut
        return self.kind.from_whole(Outputs(self._manifest.output_structure, self._held.tensors))

    def _act(self, action: Action) -> Action:
        if action is Action.SEND or action is Action.REFINE:
            return self._pack(is_first=action is Action.SEND)
        if action is Action.CANCEL:
            return self._abandon()
        if action is Action.WAIT:
            return self._await_reply() or self._asked_for_more()
        if self._flight is not None:
            return self._race(self._flight)
        self._read_input(Needs.DECODED)
        return self.decider.reached(self._advance(*self._run_segment(self._held, self.decider.cut, self._closed)))

    def _begin(self) -> Action:
        """Read no more of the input than its way needs, and the channel as late as can be."""
        job = self._job
        resources = self._resources
        deployment = self.deployment
        has_file = self.input.path is not None or self.input.file is not None
        files = deployment.estimator.files
        may_send_file = has_file and job.may_send_file and files is not None and files.may_send
        least_needs = Needs.FILE if may_send_file else min(way.needs for way in without_file(self._model, 0))

        span = self._read(least_needs)
        origin = time.perf_counter() - span.duration_s
        self.timeline.start_s = origin - resources.epoch if job.start_s is None else job.start_s
        self._clock = resources.link_clock(job.number, origin, self.timeline.start_s)
        if files is not None and self.input.file is not None:
            self.timeline.header = header_of(self.input.file)

        reading = self._clock.read(0)
        beginning = begin(
            resources.settings,
            resources.gauge,
            self._peers.router,
            deployment,
            number=job.number,
            forced_cut=job.cut,
            file=deployment.estimator.priced_file(self.timeline.header) if may_send_file else None,
            rate_bps=reading.rate_bps,
        )
        self._file_way = beginning.file_way
        self.decider = Decider(
            beginning.rule,
            deployment.placed,
            self._manifest.stage_count,
            sends_output=bool(self._model.ways[-1]),
            may_race=resources.transport.can_cancel,
            has_tail=self._model.has_tail,
            next_stops=deployment.next_stops,
            barred=deployment.estimator.first.barred,
        )

        if may_send_file and self._file_way is None:
            self._read_input(min(way.needs for way in without_file(self._model, 0)))
            reading = self._clock.read(0)
        resources.observer.read(0, reading)
        return self.decider.sent_at_once(reading) if beginning.sends_at_once else self.decider.reached(reading)

    def _read_input(self, needs: Needs) -> None:
        if needs > self.timeline.read:
            self._read(needs)

    def _read(self, needs: Needs) -> Span:
        return self._keep_read(needs, *self._do_read(needs, 0, self._closed))

    def _do_read(self, needs: Needs, cut: int, cancel: threading.Event, rank_offset: float = 0.0) -> tuple[Input, Span]:
        read = self.input.with_file
        if needs is Needs.DECODED:
            read = partial(self.input.decoded, self._manifest, self.deployment.estimator.decoding)
        work = Work("preprocess_s", self._manifest, cut, read)
        return self._resources.processor.do(work, self._job.number + rank_offset, cancel)

    def _keep_read(self, needs: Needs, read: Input, span: Span) -> Span:
        self.input = read
        self._held = Held(self._manifest, read)
        self.timeline.read = needs
        self.timeline.spans.append(span)
        return span

    def _read_channel(self, cut: int) -> Reading:
        reading = self._clock.read(cut)
        self._resources.observer.read(cut, reading)
        return reading

    def _run_segment(
        self, held: Held, cut: int, cancel: threading.Event, rank_offset: float = 0.0
    ) -> tuple[list[Array], Span]:
        segment = self.deployment.segments[cut]

        def run() -> list[Array]:
            return segment.run(held.tensors if cut else held.input.model_input(self._manifest))

        work = Work("device_s", self._manifest, segment.span.stop, run, segment.span)
        return self._resources.processor.do(work, self._job.number + rank_offset, cancel)

    def _advance(self, tensors: list[Array], span: Span) -> Reading:
        self._held = Held(self._manifest, self.input, tensors, self.deployment.segments[self.decider.cut].basis)
        self.timeline.spans.append(span)
        return self._read_channel(span.cut)

    def _pack(self, is_first: bool) -> Action:
        """Make a request of the next round, or of this cut in the way that suits the rate just read."""
        decider = self.decider
        resources = self._resources
        if decider.can_finish and not resources.client.reachable:
            return decider.edge_lost()

        if is_first:
            way = self._first_way()
            self._read_input(way.needs)
            self.sent = self._held
            self._rounds = Rounds(way, self._held, self._job.number, self._peers.edge_memory)

        self._flight = self._next_flight()
        return decider.uploading(self._progress(self._flight))

    def _first_way(self) -> Way:
        cut = self.decider.cut
        if cut == 0 and self._file_way is not None:
            return self._file_way
        rate_bps = self.decider.readings[-1].rate_bps
        way = self._model.best_way(cut, rate_bps, self._resources.trip_s, without_file(self._model, cut))
        assert way is not None  # or the Decider would not send
        return way

    def _pack_file(self) -> Payload:
        """The edge will turn the picture, and the device must know its size to place boxes in it."""
        header = self.timeline.header
        assert header is not None
        try:
            payload = self._rounds.pack()
        except InputError:
            raise FileRefused(header) from None
        size = upright_size((header.width, header.height), bare_orientation(payload.parts[0]))
        self.input = changed(self.input, size=size)
        return payload

    def _patience_s(self, way: Way, upload_bytes: float) -> float:
        """A lone call is given up only if the plan leaves the device free, and it can finish without the link."""
        decider = self.decider
        is_free = self._job.cut is None and bool(self.deployment.issued.free_stops)
        if not (is_free and decider.can_finish_silently and self._resources.transport.can_give_up):
            return math.inf
        return patience_s(self._model, way, 8 * upload_bytes / decider.readings[-1].rate_bps, self.queue_s)

    def _next_flight(self) -> _Flight:
        resources = self._resources
        manifest = self._manifest
        way = self._rounds.way
        work = Work("encode_s", manifest, way.cut, self._pack_file if way is self._file_way else self._rounds.pack)
        payload, span = resources.processor.do(work, self._job.number, self._closed)
        self.timeline.spans.append(span)

        leaves_work = manifest.leaves_work(way.cut)
        header = resources.client.header(self.deployment.offer, self.id, way.cut)
        header.source_width, header.source_height = self.input.size or (0, 0)
        header.brief = self.kind.reply_name
        upload_bytes = resources.transport.upload_bytes(manifest, way.cut, payload)
        overlaps = self._job.has_link is not None or self._peers.are_any()
        waits_s = math.inf if overlaps else self._patience_s(way, upload_bytes)
        header.provisional = leaves_work and (self.decider.may_finish_unheard or waits_s < math.inf)
        self._rounds.fill(header, payload)

        request = Request(
            header=header,
            payload=payload,
            way=way,
            manifest=manifest,
            upload_bytes=upload_bytes,
            reply_bytes=max(round(self._model.reply_bytes), 1) if leaves_work else 0,
            edge_s=self._model.finish_s[way.cut],
            rank=self._job.number,
            clock=self._clock,
            cancel=self._closed,
            overlaps=overlaps,
            patience_s=waits_s,
        )
        return _Flight(request, span.cost_s)

    def _progress(self, flight: _Flight) -> Upload:
        if flight.call is None:
            return Upload(flight.request.way.cut, 0.0, flight.request.upload_bytes, 0.0)
        return flight.call.progress()

    def _exchange(self, call: Call, cancel: threading.Event) -> Reply:
        """Send, and try again while the edge is away, unless the device could as well finish by itself."""

        def attempt() -> Reply:
            call.await_link()
            if self._job.has_link is not None:
                self._job.has_link.set()
            try:
                return call.send()
            except EdgeUnavailable:
                self.timeline.retried = True
                raise

        return self._resources.client.retry(attempt, cancel, patient=not self.decider.can_finish)

    def _race(self, flight: _Flight) -> Action:
        """Run the next segment beside the upload."""
        decider = self.decider
        if flight.future is None:
            flight.request = request = flight.request._replace(cancel=threading.Event(), overlaps=True, is_raced=True)
            flight.call = self._resources.transport.call(request)
            flight.future = self._peers.race_threads.uploads.submit(self._exchange, flight.call, request.cancel)

            # In a stream other frames need the processor, so this one races only once its reply is overdue.
            rule = decider.rule
            if isinstance(rule, MixRule) and await_any(
                [flight.future], self._closed, rule.patience_s(decider.readings)
            ):
                decider.begun = decider.cut
                return self._await_reply() or self._asked_for_more()
            flight.is_raced = True

        cancel = threading.Event()
        segment = self._peers.race_threads.stages.submit(self._run_beside, decider.cut, cancel)
        try:
            await_any([segment, flight.future], self._closed)
            action = self._await_reply() if flight.future.done() else Action.RUN
            if action is Action.DONE:
                return action

            await_any([segment], self._closed)  # whatever comes next needs the processor
            decoded, ran = segment.result()
            if decoded is not None:
                self._keep_read(Needs.DECODED, *decoded)
            reading = self._advance(*ran)
            if action is None:
                decider.passed(reading)
                return self._asked_for_more()
            return self._reached_in_race(reading)
        finally:
            cancel.set()

    def _run_beside(
        self, cut: int, cancel: threading.Event
    ) -> tuple[tuple[Input, Span] | None, tuple[list[Array], Span]]:
        """A raced segment, and before it the decoding that a file in flight did not need. It changes nothing here."""
        held = self._held
        decoded = None
        if self.timeline.read < Needs.DECODED:
            decoded = self._do_read(Needs.DECODED, 1, cancel, _SPARE_RANK)  # it counts only if a later cut answers
            held = Held(self._manifest, decoded[0])
        return decoded, self._run_segment(held, cut, cancel, _SPARE_RANK)

    def _reached_in_race(self, reading: Reading) -> Action:
        flight = self._flight
        if flight is None or flight.call is None:  # the edge was lost meanwhile
            return self.decider.reached(reading)
        with flight.call.last_byte:  # it must not leave between the decision and the cancelling
            action = self.decider.reached(reading, flight.call.progress(), flight.call.has_left)
            if action is Action.CANCEL:
                flight.request.cancel.set()
        return action

    def _abandon(self) -> Action:
        assert self._flight is not None and self._flight.call is not None
        self.timeline.abandoned.append(self._flight.call.abandon())
        self._flight = None
        return self.decider.cancelled()

    def _await_reply(self) -> Action | None:
        """The next action, or None if the edge asks for more."""
        flight = self._flight
        assert flight is not None
        if flight.future is not None:
            await_any([flight.future], self._closed)
        self._flight = None

        try:
            if flight.future is None:
                flight.call = self._resources.transport.call(flight.request)
                reply = self._exchange(flight.call, self._closed)
            else:
                reply = flight.future.result()
        except EdgeUnavailable:
            if not self.decider.can_finish:
                raise
            return self.decider.edge_lost()
        except Overdue:
            assert flight.call is not None
            spent = flight.call.progress()
            self.timeline.abandoned.append(replace(spent, sent_bytes=spent.total_bytes))  # the kernel has it all
            return self.decider.overdue()
        except EdgeRefused as refusal:
            if flight.request.way is not self._file_way or isinstance(refusal, VersionGone):
                raise
            assert self.timeline.header is not None
            raise FileRefused(self.timeline.header, was_too_large="INVALID_ARGUMENT" not in str(refusal)) from None

        if self._hear(flight, reply) is not Heard.ANSWER:
            return None
        if self._manifest.leaves_work(flight.request.way.cut):
            try:
                self._answer = outputs_in(reply.received, self.kind)
            except InputError as error:
                address = self._resources.client.address
                raise EdgeError(f"The reply from {address} does not fit the model. {error}") from None
        return self.decider.replied()

    def _hear(self, flight: _Flight, reply: Reply) -> Heard:
        heard = self._rounds.hear(reply.received.message)
        payload = flight.request.payload
        call_s = reply.times.reply_s - reply.times.return_s
        if self._resources.settings.throttle:  # the rest was work and stalls, which count as bookkeeping
            call_s = self._resources.gauge.round_trip_s - self._resources.gauge.link.round_trip_s
        self.timeline.rounds.append(
            Round(
                way=flight.request.way,
                form=payload.form,
                payload_bytes=payload.size_bytes,
                encode_s=flight.encode_s,
                call_s=call_s,
                exact=payload.exact,
                raced=flight.is_raced,
                heard=heard,
                reply_bytes=len(reply.received.data),
                times=reply.times,
            )
        )
        return heard

    def _asked_for_more(self) -> Action:
        decider = self.decider
        more = self._rounds.way
        pays = self._job.cut is None and self._model.finishing_pays(
            self._resources.settings.objective,
            reached=decider.cut,
            cut=more.cut,
            more=more,
            rate_bps=self._clock.read(decider.cut).rate_bps,
            trip_s=self._resources.trip_s,
        )
        return decider.asked_for_more(pays)
