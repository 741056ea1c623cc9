"""How well the predictions held."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ...device.records import Audit, PlanRecord, Record
from ...policy.checks import Floats

Interval = tuple[float, float]

_BATCHES = 10


@dataclass(frozen=True)
class Accuracy:
    """Errors are predicted less measured, as a share of the measured. Each `_ci` is a 95% interval, if there is one."""

    count: int
    measured_mean_s: float
    measured_mean_s_ci: Interval | None
    predicted_mean_s: float
    expected_mean_s: float
    mean_error: float
    mean_error_ci: Interval | None
    median_error: float
    median_error_s: float
    emulated_share: float


def accuracy(records: Sequence[Record], predicted_s: Floats | None = None) -> Accuracy:
    """The accuracy of the logged predictions, or of others given for the same inferences."""
    measured_s = np.array([record.latency_s for record in records])
    if predicted_s is None:
        predicted_s = np.array([record.predicted_s for record in records])
    errors_s, mean_s = predicted_s - measured_s, float(measured_s.mean())
    return Accuracy(
        count=len(records),
        measured_mean_s=mean_s,
        measured_mean_s_ci=_mean_interval(measured_s),
        predicted_mean_s=float(predicted_s.mean()),
        expected_mean_s=float(np.mean([record.expected_s for record in records])),
        mean_error=float(errors_s.mean() / mean_s),
        mean_error_ci=_mean_interval(errors_s / mean_s),
        median_error=float(np.median(np.abs(errors_s) / measured_s)),
        median_error_s=float(np.median(np.abs(errors_s))),
        emulated_share=float(np.mean([record.emulated_s for record in records]) / mean_s),
    )


@dataclass(frozen=True)
class Hindsight:
    """Mean absolute errors, as shares of the time that was not emulated, nor spent waiting for other inferences.

    `error` is that of `predicted_s`, and `naive_error` that of "the same as the last inference at this cut".
    """

    real_mean_s: float
    error: float
    naive_error: float


def hindsight(records: Sequence[Record], plan: PlanRecord) -> Hindsight | None:
    """Both are scored on the inferences that had an earlier one at their cut. None if there are none."""
    is_paper, last_s, rows = plan.scenario == "paper", dict[int, float](), []
    shares = dict.fromkeys(("preprocess_s", "device_s", "encode_s"), 1 / plan.slowdown)
    shares |= {"upload_s": float(not plan.emulated_link)} | ({"device_s": 0.0, "edge_s": 0.0} if is_paper else {})
    shares["wait_s"] = 0.0
    for record in records:
        real_s, predicted = record.latency_s - record.emulated_s - record.measured.wait_s, vars(record.predicted)
        error_s = sum(
            shares.get(part, 1.0) * (predicted[part] - time_s) for part, time_s in vars(record.measured).items()
        )
        if record.cut in last_s:
            rows.append((real_s, abs(error_s), abs(last_s[record.cut] - real_s)))
        last_s[record.cut] = real_s
    if not rows or (means := np.mean(rows, axis=0))[0] <= 0:
        return None
    return Hindsight(float(means[0]), float(means[1] / means[0]), float(means[2] / means[0]))


def forecast_mean_s(records: Sequence[Record]) -> float | None:
    """What was forecast for these inferences, if they all have a forecast."""
    forecasts_s = [record.forecast_s for record in records if record.forecast_s is not None and record.forecast]
    return float(np.mean(forecasts_s)) if len(forecasts_s) == len(records) else None


@dataclass(frozen=True)
class Audited:
    """What a run's audits found and cost.

    Attributes:
        agreement: Of all that they compared. None if that was nothing, as when no frame held a box.
        bytes_share: Their bytes against those of the answers.
        empty: How many held no box.
    """

    count: int
    agreement: float | None
    payload_bytes: int
    bytes_share: float
    device_s: float
    edge_s: float
    caution: float
    empty: int


def audited(records: Sequence[Record], audits: Sequence[Audit]) -> Audited | None:
    """The sum of a run's audits, if it had any."""
    if not audits:
        return None
    payload_bytes = sum(audit.payload_bytes for audit in audits)
    weight = sum(audit.weight for audit in audits)
    return Audited(
        count=len(audits),
        agreement=sum(audit.agreement * audit.weight for audit in audits) / weight if weight else None,
        payload_bytes=payload_bytes,
        bytes_share=payload_bytes / max(sum(record.payload_bytes for record in records), 1),
        device_s=sum(audit.encode_s for audit in audits),
        edge_s=sum(audit.edge_s for audit in audits),
        caution=audits[-1].caution,
        empty=sum(not audit.weight for audit in audits),
    )


def cycle_model_s(records: Sequence[Record], multiply_adds: Sequence[int]) -> Floats:
    """Each latency by the paper's model: work over a speed at each end, plus the upload, and nothing else.

    The two speeds are fitted by least squares to this very run, which favours the model. It gets the real bytes.
    """
    done = np.cumsum([0.0, *multiply_adds])[[record.cut for record in records]]
    total_s = np.array([record.predicted.upload_s for record in records])
    for work, part in ((done, "device_s"), (sum(multiply_adds) - done, "edge_s")):
        if work.any():
            total_s = total_s + work * (work @ [getattr(record.measured, part) for record in records]) / (work @ work)
    return total_s


def _mean_interval(values: Floats) -> Interval | None:
    """Student's interval. Neighbours may be correlated, so that of batch means is used where it is wider."""
    if len(values) < 2:
        return None
    batches = np.array([batch.mean() for batch in np.array_split(values, min(_BATCHES, len(values)))])
    half = max(stats.t.ppf(0.975, len(one) - 1) * one.std(ddof=1) / np.sqrt(len(one)) for one in (values, batches))
    return float(values.mean() - half), float(values.mean() + half)
