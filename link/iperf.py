"""Reads iperf3's JSON and text, and iperf2's text and CSV.

Only a receiver's intervals show the link. A sender's count its writes to the socket, which come in bursts, and over UDP
they are whatever it was told to offer.
"""

import csv
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from ..base.errors import InputError
from ..base.number_text import parse_number, proven_decimal
from .notes import Notes

Interval = tuple[float, float]  # seconds, and bit/s

_LINE = re.compile(
    r"\[ *(\d+|SUM)[^\]\n]{0,9}\](\[..-.\])? *(\d+\.\d+) *- *(\d+\.\d+) +sec +[\d.]+ +\w+ +"
    r"(\d+\.?\d*) +([KMGT]?)(bits|Bytes)/sec(.*)"
)
_CSV_SPAN = re.compile(r"(\d+[.,]\d+)-(\d+[.,]\d+)")
_CSV_COLUMNS = 9  # the time of day, two addresses and ports, the stream, its span, bytes and bit/s
_JSON_START = re.compile(r'(?:^|(?<=\}))[ \t]*\{\s*"', re.M)
_BANNER = re.compile(r"Connecting to host|Client connecting to|Accepted connection from|Server listening on")
_ASK = "For the link itself, give the receiver's log, or add --get-server-output with --json at both ends."


@dataclass
class _Run:
    """`sends` is None where the log does not say which end wrote it. `received_bps` is the receiver's mean."""

    intervals: list[Interval] = field(default_factory=list)
    sends: bool | None = None
    is_udp: bool = False
    is_reverse: bool = False
    received_bps: float | None = None


def read_iperf(text: str, source: str, notes: Notes) -> tuple[str, list[Interval]] | None:
    """The format's name and the intervals of every run in turn, or None if the text is not iperf's."""
    head = text[:20_000]
    if _LINE.search(before_json := head.partition("{")[0]) or _BANNER.search(before_json):
        name, runs = "iperf text", list(_text_runs(text))
    elif _JSON_START.search(head) and not head.lstrip().startswith("["):
        name, runs = "iperf3", _json_runs(text, source)
    elif separator := _csv_separator(head):
        name, runs = "iperf2", list(_csv_runs(text, separator, source))
    else:
        return None
    if not (runs := [run for run in runs if run.intervals]):
        raise InputError(f"{source} has no intervals. Record it again with `iperf3 --json`, or with iperf's -i 1.")
    if runs[1:]:
        notes.assume(f"{len(runs)} runs, one after the other")
    return name, [interval for run in runs for interval in _link_intervals(run, source, notes)]


def _link_intervals(run: _Run, source: str, notes: Notes) -> list[Interval]:
    if not all(seconds >= 0 and rate_bps >= 0 for seconds, rate_bps in run.intervals):
        raise InputError(f"{source} has an interval with a negative or missing length or rate. Correct it.")
    if run.is_reverse:
        notes.warn("This run measured the downlink (iperf's -R), and a device uploads. Record one without -R.")
    if not run.sends:
        notes.assume("the intervals as they stand" if run.sends is None else "the receiver's intervals")
        if run.sends is None:
            notes.warn(f"It does not say which end wrote it, and a sender's intervals count socket writes. {_ASK}")
        return run.intervals
    duration_s = sum(seconds for seconds, _ in run.intervals)
    if run.received_bps is None and run.is_udp:
        raise InputError(f"{source} is a UDP sender's log, which shows what was offered and not what arrived. {_ASK}")
    written_bps = sum(seconds * rate_bps for seconds, rate_bps in run.intervals) / (duration_s or 1)
    mean = "its own mean" if run.received_bps is None else "the receiver's mean"
    notes.assume(f"{mean}, as a steady rate")
    notes.warn(f"A sender's intervals count socket writes, so only {mean} is used. {_ASK}")
    return [(seconds, written_bps if run.received_bps is None else run.received_bps) for seconds, _ in run.intervals]


def _json_runs(text: str, source: str) -> list[_Run]:
    reports: list[Any] = []
    try:
        at = 0
        while found := _JSON_START.search(text, at):  # warnings may stand before and between the reports
            document, at = json.JSONDecoder().raw_decode(text, text.index("{", found.start()))
            if "event" not in document:
                reports.append(document)
                continue
            if document["event"] == "start" or not reports:  # --json-stream
                reports.append({"intervals": []})
            if document["event"] == "interval":
                reports[-1]["intervals"].append(document["data"])
            else:
                reports[-1][document["event"]] = document["data"]
        runs = list(map(_json_run, reports))
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        reason = f"it has no {error}" if isinstance(error, KeyError) else str(error)[:100]
        raise InputError(f"{source} is not an iperf3 report ({reason}). Give the output of `iperf3 --json`.") from None
    if not any(run.intervals for run in runs) and (failure := reports[-1].get("error")):
        raise InputError(f"{source} has no intervals (iperf3 said: {failure!s:.100}). Record it again.")
    return runs


def _json_run(report: Any) -> _Run:
    sums = [interval["sum"] for interval in report["intervals"] if not interval["sum"].get("omitted")]
    start, end = report.get("start", {}), report.get("end", {})
    test = start.get("test_start", {})
    run = _Run(is_udp=test.get("protocol") == "UDP", is_reverse=bool(test.get("reverse")))
    for one in sums:
        run.intervals.append(
            (float(one["seconds"] if "seconds" in one else one["end"] - one["start"]), float(one["bits_per_second"]))
        )
    if sums and "sender" in sums[0]:
        run.sends = bool(sums[0]["sender"])
    elif "connecting_to" in start or "accepted_connection" in start:
        run.sends = ("connecting_to" in start) != run.is_reverse
    if run.sends:
        others = [_json_run(report["server_output_json"])] if "server_output_json" in report else []
        for other in (*others, *_text_runs(report.get("server_output_text", ""))):
            if other.intervals and other.sends is False:
                return other
    if rate_bps := end.get("sum_received", {}).get("bits_per_second"):  # a server that sends writes 0 here
        run.received_bps = float(rate_bps)
    elif "lost_percent" in end.get("sum", {}) and not run.is_reverse:
        run.received_bps = end["sum"]["bits_per_second"] * (1 - end["sum"]["lost_percent"] / 100)
    return run


def _text_runs(text: str) -> Iterator[_Run]:
    for part in re.split(f"(?={_BANNER.pattern})", text):
        rows, reported = [], False
        for line in part.split("\n"):
            reported |= "Server Report" in line
            # Of a run in both directions, the client's own is the uplink.
            if (found := _LINE.search(line)) and "omitted" not in found[8] and found[2] not in ("[RX-C]", "[TX-S]"):
                scale = (1000 if found[7] == "bits" else 1024) ** " KMGT".index(found[6] or " ") * (
                    1 if found[7] == "bits" else 8
                )
                role = "receiver" if reported or "receiver" in found[8] else "sender" if "sender" in found[8] else ""
                rows.append((found[1] == "SUM", float(found[3]), float(found[4]), float(found[5]) * scale, role))
        is_client = re.match("Connecting|Client", part) is not None
        # iperf3 names a sender's columns, and only its client says that a run is reversed.
        sender_columns = re.search(r"Interval.*(Cwnd|  Total Datagrams)", part) is not None
        is_reverse = "Reverse mode" in part or (sender_columns and part.startswith("Accepted"))
        sends = is_client != is_reverse if _BANNER.match(part) else sender_columns or None
        for run in _runs_of(rows):
            run.sends, run.is_reverse, run.is_udp = sends, is_reverse, bool(re.search("UDP|Datagrams", part))
            yield run


def _csv_separator(head: str) -> str | None:
    """A spreadsheet may have saved it with another than the comma."""
    for separator in ",;\t":
        for _, cells in _cells(head, separator):
            if len(cells) >= _CSV_COLUMNS and _CSV_SPAN.fullmatch(cells[6]) and cells[4][0].isdecimal():
                return separator
    return None


def _cells(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each line's number, and its cells that are not empty."""
    for number, line in enumerate(text.split("\n"), 1):
        with suppress(csv.Error):
            yield (
                number,
                [cell.strip() for row in csv.reader([line], delimiter=separator) for cell in row if cell.strip()],
            )


def _csv_rows(text: str, separator: str, source: str) -> Iterator[tuple[bool, float, float, float, bool]]:
    """Whether each row sums several streams, its start, end and rate, and whether it has further columns.

    The time of day is not read, so it does not matter that a spreadsheet has rounded it.
    """
    for number, cells in _cells(text, separator):
        if len(cells) < _CSV_COLUMNS - 2 or not any(cell[0].isdecimal() for cell in cells):
            continue  # one of iperf's messages, or a heading
        span = _CSV_SPAN.fullmatch(cells[6])
        rate = cells[8] if len(cells) >= _CSV_COLUMNS else ""
        rate_bps = parse_number(rate, proven_decimal(rate) or ("." if separator == "," else ","))
        if span is None or rate_bps is None or not rate_bps >= 0:
            raise InputError(
                f"{source}, line {number}: {cells[6][:20]!r} and {rate[:20]!r} are not a span such as 1.0-2.0 and a "
                "rate. Correct or delete the line, or give the file as iperf wrote it."
            )
        start_s, end_s = (float(time.replace(",", ".")) for time in span.groups())
        yield cells[5].startswith("-"), start_s, end_s, rate_bps, len(cells) > _CSV_COLUMNS


def _csv_runs(text: str, separator: str, source: str) -> Iterator[_Run]:
    """Only a UDP receiver adds columns, for jitter and loss. In a sender's log, such a line is the server's report."""
    lines = list(_csv_rows(text, separator, source))
    receives = all(has_more for *_, has_more in lines)
    rows = [(*line[:4], "receiver" if line[4] and not receives else "") for line in lines]
    for run in _runs_of(rows):
        run.sends = False if receives else True if run.received_bps is not None else None
        yield run


def _runs_of(rows: list[tuple[bool, float, float, float, str]]) -> Iterator[_Run]:
    """Rows say whether they sum several streams, their start, end and rate, and for a summary whose it is."""
    if any(is_sum for is_sum, *_ in rows):
        rows = [row for row in rows if row[0]]
    run, reached_s = _Run(), 0.0
    for _, start_s, end_s, rate_bps, role in rows:
        if role:
            run.received_bps = rate_bps or None if role == "receiver" else run.received_bps
        elif start_s == 0 and run.intervals and end_s >= reached_s:
            continue  # iperf2's total
        else:
            if start_s == 0 and run.intervals:
                yield run
                run = _Run()
            run.intervals.append((end_s - start_s, rate_bps))
            reached_s = end_s
    yield run
