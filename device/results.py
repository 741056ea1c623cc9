"""A finished inference as its caller and the run log see it."""

import logging
import math
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..base.errors import StorageError
from ..base.json_lines import LineWriter
from ..base.machine import describe_machine
from ..base.stored import PathLike
from ..base.text import storable
from ..link import Link
from ..policy import Rule, ThresholdRule
from ..policy.strategies.decider import Decider
from .deployment import Deployment
from .records import AUDIT_LINE, INFERENCE_LINE, PLAN_LINE, Audit, PlanRecord, Result
from .settings import Settings
from .timeline import Timeline

_log = logging.getLogger(__name__)


def result_of(
    timeline: Timeline,
    decider: Decider,
    deployment: Deployment,
    settings: Settings,
    link: Link,
    queue_s: float,
    **facts: Any,
) -> Result:
    """Call it before the estimator hears of the timeline, so that the prediction owes it nothing.

    `queue_s` is the edge's delay as it was known beforehand, and `facts` are the fields that no timeline shows.
    """
    model, issued, cut, readings = deployment.estimator.model, deployment.issued, timeline.cut, decider.readings
    measured, step_s, predicted = timeline.parts(), timeline.step_s(), model.parts(cut, None)
    for one in timeline.awaited_rounds():
        predicted += model.round_parts(one.cut, one.coding, one.expected_upload_s, queue_s, one.return_s)
    # A wait that overran is no time on the radio.
    transmit_s = sum(one.expected_upload_s if link.emulated else one.upload_s for one in timeline.rounds)
    energy_j = model.energy_j(decider.begun, transmit_s + sum(one.elapsed_s for one in timeline.abandoned))
    # The stages that finished are counted at their measured times.
    energy_j += settings.computing_power_w * (sum(step_s.values()) - model.reach_s[sum(map(len, step_s))])
    return Result(
        version=deployment.offer.manifest.version,
        plan_id=issued.id,
        start_s=timeline.start_s,
        cut=cut,
        placed=deployment.placed,
        codec=timeline.rounds[-1].coding.codec if timeline.rounds else "none",
        rounds=len(timeline.rounds),
        payload_bytes=sum(one.payload_bytes for one in timeline.rounds),
        abandoned_bytes=round(sum(one.sent_bytes for one in timeline.abandoned)),
        latency_s=timeline.latency_s,
        predicted_s=predicted.total_s,
        expected_s=issued.plan.latency_s + issued.moved_s,
        measured=measured,
        predicted=predicted,
        emulated_s=timeline.emulated_s(),
        modelled_energy_j=float(energy_j),
        snr_db=tuple(10 * math.log10(max(one.snr, 1e-30)) for one in readings) if link.reports_snr else (),
        rates_bps=tuple(one.rate_bps for one in readings),
        read_at_s=tuple(one.elapsed_s for one in readings),
        thresholds=_thresholds(decider.rule),
        local=decider.alone,
        **facts,
    )


class RunLog:
    """Appends each result, after its plan. An answer matters more than its line, so a full disk only warns."""

    def __init__(self, path: PathLike, settings: Settings, link: Link) -> None:
        self._file, self._settings, self._link = LineWriter(path), settings, link
        self._plans: deque[str] = deque(maxlen=8)  # inferences in flight may follow different ones
        self._lock = threading.Lock()
        self._warned = False

    def write(self, result: Result, deployment: Deployment) -> None:
        """Append one inference."""
        with self._writing():
            if result.plan_id not in self._plans:
                self._file.write(PLAN_LINE.dumps(self._plan_record(deployment)))
                self._plans.append(result.plan_id)
            self._file.write(INFERENCE_LINE.dumps(result))

    def write_audit(self, audit: Audit) -> None:
        """Append one audit."""
        with self._writing():
            self._file.write(AUDIT_LINE.dumps(audit))

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except StorageError as error:
                if not self._warned:
                    _log.warning("%s Until then, inferences are answered and not logged.", error)
                self._warned = True

    def _plan_record(self, deployment: Deployment) -> PlanRecord:
        manifest, plan, problem = deployment.offer.manifest, deployment.issued.plan, deployment.issued.problem
        return PlanRecord(
            plan_id=deployment.issued.id,
            model=manifest.name,
            version=manifest.version,
            untrained=manifest.untrained,
            multiply_adds=tuple(stage.multiply_adds for stage in manifest.stages),
            link=storable(self._link.spec),
            emulated_link=self._link.emulated,
            reports_snr=self._link.reports_snr,
            slowdown=self._settings.slowdown,
            scenario="paper" if self._settings.scenario else "measured",
            engine=self._settings.engine,
            machine=describe_machine(),
            problem=replace(problem, channel=replace(problem.channel, history=None)),  # thousands of samples
            policy=plan.policy,
            placed=plan.placed,
            thresholds=_thresholds(plan.rule),
            cost_by_placed=plan.cost_by_placed,
            cut_probabilities=plan.cut_probabilities,
            expected_s=plan.latency_s,
            download_s=plan.download_s,
            cpu_mhz=self._settings.cpu_mhz,
        )


def _thresholds(rule: Rule) -> tuple[float, ...]:
    return rule.thresholds if isinstance(rule, ThresholdRule) else ()
