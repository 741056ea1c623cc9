"""A finished inference as its caller sees it."""

import math
from collections.abc import Sequence
from operator import attrgetter
from typing import Any, NamedTuple

from ...base.errors import InputError
from ...base.text import storable
from ...models.answers import Kind, Score, Top1
from ...payloads.ways import way_class_sending
from ...policy import Reading
from ...policy.latency import Parts
from ...stages.specs import Array
from ...stages.structure import Outputs
from ..errors import ModelFailed
from ..planning.observations import Observation
from ..records import Result, thresholds_of
from .inference import Inference

# There is a reading for every cut, and these are several times quicker than a loop.
_RATE_BPS = attrgetter("rate_bps")
_ELAPSED_S = attrgetter("elapsed_s")


class Fetched(NamedTuple):
    """An answer as it came, in the form that `kind` reads, for a picture of this `size`.

    `chances` are those of its best classes.
    """

    answer: Outputs
    kind: Kind
    size: tuple[int, int] | None
    chances: Sequence[float]

    def copied(self) -> "Fetched":
        """One that stays as it is when a caller changes its output."""
        return self._replace(answer=Outputs(self.answer.structure, [array.copy() for array in self.answer.arrays]))


def deliver(fetched: Fetched, kind: Kind, engine: str) -> dict[str, Any]:
    """The fields of a Result that hold the answer, in the form of `kind` that its caller wants."""
    answer = fetched.answer
    try:
        if fetched.kind is not kind:  # more was fetched, for an audit
            answer = kind.from_whole(answer)
        outputs = kind.for_caller(answer, fetched.size)
    except InputError as error:
        raise ModelFailed(str(error)) from None

    best = kind.top1(outputs)
    return {
        "_contents": kind.contents(outputs, fetched.chances),
        "output": outputs.structure.build(iter(_tensors(outputs.arrays, engine))),
        "top1": best,
        "label": kind.label(best),
        "score": _score(best, fetched.chances),
        "detections": kind.detections(outputs),
    }


def result_of(
    inference: Inference,
    seen: Observation,
    delivered: dict[str, Any],
    *,
    measured: Parts,
    forecast: Parts,
    reports_snr: bool,
    downloaded_bytes: int,
    audits_missed: int,
) -> Result:
    """Call it before the estimator hears what was `seen`, so that the prediction owes it nothing."""
    timeline = inference.timeline
    deployment = inference.deployment
    issued = deployment.issued
    readings = inference.decider.readings
    predicted = _predicted(inference)
    return Result(
        **delivered,
        id=inference.id,
        input=storable(inference.input.name),
        version=deployment.offer.manifest.version,
        plan_id=issued.id,
        start_s=timeline.start_s,
        cut=timeline.cut,
        placed=deployment.placed,
        way=_way_name(inference),
        codec=timeline.rounds[-1].way.codec if timeline.rounds else "none",
        rounds=len(timeline.rounds),
        payload_bytes=sum(one.payload_bytes for one in timeline.rounds),
        abandoned_bytes=round(sum(one.sent_bytes for one in timeline.abandoned)),
        latency_s=timeline.latency_s,
        forecast_s=forecast.total_s,
        predicted_s=predicted.total_s,
        expected_s=issued.plan.latency_s + issued.moved_s,
        measured=measured,
        forecast=forecast,
        predicted=predicted,
        emulated_s=timeline.emulated_s(),
        modelled_energy_j=_energy_j(inference, seen),
        snr_db=tuple(map(snr_db, readings)) if reports_snr else (),
        rates_bps=tuple(map(_RATE_BPS, readings)),
        read_at_s=tuple(map(_ELAPSED_S, readings)),
        thresholds=thresholds_of(inference.decider.rule),
        local=inference.decider.alone,
        downloaded_bytes=downloaded_bytes,
        audits_missed=audits_missed,
    )


def snr_db(reading: Reading) -> float:
    """Even that of an outage is finite."""
    return 10 * math.log10(max(reading.snr, 1e-30))


def _score(best: Top1, chances: Sequence[float]) -> Score:
    scores = tuple(chance if 0 <= chance <= 1 else None for chance in chances)
    if isinstance(best, tuple):
        return scores if len(scores) == len(best) else None
    return scores[0] if best is not None and len(scores) == 1 else None


def _way_name(inference: Inference) -> str:
    timeline = inference.timeline
    if not inference.deployment.offer.manifest.leaves_work(timeline.cut):
        return "device"
    return way_class_sending(timeline.rounds[-1].form).name


def _predicted(inference: Inference) -> Parts:
    model = inference.deployment.estimator.model
    cut = inference.timeline.cut
    rounds = inference.timeline.awaited_rounds()
    predicted = model.device_parts(cut, next((one.way for one in rounds if one.way.cut == cut), None))
    for one in rounds:
        predicted += model.round_parts(
            one.way.cut,
            one.way,
            upload_s=one.times.expected_upload_s,
            queue_s=inference.queue_s,
            return_s=one.times.return_s,
        )
    return model.overlapped(predicted)


def _energy_j(inference: Inference, seen: Observation) -> float:
    timeline = inference.timeline
    estimator = inference.deployment.estimator
    model = estimator.model
    on_air_s = sum(one.times.on_air_s for one in timeline.rounds) + sum(one.elapsed_s for one in timeline.abandoned)

    # The stages that finished are counted at their measured times.
    finished = sum(map(len, seen.segment_s))
    extra_s = sum(seen.segment_s.values()) - model.reach_s[finished]
    return float(model.energy_j(inference.decider.begun, on_air_s) + estimator.first.power_w * extra_s)


def _tensors(arrays: Sequence[Array], engine: str) -> list[Any]:
    """Writable outputs: torch tensors from the torch engine, and arrays from one that must not import torch."""
    arrays = [array if array.flags.writeable else array.copy() for array in arrays]
    if engine != "torch":
        return arrays
    import torch

    return [torch.from_numpy(array) for array in arrays]
