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
from typing import Literal, NamedTuple

from ..base.errors import InputError, SplitwireError
from ..base.tuning import Audits, Sequences
from ..models.answers import Agreement, Kind, kind_judging
from ..models.inputs import Input
from ..payloads.calibration import Promise
from ..payloads.ladders import Features, File, Held, Picture, Step, UploadRung
from ..payloads.payload import Payload
from ..protos.tensors import outputs_in
from ..stages.specs import Array
from ..stages.structure import Outputs
from .costs.estimator import Estimator
from .errors import Cancelled
from .model.model import Model
from .model.processor import Work
from .records import Audit
from .rungs.inference import Answer, Inference, Resources
from .settings import Settings
from .trace import Trace, Verdict
from .transport.interface import LinkClock, Request, Spread

_log = logging.getLogger(__name__)

_LOSSLESS_SHARE = 0.7  # of a photograph's pixels that are left once they are coded. A smaller file is sent instead


class AuditTerms(NamedTuple):
    """Where the true answer comes from, and how long that holds up other answers.

    On the "edge" a forwarded frame is run even if it is still. By the "link" the exact input is sent afterwards.
    """

    place: Literal["edge", "device", "link"]
    cost_s: float


BY_LINK = AuditTerms("link", 0.0)
"""For a lone input, whose audit goes in pieces between the uploads of answers."""


@dataclass(frozen=True, kw_only=True)
class Due:
    """A lossy answer to audit. It keeps its `input`, or else only the `features` that it sent.

    Attributes:
        gap: The answers from one audit to the next.
        exact: The true answer, if that is at hand already.
    """

    model: Model
    estimator: Estimator
    trace: Trace
    input: Input
    lossy: Answer
    terms: AuditTerms
    gap: float
    features: Sequence[Array] = ()
    exact: Answer | None = None

    @property
    def promise(self) -> Promise:
        """What it is held to."""
        assert self.model.offer.promise is not None
        return self.model.offer.promise


class _Exact(NamedTuple):
    """The true answer, and what it cost."""

    answer: Outputs
    payload_bytes: int = 0
    device_s: float = 0.0
    edge_s: float = 0.0


class Auditor:
    """Audits go one at a time. Whether one is due never depends on its input, so they are a fair sample.

    `missed` counts those that fell due and were not done.
    """

    def __init__(
        self, settings: Settings, resources: Resources, thread: Executor, report: Callable[[Audit], None]
    ) -> None:
        self.missed = 0
        self._resources = resources
        self._settings = settings
        self._share = settings.audit_share
        self._is_owed = False
        self._inputs = 0  # since the last audit
        self._last_at = time.perf_counter()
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
        self._under_way: list[int] = []

    @property
    def is_busy(self) -> bool:
        """Whether an audit is taking some of the processor."""
        return bool(self._under_way)

    def due(self, estimator: Estimator, terms: AuditTerms) -> float | None:
        """If the input that begins now is to be audited, the answers from one audit to the next.

        An exact frame can cost hundreds of coded ones, so an audit that holds others up is saved up for first.
        """
        drifting = estimator.suspects_drift or (terms.cost_s > 0 and estimator.caution >= Sequences.CAUTION_STEP / 2)
        if drifting and not self._drifting:
            self._surge_audits = Audits.SURGE[1]
        self._drifting = drifting or self._surge_audits > 0
        share = min(self._share * (Audits.SURGE[0] if self._surge_audits > 0 else 1), 1.0)

        self._inputs += 1
        self._is_owed |= self._rng.random() < share
        if not self._is_owed:
            return None
        now = time.perf_counter()
        if terms.cost_s and (self.is_busy or (now - self._last_at) * Audits.TIME_SHARE * share < terms.cost_s):
            return None
        gap = max(self._inputs, 1 / share) if terms.cost_s else 1 / share
        self._is_owed = False
        self._inputs = 0
        self._last_at = now
        self._surge_audits -= 1
        return gap

    def watch_early(self, inference: Inference, estimator: Estimator, answer: Answer | None) -> None:
        """Show the watch what the exits and drafts made of an input, and its answer if a gate accepted one.

        Without audits, they are always trusted.
        """
        promise = inference.model.offer.promise
        if not self._share or promise is None:
            return
        estimator.watch.saw(inference.trace.proposed[0])
        for name in (one.step.rung.codec for one in inference.trace.proposed):
            if answer is None or name not in inference.doubted:
                continue
            loss = 0.0
            if (withheld := dict(inference.withheld).get(name)) is not None:
                form, outputs = _judged(answer, promise)
                loss = 1 - _agreement(form, form.from_whole(withheld), outputs, promise).share
            estimator.checked(name, loss)

    def prepared(
        self, inference: Inference, estimator: Estimator, answer: Answer, terms: AuditTerms, gap: float
    ) -> Due | None:
        """What an answer's audit needs, apart from the caller's memory. None if no rung could have lost anything.

        A fair sample also needs the answers that a gate passed on to an exact rung, whose weights may be rounded.
        """
        model = inference.model
        trace = inference.trace
        features_only = self._settings.features_only
        was_gated = not features_only and any(one.verdict is Verdict.PASSED_ON for one in trace.rounds)
        if answer.is_exact and answer.spared is None and not (was_gated or trace.proposed):
            if model.offer.promise and estimator.caution:  # or ladders once given up would never be tried again
                estimator.audited(0.0, 1 - model.offer.promise.budget)
            return None

        if trace.proposed and terms is BY_LINK and model.holds_all:
            by_link_s, here_s = estimator.costs.audit_s(trace.readings[-1].rate_bps)
            if here_s < by_link_s or features_only or not self._resources.client.reachable:
                terms = AuditTerms("device", 0.0)
        is_settled = answer.spared is not None or (answer.is_exact and bool(trace.proposed))
        sent = inference.sent if features_only and terms.place == "link" else None
        return Due(
            model=model,
            estimator=estimator,
            trace=trace,
            input=Input() if sent else inference.input.detached(),
            lossy=answer.spared or answer.copied(),
            terms=terms,
            gap=gap,
            features=[array.copy() for array in sent.tensors] if sent else (),
            exact=answer.copied() if is_settled else None,
        )

    def submit(self, due: Due) -> None:
        """Have an answer audited."""
        if not self._places.acquire(blocking=False):
            self._miss("Audits fall due faster than they can be done. Lower --audit-share.")
            return
        self._under_way.append(due.trace.number)
        with suppress(RuntimeError):  # closed meanwhile
            self._thread.submit(self._run, due)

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
            self._under_way.remove(due.trace.number)
            self._places.release()

    def _audit(self, due: Due) -> Audit:
        promise = due.promise
        estimator = due.estimator
        form, answer = _judged(due.lossy, promise)
        exact = self._exact(due, form)
        agreed = _agreement(form, answer, exact.answer, promise)

        loss = 1 - agreed.share
        if due.trace.is_early and loss:  # that is no fault of the uploads, which caution is for
            estimator.watch.failed_audit(due.trace.proposed[-1].step.rung.codec)
            loss = 0.0
        was_alert = estimator.caution > Audits.ALERT
        estimator.audited(loss, 1 - promise.budget, self._relative_weight(agreed))
        if estimator.caution > Audits.ALERT and not was_alert:
            _log.warning("Audits find lossy answers straying, so more is sent. Calibrate on inputs like these.")
        return Audit(
            id=f"{self._resources.client.device_id}-{due.trace.number}",
            number=due.trace.number,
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
            edge_s = due.estimator.costs.finish_s[0] if due.terms.place == "edge" else 0.0
            return _Exact(_judged(due.exact, due.promise)[1], edge_s=edge_s)

        if due.terms.place == "device":  # it takes no turn, or a live camera's frames would wait for the whole model
            began_at = time.perf_counter()
            work = Work("device_s", due.model.offer.manifest, 0, partial(_run_held, due))
            tensors, _ = resources.processor.run(work, resources.client.closed)
            outputs = Outputs(work.manifest.output_structure, tensors)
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
        trace = due.trace
        offer = due.model.offer

        # With its inference's rank it takes the next turn. A busy device never has one to spare.
        work = Work("encode_s", offer.manifest, 0, partial(_packed_exactly, due, self._settings.features_only))
        (rung, payload), span = resources.processor.do(work, trace.number, resources.client.closed)

        header = resources.client.header(offer, trace.number, rung.cut)
        header.audit = True
        header.brief = judge.reply_name
        origin = time.perf_counter()
        start_s = trace.start_s + origin - trace.in_hand_at
        request = Request(
            header=header,
            payload=payload,
            step=Step(rung),
            manifest=offer.manifest,
            upload_bytes=payload.size_bytes,
            reply_bytes=1,
            edge_s=due.estimator.costs.finish_s[rung.cut],
            rank=trace.number,
            clock=LinkClock(resources.gauge.link.begin(trace.number, start_s), origin, start_s),
            cancel=resources.client.closed,
            overlaps=True,
            spread=Spread(trace.number, Audits.SPREAD * due.gap, lambda: resources.client.inferences),
        )
        return request, span.duration_s


def _packed_exactly(due: Due, features_only: bool) -> tuple[UploadRung, Payload]:
    """The input itself, which no rounded weight and no quick reading touches, unless only features may leave."""
    manifest = due.model.offer.manifest
    if features_only:  # an early answer has sent none, so its stages are run now
        rung: UploadRung = Features(due.trace.cut if due.features else due.model.stops[-1], "lossless")
        return rung, rung.pack(Held(manifest, due.input, due.features or _run_held(due)))

    header = due.trace.header
    files = due.estimator.costs.files
    pixel_bytes = manifest.preprocessing.pixel_spec.size_bytes if manifest.preprocessing else 0
    if header and files and header.size_bytes < _LOSSLESS_SHARE * pixel_bytes and files.allow(header):
        rung = File(0, "raw")
        with suppress(InputError):
            return rung, rung.pack(Held(manifest, due.input))

    rung = Picture(0, "lossless")
    return rung, rung.pack(Held(manifest, due.input.decoded_again(manifest, "exact")))


def _run_held(due: Due) -> list[Array]:
    """The tensors after all the stages that the device holds."""
    manifest = due.model.offer.manifest
    tensors = due.input.decoded_again(manifest, "exact").model_input(manifest)
    for _, segment in sorted(due.model.segments.items()):
        tensors = segment.run(tensors)
    return tensors


def _agreement(form: Kind, answer: Outputs, exact: Outputs, promise: Promise) -> Agreement:
    judge = kind_judging(form.manifest, promise.metric)
    return judge.agreement(form.compared(answer), form.compared(exact), promise.spreads)


def _judged(answer: Answer, promise: Promise) -> tuple[Kind, Outputs]:
    """The smallest form in which the metric can compare an answer, and the answer in that form."""
    if answer.kind.is_short:
        return answer.kind, answer.outputs
    judge = kind_judging(answer.kind.manifest, promise.metric)
    short = type(judge)(judge.manifest, judge.enough)
    try:
        return short, short.from_whole(answer.outputs)
    except InputError:  # it has no short form, or the metric was forced on outputs of another kind
        return judge, answer.outputs
