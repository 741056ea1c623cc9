"""CSV output that a spreadsheet opens safely."""

import csv
import io
from collections.abc import Iterable, Sequence

from .stored import PathLike, write_atomic
from .text import printable

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe.

    Control characters become spaces.
    """
    text = io.StringIO()
    csv.writer(text).writerows([_as_text(cell) for cell in row] for row in (header, *rows))
    write_atomic(path, text.getvalue().encode(errors="backslashreplace"))


def _as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text
