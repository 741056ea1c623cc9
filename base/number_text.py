"""Numbers as people write them: with either decimal mark, and with thousands set apart."""

import math
import re

MISSING = frozenset({"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "nan", "none", "null"})

_GAPS = " '\u00a0\u2009\u202f\u2019"


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}{_GAPS}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", "," + _GAPS), ",": str.maketrans(",", ".", "." + _GAPS)}


def parse_number(text: str, decimal: str) -> float | None:
    """The finite value of `text` given its decimal mark, NaN if it marks a missing value, else None."""
    text = text.removeprefix("'").replace("\u2212", "-")
    if not _SPELLINGS[decimal].fullmatch(text):
        return math.nan if text.lower() in MISSING else None
    value = float(text.translate(_TO_PLAIN[decimal]))
    return value if math.isfinite(value) else None


def proven_decimal(text: str) -> str | None:
    """The decimal mark, if `text` is a number with only one of the two."""
    if "." not in text and "," not in text:
        return None
    marks = [mark for mark in ".," if parse_number(text, mark) is not None]
    return marks[0] if len(marks) == 1 else None
