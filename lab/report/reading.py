"""Reads a run log, whatever a crash or an editor has done to some of its lines."""

from dataclasses import dataclass, field
from pathlib import Path

from ...base.errors import InputError
from ...base.stored import PathLike
from ...base.text import read_unicode
from ...device.records import AUDIT_LINE, INFERENCE_LINE, PLAN_LINE, Audit, PlanRecord, Record
from .comparison import COMPARISON, COMPARISON_NAME, Comparison

LOG_NAME = "run.jsonl"
PARTS = {
    "preprocess_s": "preprocessing",
    "device_s": "device compute",
    "encode_s": "encoding",
    "upload_s": "upload",
    "queue_s": "edge queue",
    "decode_s": "decoding",
    "edge_s": "edge compute",
    "reply_s": "call and reply",
    "other_s": "other",
    "wait_s": "waiting its turn",
}
_SKIPS_NAMED = 10


@dataclass(frozen=True)
class Run:
    """A log's inferences in order, the plans that they followed, and a note for each thing left out."""

    path: Path
    records: list[Record]
    plans: dict[str, PlanRecord]
    skipped: list[str]
    audits: list[Audit] = field(default_factory=list)
    comparison: Comparison | None = None

    @property
    def plan(self) -> PlanRecord:
        """The plan that the last inference followed."""
        return self.plans[self.records[-1].plan_id]


def read_run(source: PathLike) -> Run:
    """The run in a log file or a demo's folder. Of several appended runs, those in the last one's setting."""
    path = Path(source, LOG_NAME) if Path(source).is_dir() else Path(source)
    records, plans, skipped, audits = [], {}, [], []
    for number, line in enumerate(read_unicode(path).split("\n"), 1):
        line = line.lstrip("\ufeff")  # files joined end to end keep their byte-order marks
        if not line.strip():
            continue
        try:
            if f'"splitwire.{PLAN_LINE.name}"' in line:
                plan = _checked_plan(PLAN_LINE.loads(line, f"line {number}"), number)
                plans[plan.plan_id] = plan
            elif f'"splitwire.{AUDIT_LINE.name}"' in line:
                audits.append(_checked_audit(AUDIT_LINE.loads(line, f"line {number}"), number))
            else:
                records.append(_checked(INFERENCE_LINE.loads(line, f"line {number}"), plans, number))
        except InputError as error:
            skipped.append(str(error) if line.rstrip().endswith("}") else f"line {number} is cut off.")
    if not records:
        why = f" ({skipped[0]})" if skipped else ""
        raise InputError(f"{path} holds no inference{why}. Give a log from `splitwire demo` or `device --log`.")
    if len(skipped) > _SKIPS_NAMED:
        skipped[_SKIPS_NAMED:] = [f"{len(skipped) - _SKIPS_NAMED} more lines are damaged."]

    # Copies would narrow the confidence intervals without adding evidence.
    distinct = list(dict.fromkeys(records))
    if copies := len(records) - len(distinct):
        skipped.append(f"{copies} inferences are copies of earlier lines.")

    setting = _setting(plans[records[-1].plan_id])
    alike = [record for record in distinct if _setting(plans[record.plan_id]) == setting]
    if others := len(distinct) - len(alike):
        skipped.append(f"{others} inferences are of another model, link, policy or device than the last.")
    ids = {record.id for record in alike}
    own_audits = [audit for audit in dict.fromkeys(audits) if audit.id in ids]
    return Run(path, alike, plans, skipped, own_audits, _comparison_beside(path, alike[-1].id, skipped))


def _comparison_beside(log: Path, last_id: str, skipped: list[str]) -> Comparison | None:
    """A demo's folder may hold the logs of earlier runs too."""
    path = log.with_name(COMPARISON_NAME)
    try:
        comparison = COMPARISON.loads(read_unicode(path), path.name) if path.exists() else None
    except InputError as error:
        skipped.append(str(error))
        return None
    return comparison if comparison and comparison.last_id == last_id else None


def _checked_audit(audit: Audit, number: int) -> Audit:
    costs = audit.payload_bytes, audit.encode_s, audit.edge_s, audit.caution, audit.weight
    if not (0 <= audit.agreement <= 1 and all(0 <= cost < 1e12 for cost in costs)):
        raise InputError(f"line {number} holds impossible values.")
    return audit


def _checked_plan(plan: PlanRecord, number: int) -> PlanRecord:
    if not 0 <= plan.placed < len(plan.cost_by_placed):
        raise InputError(f"line {number} holds an impossible plan.")
    return plan


def _checked(record: Record, plans: dict[str, PlanRecord], number: int) -> Record:
    if record.plan_id not in plans:
        raise InputError(f"line {number} follows a plan whose own line is missing.")
    times_s = [record.latency_s, record.predicted_s, record.expected_s, record.emulated_s, record.start_s]
    times_s += [*vars(record.measured).values(), *vars(record.predicted).values()]
    times_s += [
        record.forecast_s or 0.0,
        *vars(record.forecast or record.measured).values(),
        *(vars(record.rung_forecast).values() if record.rung_forecast else ()),
        record.age_s or 0.0,
        record.timestamp_s or 0.0,
    ]
    readings = len(record.rates_bps)
    if not (
        all(abs(time_s) < 1e9 for time_s in times_s)
        and record.latency_s > 0
        and 0 <= record.cut <= len(plans[record.plan_id].multiply_adds)
        and 0 < readings == len(record.read_at_s)
        and len(record.snr_db) == readings * plans[record.plan_id].reports_snr
    ):
        raise InputError(f"line {number} holds impossible values.")
    return record


def _setting(plan: PlanRecord) -> tuple[object, ...]:
    device = plan.slowdown, plan.scenario, plan.machine, plan.engine
    return plan.model, plan.multiply_adds, plan.link, plan.policy, device
