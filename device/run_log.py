"""The run log: a line for each plan, inference and audit."""

import logging
import threading
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..base.errors import StorageError
from ..base.json_lines import LineWriter
from ..base.machine import describe_machine
from ..base.stored import PathLike
from .planning.deployment import Deployment
from .records import AUDIT_LINE, INFERENCE_LINE, PLAN_LINE, Audit, PlanRecord, Result, thresholds_of

_log = logging.getLogger(__name__)


class RunLog:
    """Appends each result, after its plan. An answer matters more than its line, so a full disk only warns.

    `setting` has the fields of a plan's line that describe the device and its link.
    """

    def __init__(self, path: PathLike, setting: Mapping[str, Any]) -> None:
        self._file = LineWriter(path)
        self._setting = setting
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
        manifest = deployment.offer.manifest
        plan = deployment.issued.plan
        problem = deployment.issued.problem
        return PlanRecord(
            plan_id=deployment.issued.id,
            model=manifest.name,
            version=manifest.version,
            untrained=manifest.untrained,
            multiply_adds=tuple(stage.multiply_adds for stage in manifest.stages),
            answer=deployment.kind.manifest.answer,
            input_bytes=deployment.estimator.costs.exact_upload[0],
            machine=describe_machine(),
            problem=replace(problem, channel=replace(problem.channel, history=None)),  # thousands of samples
            policy=plan.policy,
            placed=plan.placed,
            thresholds=thresholds_of(plan.rule),
            cost_by_placed=plan.cost_by_placed,
            cut_probabilities=plan.cut_probabilities,
            expected_s=plan.latency_s,
            download_s=plan.download_s,
            **self._setting,
        )
