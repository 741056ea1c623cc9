"""Finds the time and the rate or SNR in a table, and their units."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..base.errors import InputError, suggest
from ..base.tables import Table, parse_table, plain_name
from ..policy.checks import Floats
from .notes import Notes
from .units import (
    DATE,
    TIME_UNITS,
    byte_unit_bits,
    parse_dates,
    rate_unit_bps,
    rate_unit_in,
    time_unit_in,
    time_unit_s,
    unit_text,
)

_TIME = re.compile(r"time|^(t|ts|date|elapsed|epoch|offset|zeit|temps)\b|^(s|ms|secs?|(milli)?seconds?|minutes?)$")
_RATE = re.compile(r"rate\b|throughput|goodput|bandwidth|capacity|\b(tput|bw)\b")
_SNR = re.compile(r"\b(snr|sinr|rssnr|snrdb)\b")
_UPLINK = re.compile(r"\b(ul|up|uplink|upload|upstream|tx)\b")
_DOWNLINK = re.compile(r"\b(dl|down|downlink|download|downstream|rx)\b")
_BYTES = re.compile(r"\bbytes\b")
_NS3_HEADER = re.compile(r".*\tcellId\t.*(rnti|imsi)", re.I)
_NS3_ROW = re.compile(r"^([\d.e+-]+\t)?[UD]L\t[\d.]", re.M)
_LONG_STEP_S = 50  # loggers sample far more often, and 50 to 1,000 is usual in ms
_USUAL_MBPS = (0.005, 500)
_USUAL_SNR_DB = (-25, 50)
_LEAST_CONSTANT_ROWS = 5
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
    """Times that never fall, with a linear SNR, a rate in bit/s or a count of bits at each. NaN is a missing one."""

    times_s: Floats
    values: Floats
    kind: Literal["snr", "rate", "bits"]


def read_log_table(text: str, source: str, decimal: str | None, notes: Notes) -> Table:
    """The table in a log. ns-3's traces are tidied first, and of their two directions only the uplink is kept."""
    if _NS3_ROW.search(text[:5000]) or _NS3_HEADER.match(text):
        text = re.sub(r"\t *\t", "\t", re.sub(r"\A\t", "direction\t", text))
        if re.search(r"(^|\t)UL\t", text, re.M):
            notes.assume("the rows marked UL")
            text = re.sub(r"^(.*\t)?DL\t.*", "", text, flags=re.M)
        elif _NS3_ROW.search(text):
            notes.warn("Its rows are all of the downlink, and a device uploads. Trace the uplink too.")
    table = parse_table(text, source, decimal=decimal)
    if (user := table.find("IMSI", "RNTI")) is not None and len(users := set(table.texts(user))) > 1:
        notes.warn(f"It mixes {len(users)} devices (column {table.header[user]}). Keep the rows of one.")
    return table


def is_g_nettrack(table: Table) -> bool:
    """Whether a table is that app's log, as it writes it or as data sets have renamed it."""
    return all(table.find(*names) is not None for names in (["Timestamp"], ["RSRP", "Level"], ["UL_bitrate", "Qual"]))


def find_samples(table: Table, columns: Columns, notes: Notes) -> Samples:
    """The samples of a trace. What could be read in two ways is refused, or read in the usual way and noted."""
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
    if value in _matching(table, _DOWNLINK):
        notes.warn(f"Its {_column(table, value)} seems to be of the downlink, and a device uploads.")
    times_s = _times_s(table, time, columns.time_unit, notes)
    if is_snr:
        return Samples(times_s, _snrs(table, value, columns.snr_unit, notes), "snr")
    is_count = columns.rate_unit is not None and byte_unit_bits(columns.rate_unit) is not None
    return Samples(times_s, _rates_bps(table, value, columns.rate_unit, notes), "bits" if is_count else "rate")


def find_snrs(table: Table, columns: Columns, notes: Notes) -> Floats:
    """The linear SNRs in a table's only column, or in its SNR column, without the missing ones."""
    if columns.snr or table.width == 1:
        column = _named(table, columns.snr or "1")
    else:
        column = _only(table, _uplinks_first(table, _matching(table, _SNR)), "snr")
    snrs = _snrs(table, column, columns.snr_unit, notes)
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
    snrs = _uplinks_first(table, _matching(table, _SNR))
    if table.width == 2 and (not table.header or columns.rate_unit or columns.snr_unit):
        return 1 - time, bool(columns.snr_unit)
    if snrs and is_g_nettrack(table):  # its bitrates are the traffic that there was, not what the link could carry
        exact = table.find("SNR")
        return snrs[0] if exact is None else exact, True
    with_unit = {column for column, name in enumerate(table.header) if rate_unit_in(name)}
    rates = _uplinks_first(table, sorted(with_unit | set(_matching(table, _RATE))))
    rates = [column for column in rates if column in with_unit] or rates
    if rates and snrs:
        rate, snr = table.header[rates[0]], table.header[snrs[0]]
        raise InputError(f"{table.source} has both a rate and an SNR. Choose with rate={rate:.40} or snr={snr:.40}.")
    if snrs:
        return _only(table, snrs, "snr"), True
    if not rates and (counts := _uplinks_first(table, _matching(table, _BYTES))):
        raise InputError(
            f"{table.source} has no rate. If a column holds the bytes since the row before, "
            f"set rate={table.header[counts[0]]:.40},rate_unit=bytes."
        )
    return _only(table, rates, "rate"), False


def _uplinks_first(table: Table, found: list[int]) -> list[int]:
    """Those named as the uplink's, or else those not named as the downlink's, or else all."""
    up, down = _matching(table, _UPLINK), _matching(table, _DOWNLINK)
    return [one for one in found if one in up] or [one for one in found if one not in down] or found


def _times_s(table: Table, column: int, unit: str | None, notes: Notes) -> Floats:
    texts = table.texts(column)
    if any(map(DATE.match, texts[:20])):
        times_s = parse_dates(table, column)
        notes.assume(f"clock times in {_column(table, column)}")
    else:
        times_s = table.numbers(column)
        unit, known = (
            unit or (time_unit_in(table.header[column]) if table.header else None),
            times_s[~np.isnan(times_s)],
        )
        if unit is None and (doubt := _doubt_about_seconds(known)):
            raise InputError(f"The times in {table.source} {doubt}. Set time_unit to one of {', '.join(TIME_UNITS)}.")
        if unit is None and len(steps := np.diff(np.unique(known))) and np.median(steps) >= _LONG_STEP_S:
            notes.warn(
                f"Read as seconds, its rows lie {np.median(steps):,.0f} s apart. For milliseconds, set time_unit=ms."
            )
        notes.assume(f"time in {unit or 's (a guess)'} in {_column(table, column)}")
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


def _rates_bps(table: Table, column: int, given: str | None, notes: Notes) -> Floats:
    unit = given or (rate_unit_in(table.header[column]) if table.header else "mbps")
    if unit is None:
        raise InputError(
            f"Column {table.header[column]!r:.40} of {table.source} names no unit. "
            "Set rate_unit to bps, kbps, mbps or gbps, or put the unit in the header."
        )
    rates, count_bits = table.numbers(column), byte_unit_bits(unit)
    _refuse(table, column, rates < 0, "is a negative rate. Correct it; if this is an SNR, set snr=COLUMN.")
    is_guess, scale = not (given or table.header), count_bits or rate_unit_bps(unit)
    words = f"{unit} since the row before" if count_bits else f"a rate in {unit_text(scale)}{' (a guess)' * is_guess}"
    notes.assume(f"{words} in {_column(table, column)}")
    typical = float(np.median(rates[rates > 0])) if (rates > 0).any() else 1.0
    if is_guess and not _USUAL_MBPS[0] <= typical < _USUAL_MBPS[1]:
        likely = "gbps" if typical < 1 else "kbps" if typical < 1e5 else "bps"
        notes.warn(
            f"Read as Mbit/s, its usual rate is {typical:,g}. If that is in other units, set rate_unit={likely}."
        )
    if not given and unit.endswith("Bps"):
        notes.warn(f"{unit} is read as bytes a second. If it means bits, set rate_unit={unit.lower()}.")
    if table.header:
        _doubt_constant(table, column, rates, notes)
    return np.minimum(rates, 1e100) * scale


def _snrs(table: Table, column: int, given: str | None, notes: Notes) -> Floats:
    name = table.header[column].lower() if table.header else ""
    is_ns3 = name == "sinr" and table.find("IMSI") is not None and table.find("cellId") is not None
    named = "linear" if "linear" in name or is_ns3 else "db" if "db" in name else None
    if (unit := (given or named or "db").lower()) not in ("db", "linear"):
        raise InputError(f"Unknown snr_unit {unit!r:.40}. Use db or linear.")
    values = table.numbers(column)
    values[values == 2**31 - 1] = np.nan  # Android's mark for "unavailable"
    known, is_guess = values[~np.isnan(values)], not (given or named)
    notes.assume(
        f"{'a linear SNR' if unit == 'linear' else 'an SNR in dB'}{' (a guess)' * is_guess} in {_column(table, column)}"
    )
    _doubt_constant(table, column, values, notes)
    if unit == "linear":
        _refuse(table, column, (values < 0) | (values > 1e20), "is not a linear SNR. For decibels, set snr_unit=db.")
        return values
    _refuse(table, column, np.abs(values) > 200, "is not an SNR in dB. Correct it, or set snr_unit=linear.")
    if len(known) and np.median(known) < _USUAL_SNR_DB[0]:
        notes.warn(
            f"Its values lie around {np.median(known):.0f}, under the floor: that looks like a signal strength in dBm, "
            "and no SNR. Subtract the noise, or name another column with snr=COLUMN."
        )
    if len(known) and is_guess and known.min() >= 0 and known.max() > _USUAL_SNR_DB[1]:
        notes.warn(f"An SNR of {known.max():.0f} dB is hardly real. If these are ratios, set snr_unit=linear.")
    return np.power(10, values / 10)


def _doubt_constant(table: Table, column: int, values: Floats, notes: Notes) -> None:
    if len(known := values[~np.isnan(values)]) >= _LEAST_CONSTANT_ROWS and known.min() == known.max():
        notes.warn(
            f"Its {_column(table, column)} is {known[0]:g} in every row, as a logger's placeholder would be. "
            "Name another with rate=COLUMN or snr=COLUMN."
        )


def _column(table: Table, column: int) -> str:
    return f"column {table.header[column][:40]!r}" if table.header and table.header[column] else f"column {column + 1}"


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
