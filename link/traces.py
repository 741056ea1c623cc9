"""Reads recorded links, telling the format from the content."""

import json
import re
from dataclasses import dataclass, field, replace

import numpy as np

from ..base.errors import InputError
from ..base.stored import PathLike
from ..base.tables import Table
from ..base.text import read_text
from ..policy import Radio
from ..policy.checks import Floats
from ..policy.strategies.curve import RateCurve
from .columns import Columns, find_samples, is_g_nettrack, read_log_table
from .interface import MAX_RATE_BPS
from .iperf import Interval, read_iperf
from .notes import Notes

_PACKET_BITS = 8 * 1500
_LONGEST_S = 1e9


@dataclass(frozen=True)
class Trace:
    """A recorded rate. `radio` made it from a log of the SNR, and is None where the file holds rates."""

    format: str
    curve: RateCurve
    sample_count: int
    missing_count: int = 0
    radio: Radio | None = None
    notes: Notes = field(default_factory=Notes, compare=False)


def read_trace(path: PathLike, columns: Columns | None = None, radio: Radio | None = None) -> Trace:
    """Read a Mahimahi trace, a log of iperf, Sabre's JSON, or a table. `radio` turns an SNR into a rate."""
    columns, source, notes = columns or Columns(), str(path), Notes()
    text = read_text(path, columns.encoding)
    if found := read_iperf(text, source, notes) or _sabre(text, source, notes):
        trace = _of_intervals(*found, source)
    elif (table := read_log_table(text, source, columns.decimal, notes)).width == 1:
        notes.assume("the time in ms of each 1500-byte packet")
        if table.header:
            notes.warn("It has a header, which a Mahimahi trace has not. If it is a table, add its column of rates.")
        trace = _mahimahi(table)
    elif found := _ghent(table, notes):
        trace = _of_intervals(*found, source)
    else:
        return replace(_sampled(table, columns, radio or Radio(), notes), notes=notes)
    if replace(columns, decimal=None, encoding=None) != Columns():
        notes.warn(f"It is in the format {trace.format}, so the options for columns and units are not used.")
    return replace(trace, notes=notes)


def _mahimahi(table: Table) -> Trace:
    stamps_ms = table.numbers(0)
    bad = (stamps_ms != np.floor(stamps_ms)) | (np.diff(stamps_ms, prepend=0) < 0)
    if bad.any():
        row = int(np.argmax(bad))
        raise InputError(
            f"{table.place(row, 0)}: {table.texts(0)[row]!r:.40} does not fit a Mahimahi trace, which has whole "
            "milliseconds that never fall. If these are rates, put a column of times before them."
        )
    if stamps_ms[-1] == 0:
        raise InputError(f"{table.source} lasts 0 ms. Give a Mahimahi trace whose last stamp is above 0.")
    # A packet fills the millisecond that ends at its stamp.
    ends_ms, packets = np.unique(np.maximum(stamps_ms, 1), return_counts=True)
    times_ms = np.union1d(np.append(ends_ms - 1, 0), ends_ms)
    rates_bps = np.zeros(len(times_ms) - 1)
    rates_bps[np.searchsorted(times_ms, ends_ms) - 1] = packets * _PACKET_BITS * 1000.0
    return Trace("mahimahi", _curve(times_ms / 1000, rates_bps, table.source), len(stamps_ms))


def _sabre(text: str, source: str, notes: Notes) -> tuple[str, list[Interval]] | None:
    if not re.match(r"\s*\[\s*[{\[\]]", text):
        return None
    try:
        intervals = [(float(one["duration_ms"]) / 1e3, 1e3 * float(one["bandwidth_kbps"])) for one in json.loads(text)]
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        intervals = []
    if not intervals or not all(seconds >= 0 and rate_bps >= 0 for seconds, rate_bps in intervals):
        raise InputError(
            f"{source} is JSON of another kind. Give iperf3's, or Sabre's list of duration_ms and bandwidth_kbps."
        )
    notes.assume("duration_ms and bandwidth_kbps, without latency_ms (give rtt_ms for that)")
    return "sabre", intervals


def _ghent(table: Table, notes: Notes) -> tuple[str, list[Interval]] | None:
    """Ghent's 4G logs: a stamp, the ms so far, the position, and then the bytes and the ms since the last row."""
    if (
        table.header
        or table.width != 6
        or len(table) < 2
        or not all(map(str.isdecimal, table.texts(5) + table.texts(1)))
    ):
        return None
    steps_ms, size_bytes = table.numbers(5), table.numbers(4)
    if not (np.abs(np.diff(table.numbers(1)) - steps_ms[1:]).max() <= 1 and (size_bytes >= 0).all() and steps_ms.all()):
        return None
    notes.assume("the bytes in column 5 over the ms in column 6")
    return "ghent", list(zip(steps_ms / 1e3, 8e3 * size_bytes / steps_ms, strict=True))


def _of_intervals(name: str, intervals: list[Interval], source: str) -> Trace:
    steps_s, rates_bps = np.array(intervals, np.float64).T
    return Trace(name, _curve(np.append(0.0, np.cumsum(steps_s)), rates_bps, source), len(intervals))


def _sampled(table: Table, columns: Columns, radio: Radio, notes: Notes) -> Trace:
    samples = find_samples(table, columns, notes)
    times_s, values = samples.times_s, samples.values
    present = ~np.isnan(times_s) & ~np.isnan(values)
    if not present.any():
        raise InputError(f"{table.source} has no row with both a time and a value. Check its columns.")
    starts_s, which, repeats = np.unique(times_s[present], return_inverse=True, return_counts=True)
    if len(starts_s) < 2:
        raise InputError(
            f"{table.source} has a value at only one time. Give at least two, or use the link fixed:mbps=RATE."
        )
    step_s, is_snr = np.median(np.diff(starts_s)), samples.kind == "snr"
    if samples.kind == "bits":  # they arrived in the time up to their stamp
        bounds_s = np.append(starts_s[0] - step_s, starts_s)
        rates_bps = np.bincount(which, values[present]) / np.diff(bounds_s)
    else:  # a sample holds until the next one, across missing values, and the last for a typical step
        bounds_s = np.append(starts_s, starts_s[-1] + step_s)
        rates_bps = np.bincount(which, radio.rate_bps(values[present]) if is_snr else values[present]) / repeats
    if is_snr:
        notes.assume(f"Shannon's rate over bandwidth_mhz={radio.bandwidth_hz / 1e6:g}")
    curve = _curve(bounds_s - bounds_s[0], rates_bps, table.source)
    name = "g-nettrack" if is_snr and is_g_nettrack(table) else "table" if table.header else "two-column"
    return Trace(name, curve, int(present.sum()), int((~present).sum()), radio if is_snr else None)


def _curve(times_s: Floats, rates_bps: Floats, source: str) -> RateCurve:
    if rates_bps.max() > MAX_RATE_BPS:
        raise InputError(f"{source} reaches {rates_bps.max() / 1e6:g} Mbit/s. Name its unit, as in rate_unit=bps.")
    if not 1e-6 <= times_s[-1] <= _LONGEST_S:
        raise InputError(f"{source} lasts {times_s[-1]:g} s. Check its times, or name their unit, as in time_unit=ms.")
    curve = RateCurve(times_s, rates_bps)
    if curve.mean_bps < 1:
        raise InputError(
            f"{source} carries nothing: its mean rate is {curve.mean_bps:.2g} bit/s, so an upload would never end. "
            "Give a trace with some capacity, or check its rate column."
        )
    return curve
