"""Units of time and rate as headers spell them, and time stamps as loggers write them."""

import re
from datetime import UTC, date, datetime

import numpy as np

from ..base.errors import InputError
from ..base.number_text import MISSING
from ..base.tables import Table
from ..policy.checks import Floats

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86_400.0}
_TIME_WORDS = {
    "ms": r"ms|msecs?|millis(econds?)?",
    "us": r"[u\u00b5\u03bc]s|usecs?|micros(econds?)?",
    "ns": r"ns|nsecs?|nanos(econds?)?",
    "min": r"mins?|minutes?",
    "h": r"h|hours?",
    "days": r"days?",
    "s": r"s|secs?|seconds?",
}
_RATE_UNIT = re.compile(
    r"(?<![a-z])([kmg]i?|kilo|mega|giga)?(bits?|bytes?|b)"
    r"(?:ps|[ _]?(?:/|per|_)[ _]?s(?:ec(?:ond)?)?|(?<=bit)s?)(?![a-z])",
    re.I,
)

DATE = re.compile(
    r"'?(\d+[-./]\d+[-./]\d+[ T_,]+)?\d+:\d\d|'?\d{4}\.\d\d\.\d\d_|'?\d+[-/]\d+[-/]\d+$|20\d{12}(\.\d+)?$"
)
_STAMP = re.compile(
    r"'?(?:(\d{1,4})[-./](\d\d?)[-./](\d{1,4})[ T_,]+)?(\d\d?)[:.](\d\d)[:.](\d\d(?:[.,]\d+)?)"
    r"\s*([AP]M)?\s*(?:(?:UTC|GMT)?([-+]\d\d?):?(\d\d)?)?\s*[\[(]?([A-Z][\w/]*)?[])]?",
    re.I,
)
_COMPACT = re.compile(r"^(20\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d(?:\.\d+)?)$")
_DAY_S = 86_400
# A zone's name matters only where a log passes from one to another. Those that summer time brings are an hour ahead.
_SUMMER_ZONES = {f"{area}DT": f"{area}ST" for area in ("E", "C", "M", "P", "A", "AK", "AE", "AC", "NZ")}
_SUMMER_ZONES |= {"CEST": "CET", "EEST": "EET", "WEST": "WET", "BST": "GMT", "MESZ": "MEZ"}


def time_unit_in(name: str) -> str | None:
    """The unit of time that a column's name gives, as a key of `TIME_UNITS`."""
    words = re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", name)
    units = (unit for unit, pattern in _TIME_WORDS.items() if any(re.fullmatch(pattern, w, re.I) for w in words))
    return next(units, None)


def time_unit_s(unit: str) -> float:
    """The seconds in a unit of time."""
    known = time_unit_in(unit)
    if known is None:
        raise InputError(f"Unknown time_unit {unit!r:.40}. Use one of {', '.join(TIME_UNITS)}.")
    return TIME_UNITS[known]


def rate_unit_in(name: str) -> str | None:
    """The unit of rate in a column's name, as it is spelled there."""
    if found := _RATE_UNIT.search(name):
        return found[0]
    found = _RATE_UNIT.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    # In uplinkThroughputBps the capital only starts a word.
    return None if found is None else "bps" if found[0] == "Bps" else found[0]


def byte_unit_bits(unit: str) -> float | None:
    """The bits in a unit such as bytes or kB, which counts an amount and no rate. None for any other unit."""
    return rate_unit_bps(f"{unit}/s") if re.fullmatch(r"([kKMG]i?)?([bB]ytes?|B)", unit) else None


def unit_text(scale: float) -> str:
    """A unit of rate, spelled so that it cannot be misread."""
    names = {1000.0**power: prefix for power, prefix in enumerate(("", "k", "M", "G"))}
    if scale in names:
        return f"{names[scale]}bit/s"
    return f"{names[scale / 8]}bytes/s" if scale / 8 in names else f"{scale:,.0f} bit/s"


def rate_unit_bps(unit: str) -> float:
    """The bits per second in a unit of rate. A capital B is bytes, unless all of `MBPS` is in capitals."""
    found = _RATE_UNIT.fullmatch(unit)
    if not found:
        raise InputError(
            f"Unknown rate_unit {unit!r:.40}. Use bps, kbps, mbps, gbps, kB/s or MB/s, "
            "or bytes for the amount since the row before."
        )
    prefix, word = (found[1] or "").lower(), found[2]
    scale = (1024 if prefix.endswith("i") else 1000) ** ("kmg".index(prefix[0]) + 1 if prefix else 0)
    in_bytes = word.lower().startswith("byte") or (word == "B" and not unit.endswith("PS"))
    return float(scale * (8 if in_bytes else 1))


def parse_dates(table: Table, column: int) -> Floats:
    """Seconds from a column of clock times, with or without dates. NaN where one is missing."""
    texts = table.texts(column)
    if any(map(_COMPACT.match, texts[:20])):
        texts = [_COMPACT.sub(r"\1-\2-\3 \4:\5:\6", text) for text in texts]
    try:
        moments = map(datetime.fromisoformat, texts)  # by far the fastest, for the commonest form
        return np.array([(one if one.tzinfo else one.replace(tzinfo=UTC)).timestamp() for one in moments])
    except ValueError:
        pass
    clock_s = np.full(len(texts), np.nan)
    days: dict[tuple[str, ...], list[int]] = {}
    zones: set[str] = set()
    for row, text in enumerate(texts):
        if found := _STAMP.fullmatch(text):
            name = "" if found[8] else (found[10] or "").upper()  # an offset says it all
            clock_s[row] = _clock_s(*found.groups()[3:9]) - 3600 * (name in _SUMMER_ZONES)
            zones.add(_SUMMER_ZONES.get(name, name))
            if len(zones) > 1:
                raise InputError(
                    f"{table.place(row, column)}: the time zone changes at {text!r:.40}. Write offsets, as in +01:00."
                )
            days.setdefault(found.groups()[:3], []).append(row)
        elif text.lower() not in MISSING:
            raise InputError(
                f"{table.place(row, column)}: {text!r:.40} is not a time to the second. "
                "Write times as 2024-03-01 10:16:30, or as seconds."
            )
    if not any(day[0] for day in days):
        known = ~np.isnan(clock_s)
        clock_s[known] = (
            np.unwrap(clock_s[known], period=_DAY_S) if _passes_midnight(clock_s[known]) else clock_s[known]
        )
        return clock_s
    for rows, number in zip(days.values(), _day_numbers(table, column, days), strict=True):
        clock_s[rows] += number * _DAY_S
    return clock_s


def _passes_midnight(clock_s: Floats) -> bool:
    return bool((np.diff(clock_s) < -_DAY_S / 2).any())


def _clock_s(hour: str, minute: str, second: str, half: str | None, zone: str | None, zone_minute: str | None) -> float:
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    zone_s = 3600 * int(zone) + 60 * int(zone[0] + (zone_minute or "0")) if zone else 0
    return 3600 * hours + 60 * int(minute) + float(second.replace(",", ".")) - zone_s


def _day_numbers(table: Table, column: int, days: dict[tuple[str, ...], list[int]]) -> list[int]:
    """Days since the first. The order of day and month matters only if the readings disagree on that."""
    readings = set()
    for order in ((0, 1, 2),) if len(next(iter(days))[0] or "") == 4 else ((2, 1, 0), (2, 0, 1)):
        try:
            numbers = [date(*(int(day[part]) for part in order)).toordinal() for day in days]
        except (ValueError, TypeError):
            continue
        readings.add(tuple(number - numbers[0] for number in numbers))
    if len(readings) > 1:  # a log that runs through midnight, not one that skips a month
        readings = {reading for reading in readings if reading == tuple(range(len(reading)))}
    if len(readings) != 1:
        row = list(days.values())[-1][0]
        raise InputError(
            f"{table.place(row, column)}: cannot tell the day and month of the dates up to "
            f"{table.texts(column)[row]!r:.40}. Write them as 2024-03-01."
        )
    return list(readings.pop())
