"""Takes one input to its output: does what the Decider says, and tells it what happened."""

import math
import threading
import time
from collections.abc import Sequence

from ...base.errors import InputError
from ...models.answers import Kind
from ...models.inputs import Input
from ...payloads.codecs.containers import header_of
from ...payloads.ways import File, Held, Needs, Way
from ...policy import Reading
from ...policy.strategies.decider import Action, Decider
from ...policy.strategies.throughput import MixRule
from ...protos.tensors import outputs_in
from ...stages.structure import Outputs
from ..errors import EdgeError, EdgeUnavailable, Overdue
from ..planning.beginning import begin, patience_s
from ..planning.deployment import Deployment
from ..planning.observations import Heard
from ..planning.routes import without_file
from ..transport.interface import Request
from .flight import Flight
from .job import Job, Peers
from .local_work import LocalWork
from .resources import Resources
from .rounds import Rounds
from .threads import await_any
from .timeline import Timeline


class Inference:
    """One job on one deployment. After `run`, `decider` and `timeline` say how it went.

    `kind` reads the form in which the answer is fetched, and `sent` is what the device held at the last cut it sent.
    `chances` are those of the answer's best classes.
    """

    decider: Decider
    sent: Held
    _rounds: Rounds

    def __init__(
        self, resources: Resources, peers: Peers, deployment: Deployment, job: Job, kind: Kind, timeline: Timeline
    ) -> None:
        self.id = f"{resources.client.device_id}-{job.number}"
        self.deployment = deployment
        self.kind = kind
        self.timeline = timeline
        self.chances: Sequence[float] = ()
        self.queue_s = resources.client.conditions.queue_delay_s

        self._resources = resources
        self._peers = peers
        self._job = job
        self._manifest = deployment.offer.manifest
        self._model = deployment.estimator.model
        self._local = LocalWork(resources, deployment, job, timeline)
        self._chosen_way: Way | None = None
        self._flight: Flight | None = None
        self._answer: Outputs | None = None

    @property
    def input(self) -> Input:
        """The job's, as far as it has been read."""
        return self._local.input

    def run(self) -> Outputs:
        """The model's outputs, or the part that was asked for."""
        action = self._begin()
        try:
            while action is not Action.DONE:
                action = self._act(action)
        finally:
            flight = self._flight
            if flight is not None and flight.future is not None and flight.call is not None:
                flight.call.abandon()

        if self._answer is not None:
            self.timeline.cut = self._rounds.way.cut
            return self._answer
        self.timeline.cut = self.decider.cut
        outputs = Outputs(self._manifest.output_structure, self._local.held.tensors)
        self.chances = self.deployment.kind.chances(outputs)
        return self.kind.from_whole(outputs)

    def _act(self, action: Action) -> Action:
        if action is Action.SEND or action is Action.REFINE:
            return self._pack(is_first=action is Action.SEND)
        if self._flight is None:
            return self.decider.reached(self._read_channel(self._local.run(self.decider.cut)))
        if action is Action.CANCEL:
            return self._abandon(self._flight)
        if action is Action.WAIT:
            return self._await_reply(self._flight) or self._asked_for_more()
        return self._race(self._flight)

    def _begin(self) -> Action:
        """Read no more of the input than its way needs, and the channel as late as can be."""
        job = self._job
        resources = self._resources
        deployment = self.deployment
        timeline = self.timeline
        local = self._local
        files = deployment.estimator.files
        has_file = job.input.path is not None or job.input.file is not None
        may_send_file = has_file and job.may_send_file and files is not None and files.may_send

        local.read(Needs.FILE if may_send_file else deployment.estimator.least_needs)
        origin = time.perf_counter() - timeline.spans[-1].duration_s
        timeline.start_s = origin - resources.epoch if job.start_s is None else job.start_s
        self._clock = resources.link_clock(job.number, origin, timeline.start_s)
        if files is not None and local.input.file is not None:
            timeline.header = header_of(local.input.file)

        reading = self._clock.read(0)
        beginning = begin(
            resources.settings,
            resources.gauge,
            self._peers.router,
            deployment,
            number=job.number,
            forced_cut=job.cut,
            header=timeline.header if may_send_file else None,
            rate_bps=reading.rate_bps,
        )
        self._chosen_way = beginning.way
        self._chosen_at_bps = reading.rate_bps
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

        if may_send_file and not isinstance(beginning.way, File):
            local.read(deployment.estimator.least_needs)
            reading = self._clock.read(0)
        resources.observer.read(0, reading)
        return self.decider.sent_at_once(reading) if beginning.sends_at_once else self.decider.reached(reading)

    def _read_channel(self, cut: int) -> Reading:
        reading = self._clock.read(cut)
        self._resources.observer.read(cut, reading)
        return reading

    def _pack(self, is_first: bool) -> Action:
        """Make a request of the next round, or of this cut in the way that suits the rate just read."""
        decider = self.decider
        if decider.can_finish and not self._resources.client.reachable:
            return decider.edge_lost()

        if is_first:
            way = self._first_way()
            self._local.read(way.needs)
            self.sent = self._local.held
            self._rounds = Rounds(way, self.sent, self._job.number, self._peers.edge_memory)

        self._flight = self._next_flight()
        return decider.uploading(self._flight.progress())

    def _first_way(self) -> Way:
        cut = self.decider.cut
        rate_bps = self.decider.readings[-1].rate_bps
        way = self._chosen_way
        if way is not None and way.cut == cut and (isinstance(way, File) or rate_bps == self._chosen_at_bps):
            return way
        way = self._model.best_way(cut, rate_bps, self._resources.trip_s, without_file(self._model, cut))
        assert way is not None  # or the Decider would not send
        return way

    def _patience_s(self, way: Way, upload_bytes: float) -> float:
        """A lone call is given up only if the plan leaves the device free, and it can finish without the link."""
        decider = self.decider
        is_free = self._job.cut is None and bool(self.deployment.issued.free_stops)
        if not (is_free and decider.can_finish_silently and self._resources.transport.can_give_up):
            return math.inf
        return patience_s(self._model, way, 8 * upload_bytes / decider.readings[-1].rate_bps, self.queue_s)

    def _next_flight(self) -> Flight:
        resources = self._resources
        manifest = self._manifest
        job = self._job
        way = self._rounds.way
        payload, span = self._local.pack(self._rounds)

        leaves_work = manifest.leaves_work(way.cut)
        header = resources.client.header(self.deployment.offer, self.id, way.cut)
        header.source_width, header.source_height = self.input.size or (0, 0)
        header.brief = self.kind.reply_name
        upload_bytes = resources.transport.upload_bytes(manifest, way.cut, payload)
        overlaps = job.has_link is not None or self._peers.are_any()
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
            rank=job.number,
            clock=self._clock,
            cancel=resources.closed,
            overlaps=overlaps,
            patience_s=waits_s,
        )
        return Flight(
            resources,
            self.timeline,
            request,
            encode_s=span.cost_s,
            is_patient=not self.decider.can_finish,
            has_link=job.has_link,
        )

    def _race(self, flight: Flight) -> Action:
        """Run the next segment beside the upload."""
        decider = self.decider
        closed = self._resources.closed
        threads = self._peers.race_threads
        if (reply := flight.future) is None:
            reply = flight.launch(threads.uploads)

            # In a stream other frames need the processor, so this one races only once its reply is overdue.
            rule = decider.rule
            if isinstance(rule, MixRule) and await_any([reply], closed, rule.patience_s(decider.readings)):
                decider.begun = decider.cut
                return self._await_reply(flight) or self._asked_for_more()
            flight.is_raced = True

        cancel = threading.Event()
        segment = threads.stages.submit(self._local.run_beside, decider.cut, cancel)
        try:
            await_any([segment, reply], closed)
            action = self._await_reply(flight) if reply.done() else Action.RUN
            if action is Action.DONE:
                return action

            await_any([segment], closed)  # whatever comes next needs the processor
            reading = self._read_channel(self._local.keep(segment.result()))
            if action is None:
                decider.passed(reading)
                return self._asked_for_more()
            return self._reached_in_race(reading)
        finally:
            cancel.set()

    def _reached_in_race(self, reading: Reading) -> Action:
        flight = self._flight
        if flight is None or flight.call is None:  # the edge was lost meanwhile
            return self.decider.reached(reading)
        with flight.call.last_byte:  # it must not leave between the decision and the cancelling
            action = self.decider.reached(reading, flight.call.progress(), flight.call.has_left)
            if action is Action.CANCEL:
                flight.request.cancel.set()
        return action

    def _abandon(self, flight: Flight) -> Action:
        assert flight.call is not None
        self.timeline.abandoned.append(flight.call.abandon())
        self._flight = None
        return self.decider.cancelled()

    def _await_reply(self, flight: Flight) -> Action | None:
        """The next action, or None if the edge asks for more."""
        try:
            reply = flight.reply()
        except EdgeUnavailable:
            if not self.decider.can_finish:
                raise
            self._flight = None
            return self.decider.edge_lost()
        except Overdue:
            self._flight = None
            return self.decider.overdue()

        self._flight = None
        heard = self._rounds.hear(reply.received.message)
        flight.record(reply, heard)
        if heard is not Heard.ANSWER:
            return None
        if self._manifest.leaves_work(flight.request.way.cut):
            try:
                self._answer = outputs_in(reply.received, self.kind)
            except InputError as error:
                address = self._resources.client.address
                raise EdgeError(f"The reply from {address} does not fit the model. {error}") from None
            self.chances = reply.received.message.chances if self.kind.is_short else self.kind.chances(self._answer)
        return self.decider.replied()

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
