"""Where a run's inputs stopped, and what that saved."""

from collections import defaultdict
from statistics import fmean
from typing import NamedTuple

from ...device.planning.forecast import Ending
from ...device.records import Record, RungForecast
from ...payloads.ladders import Draft, Exit, Local, Reuse
from ..show.rungs import rung_title
from .reading import Run

_MOST_ROWS = 12


class Stop(NamedTuple):
    """The inputs that one rung answered, with their mean bytes and latency. Those include the rungs before it.

    The latency leaves out waiting for other inferences, as the `forecast` does.
    """

    title: str
    inferences: int
    share: float
    size_bytes: float
    latency_s: float
    forecast: RungForecast | None
    inputs: list[str]


class Stops(NamedTuple):
    """The rungs, the early ones first.

    Attributes:
        bytes_share: What was sent, over the exact inputs' size. None if the log does not have that.
        work_share: The device's time in stages, exits and drafts, over that where it ran the whole model, or its
            estimate for that.
        untaken_share: What the forecast gave to other rungs. None if the log has no forecast by rung.
    """

    rows: list[Stop]
    bytes_share: float | None
    work_share: float
    untaken_share: float | None


def stops_of(run: Run) -> Stops | None:
    """None for a log that names no ways."""
    by_title: dict[str, list[Record]] = defaultdict(list)
    for record in filter(lambda record: record.way, run.records):
        mark = ", provisional" if record.provisional else ""
        by_title[rung_title(*Ending.of(record.way, record.cut, record.codec)) + mark].append(record)
    if not by_title:
        return None

    usual = sorted(by_title, key=lambda title: -len(by_title[title]))
    groups = {title: by_title[title] for title in sorted(usual[:_MOST_ROWS], key=lambda one: _place(by_title[one]))}
    if others := [record for title in usual[_MOST_ROWS:] for record in by_title[title]]:
        groups["other rungs"] = others
    rows = [_stop(title, own, len(run.records)) for title, own in groups.items()]
    input_bytes = run.plan.input_bytes
    ran_all_s = [record.measured.device_s for record in run.records if record.way == Local.name]
    whole_s = fmean(ran_all_s) if ran_all_s else sum(run.plan.problem.profile.device_s)
    work_s = fmean(record.measured.device_s for record in run.records)
    bytes_share = _mean_bytes(run.records) / input_bytes if input_bytes > 0 else None
    shares = [row.forecast.share for row in rows if row.forecast]
    return Stops(rows, bytes_share, work_s / (whole_s or 1.0), max(1 - sum(shares), 0.0) if shares else None)


def _stop(title: str, records: list[Record], run_count: int) -> Stop:
    """A log of several runs has several forecasts, of which the last is shown."""
    last = records[-1]
    is_one_rung = not last.provisional and len({Ending.of(one.way, one.cut, one.codec) for one in records}) == 1
    return Stop(
        title=title,
        inferences=len(records),
        share=len(records) / run_count,
        size_bytes=_mean_bytes(records),
        latency_s=fmean(one.latency_s - one.measured.wait_s for one in records),
        forecast=last.rung_forecast if is_one_rung else None,
        inputs=list(dict.fromkeys(one.input for one in records)),
    )


def _mean_bytes(records: list[Record]) -> float:
    return fmean(record.payload_bytes for record in records)


def _place(records: list[Record]) -> tuple[int, float]:
    """A log does not hold the ladder, but this is the order in which any climbs."""
    way = records[0].way
    return 0 if way in (Reuse.name, Exit.name, Draft.name) else 2 if way == Local.name else 1, _mean_bytes(records)
