"""Finds the shape of delimited text: its separator, its header, and where the data starts."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from .number_text import MISSING, parse_number

SPACES = " "
_DAMAGED = re.compile(r"[-+]?inf(inity)?|#[A-Z/0]+[!?]", re.I)
_VALUE = re.compile(r"[-+\u2212']?[.,]?\d")  # how numbers and dates start
_BRACKETED = re.compile(r"\(.*\)|\[.*\]")
_UNIT = re.compile(
    rf"{_BRACKETED.pattern}|[mnu\u00b5]?s|sec|seconds|db|[kmg]?(b|bits?|bytes?)(ps|/s|/sec)?|m?j|-|", re.I
)


def split_rows(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and trimmed cells of each row that is not blank."""
    if separator == SPACES:
        for number, line in enumerate(lines, 1):
            if cells := line.split():
                yield number, [cell.strip('"') for cell in cells] if '"' in line else cells
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for row in reader:
        if any(cells := [cell.strip() for cell in row]):
            yield reader.line_num, cells


def find_separator(lines: Sequence[str], decimal: str | None) -> str:
    """The separator of these first lines of a file."""
    lines = [line for line in lines if any(map(str.isdigit, line)) and not line.lstrip().startswith("#")] or lines
    lines = lines[len(lines) // 2 :]  # past any titles
    for separator in "\t;|":
        unsplit = [cells[0] for _, cells in split_rows(lines, separator) if len(cells) == 1]
        if len(unsplit) <= len(lines) / 2:
            mixed = separator == "\t" and any(_share_of_numbers([cell], SPACES) == 1 for cell in unsplit)
            return SPACES if mixed else separator
    if decimal == "," and not any('"' in line for line in lines):
        return SPACES
    if any("," in word and not _is_number(word) for line in lines for word in line.split()) and all(
        "," in line for line in lines
    ):
        return ","
    return max(",", SPACES, key=lambda separator: _share_of_numbers(lines, separator))


def find_header(rows: Sequence[list[str]], separator: str) -> tuple[list[str], int]:
    """The column names (none if there is no header) and the index of the first data row."""
    later = [row for row in rows[len(rows) // 2 :] if not is_comment(row)] or rows[-1:]
    width = Counter(map(len, later)).most_common(1)[0][0]
    values = Counter(column for row in later for column, cell in enumerate(row) if _VALUE.match(cell))
    numeric = [column for column, count in values.items() if count >= len(later) / 2] or list(values)
    used = len({column for row in later for column, cell in enumerate(row) if cell})

    def value_count(row: list[str]) -> int:
        return sum(column < len(row) and bool(_VALUE.match(row[column])) for column in numeric)

    full = (index for index, row in enumerate(rows) if value_count(row) > len(numeric) / 2 and not is_comment(row))
    first_full = next(full, len(rows))
    header: list[str] = []
    start = 0
    for index, row in enumerate(rows[:first_full]):
        names = _names(row, separator)
        filled = sum(name.lower() not in MISSING for name in names)
        if header and index == start and all(map(_UNIT.fullmatch, names)):
            units = names + [""] * len(header)
            header, start = [f"{name} {unit}".strip() for name, unit in zip(header, units, strict=False)], index + 1
        elif (
            value_count(names)
            or _DAMAGED.fullmatch(row[0])
            or (separator == SPACES and len(names) != width)
            or (header and is_comment(row))
        ):
            continue
        elif filled > used / 2 and filled >= min(used, sum(map(bool, header))):
            header, start = names, index + 1
    if header:
        return header, start
    # A damaged first row stays in the data, where it is reported, rather than pass for a title.
    while first_full and len(rows[first_full - 1]) == width and _is_damaged_data(rows[first_full - 1]):
        first_full -= 1
    return [], first_full


def is_comment(row: Sequence[str]) -> bool:
    """Whether the row is a `#` comment. A name such as `#1` before other cells is data."""
    is_error = _DAMAGED.fullmatch(row[0]) or row[0].lower() in MISSING  # a spreadsheet's, such as #DIV/0!
    return (
        row[0].startswith("#")
        and not is_error
        and (row[0][:2] in ("#", "# ", "##") or not any(map(_VALUE.match, row[1:])))
    )


def _names(row: list[str], separator: str) -> list[str]:
    if separator != SPACES:
        return [row[0].lstrip("# ") or row[0], *row[1:]]
    names: list[str] = []
    for word in filter(None, [row[0].lstrip("#"), *row[1:]]):
        if names and _BRACKETED.fullmatch(word):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _share_of_numbers(lines: Sequence[str], separator: str) -> float:
    cells = [cell for _, row in split_rows(lines, separator) for cell in row if cell]
    return sum(map(_is_number, cells)) / max(len(cells), 1)


def _is_number(cell: str) -> bool:
    return bool(_VALUE.match(cell)) and cell[-1] != "," and any(parse_number(cell, mark) is not None for mark in ".,")


def _is_damaged_data(row: list[str]) -> bool:
    """Whether a row with too few numbers is data all the same. A title has words and at most a whole number."""
    if _VALUE.match(row[0]) or _DAMAGED.fullmatch(row[0]) or row[0].lower() in MISSING:
        return True
    return any(_is_number(cell) and not cell.isdecimal() for cell in row) and not is_comment(row)
