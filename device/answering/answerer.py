"""Answers a device's inputs, any number at once."""

import itertools
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ...base.ration import Ration
from ...base.tuning import Background
from ...base.turns import Turns
from ...models.inputs import Input
from ..errors import CLOSED, Cancelled, ClosedMidway, DeviceClosed, EdgeUnavailable, VersionGone
from ..planning.deployment import Deployment
from ..planning.estimator import Estimator
from ..planning.forecast import RunForecast
from ..planning.routes import Router
from ..planning.updater import Updater
from ..records import Audit, Result
from .auditor import Auditor, kind_to_audit
from .inference import Inference
from .job import FileRefused, Job, Peers
from .resources import Resources
from .results import Fetched, deliver, result_of
from .rounds import EdgeMemory
from .run_log import RunLog
from .threads import RaceThreads, threads
from .timeline import Timeline


class Answered(NamedTuple):
    """A result that has yet to be logged. `audit` begins its audit, if one is due."""

    result: Result
    deployment: Deployment
    fetched: Fetched
    audit: Callable[[], None] | None


class Answerer:
    """Numbers the inputs, runs an `Inference` for each, and hands on what it showed. `undo` ends its threads."""

    def __init__(
        self,
        undo: ExitStack,
        resources: Resources,
        updater: Updater,
        *,
        forecast: RunForecast,
        log: RunLog | None,
        in_flight: int,
        audit_share: float,
        learning: Ration,
    ) -> None:
        self._resources = resources
        self._updater = updater
        self._forecast = forecast
        self._log = log

        self._numbers = itertools.count()
        self._places = Turns(in_flight)
        self._unanswered: set[int] = set()
        self._callers = threads(undo, in_flight, "inference")
        self._learning = learning
        self._peers = Peers(lambda: len(self._unanswered) > 1, EdgeMemory(), RaceThreads(undo, in_flight), Router())
        self.auditor = Auditor(resources, audit_share, threads(undo, 1, "audit"), self._audited)

    def admit(
        self,
        given: Input,
        in_hand_at: float,
        cut: int | None,
        start_s: float | None = None,
        has_link: threading.Event | None = None,
    ) -> Job:
        """Take on an input as the device's next."""
        if self._resources.closed.is_set():
            raise DeviceClosed(CLOSED)
        number = next(self._numbers)
        self._unanswered.add(number)
        return Job(number, given, in_hand_at, cut, start_s, has_link)

    def infer(self, job: Job) -> Result:
        """Answer a job in one of the device's places, and `finish` it."""
        self._places.take(job.number)
        try:
            return self.finish(self.answer(job))
        finally:
            self._places.give_back()

    def submit(self, job: Job) -> Future[Result]:
        """The same on another thread."""
        try:
            future = self._callers.submit(self.infer, job)
        except RuntimeError:  # closed just now
            raise DeviceClosed(CLOSED) from None
        future.add_done_callback(lambda _: self._unanswered.discard(job.number))  # it may be cancelled unstarted
        return future

    def answer(self, job: Job) -> Answered:
        """Run a job, and again on the new version if the edge has dropped the old."""
        try:
            return self._answer_on_any_version(job)
        except (Cancelled, EdgeUnavailable, RuntimeError):  # the last is what a closed executor raises
            if self._resources.closed.is_set():
                raise ClosedMidway(CLOSED) from None
            raise
        finally:
            self.release(job)

    def release(self, job: Job) -> None:
        """Count a job as over, with or without an answer."""
        self._resources.client.inferences += 1
        self._unanswered.discard(job.number)
        self._updater.wake_if_needed()

    def finish(self, answered: Answered) -> Result:
        """Log a result, and start its audit if one is due."""
        if self._log:
            self._log.write(answered.result, answered.deployment)
        if answered.audit is not None:
            answered.audit()
        return answered.result

    def _answer_on_any_version(self, job: Job) -> Answered:
        give_up_at = time.monotonic() + self._resources.client.timeout_s
        is_redone = False
        wait_s = None
        while True:
            deployment = self._deployment_for(job.cut)
            try:
                if job.cut is not None:
                    deployment = self._updater.stopping_at(deployment, job.cut)
                if wait_s is None:
                    wait_s = time.perf_counter() - job.in_hand_at
                return self._attempt(deployment, job, Timeline(job.number, job.in_hand_at, wait_s, retried=is_redone))
            except FileRefused as refusal:
                job = _without_file(job, deployment, refusal)
                is_redone = True
                continue
            except VersionGone:
                if is_redone and time.monotonic() > give_up_at:
                    raise
            self._updater.catch_up(deployment)
            is_redone = True

    def _deployment_for(self, cut: int | None) -> Deployment:
        deployment = self._updater.deployment
        if cut is None:
            return deployment

        manifest = deployment.offer.manifest
        if not (isinstance(cut, int | np.integer) and 0 <= cut <= manifest.stage_count):
            raise InputError(f"There is no cut {cut}: {manifest.name} has cuts 0 to {manifest.stage_count}.")
        if cut in deployment.estimator.first.barred:
            raise InputError(f"What cut {cut} sends may show the input. Give a later cut, or drop --features-only.")
        if cut > deployment.placed:
            self._updater.settle()
            deployment = self._updater.deployment
        if cut > deployment.placed:
            raise InputError(
                f"Cut {cut} needs {cut} stages and the device holds {deployment.placed}. "
                f"Place more first: device.place({cut}), or --placed {cut}."
            )
        return deployment

    def _attempt(self, deployment: Deployment, job: Job, timeline: Timeline) -> Answered:
        resources = self._resources
        is_audited = self.auditor.is_due(deployment)
        kind = kind_to_audit(deployment) if is_audited or job.is_kept else deployment.kind
        timeline.is_timed = resources.processor.times(job.number)
        counts_work = timeline.is_timed and not self._peers.are_any()
        began_s = resources.processor.worked_s() if counts_work else 0.0
        inference = Inference(resources, self._peers, deployment, job, kind, timeline)
        answer = inference.run()
        fetched = Fetched(answer, kind, inference.input.size, inference.chances)
        delivered = deliver(fetched, deployment.kind, resources.settings.engine)
        timeline.latency_s = time.perf_counter() - timeline.in_hand_at

        if counts_work and not self._peers.are_any() and not self.auditor.is_busy:
            timeline.worked_s = resources.processor.worked_s() - began_s
        measured = timeline.parts()
        seen = timeline.observation(measured, is_throttled=resources.settings.throttle is not None)
        result = result_of(
            inference,
            seen,
            delivered,
            measured=measured,
            forecast=self._forecast.parts(job.cut),
            reports_snr=resources.gauge.link.reports_snr,
            downloaded_bytes=self._updater.downloaded_bytes,
            audits_missed=self.auditor.missed,
        )
        if deployment.estimator.note(seen, timeline.latency_s) and timeline.is_timed:
            self._learn(deployment.estimator, job.number)
        audit = partial(self.auditor.begin, inference, fetched) if is_audited else None
        return Answered(result, deployment, fetched, audit)

    def _learn(self, estimator: Estimator, number: int) -> None:
        """Handing it to another thread would take as long as doing it."""
        if number < Background.SETTLING_INFERENCES or self._learning.is_due():
            with self._learning.spending():
                estimator.learn()

    def _audited(self, audit: Audit) -> None:
        if self._log:
            self._log.write_audit(audit)
        self._resources.observer.audited(audit)


def _without_file(job: Job, deployment: Deployment, refusal: FileRefused) -> Job:
    """The job again, for the device to decode. If the file is damaged, that will say how."""
    files = deployment.estimator.files
    if files is not None and refusal.was_too_large:
        files.refused(refusal.header)
    return job._replace(may_send_file=False)
