"""A policy as one rung: its rule reads the channel at each cut, says where to send, and may race the upload.

It does what the `Decider` says, and tells it what happened. The simulator drives the same class.
"""

import threading
from collections import deque
from concurrent.futures import Future
from dataclasses import dataclass, field

from ...models.inputs import Input
from ...payloads.ladders import File, Held, Ladder, Needs, Rung, Step, UploadRung
from ...policy import Reading, Rule
from ...policy.strategies import Upload
from ...policy.strategies.decider import Action, Decider
from ...policy.strategies.throughput import MixRule
from ...stages.specs import Array
from ..errors import EdgeUnavailable
from ..planning.deployment import Deployment
from ..planning.planner import Planner, outlook
from ..rungs.inference import Answer, Attempt, Inference, start
from ..rungs.local import LocalRun
from ..rungs.upload import Sending
from ..threads import RaceThreads, await_any
from ..trace import Span
from ..transport.interface import Call, Reply, Request

_SPARE_RANK = 2.0**52  # added to the rank of work that may take only a processor that nobody else needs


@dataclass(frozen=True, kw_only=True)
class PolicyRung(Rung):
    """A rule, for one input.

    Attributes:
        reading: The channel as it was first read.
        file: The ladder that sends the input's own file, if that is the best at cut 0.
        sends_at_once: It does so whatever the rule says, which then only decides whether to race.
    """

    rule: Rule
    deployment: Deployment
    planner: Planner
    threads: RaceThreads
    reading: Reading
    file: Ladder | None = None
    sends_at_once: bool = False


@dataclass
class _Flight:
    """An upload from its request to its reply. With a `future` it is under way beside the device's stages."""

    sending: Sending
    request: Request
    call: Call | None = None
    future: Future[Reply] | None = None
    is_raced: bool = False

    def progress(self) -> Upload:
        return (
            self.call.progress()
            if self.call
            else Upload(self.request.step.rung.cut, 0.0, self.request.upload_bytes, 0.0)
        )


@dataclass
class _Run(Attempt):
    _rung: PolicyRung
    _inference: Inference
    _steps: deque[Step] = field(default_factory=deque)  # those that are left of the ladder at the cut that was sent
    _flight: _Flight | None = None
    _answer: Answer | None = None

    def result(self) -> Answer:
        inference = self._inference
        action = self._begin()
        try:
            while action is not Action.DONE:
                action = self._act(action)
        finally:
            if self._flight is not None and self._flight.future is not None and self._flight.call is not None:
                self._flight.call.abandon()

        answer = self._answer or LocalRun(inference).result()
        inference.trace.begun = self._decider.begun
        inference.trace.alone = self._decider.alone
        return answer

    def _begin(self) -> Action:
        """Read no more of the input than its ladder needs, and the channel as late as can be."""
        rung = self._rung
        inference = self._inference
        deployment = rung.deployment
        self._costs = deployment.estimator.costs
        inference.outlook = outlook(self._costs)
        inference.trace.rule = rung.rule
        self._decider = Decider(
            rung.rule,
            deployment.placed,
            inference.manifest.stage_count,
            sends_output=not self._costs.can_end_silently,
            may_race=inference.resources.transport.can_cancel,
            has_tail=self._costs.has_tail,
            next_stops={cut: segment.span.stop for cut, segment in deployment.segments.items()},
            barred=deployment.estimator.first.barred,
        )

        reading = rung.reading
        if rung.file is None and inference.trace.read is not Needs.DECODED:
            inference.read(Needs.DECODED)
            reading = inference.clock.read(0)
        inference.note(reading)
        return self._decider.sent_at_once(reading) if rung.sends_at_once else self._decider.reached(reading)

    def _act(self, action: Action) -> Action:
        if action is Action.SEND or action is Action.REFINE:
            return self._pack(is_first=action is Action.SEND)
        if self._flight is None:
            inference = self._inference
            inference.run_to(inference.model.segments[inference.cut].span.stop)
            return self._decider.reached(inference.trace.readings[-1])
        if action is Action.CANCEL:
            return self._abandon(self._flight)
        if action is Action.WAIT:
            return self._await_reply(self._flight) or self._asked_for_more()
        return self._race(self._flight)

    def _pack(self, is_first: bool) -> Action:
        """Make a request of the next step, or of this cut on the ladder that suits the rate just read."""
        decider = self._decider
        inference = self._inference
        if decider.can_finish and not inference.resources.client.reachable:
            return decider.edge_lost()

        if is_first:
            rung = self._rung
            ladder = rung.file if decider.cut == 0 else None
            rate_bps = decider.readings[-1].rate_bps
            ladder = ladder or rung.planner.choice(rung.deployment, (decider.cut,), rate_bps, False).route.ladder
            self._steps = deque(ladder.steps)
        step = self._steps.popleft()
        assert isinstance(step.rung, UploadRung)  # or the Decider would not send
        sending = Sending(step.rung, step, inference)
        self._flight = _Flight(
            sending, sending.request(None if is_first else inference.sent, decider.may_finish_unheard)
        )
        return decider.uploading(self._flight.progress())

    def _race(self, flight: _Flight) -> Action:
        """Run the next segment beside the upload."""
        decider = self._decider
        resources = self._inference.resources
        closed = self._inference.cancel
        threads = self._rung.threads
        if (reply := flight.future) is None:
            flight.request = flight.request._replace(cancel=threading.Event(), overlaps=True, is_raced=True)
            flight.call = resources.transport.call(flight.request)
            reply = flight.future = threads.uploads.submit(flight.sending.exchange, flight.request, flight.call)

            # In a stream other frames need the processor, so this one races only once its reply is overdue.
            rule = decider.rule
            if isinstance(rule, MixRule) and await_any([reply], closed, rule.patience_s(decider.readings)):
                decider.begun = decider.cut
                return self._await_reply(flight) or self._asked_for_more()
            flight.is_raced = True

        cancel = threading.Event()
        segment = threads.stages.submit(self._run_beside, cancel)
        try:
            await_any([segment, reply], closed)
            action = self._await_reply(flight) if reply.done() else Action.RUN
            if action is Action.DONE:
                return action

            await_any([segment], closed)  # whatever comes next needs the processor
            decoded, ran = segment.result()
            if decoded is not None:
                self._inference.keep_read(Needs.DECODED, *decoded)
            reading = self._inference.keep_run(*ran)
            if action is None:
                decider.passed(reading)
                return self._asked_for_more()
            return self._reached_in_race(reading)
        finally:
            cancel.set()

    def _run_beside(self, cancel: threading.Event) -> tuple[tuple[Input, Span] | None, tuple[list[Array], Span]]:
        """Run the next segment on another thread, and before it any decoding. Nothing changes until they are kept."""
        inference = self._inference
        trace = inference.trace
        do = inference.resources.processor.do
        held = inference.held
        decoded = None
        if trace.read is not Needs.DECODED:  # the file is in flight. This counts only if a later cut answers
            work = inference.reading(Needs.DECODED)._replace(cut=1)
            decoded = do(work, trace.number + _SPARE_RANK, cancel, trace.is_timed)
            held = Held(inference.manifest, decoded[0])
        return decoded, do(inference.running(held), trace.number + _SPARE_RANK, cancel, trace.is_timed)

    def _reached_in_race(self, reading: Reading) -> Action:
        flight = self._flight
        if flight is None or flight.call is None:  # the edge was lost meanwhile
            return self._decider.reached(reading)
        with flight.call.last_byte:  # it must not leave between the decision and the cancelling
            action = self._decider.reached(reading, flight.call.progress(), flight.call.has_left)
            if action is Action.CANCEL:
                flight.request.cancel.set()
        return action

    def _abandon(self, flight: _Flight) -> Action:
        assert flight.call is not None
        self._inference.trace.abandoned.append(flight.call.abandon())
        self._flight = None
        return self._decider.cancelled()

    def _await_reply(self, flight: _Flight) -> Action | None:
        """The next action, or None if the gate passes the input on."""
        resources = self._inference.resources
        try:
            if flight.future is None:
                reply = flight.sending.exchange(flight.request, resources.transport.call(flight.request))
            else:
                await_any([flight.future], self._inference.cancel)
                reply = flight.future.result()
            self._flight = None
            self._answer = flight.sending.hear(flight.request, reply, flight.is_raced)
        except EdgeUnavailable:
            if not self._decider.can_finish:
                raise
            self._flight = None
            return self._decider.edge_lost()
        return None if self._answer is None else self._decider.replied()

    def _asked_for_more(self) -> Action:
        """Finishing alone pays if it costs less than the rest of the ladder."""
        costs = self._costs
        reached = self._decider.cut
        link = self._rung.planner.link(costs, self._inference.clock.read(reached).rate_bps)
        rest = costs.route(Ladder(tuple(self._steps)), link, reached)
        alone = costs.route(costs.ladders[-1][0], link, reached)
        return self._decider.asked_for_more(alone.cost < rest.cost)


@start.register
def _start(rung: PolicyRung, step: Step, inference: Inference) -> Attempt:
    return _Run(rung, inference)


def ladder_of_rule(
    inference: Inference,
    deployment: Deployment,
    reading: Reading,
    planner: Planner,
    threads: RaceThreads,
    *,
    may_send_file: bool,
    may_overrule: bool,
) -> Ladder:
    """The plan's rule as a ladder. With `may_overrule`, a file that beats every cut is sent whatever the rule says."""
    rule = deployment.issued.plan.rule
    if isinstance(rule, MixRule):
        rule = rule.for_frame(inference.trace.number)
    file = None
    if may_send_file and (header := inference.trace.header) is not None:
        stops = deployment.stops if may_overrule else (0,)
        best = planner.choice(deployment, stops, reading.rate_bps, False).ladder_for(header)
        file = best if isinstance(best.first, File) else None
    rung = PolicyRung(
        0,
        rule=rule,
        deployment=deployment,
        planner=planner,
        threads=threads,
        reading=reading,
        file=file,
        sends_at_once=may_overrule and file is not None,
    )
    return Ladder.of(rung)
