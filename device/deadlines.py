"""Answers an input by its deadline, with the best that any rung has given by then."""

import time
from concurrent.futures import Future, wait
from contextlib import ExitStack
from copy import copy
from typing import NamedTuple

from ..base.tuning import Reserves
from ..payloads.ladders import Ladder, Local, Needs, Step
from .errors import CLOSED, ClosedMidway, DeadlineExceeded, EdgeUnavailable, TooSlow
from .job import Job
from .loop import Loop
from .planning.deployment import Deployment
from .planning.planner import outlook
from .planning.updater import Updater
from .records import Result
from .rungs.inference import Answer, Resources
from .rungs.local import LocalRun
from .threads import threads

_MOST_WAITING = 1024  # later ones wait for a thread, but their deadlines are later too


class Candidate(NamedTuple):
    """An answer that could be given at the deadline, with a copy of its job as that stood."""

    job: Job
    answer: Answer
    is_sure: bool

    @property
    def rank(self) -> tuple[bool, bool, bool]:
        """A gate's word counts first, then the whole model's, and then an input like the calibration's."""
        assert self.job.inference is not None
        trace = self.job.inference.trace
        return self.is_sure, not trace.is_early, not (trace.is_early and trace.proposed[-1].is_strange)


class Reserve(NamedTuple):
    """A step that needs no edge, and how long before the deadline it must begin."""

    step: Step
    lead_s: float


class Deadlines:
    """The ladder is climbed on another thread, so that no stage, lock or call can hold the caller up.

    If it has given nothing when time runs short, the device runs a reserve: the whole model, an exit or a draft.
    """

    def __init__(self, undo: ExitStack, loop: Loop, updater: Updater, resources: Resources) -> None:
        self._loop = loop
        self._updater = updater
        self._resources = resources
        self._waiting = threads(undo, _MOST_WAITING, "deadline")
        self._reserves = threads(undo, 1, "reserve")

    def infer(self, job: Job) -> Result:
        """A job's result, by its deadline."""
        try:
            self.answer(job)
        finally:
            self._loop.release(job)
        return self._loop.hand_on(job)

    def submit(self, job: Job) -> Future[Result]:
        """The same on another thread."""
        return self._loop.submit(job, self.infer, self._waiting)

    def answer(self, job: Job) -> None:
        """Leave a job answered, as `Loop.answer` does. Raises DeadlineExceeded if nothing came in time."""
        cutoff = job.cutoff
        assert cutoff is not None
        self._updater.want_reserve()
        candidates: list[Candidate] = []
        deployment = self._updater.deployment
        reserve = _reserve(deployment, cutoff.at - job.in_hand_at) if job.cut is None else None

        climber = self._twin(job, candidates)
        climber.has_reserve = reserve is not None
        climb = self._loop.answer_beside(climber)
        try:
            _await(climb, cutoff.at - (reserve.lead_s if reserve else 0.0))
            if reserve and _is_needed(reserve, climb, climber, candidates):
                spare = self._twin(job, candidates)
                spare.input = climber.inference.input if climber.inference else job.input
                run = self._reserves.submit(self._run_reserve, spare, deployment, reserve.step)
                _await(climb, cutoff.at)
                if _has_given_up(climb):
                    _await(run, cutoff.at)
            _await(climb, cutoff.at)
        except RuntimeError:  # what a closed executor raises
            raise ClosedMidway(CLOSED) from None
        finally:
            has_ended = climb.done()
            climb.cancel()
            abandoned = cutoff.end()

        if self._resources.client.closed.is_set() and not (has_ended and climb.exception() is None):
            raise ClosedMidway(CLOSED)
        if has_ended and not _has_given_up(climb):
            climb.result()
            job.become(climber)
            return
        if not candidates:
            if self._loop.metrics:
                self._loop.metrics.missed()
            raise self._missed(job, climber)

        best = max(reversed(candidates), key=lambda one: one.rank)
        job.become(best.job)
        assert job.inference is not None
        trace = job.inference.trace
        trace.abandoned += abandoned
        trace.alone = not self._resources.client.reachable or (best.is_sure and job.inference.outlook.tells_edge)
        job.fields["provisional"] = not best.is_sure
        self._loop.keep(job, best.answer)

    def _twin(self, job: Job, candidates: list[Candidate]) -> Job:
        """A copy for another thread, which may go on after the deadline. Its rungs add to `candidates`."""
        twin = job.copied()

        def add(answer: Answer, is_sure: bool, cut: int, is_early: bool) -> None:
            assert twin.inference is not None
            kept = twin.copied()
            kept.audit = kept.worked_from_s = kept.attempt = None
            kept.inference = copy(twin.inference)
            kept.inference.trace = twin.inference.trace.ended(cut, is_early)
            candidates.append(Candidate(kept, answer, is_sure))

        twin.offers = add
        return twin

    def _run_reserve(self, job: Job, deployment: Deployment, step: Step) -> None:
        inference = self._loop.begin(job, deployment)
        inference.read(Needs.FILE if job.input.path or job.input.file else Needs.DECODED)
        inference.note(inference.meet_link(job.start_s))
        inference.outlook = outlook(deployment.estimator.costs)
        inference.may_call = False
        self._loop.start(job, Ladder((step,)), None)
        assert job.attempt is not None and job.offers is not None
        if (answer := job.attempt.result()) is not None:
            job.offers(answer, True, step.rung.cut, inference.trace.is_early)

    def _missed(self, job: Job, climber: Job) -> DeadlineExceeded:
        assert job.cutoff is not None
        client = self._resources.client
        if not client.reachable:
            cause = f"the edge at {client.address} is away"
        elif climber.inference is None:
            cause = "it waited behind other inputs"
        elif climber.inference.sent is None:
            cause = "the device's own work takes too long"
        else:
            cause = f"the link or the edge at {client.address} is too slow"
        cure = "" if self._updater.deployment.proposers else ", or give the edge a calibration with an exit or a draft"
        return DeadlineExceeded(
            f"No answer came within {job.cutoff.at - job.in_hand_at:.3g} s: {cause}. Allow more time{cure}."
        )


def _await(future: Future[None], until: float) -> None:
    wait([future], max(until - time.perf_counter(), 0.0))


def _has_given_up(climb: Future[None]) -> bool:
    """Whether it ended for want of the edge or of time, and not by a fault that the caller must hear of."""
    return climb.done() and not climb.cancelled() and isinstance(climb.exception(), EdgeUnavailable | TooSlow)


def _is_needed(reserve: Reserve, climb: Future[None], climber: Job, candidates: list[Candidate]) -> bool:
    if climb.done() and not _has_given_up(climb):
        return False
    if isinstance(reserve.step.rung, Local):
        return not (isinstance(climber.attempt, LocalRun) or any(one.is_sure for one in candidates))
    return not candidates


def _reserve(deployment: Deployment, within_s: float) -> Reserve | None:
    """The best that leaves the ladder half of the time, or else the quickest, if that fits at all."""
    costs = deployment.estimator.costs
    stops = deployment.stops if deployment.proposers else ()
    early = {one.steps[0].key: one.steps[0] for cut in stops for one in costs.ladders[cut] if one.early}
    steps = sorted((step for step in early.values() if step.rung.cut in stops), key=lambda step: step.gate.passed_share)
    times_s = [step.cost.read_s + costs.reach_s[step.rung.cut] + step.cost.propose_s for step in steps]
    if deployment.holds_all:
        steps.insert(0, Step(Local(deployment.placed)))
        times_s.insert(0, costs.read_s + costs.reach_s[-1])

    slack_s = Reserves.SLACK_S + (costs.throttle.period_s if costs.throttle else 0.0)
    fitting = [
        Reserve(step, Reserves.MARGIN * time_s + slack_s)
        for step, time_s in zip(steps, times_s, strict=True)
        if time_s < within_s
    ]
    roomy = (one for one in fitting if one.lead_s <= within_s / 2)
    return next(roomy, min(fitting, key=lambda one: one.lead_s, default=None))
