"""The one reader of users' delimited text, as editors, loggers and spreadsheets save it."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .errors import InputError
from .number_text import parse_number, proven_decimal
from .table_layout import find_header, find_separator, is_comment, split_rows

_SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Table:
    """Rows of text, all `width` cells wide, with the line that each came from."""

    source: str
    header: tuple[str, ...]
    width: int
    _cells: list[str]  # row after row: a million small lists would cost seconds
    _lines: list[int]
    _separator: str
    _decimal: str | None

    def __len__(self) -> int:
        return len(self._lines)

    def find(self, *aliases: str) -> int | None:
        """The column of the first alias that names one, ignoring case, spaces and punctuation."""
        for alias in aliases:
            columns = [column for column, name in enumerate(self.header) if plain_name(name) == plain_name(alias)]
            if any(self.texts(column) != self.texts(columns[0]) for column in columns[1:]):
                raise InputError(f"{self.source} has two columns named {self.header[columns[0]]!r}. Rename one.")
            if columns:
                return columns[0]
        return None

    def texts(self, column: int) -> list[str]:
        """The trimmed cells of a column."""
        return self._cells[column :: self.width]

    def numbers(self, column: int) -> NDArray[np.float64]:
        """The values of a column, NaN where one is missing."""
        texts = self.texts(column)
        decimal = self._decimal_of(column, texts)
        joined = "\n".join(texts)
        if not re.search(rf"[^-+\deE\n{decimal}]", joined):
            try:
                values = np.array(joined.replace(",", ".").split("\n"), dtype=np.float64)
                if len(values) == len(texts) and np.isfinite(values).all():
                    return values
            except ValueError:
                pass  # the slow way below names the cell
        parsed = {text: parse_number(text, decimal) for text in dict.fromkeys(texts)}
        for text, value in parsed.items():
            if value is None:
                raise InputError(
                    f"{self.place(texts.index(text), column)}: {text[:40]!r} is not a finite number with the "
                    f"decimal mark {decimal!r}. Correct it."
                )
        return np.array([parsed[text] for text in texts], dtype=np.float64)

    def line(self, row: int) -> int:
        """The line of the file, from 1, that holds a row."""
        return self._lines[row]

    def place(self, row: int, column: int) -> str:
        """Where a cell is, for an error message."""
        name = repr(self.header[column][:40]) if self.header and self.header[column] else column + 1
        return f"{self.source}, line {self.line(row)}, column {name}"

    def _decimal_of(self, column: int, texts: list[str]) -> str:
        if mark := self._decimal or _first_proof(texts):
            return mark
        # All that is left in doubt is the form 1,234 or 1.234.
        doubtful = (row for row, text in enumerate(texts) if "," in text or "." in text)
        row = next((row for row in doubtful if parse_number(texts[row], ".") is not None), None)
        if row is None or ("." in texts[row] and self._separator == ","):
            return "."
        if mark := _first_proof(self._cells):
            return mark
        if "." in texts[row] and self._separator != ";":
            return "."
        raise InputError(
            f"{self.place(row, column)}: {texts[row]!r} could hold a decimal mark or a thousands separator. "
            "Set the decimal option, or save the file without thousands separators."
        )


def plain_name(name: str) -> str:
    """A column name without case, spaces and punctuation."""
    return "".join(filter(str.isalnum, name.casefold()))


def parse_table(text: str, source: str, *, decimal: str | None = None) -> Table:
    """The table in `text`, whatever its separator, header, decimal mark and titles. `source` names it in errors."""
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark cannot be {decimal!r}. Use '.' or ','.")
    try:
        if declared := re.match(r'"?sep=([^\n"])"?[,;\t ]*(?=\n)', text, re.I):
            separator, text = declared[1], text[declared.end() :]
        else:
            lines = itertools.islice(filter(str.strip, io.StringIO(text)), _SAMPLE_ROWS)
            separator = find_separator(list(lines), decimal)
        return _collect(split_rows(io.StringIO(text), separator), source, separator, decimal)
    except csv.Error as error:
        raise InputError(f"{source} is not a table ({error}). Look for a quote that is never closed.") from None


def _collect(rows: Iterator[tuple[int, list[str]]], source: str, separator: str, decimal: str | None) -> Table:
    first = list(itertools.islice(rows, _SAMPLE_ROWS))
    if not first:
        raise InputError(f"{source} is empty. Give a file with at least one row of data.")
    header, start = find_header([row for _, row in first], separator)
    header_row = first[start - 1][1] if header else None
    data = [row for _, row in first[start:] if not is_comment(row)]
    if not data:
        raise InputError(f"{source} has no rows of numbers. Give a file with at least one row of data.")
    width = len(header) or max(column + 1 for row in data for column, cell in enumerate(row) if cell)
    cells: list[str] = []
    lines: list[int] = []
    for line, row in itertools.chain(first[start:], rows):
        if row == header_row or (row[0].startswith("#") and is_comment(row)):
            continue
        if len(row) != width:
            if any(row[width:]) and not row[width].startswith("#"):
                raise InputError(
                    f"{source}, line {line}: {len(row)} cells in a table of {width} columns. "
                    "Quote cells that hold the separator, or name every column."
                )
            row = (row + [""] * width)[:width]
        cells += row
        lines.append(line)
    return Table(source, tuple(header), width, cells, lines, separator, decimal)


def _first_proof(texts: Iterable[str]) -> str | None:
    return next(filter(None, map(proven_decimal, texts)), None)
