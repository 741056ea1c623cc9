"""Reads recorded links, telling the format from the content."""

import json
import re
from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError
from ..base.stored import PathLike
from ..base.tables import Table, parse_table
from ..base.text import read_text
from ..policy import Radio
from ..policy.checks import Floats
from ..policy.strategies.curve import RateCurve
from .columns import Columns, find_samples
from .interface import MAX_RATE_BPS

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


def read_trace(path: PathLike, columns: Columns | None = None, radio: Radio | None = None) -> Trace:
    """Read a Mahimahi trace, iperf3's JSON, or a table of time and rate or SNR. `radio` turns an SNR into a rate."""
    columns = columns or Columns()
    text = read_text(path, columns.encoding)
    if re.match(r'\s*\{\s*"', text):
        return _iperf3(text, str(path))
    table = parse_table(text, str(path), decimal=columns.decimal)
    if table.width == 1:
        return _mahimahi(table)
    return _sampled(table, columns, radio or Radio())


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


def _iperf3(text: str, source: str) -> Trace:
    try:
        if re.match(r'\s*\{\s*"event"', text):  # --json-stream
            events = [json.loads(line) for line in text.split("\n") if line.strip()]
            intervals = [event["data"] for event in events if event["event"] == "interval"]
            failure = next((event["data"] for event in events if event["event"] == "error"), None)
        else:
            report = json.loads(text)
            intervals, failure = report["intervals"], report.get("error")
        sums = [interval["sum"] for interval in intervals if not interval["sum"].get("omitted")]
        seconds = [one["seconds"] if "seconds" in one else one["end"] - one["start"] for one in sums]
        steps_s = np.array(seconds, dtype=np.float64)
        rates_bps = np.array([float(one["bits_per_second"]) for one in sums])
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        reason = f"it has no {error}" if isinstance(error, KeyError) else str(error)[:100]
        raise InputError(
            f"{source} is not an iperf3 report ({reason}). Give the output of one `iperf3 --json`."
        ) from None
    if not sums:
        said = f" (iperf3 said: {failure!s:.100})" if failure else ""
        raise InputError(f"{source} has no intervals{said}. Record it again with `iperf3 --json`.")
    if steps_s.ndim != 1 or not ((steps_s >= 0) & (rates_bps >= 0)).all():
        raise InputError(f"{source} has an interval with a negative or missing length or rate. Correct it.")
    return Trace("iperf3", _curve(np.append(0.0, np.cumsum(steps_s)), rates_bps, source), len(sums))


def _sampled(table: Table, columns: Columns, radio: Radio) -> Trace:
    samples = find_samples(table, columns)
    times_s, values = samples.times_s, samples.values
    present = ~np.isnan(times_s) & ~np.isnan(values)
    if not present.any():
        raise InputError(f"{table.source} has no row with both a time and a value. Check its columns.")
    starts_s, which, repeats = np.unique(times_s[present], return_inverse=True, return_counts=True)
    if len(starts_s) < 2:
        raise InputError(
            f"{table.source} has a value at only one time. Give at least two, or use the link fixed:mbps=RATE."
        )
    # A sample holds until the next one, across missing values, and the last for a typical step.
    end_s = starts_s[-1] + np.median(np.diff(starts_s))
    rates_bps = radio.rate_bps(values[present]) if samples.is_snr else values[present]
    curve = _curve(np.append(starts_s, end_s) - starts_s[0], np.bincount(which, rates_bps) / repeats, table.source)
    if table.find("Timestamp") is not None and table.find("RSRP") is not None and samples.is_snr:
        name = "g-nettrack"
    else:
        name = "table" if table.header else "two-column"
    return Trace(name, curve, int(present.sum()), int((~present).sum()), radio if samples.is_snr else None)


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
