"""Writes a run's report: one self-contained page, and CSV."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...base.csv_writer import write_csv
from ...base.errors import InputError
from ...base.stored import write_atomic
from ...policy.checks import Floats
from ..show.pages import render_page
from ..streams import StreamScore, StreamTally, device_of
from .accuracy import Accuracy, Audited, Hindsight, accuracy, audited, cycle_model_s, forecast_mean_s, hindsight
from .charts import draw_charts, mean_parts_s
from .examples import examples_of
from .reading import LOG_NAME, PARTS, Run
from .stops import Stops, stops_of

_MISSES_LISTED = 10
_COLUMNS = "id input version cut placed codec payload_bytes abandoned_bytes latency_s predicted_s expected_s emulated_s"
_MORE_COLUMNS = "modelled_energy_j top1 label local"
_LATER_COLUMNS = ("forecast_s", "rounds", "frame", "timestamp_s", "age_s", "dropped", "way", "provisional")


@dataclass(frozen=True)
class Report:
    """The files written, and the accuracy of our prediction and of the paper's model."""

    page: Path
    table: Path
    profile_model: Accuracy
    cycle_model: Accuracy
    audited: Audited | None
    stream: StreamScore | None
    forecast_s: float | None
    hindsight: Hindsight | None
    audits_missed: int
    stops: Stops | None


def write_report(run: Run, page: Path | None = None, pictures: Sequence[Path] = ()) -> Report:
    """Write the page and, beside it, a CSV with a row for each inference. By default both go next to the log.

    The page shows some of the run's `pictures` by the rung that answered them.
    """
    page = page or run.path.with_name("report.html" if run.path.name == LOG_NAME else f"{run.path.stem}-report.html")
    table = page.with_suffix(".csv")
    if page == table or run.path.resolve() in (page.resolve(), table.resolve()):
        raise InputError(f"A report at {page} would replace the log or its own CSV. Give --out a new .html name.")
    tally = StreamTally()
    for record in sorted(run.records, key=device_of):
        tally.add_record(record)
    cycles_s = cycle_model_s(run.records, run.plan.multiply_adds)
    report = Report(
        page,
        table,
        accuracy(run.records),
        accuracy(run.records, cycles_s),
        audited(run.records, run.audits),
        tally.score(),
        forecast_mean_s(run.records),
        hindsight(run.records, run.plan),
        _audits_missed(run),
        stops_of(run),
    )
    write_atomic(page, _page(run, report, cycles_s, pictures))

    columns, sides = f"{_COLUMNS} {_MORE_COLUMNS}".split(), ("measured", "predicted")
    rows = (
        [
            *(getattr(record, name) for name in columns),
            cycle_s,
            *(getattr(getattr(record, side), part) for side in sides for part in PARTS),
            *(getattr(record, name) for name in _LATER_COLUMNS),
        ]
        for record, cycle_s in zip(run.records, cycles_s.tolist(), strict=True)
    )
    write_csv(
        table,
        [*columns, "cycle_model_s", *(f"{side}_{part}" for side in sides for part in PARTS), *_LATER_COLUMNS],
        rows,
    )
    return report


def _audits_missed(run: Run) -> int:
    """Each device counts its own from its start, and a log may hold several runs."""
    by_device: dict[str, int] = {}
    for record in run.records:
        device_id = device_of(record)
        by_device[device_id] = max(by_device.get(device_id, 0), record.audits_missed)
    return sum(by_device.values())


def _page(run: Run, report: Report, cycles_s: Floats, pictures: Sequence[Path]) -> bytes:
    misses = []
    for number, record in sorted(
        enumerate(run.records, 1), key=lambda row: -abs(row[1].predicted_s - row[1].latency_s)
    ):
        part = max(PARTS, key=lambda name: abs(getattr(record.predicted, name) - getattr(record.measured, name)))
        misses.append((number, record, PARTS[part], getattr(record.predicted, part) - getattr(record.measured, part)))
        if len(misses) == _MISSES_LISTED:
            break
    sides = ("measured", "predicted" if report.forecast_s is None else "forecast")
    parts = list(zip(PARTS.values(), *(mean_parts_s(run, side) for side in sides), strict=True))
    *charts, hindsight_chart = draw_charts(run, cycles_s, sides[1])
    return render_page(
        __package__,
        forecast_s=report.forecast_s,
        hindsight=report.hindsight,
        run=run,
        plan=run.plan,
        ours=report.profile_model,
        cycles=report.cycle_model,
        stream=report.stream,
        audited=report.audited,
        audits_missed=report.audits_missed,
        rounds=np.mean([record.rounds for record in run.records if record.rounds] or [0]),
        charts=charts,
        hindsight_chart=hindsight_chart,
        parts=parts,
        worst=max(parts, key=lambda row: abs(row[2] - row[1])),
        misses=misses,
        stops=report.stops,
        examples=examples_of(run, report.stops, pictures) if report.stops else {},
        plan_count=len({record.plan_id for record in run.records}),
        energy_j=np.mean([record.modelled_energy_j for record in run.records]),
        provisional=sum(record.provisional for record in run.records),
        alone=sum(record.local for record in run.records),
    )
