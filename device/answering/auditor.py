"""Has a few lossy answers given again exactly, off their path, and tightens the thresholds if they stray."""

import logging
import random
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ...base.errors import InputError, SplitwireError
from ...base.tuning import Audits
from ...models.answers import Agreement, Kind, kind_judging
from ...models.inputs import Input
from ...payloads.calibration import Promise
from ...payloads.payload import Payload
from ...payloads.ways import Features, Held, Picture, Way
from ...protos.tensors import outputs_in
from ...stages.specs import Array
from ...stages.structure import Outputs
from ..errors import Cancelled
from ..planning.deployment import Deployment
from ..records import Audit
from ..transport.interface import Request, Spread
from .inference import Inference
from .processor import Work
from .resources import Resources
from .results import Fetched
from .timeline import Timeline

_log = logging.getLogger(__name__)

_LOSSLESS_SHARE = 0.7  # of a photograph's pixels that are left once they are coded. A smaller file is sent instead


@dataclass(frozen=True)
class Due:
    """An answer to audit. It keeps its `input`, or else only the `features` that it sent.

    Attributes:
        exact: The true answer, if that is at hand already.
        is_local: The device gets that by running the whole model itself.
        gap: The answers from one audit to the next, if that is not what the share says.
    """

    deployment: Deployment
    timeline: Timeline
    id: str
    input: Input
    lossy: Fetched
    features: Sequence[Array] = ()
    exact: Fetched | None = None
    is_local: bool = False
    gap: int | None = None

    @property
    def promise(self) -> Promise:
        """What it is held to."""
        assert self.deployment.offer.promise is not None
        return self.deployment.offer.promise


class _Exact(NamedTuple):
    """The true answer, and what it cost."""

    answer: Outputs
    payload_bytes: int = 0
    device_s: float = 0.0
    edge_s: float = 0.0


def kind_to_audit(deployment: Deployment) -> Kind:
    """The form to fetch of an answer that will be audited: what the caller wants, and all that the metric compares."""
    wanted = deployment.kind
    if not wanted.is_short or deployment.offer.promise is None:
        return wanted
    judge = kind_judging(wanted.manifest, deployment.offer.promise.metric)
    return wanted.widened() if type(judge) is type(wanted) else judge


def note_exact(deployment: Deployment) -> None:
    """An answer that was due for an audit lost nothing. Without this, ways once given up would never be tried again."""
    promise = deployment.offer.promise
    if promise is not None and deployment.estimator.caution:
        deployment.estimator.audited(0.0, 1 - promise.budget)


class Auditor:
    """Audits go one at a time. Whether one is due never depends on its input, so they are a fair sample.

    `share` is that of the answers to audit, and `missed` counts those that fell due and were not done.
    """

    def __init__(self, resources: Resources, share: float, thread: Executor, report: Callable[[Audit], None]) -> None:
        self.missed = 0
        self._resources = resources
        self.share = share
        self._thread = thread
        self._report = report
        self._places = threading.Semaphore(Audits.MOST_WAITING)
        self._lock = threading.Lock()
        self._rng = random.Random()
        self._drifting = False
        self._surge_audits = 0
        self._reported_missed = 0
        self._usual_weight = 0.0
        self._empty_audits = 0
        self._under_way: list[str] = []

    @property
    def is_busy(self) -> bool:
        """Whether an audit is taking some of the processor."""
        return bool(self._under_way)

    def is_due(self, deployment: Deployment) -> bool:
        """Whether to audit the inference that begins now."""
        if deployment.offer.promise is None:
            return False
        drifting = deployment.estimator.suspects_drift
        if drifting and not self._drifting:
            self._surge_audits = Audits.SURGE[1]
        self._drifting = drifting or self._surge_audits > 0
        if self._rng.random() >= self._share_now():
            return False
        self._surge_audits -= 1
        return True

    def begin(self, inference: Inference, fetched: Fetched) -> None:
        """Have an inference's answer audited. This much is on its path."""
        timeline = inference.timeline
        features_only = self._resources.settings.features_only
        was_lossy = not all(one.exact for one in timeline.rounds)
        if features_only:  # an answer that the device went on to finish lost nothing there
            was_lossy = was_lossy and timeline.rounds[-1].way.cut == timeline.cut and not timeline.rounds[-1].exact
        if not was_lossy:
            note_exact(inference.deployment)
            return

        # The caller may change its tensors and the answer's.
        self.submit(
            Due(
                deployment=inference.deployment,
                timeline=timeline,
                id=inference.id,
                input=Input() if features_only else inference.input.detached(),
                lossy=fetched.copied(),
                features=[array.copy() for array in inference.sent.tensors] if features_only else (),
            )
        )

    def submit(self, due: Due) -> None:
        """Have any lossy answer audited."""
        if not self._places.acquire(blocking=False):
            self._miss("Audits fall due faster than they can be done. Lower --audit-share.")
            return
        self._under_way.append(due.id)
        with suppress(RuntimeError):  # closed meanwhile
            self._thread.submit(self._run, due)

    def _share_now(self) -> float:
        return min(self.share * (Audits.SURGE[0] if self._surge_audits > 0 else 1), 1.0)

    def _miss(self, cause_and_cure: str) -> None:
        with self._lock:
            self.missed += 1
            missed = self.missed
        if missed.bit_count() == 1:  # ever more seldom
            _log.warning("Audits are falling behind (%s missed so far). %s", missed, cause_and_cure)

    def _run(self, due: Due) -> None:
        try:
            self._publish(self._audit(due))
        except (SplitwireError, Cancelled) as error:
            if not self._resources.client.closed.is_set():
                self._miss(str(error))
        except Exception:
            _log.exception("An audit failed")
            self._miss("See the error above.")
        finally:
            self._under_way.remove(due.id)
            self._places.release()

    def _audit(self, due: Due) -> Audit:
        promise = due.promise
        estimator = due.deployment.estimator
        form, answer = _judged(due.lossy, promise)
        exact = self._exact(due, form)
        judge = kind_judging(form.manifest, promise.metric)
        agreed = judge.agreement(form.compared(answer), form.compared(exact.answer), promise.spreads)

        was_alert = estimator.caution > Audits.ALERT
        estimator.audited(1 - agreed.share, 1 - promise.budget, self._relative_weight(agreed))
        if estimator.caution > Audits.ALERT and not was_alert:
            _log.warning("Audits find lossy answers straying, so more is sent. Calibrate on inputs like these.")
        return Audit(
            id=due.id,
            number=due.timeline.number,
            agreement=agreed.share,
            payload_bytes=exact.payload_bytes,
            encode_s=exact.device_s,
            edge_s=exact.edge_s,
            caution=estimator.caution,
            weight=agreed.weight,
        )

    def _exact(self, due: Due, judge: Kind) -> _Exact:
        resources = self._resources
        if due.exact is not None:
            return _Exact(_judged(due.exact, due.promise)[1], edge_s=due.deployment.estimator.model.finish_s[0])

        if due.is_local:  # it takes no turn, or a live camera's frames would wait for the whole model
            began_at = time.perf_counter()
            work = Work("device_s", due.deployment.offer.manifest, 0, partial(_run_whole, due))
            outputs, _ = resources.processor.run(work, resources.closed)
            return _Exact(judge.from_whole(outputs), device_s=time.perf_counter() - began_at)

        request, encode_s = self._exact_request(due, judge)
        reply = resources.transport.call(request).send()
        return _Exact(outputs_in(reply.received, judge), request.payload.size_bytes, encode_s, reply.times.edge_s)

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
            self._resources.client.report_audit(audit.agreement, audit.weight, missed - self._reported_missed)
            self._reported_missed = missed
        try:
            self._report(audit)
        except Exception:
            _log.exception("The observer's audited hook failed")

    def _exact_request(self, due: Due, judge: Kind) -> tuple[Request, float]:
        """The request for the exact answer, and the time to pack it."""
        resources = self._resources
        timeline = due.timeline
        offer = due.deployment.offer

        # With its inference's rank it takes the next turn. A busy device never has one to spare.
        work = Work("encode_s", offer.manifest, 0, partial(_packed_exactly, due))
        (way, payload), span = resources.processor.do(work, timeline.number, resources.closed)

        header = resources.client.header(offer, due.id, way.cut)
        header.audit = True
        header.brief = judge.reply_name
        gap = due.gap or 1 / self._share_now()
        origin = time.perf_counter()
        request = Request(
            header=header,
            payload=payload,
            way=way,
            manifest=offer.manifest,
            upload_bytes=payload.size_bytes,
            reply_bytes=1,
            edge_s=due.deployment.estimator.model.finish_s[way.cut],
            rank=timeline.number,
            clock=resources.link_clock(timeline.number, origin, timeline.start_s + origin - timeline.in_hand_at),
            cancel=resources.closed,
            overlaps=True,
            spread=Spread(timeline.number, Audits.SPREAD * gap, lambda: resources.client.inferences),
        )
        return request, span.duration_s


def _packed_exactly(due: Due) -> tuple[Way, Payload]:
    """The input itself, which no rounded weight and no quick reading touches, unless only features may leave."""
    manifest = due.deployment.offer.manifest
    if due.features:
        way: Way = Features(due.timeline.cut, "lossless")
        return way, way.pack(Held(manifest, due.input, due.features))

    header = due.timeline.header
    file = due.deployment.estimator.priced_file(header)
    pixel_bytes = manifest.preprocessing.pixel_spec.size_bytes if manifest.preprocessing else 0
    if file is not None and file.way.cost.size_bytes < _LOSSLESS_SHARE * pixel_bytes:
        with suppress(InputError):
            return file.way, file.way.pack(Held(manifest, due.input))

    way = Picture(0, "lossless")
    return way, way.pack(Held(manifest, due.input.decoded_again(manifest, "exact")))


def _run_whole(due: Due) -> Outputs:
    manifest = due.deployment.offer.manifest
    tensors = due.input.decoded_again(manifest, "exact").model_input(manifest)
    for _, segment in sorted(due.deployment.segments.items()):
        tensors = segment.run(tensors)
    return Outputs(manifest.output_structure, tensors)


def _judged(fetched: Fetched, promise: Promise) -> tuple[Kind, Outputs]:
    """The smallest form in which the metric can compare an answer, and the answer in that form."""
    if fetched.kind.is_short:
        return fetched.kind, fetched.answer
    judge = kind_judging(fetched.kind.manifest, promise.metric)
    short = type(judge)(judge.manifest, judge.enough)
    try:
        return short, short.from_whole(fetched.answer)
    except InputError:  # it has no short form, or the metric was forced on outputs of another kind
        return judge, fetched.answer
