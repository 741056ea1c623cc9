"""Has a few lossy answers given again exactly, off their path, and tightens the thresholds if they stray."""

import logging
import random
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial

from ..base.errors import SplitwireError
from ..base.tuning import Audits
from ..models.agreement import agreement, compared, essence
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
from .shared import SPARE_RANK, Shared
from .timeline import Round, Timeline
from .transport import Transfer

_log = logging.getLogger(__name__)

_PARTS = {"top1": Brief("classes", 1), "pixels": Brief("map", 0), "boxes": Brief("boxes", 0)}


class Auditor:
    """One audit goes at a time. Whether one is due never depends on its input, so they are a fair sample."""

    def __init__(self, shared: Shared, share: float, thread: Executor, report: Callable[[Audit], None]) -> None:
        self._shared, self._share, self._thread, self._report = shared, share, thread, report
        self._busy = threading.Lock()
        self._rng = random.Random()
        self._drifting, self._surge_audits = False, 0

    def consider(self, deployment: Deployment, timeline: Timeline, id: str, sample: Sample, answer: Outputs) -> None:
        """Perhaps audit an answer. This much is on its path."""
        promise, estimator = deployment.offer.promise, deployment.estimator
        if promise is None:
            return
        drifting = estimator.suspects_drift()
        if drifting and not self._drifting:
            self._surge_audits = Audits.SURGE[1]
        self._drifting = drifting or self._surge_audits > 0
        if self._rng.random() >= self._share * (Audits.SURGE[0] if self._surge_audits > 0 else 1):
            return
        self._surge_audits -= 1
        if all(one.exact for one in timeline.rounds):
            if estimator.caution:  # or lossy codecs, once given up, would never be tried again
                estimator.audited(0.0, 1 - promise.budget)
        elif self._busy.acquire(blocking=False):
            # The caller may change its tensors and the answer's.
            own = Sample(sample.name, [one.copy() for one in sample.arrays]) if sample.arrays else sample
            answer = Outputs(answer.structure, [one.copy() for one in answer.arrays])
            with suppress(RuntimeError):  # closed meanwhile
                self._thread.submit(self._audit, deployment, promise, timeline, id, own, answer)

    def _audit(
        self, deployment: Deployment, promise: Promise, timeline: Timeline, id: str, sample: Sample, answer: Outputs
    ) -> None:
        manifest, estimator, brief = deployment.offer.manifest, deployment.estimator, self._shared.settings.brief
        try:
            if brief is None and (part := _PARTS.get(promise.metric)):
                with suppress(SplitwireError):  # the metric was forced on outputs of another kind
                    answer, brief = part.of(manifest, answer), part
            exact, cost = self._exact_answer(deployment, timeline, id, sample, brief)
            if brief:
                promise = Promise("boxes" if brief.kind == "boxes" else "pixels", promise.budget)
            agreed = agreement(promise, *(_essence(manifest, promise, brief, one) for one in (answer, exact)))
            was_alert = estimator.caution > Audits.ALERT
            estimator.audited(1 - agreed, 1 - promise.budget)
            if estimator.caution > Audits.ALERT and not was_alert:
                _log.warning("Audits find lossy answers straying, so more is sent. Calibrate on inputs like these.")
            self._shared.client.report_audit(agreed)
            self._report(
                Audit(id, timeline.number, agreed, cost.payload_bytes, cost.encode_s, cost.edge_s, estimator.caution)
            )
        except (SplitwireError, Cancelled) as error:
            _log.debug("An audit was dropped: %s", error)
        finally:
            self._busy.release()

    def _exact_answer(
        self, deployment: Deployment, timeline: Timeline, id: str, sample: Sample, brief: Brief | None
    ) -> tuple[Outputs, Round]:
        """The edge's answer to the input itself, which no rounded weight touches."""
        shared, offer, closed = self._shared, deployment.offer, self._shared.client.closed
        pack = partial(packing.pack_input, offer.manifest, sample, "lossless")
        payload, span = shared.work("encode_s", 0, pack, timeline.number + SPARE_RANK, closed)
        header = shared.request(offer, id, 0)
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
            gives_way=True,
        )
        return outputs_in(shared.transport.send(transfer), offer.manifest, brief), transfer.round


def _essence(manifest: Manifest, promise: Promise, brief: Brief | None, answer: Outputs) -> Sequence[Array]:
    if brief is None or brief.kind == "boxes":
        return essence(promise.metric, compared(manifest, promise.metric, answer))
    return [answer.arrays[0][:, 0] if brief.kind == "classes" else answer.arrays[0]]
