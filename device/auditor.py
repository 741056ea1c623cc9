"""Has a few lossy answers given again exactly, off their path, and tightens the thresholds if they stray."""

import logging
import random
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from ..base.errors import SplitwireError
from ..base.tuning import Audits
from ..models.agreement import PRESENT, Agreement, agreement, compared, essence
from ..models.briefs import Brief
from ..payloads import packing
from ..payloads.calibration import Promise
from ..policy.latency import Coding
from ..protos.tensors import outputs_in, serialise
from ..stages.manifest import Manifest
from ..stages.samples import Sample
from ..stages.specs import Array
from ..stages.structure import Outputs
from .deployment import Deployment
from .errors import Cancelled
from .records import Audit
from .shared import Shared
from .timeline import Round, Timeline
from .transport import Spread, Transfer

_log = logging.getLogger(__name__)

_PARTS = {"top1": Brief("classes", 1), "pixels": Brief("map", 0), "boxes": Brief("boxes", PRESENT)}


@dataclass(frozen=True)
class Answered:
    """An inference to audit. `answer` is its outputs, or their part `brief`."""

    deployment: Deployment
    timeline: Timeline
    id: str
    sample: Sample
    answer: Outputs
    brief: Brief | None


def brief_to_audit(promise: Promise, wanted: Brief | None) -> Brief | None:
    """The part to fetch of an answer that will be audited. It holds the `wanted` part, and all that the metric sees."""
    part = _PARTS.get(promise.metric)
    if wanted is None or part is None or part.kind != wanted.kind:
        return None
    return min(wanted, part, key=lambda one: one.amount) if part.kind == "boxes" else wanted


class Auditor:
    """Audits go one at a time. Whether one is due never depends on its input, so they are a fair sample.

    `missed` counts those that fell due and were not done.
    """

    def __init__(self, shared: Shared, share: float, thread: Executor, report: Callable[[Audit], None]) -> None:
        self.missed = 0
        self._shared, self._share, self._thread, self._report = shared, share, thread, report
        self._places = threading.Semaphore(Audits.MOST_WAITING)
        self._lock = threading.Lock()
        self._rng = random.Random()
        self._drifting, self._surge_audits = False, 0
        self._reported_missed = 0
        self._usual_weight = 0.0
        self._empty_audits = 0

    def is_due(self, deployment: Deployment) -> bool:
        """Whether to audit the inference that begins now."""
        if deployment.offer.promise is None:
            return False
        drifting = deployment.estimator.suspects_drift()
        if drifting and not self._drifting:
            self._surge_audits = Audits.SURGE[1]
        self._drifting = drifting or self._surge_audits > 0
        if self._rng.random() >= self._share_now():
            return False
        self._surge_audits -= 1
        return True

    def begin(self, answered: Answered) -> None:
        """Have an answer audited. This much is on its path."""
        promise, estimator = answered.deployment.offer.promise, answered.deployment.estimator
        assert promise is not None
        if all(one.exact for one in answered.timeline.rounds):
            if estimator.caution:  # or lossy codecs, once given up, would never be tried again
                estimator.audited(0.0, 1 - promise.budget)
        elif self._places.acquire(blocking=False):
            with suppress(RuntimeError):  # closed meanwhile
                self._thread.submit(self._run, promise, _own_copy(answered))
        else:
            self._miss("Audits fall due faster than they can be done. Lower --audit-share.")

    def _share_now(self) -> float:
        return min(self._share * (Audits.SURGE[0] if self._surge_audits > 0 else 1), 1.0)

    def _miss(self, cause_and_cure: str) -> None:
        with self._lock:
            self.missed += 1
            missed = self.missed
        if missed.bit_count() == 1:  # ever more seldom
            _log.warning("Audits are falling behind (%s missed so far). %s", missed, cause_and_cure)

    def _run(self, promise: Promise, answered: Answered) -> None:
        try:
            self._publish(self._audit(promise, answered))
        except (SplitwireError, Cancelled) as error:
            if not self._shared.client.closed.is_set():
                self._miss(str(error))
        except Exception:
            _log.exception("An audit failed")
            self._miss("See the error above.")
        finally:
            self._places.release()

    def _audit(self, promise: Promise, answered: Answered) -> Audit:
        manifest, estimator = answered.deployment.offer.manifest, answered.deployment.estimator
        answer, brief = answered.answer, answered.brief
        if brief is None and (part := _PARTS.get(promise.metric)):
            with suppress(SplitwireError):  # the metric was forced on outputs of another kind
                answer, brief = part.of(manifest, answer), part
        exact, cost = self._exact_answer(answered, brief)
        if brief:
            promise = Promise("boxes" if brief.kind == "boxes" else "pixels", promise.budget)
        agreed = agreement(promise, *(_essence(manifest, promise, brief, one) for one in (answer, exact)))

        was_alert = estimator.caution > Audits.ALERT
        estimator.audited(1 - agreed.share, 1 - promise.budget, self._relative_weight(agreed))
        if estimator.caution > Audits.ALERT and not was_alert:
            _log.warning("Audits find lossy answers straying, so more is sent. Calibrate on inputs like these.")
        return Audit(
            id=answered.id,
            number=answered.timeline.number,
            agreement=agreed.share,
            payload_bytes=cost.payload_bytes,
            encode_s=cost.encode_s,
            edge_s=cost.edge_s,
            caution=estimator.caution,
            weight=agreed.weight,
        )

    def _relative_weight(self, agreed: Agreement) -> float:
        """An audit's weight against that of the recent ones that had any."""
        if not agreed.weight:
            self._empty_audits += 1
            if self._empty_audits == Audits.MOST_EMPTY:
                _log.warning(
                    "The last %s audits held no box, so they checked nothing. Raise --audit-share if objects are rare.",
                    self._empty_audits,
                )
            return 0.0
        self._empty_audits = 0
        usual = self._usual_weight or agreed.weight
        self._usual_weight = usual + Audits.WEIGHT_STEP * (agreed.weight - usual)
        return agreed.weight / self._usual_weight

    def _publish(self, audit: Audit) -> None:
        missed = self.missed
        with suppress(SplitwireError):  # the edge only counts it
            self._shared.client.report_audit(audit.agreement, audit.weight, missed - self._reported_missed)
            self._reported_missed = missed
        try:
            self._report(audit)
        except Exception:
            _log.exception("The observer's audited hook failed")

    def _exact_answer(self, answered: Answered, brief: Brief | None) -> tuple[Outputs, Round]:
        """The edge's answer to the input itself, which no rounded weight touches."""
        shared, deployment, timeline = self._shared, answered.deployment, answered.timeline
        offer, closed = deployment.offer, shared.client.closed
        pack = partial(packing.pack_input, offer.manifest, answered.sample, "lossless")
        # With its inference's rank it takes the next turn. A busy device never has one to spare.
        payload, span = shared.work("encode_s", 0, pack, timeline.number, closed)
        header = shared.request(offer, answered.id, 0)
        header.audit, header.brief = True, str(brief or "")
        start_s = timeline.start_s + (origin := time.perf_counter()) - timeline.in_hand_at
        transfer = Transfer(
            round=Round(0, Coding("lossless", payload.size_bytes, 0, 0, 0), payload.size_bytes, span.duration_s),
            request=serialise(header, payload),
            upload_bytes=payload.size_bytes,
            reply_bytes=1,
            expected_edge_s=deployment.estimator.model.finish_s[0],
            modelled_edge_s=0.0,
            rank=timeline.number,
            passage=shared.link.begin(timeline.number, start_s),
            origin=origin,
            start_s=start_s,
            cancel=closed,
            overlaps=True,
            spread=Spread(timeline.number, Audits.SPREAD / self._share_now(), lambda: shared.client.inferences),
        )
        return outputs_in(shared.transport.send(transfer), offer.manifest, brief), transfer.round


def _own_copy(answered: Answered) -> Answered:
    """The caller may change its tensors and the answer's."""
    sample, answer = answered.sample, answered.answer
    if sample.arrays:
        sample = Sample(sample.name, [one.copy() for one in sample.arrays])
    return replace(answered, sample=sample, answer=Outputs(answer.structure, [one.copy() for one in answer.arrays]))


def _essence(manifest: Manifest, promise: Promise, brief: Brief | None, answer: Outputs) -> Sequence[Array]:
    if brief is None or brief.kind == "boxes":
        return essence(promise.metric, compared(manifest, promise.metric, answer))
    return [answer.arrays[0][:, 0] if brief.kind == "classes" else answer.arrays[0]]
