"""The loop that answers every input, whether it comes alone or in a stream:

for step in ladder:
    answer = start(step).result()
    if answer is not None:  # its gate accepted it
        return answer
"""

import itertools
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import InputError
from ..base.ration import Ration
from ..base.tuning import Background
from ..base.turns import Turns
from ..models.inputs import Input
from ..payloads.ladders import CameraRung, Ladder, Local, Needs, Reuse, Step
from .auditor import BY_LINK, Auditor, AuditTerms
from .errors import CLOSED, Cancelled, ClosedMidway, DeviceClosed, EdgeUnavailable, Overdue, TooSlow, VersionGone
from .job import Job
from .planning.deployment import Deployment
from .planning.forecast import RunForecast
from .planning.planner import Planner
from .planning.updater import Updater
from .records import Audit, Result, lazy_result
from .results import Setting, answer_fields, diagnostics
from .run_log import RunLog
from .rungs import early  # noqa: F401 (it registers its rungs)
from .rungs.cutoff import Cutoff
from .rungs.inference import Answer, Inference, Resources, Unsuited, start
from .settings import Settings
from .threads import threads
from .trace import Trace

if TYPE_CHECKING:  # a light device may lack its library
    from .metrics import Metrics


class Loop:
    """Answers a device's inputs, any number at once. `undo` ends its threads.

    Attributes:
        metrics: Count what happens, once somebody has asked for them.
    """

    metrics: "Metrics | None" = None

    def __init__(
        self,
        undo: ExitStack,
        settings: Settings,
        resources: Resources,
        updater: Updater,
        planner: Planner,
        *,
        forecast: RunForecast,
        log: RunLog | None,
        in_flight: int,
        learning: Ration,
    ) -> None:
        self._settings = settings
        self._resources = resources
        self._updater = updater
        self._plans = updater.plans
        self._planner = planner
        self._forecast = forecast
        self._log = log
        self._learning = learning

        self._numbers = itertools.count()
        self._places = Turns(in_flight)
        self._callers = threads(undo, in_flight, "inference")
        self.auditor = Auditor(settings, resources, threads(undo, 1, "audit"), self._audited)
        self._cutoffs: dict[int, Cutoff] = {}  # by the job's number

    def admit(
        self,
        given: Input,
        in_hand_at: float,
        cut: int | None,
        start_s: float | None = None,
        has_link: threading.Event | None = None,
        cutoff: Cutoff | None = None,
    ) -> Job:
        """Take on an input as the device's next."""
        number = next(self._numbers)
        if cutoff is not None:
            self._cutoffs[number] = cutoff
        if self._resources.client.closed.is_set():
            raise DeviceClosed(CLOSED)
        self._resources.unanswered.add(number)
        return Job(number, given, in_hand_at, cut, start_s, has_link, cutoff)

    def infer(self, job: Job) -> Result:
        """Answer a job in one of the device's places, and give its result."""
        self._places.take(job.number)
        try:
            self.answer(job)
        finally:
            self._places.give_back()
            self.release(job)
        return self.hand_on(job)

    def submit(
        self, job: Job, infer: Callable[[Job], Result] | None = None, on: Executor | None = None
    ) -> Future[Result]:
        """The same on another thread. `Deadlines` has an `infer` and threads of its own."""
        try:
            future = (on or self._callers).submit(infer or self.infer, job)
        except RuntimeError:  # closed just now
            raise DeviceClosed(CLOSED) from None
        future.add_done_callback(lambda _: self.forget(job))  # it may never start
        return future

    def answer_beside(self, job: Job) -> Future[None]:
        """`answer` on another thread, in one of the device's places."""

        def answer() -> None:
            self._places.take(job.number)
            try:
                self.answer(job)
            finally:
                self._places.give_back()
                self._updater.wake_if_needed()  # an upload that was cut short may have jammed the link

        try:
            return self._callers.submit(answer)
        except RuntimeError:
            raise DeviceClosed(CLOSED) from None

    def cut_off(self) -> None:
        """End the jobs that wait on a cutoff of their own, and so would not notice that the device has closed."""
        for cutoff in list(self._cutoffs.values()):
            cutoff.end()

    def answer(self, job: Job) -> None:
        """Climb a job's ladder, which is the plan's unless it has been started on another.

        It begins again on the plan's if that ladder does not suit it, or if the edge has dropped the version.
        """
        give_up_at = None
        try:
            while True:
                try:
                    if job.attempt is None:
                        self._start_by_plan(job)
                    return self.keep(job, self._climb(job))
                except Unsuited as refusal:
                    self._avoid_file(job, refusal)
                except VersionGone:
                    if time.monotonic() > (give_up_at := give_up_at or time.monotonic() + self._timeout_s):
                        raise
                    self._updater.catch_up(job.deployment)
                job.attempt = job.inference = None
        except (Cancelled, EdgeUnavailable, RuntimeError):  # the last is what a closed executor raises
            if self._resources.client.closed.is_set():
                raise ClosedMidway(CLOSED) from None
            raise

    def begin(self, job: Job, deployment: Deployment) -> Inference:
        """Begin a try of a job. What earlier inputs showed is learnt first, since another thread would take as long."""
        is_retry = job.wait_s is not None
        if job.wait_s is None:
            job.wait_s = time.perf_counter() - job.in_hand_at

        estimator = deployment.estimator
        if estimator.is_behind and (job.number <= Background.SETTLING_INFERENCES or self._learning.is_due()):
            with self._learning.spending():
                estimator.learn()

        resources = self._resources
        trace = Trace(job.number, job.in_hand_at, job.wait_s, resources.processor.times(job.number), is_retry)
        is_counted = self._settings.throttle and trace.is_timed and len(resources.unanswered) == 1
        job.worked_from_s = resources.processor.worked_s() if is_counted else None
        job.deployment = deployment
        job.inference = Inference(
            resources, deployment, job.input, estimator.decodings[job.input.frame is not None], trace, job.cutoff
        )
        job.inference.offers = job.offers
        job.inference.has_reserve = job.has_reserve
        job.inference.has_link = job.has_link
        job.inference.doubted = estimator.watch.doubted
        return job.inference

    def start(self, job: Job, ladder: Ladder, terms: AuditTerms | None, expected_s: float | None = None) -> None:
        """Start a job that has begun on a ladder. `terms` are those of its audit, should one fall due."""
        inference = job.inference
        deployment = job.deployment
        resources = self._resources
        assert inference is not None
        job.audit = None
        if terms and deployment.offer.promise and (gap := self.auditor.due(deployment.estimator, terms)):
            job.audit = terms, gap
            inference.kind = deployment.auditable_kind
            inference.must_run = True

        link = resources.gauge.link
        first = ladder.steps[0]
        job.setting = Setting(
            resources.client.device_id,
            deployment.issued,
            deployment.estimator.costs,
            resources.client.conditions.queue_delay_s,
            link.round_trip_s,
            link.reports_snr,
            None if isinstance(first.rung, CameraRung) else ladder.cut,
            expected_s,
            first if isinstance(first.rung, Reuse) else None,
        )
        job.steps = iter(ladder.steps)
        self._start_next(job, inference)

    def release(self, job: Job) -> None:
        """Count a job as over, with or without an answer."""
        self._resources.client.inferences += 1
        self.forget(job)
        self._updater.wake_if_needed()

    def hand_on(self, job: Job, done_at: float | None = None) -> Result:
        """An answered job's result. It is logged, learnt from and perhaps audited. `done_at` is by default now."""
        inference = job.inference
        assert inference is not None
        trace = inference.trace
        forecast = job.forecast or self._forecast.at(job.cut)
        fields = job.fields
        fields.update(
            version=inference.manifest.version,
            cut=trace.cut,
            rounds=len(trace.rounds),
            forecast=forecast.parts,
            forecast_s=forecast.total_s,
            downloaded_bytes=self._updater.store.downloaded_bytes,
            audits_missed=self.auditor.missed,
        )
        fields["latency_s"] = trace.latency_s = (done_at or time.perf_counter()) - job.in_hand_at
        others = partial(diagnostics, trace, inference.input.name, fields["way"], job.setting, forecast)
        result = lazy_result(fields, others)
        job.deployment.estimator.note(trace)
        if self._log:
            self._log.write(result, job.deployment)
        if self.metrics:
            self.metrics.answered(result)
        if job.due is not None:
            self.auditor.submit(job.due)
        return result

    def forget(self, job: Job) -> None:
        """Count a job as no longer under way."""
        self._resources.unanswered.discard(job.number)
        self._cutoffs.pop(job.number, None)

    def _start_by_plan(self, job: Job) -> None:
        """Read no more of the input than the choice needs, and start it on the ladder that the plan has for it."""
        if (inference := job.inference) is None:
            inference = self.begin(
                job, self._updater.deployment if job.cut is None else self._stopping_at(job, job.cut)
            )
        deployment = job.deployment
        files = deployment.estimator.costs.files
        has_file = job.input.path is not None or job.input.file is not None
        may_send_file = has_file and job.may_send_file and files is not None and files.limits is not None
        inference.read(Needs.FILE if may_send_file or (has_file and deployment.proposers) else Needs.DECODED)
        reading = inference.meet_link(job.start_s)

        if job.cut is None:
            ladder = self._plans.ladder_for(inference, deployment, reading, may_send_file)
        else:
            inference.note(reading)
            inference.run_to(job.cut)
            choice = self._planner.choice(deployment, (job.cut,), inference.trace.readings[-1].rate_bps, is_free=False)
            inference.outlook = choice.outlook
            ladder = choice.ladder_for(inference.trace.header if may_send_file else None)
        self.start(job, ladder, BY_LINK)

    def _start_next(self, job: Job, inference: Inference) -> None:
        for step in job.steps:
            if job.has_reserve and _would_overrun(job, inference, step):
                raise TooSlow
            job.attempt = start(step.rung, step, inference)
            if job.attempt is not None:
                return

    def _climb(self, job: Job) -> Answer:
        inference = job.inference
        assert inference is not None
        while True:
            assert job.attempt is not None
            try:
                if (answer := job.attempt.result()) is not None:
                    return answer
            except (EdgeUnavailable, Overdue) as error:
                if not job.deployment.holds_all:
                    raise
                inference.trace.alone = isinstance(error, EdgeUnavailable) or inference.outlook.tells_edge
                job.steps = iter([Step(Local(inference.manifest.stage_count))])
            self._start_next(job, inference)

    def keep(self, job: Job, answer: Answer) -> None:
        """Put an answer into the caller's form, and keep apart what a later frame or an audit will need of it."""
        inference = job.inference
        resources = self._resources
        assert inference is not None
        if inference.keeps is not None:
            inference.keeps(answer)
        if inference.trace.proposed:
            self.auditor.watch_early(inference, job.deployment.estimator, None if job.fields["provisional"] else answer)
        if job.audit is not None:
            job.due = self.auditor.prepared(inference, job.deployment.estimator, answer, *job.audit)
        job.fields |= answer_fields(answer, job.deployment.kind, self._settings.engine)
        if job.worked_from_s is not None and len(resources.unanswered) == 1 and not self.auditor.is_busy:
            inference.trace.worked_s = resources.processor.worked_s() - job.worked_from_s

    def _avoid_file(self, job: Job, refusal: Unsuited) -> None:
        """The device decodes the input instead. If the file is damaged, that will say how."""
        job.may_send_file = False
        if refusal.is_too_large and job.inference and job.inference.trace.header:
            job.deployment.estimator.file_refused(job.inference.trace.header)

    def _stopping_at(self, job: Job, cut: int) -> Deployment:
        """The deployment for a forced cut."""
        job.deployment = deployment = self._updater.deployment
        manifest = deployment.offer.manifest
        if not (isinstance(cut, int | np.integer) and 0 <= cut <= manifest.stage_count):
            raise InputError(f"There is no cut {cut}: {manifest.name} has cuts 0 to {manifest.stage_count}.")
        if cut in deployment.estimator.first.barred:
            raise InputError(f"What cut {cut} sends may show the input. Give a later cut, or drop --features-only.")
        if cut > deployment.placed:
            self._updater.settle()
            job.deployment = deployment = self._updater.deployment
        if cut > deployment.placed:
            raise InputError(
                f"Cut {cut} needs {cut} stages and the device holds {deployment.placed}. "
                f"Place more first: device.place({cut}), or --placed {cut}."
            )
        return self._updater.stopping_at(deployment, cut)

    @property
    def _timeout_s(self) -> float:
        return self._resources.client.timeout_s

    def _audited(self, audit: Audit) -> None:
        if self._log:
            self._log.write_audit(audit)
        if self.metrics:
            self.metrics.audited(audit)
        self._resources.observer.audited(audit)


def _would_overrun(job: Job, inference: Inference, step: Step) -> bool:
    """Stages cannot be stopped, so those that end too late would only hold up the reserve and later inputs."""
    assert job.cutoff is not None
    reach_s = job.deployment.estimator.costs.reach_s
    return reach_s[step.rung.cut] - reach_s[inference.cut] > max(job.cutoff.at - time.perf_counter(), 0.0)
