"""Where a run's inputs stopped, and what that saved."""

from collections import defaultdict
from statistics import fmean
from typing import NamedTuple

from ...device.records import Record
from ...payloads.ladders import Draft, Exit, Local, Reuse
from ..show.rungs import rung_title
from .reading import Run

_MOST_ROWS = 12


class Stop(NamedTuple):
    """The inputs that one rung answered, with their mean bytes and latency. Those include the rungs before it."""

    title: str
    inferences: int
    share: float
    size_bytes: float
    latency_s: float


class Stops(NamedTuple):
    """The rungs, the early ones first.

    Attributes:
        bytes_share: What was sent, over the exact inputs' size. None if the log does not have that.
        work_share: The device's time in stages, exits and drafts, over that where it ran the whole model, or its
            estimate for that.
    """

    rows: list[Stop]
    bytes_share: float | None
    work_share: float


def stops_of(run: Run) -> Stops | None:
    """None for a log that names no ways."""
    by_title: dict[str, list[Record]] = defaultdict(list)
    for record in filter(lambda record: record.way, run.records):
        mark = ", provisional" if record.provisional else ""
        by_title[rung_title(record.way, record.cut, record.codec) + mark].append(record)
    if not by_title:
        return None

    usual = sorted(by_title, key=lambda title: -len(by_title[title]))
    groups = {title: by_title[title] for title in sorted(usual[:_MOST_ROWS], key=lambda one: _place(by_title[one]))}
    if others := [record for title in usual[_MOST_ROWS:] for record in by_title[title]]:
        groups["other rungs"] = others
    rows = [
        Stop(title, len(own), len(own) / len(run.records), _mean_bytes(own), fmean(one.latency_s for one in own))
        for title, own in groups.items()
    ]
    input_bytes = run.plan.input_bytes
    ran_all_s = [record.measured.device_s for record in run.records if record.way == Local.name]
    whole_s = fmean(ran_all_s) if ran_all_s else sum(run.plan.problem.profile.device_s)
    work_s = fmean(record.measured.device_s for record in run.records)
    return Stops(rows, _mean_bytes(run.records) / input_bytes if input_bytes > 0 else None, work_s / (whole_s or 1.0))


def _mean_bytes(records: list[Record]) -> float:
    return fmean(record.payload_bytes for record in records)


def _place(records: list[Record]) -> tuple[int, float]:
    """A log does not hold the ladder, but this is the order in which any climbs."""
    way = records[0].way
    return 0 if way in (Reuse.name, Exit.name, Draft.name) else 2 if way == Local.name else 1, _mean_bytes(records)
