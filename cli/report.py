"""`splitwire report`: hold a run's latencies against its forecast."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import click

from .help import Command
from .output import console, notes, print_json

if TYPE_CHECKING:
    from ..lab.report.stops import Stop


@click.command(cls=Command)
@click.argument("source", metavar="RUN")
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="The page. [default: next to the log]")
@click.option("--pictures", multiple=True, metavar="INPUT", help="The run's pictures, to show some for each rung.")
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
def command(source: str, out: Path | None, pictures: tuple[str, ...], as_json: bool) -> None:
    """Write one self-contained HTML page, and CSV. RUN is a log from `device --log`, or a demo's folder."""
    from ..base.text import printable
    from ..lab.report.page import write_report
    from ..lab.report.reading import read_run
    from ..models.inputs import existing_inputs

    run = read_run(source)
    for note in run.skipped:
        notes.print(printable(f"Skipped: {note}"))
    report = write_report(run, out, existing_inputs(pictures))
    ours = report.profile_model
    if as_json:
        files: dict[str, object] = {"page": str(report.page), "csv": str(report.table), "skipped": run.skipped}
        files["audited"] = report.audited and dataclasses.asdict(report.audited)
        files["audits_missed"] = report.audits_missed
        files["stream"] = report.stream and dataclasses.asdict(report.stream)
        files |= {
            "forecast_s": report.forecast_s,
            "hindsight": report.hindsight and dataclasses.asdict(report.hindsight),
        }
        files["rungs"] = [_rung(row) for row in report.stops.rows] if report.stops else []
        print_json({**dataclasses.asdict(ours), "cycle_model": dataclasses.asdict(report.cycle_model), **files})
        return
    line = f"{ours.count} inferences: measured {ours.measured_mean_s * 1e3:.1f} ms"
    if report.forecast_s is not None:
        line += f", forecast {report.forecast_s * 1e3:.1f} ms ({report.forecast_s / ours.measured_mean_s - 1:+.1%})"
    console.print(line)
    if report.stream:
        console.print(str(report.stream))
    if audited := report.audited:
        found_text = "no box to compare" if audited.agreement is None else f"{audited.agreement:.1%} agreement"
        console.print(f"{audited.count} audits: {found_text}, for {audited.bytes_share:.0%} more bytes")
    if report.audits_missed:
        console.print(f"{report.audits_missed} audits fell due and were not done")
    console.print(f"CSV: {report.table}\nReport: {report.page}", soft_wrap=True)


def _rung(stop: "Stop") -> dict[str, object]:
    measured = {"share": stop.share, "latency_s": stop.latency_s, "payload_bytes": stop.size_bytes}
    forecast = stop.forecast and dataclasses.asdict(stop.forecast)
    return {"title": stop.title, "inferences": stop.inferences, **measured, "forecast": forecast}
