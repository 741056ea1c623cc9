"""Finds the time and the rate or SNR in a table, and their units."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..base.errors import InputError, suggest
from ..base.tables import Table, plain_name
from ..policy.checks import Floats
from .units import DATE, TIME_UNITS, parse_dates, rate_unit_bps, rate_unit_in, time_unit_in, time_unit_s

_TIME = re.compile(r"time|^(t|ts|date|elapsed|epoch|offset|zeit|temps)\b|^(s|ms|secs?|(milli)?seconds?|minutes?)$")
_RATE = re.compile(r"rate\b|throughput|goodput|bandwidth|capacity|\b(tput|bw)\b")
_SNR = re.compile(r"\b(snr|sinr|rssnr|snrdb)\b")
_UPLINK = re.compile(r"\b(ul|up|uplink|upload|tx)\b")
_EPOCH_MS = 1e11  # as seconds this is the year 5138, so a stamp beyond it is in a smaller unit
_SERIAL_DAYS = (36_000, 55_000)  # about the years 2000 to 2050


@dataclass(frozen=True)
class Columns:
    """What the user says about a table where its header does not. A column is a name, or a number from 1."""

    time: str | None = None
    rate: str | None = None
    snr: str | None = None
    time_unit: str | None = None
    rate_unit: str | None = None
    snr_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Samples:
    """Times that never fall, with a linear SNR or a rate in bit/s at each. NaN marks what is missing."""

    times_s: Floats
    values: Floats
    is_snr: bool


def find_samples(table: Table, columns: Columns) -> Samples:
    """The samples of a trace. Anything that could be read in two ways is refused."""
    if columns.rate and columns.snr:
        raise InputError("Both a rate and an SNR column are named. Give one.")
    if not table.header and table.width > 2 and not (columns.rate or columns.snr):
        raise InputError(
            f"{table.source} has {table.width} columns and no header. Number the ones to use, as in time=1,rate=2."
        )
    time = _named(table, columns.time) if columns.time else _find_time(table)
    value, is_snr = _find_value(table, columns, time)
    if value == time:
        raise InputError(f"Column {time + 1} of {table.source} cannot be both time and value. Set time=COLUMN.")
    values = _snrs(table, value, columns.snr_unit) if is_snr else _rates_bps(table, value, columns.rate_unit)
    return Samples(_times_s(table, time, columns.time_unit), values, is_snr)


def find_snrs(table: Table, columns: Columns) -> Floats:
    """The linear SNRs in a table's only column, or in its SNR column, without the missing ones."""
    if columns.snr or table.width == 1:
        column = _named(table, columns.snr or "1")
    else:
        column = _only(table, _matching(table, _SNR), "snr")
    snrs = _snrs(table, column, columns.snr_unit)
    if np.isnan(snrs).all():
        raise InputError(f"{table.source} has no SNR values. Check the column, or name it with snr=COLUMN.")
    return snrs[~np.isnan(snrs)]


def _find_time(table: Table) -> int:
    if not table.header:
        return 0
    found = _matching(table, _TIME)
    if len(found) > 1 and (exact := table.find("timestamp", "time")) is not None:
        return exact
    return _only(table, found, "time")


def _find_value(table: Table, columns: Columns, time: int) -> tuple[int, bool]:
    if name := columns.rate or columns.snr:
        return _named(table, name), bool(columns.snr)
    snrs = _matching(table, _SNR)
    if table.width == 2 and (not table.header or columns.rate_unit or columns.snr_unit):
        return 1 - time, bool(columns.snr_unit)
    if snrs and table.find("RSRP") is not None and table.find("UL_bitrate") is not None:
        # G-NetTrack's bitrates are the traffic that there was, not what the link could carry.
        exact = table.find("SNR")
        return snrs[0] if exact is None else exact, True
    with_unit = [column for column, name in enumerate(table.header) if rate_unit_in(name)]
    rates = with_unit or _matching(table, _RATE)
    if rates and snrs:
        rate, snr = table.header[rates[0]], table.header[snrs[0]]
        raise InputError(f"{table.source} has both a rate and an SNR. Choose with rate={rate:.40} or snr={snr:.40}.")
    if snrs:
        return _only(table, snrs, "snr"), True
    uplinks = [column for column in rates if column in _matching(table, _UPLINK)]
    return _only(table, uplinks or rates, "rate"), False


def _times_s(table: Table, column: int, unit: str | None) -> Floats:
    texts = table.texts(column)
    if any(map(DATE.match, texts[:20])):
        times_s = parse_dates(table, column)
    else:
        times_s = table.numbers(column)
        unit = unit or (time_unit_in(table.header[column]) if table.header else None)
        if unit is None and (doubt := _doubt_about_seconds(times_s[~np.isnan(times_s)])):
            raise InputError(f"The times in {table.source} {doubt}. Set time_unit to one of {', '.join(TIME_UNITS)}.")
        times_s = times_s * time_unit_s(unit or "s")
    falls = np.flatnonzero(times_s < np.fmax.accumulate(times_s))
    if len(falls):
        row = int(falls[0])
        raise InputError(f"{table.place(row, column)}: time goes back to {texts[row]!r:.40}. Sort the rows by time.")
    return times_s


def _doubt_about_seconds(times: Floats) -> str | None:
    if not len(times):
        return None
    if times.max() > _EPOCH_MS:
        return "are too large for seconds"
    if _SERIAL_DAYS[0] < times.min() < times.max() < min(_SERIAL_DAYS[1], times.min() + 2) and np.ptp(times) % 1:
        return "look like a spreadsheet's dates, which count days"
    return None


def _rates_bps(table: Table, column: int, unit: str | None) -> Floats:
    unit = unit or (rate_unit_in(table.header[column]) if table.header else "mbps")
    if unit is None:
        raise InputError(
            f"Column {table.header[column]!r:.40} of {table.source} names no unit. "
            "Set rate_unit to bps, kbps, mbps or gbps, or put the unit in the header."
        )
    rates = table.numbers(column)
    _refuse(table, column, rates < 0, "is a negative rate. Correct it; if this is an SNR, set snr=COLUMN.")
    return np.minimum(rates, 1e100) * rate_unit_bps(unit)


def _snrs(table: Table, column: int, unit: str | None) -> Floats:
    unit = (unit or ("linear" if table.header and "linear" in table.header[column].lower() else "db")).lower()
    if unit not in ("db", "linear"):
        raise InputError(f"Unknown snr_unit {unit!r:.40}. Use db or linear.")
    values = table.numbers(column)
    if unit == "linear":
        _refuse(table, column, (values < 0) | (values > 1e20), "is not a linear SNR. For decibels, set snr_unit=db.")
        return values
    values[values == 2**31 - 1] = np.nan  # Android's mark for "unavailable"
    _refuse(table, column, np.abs(values) > 200, "is not an SNR in dB. Correct it, or set snr_unit=linear.")
    return np.power(10, values / 10)


def _refuse(table: Table, column: int, bad: NDArray[np.bool_], why: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise InputError(f"{table.place(row, column)}: {table.texts(column)[row]!r:.40} {why}")


def _named(table: Table, name: str) -> int:
    if name.isdecimal() and len(name) < 9 and 1 <= int(name) <= table.width:
        return int(name) - 1
    column = table.find(name)
    if column is None:
        hint = suggest(plain_name(name), map(plain_name, table.header))
        raise InputError(f"{table.source} has no column {name!r:.40}. {hint or _choices(table)}")
    return column


def _matching(table: Table, pattern: re.Pattern[str]) -> list[int]:
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).lower().strip() for name in table.header)
    return [column for column, name in enumerate(spaced) if pattern.search(name)]


def _only(table: Table, found: list[int], option: str) -> int:
    if len(found) != 1:
        problem = "several columns that could be" if found else "no column that is clearly"
        raise InputError(f"{table.source} has {problem} the {option}. Set {option}=COLUMN. {_choices(table)}")
    return found[0]


def _choices(table: Table) -> str:
    names = f"Its columns are {', '.join(table.header):.300}." if table.header else ""
    return names or f"Its columns are numbered 1 to {table.width}."
