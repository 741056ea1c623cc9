"""A user's own table of layers, from CSV or JSON."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..base.errors import InputError
from ..base.stored import PathLike
from ..base.tables import Table, parse_table, plain_name
from ..base.text import read_text
from ..policy import Layer, LayerTable, PaperScenario
from ..policy.checks import MAX_NAME_LENGTH, MAX_STAGES, number

_NAME_COLUMNS = ("name", "layer", "stage", "layer_name", "stage_name")
_MOST_BYTES = 2 << 20
_TOTAL_NAMES = ("total", "totals", "sum", "grandtotal")


@dataclass(frozen=True)
class _Quantity:
    """A field of `Layer`. A table gives it as a count, or in the unit that the scenario would convert it to."""

    counts: tuple[str, ...]
    converted: tuple[str, ...]
    per_count: float

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.counts, *self.converted)

    def missing(self, where: str) -> InputError:
        return InputError(f"{where} has no {self.counts[0]}. Add it under that name, or as {self.converted[0]}.")

    def count(self, name: str, value: float) -> float:
        return value / self.per_count if name in self.converted else value


@dataclass(frozen=True)
class _Row:
    """Work, output and parameters as counts, NaN where blank, and where each stands in the file."""

    name: str
    counts: tuple[float, ...]
    places: tuple[str, ...]


def read_layer_table(
    path: PathLike,
    paper: PaperScenario,
    *,
    input_values: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> LayerTable:
    """Read a row per stage. Unless `input_values` is given, the first row is the input, which has no work.

    `paper` converts columns in cycles or bytes, so that its profile has exactly those cycles and bytes.
    """
    quantities = (
        _Quantity(("multiply_adds", "mult_adds", "macs", "madds", "work"), ("cycles",), paper.cycles_per_multiply_add),
        _Quantity(("output_values", "outputs", "output_elements"), ("output_bytes",), paper.value_bytes),
        _Quantity(
            ("parameter_count", "parameters", "params", "param"),
            ("parameter_bytes", "param_bytes", "weights_bytes"),
            paper.parameter_bytes,
        ),
    )
    text = read_text(path, encoding, _MOST_BYTES)
    if Path(path).suffix.lower() == ".json" or text.lstrip().startswith(("{", "[")):
        rows, stated = _json_rows(text, str(path), quantities)
        input_values = stated if input_values is None else input_values
    else:
        rows = _csv_rows(parse_table(text, str(path), decimal=decimal), quantities)
    if rows and plain_name(rows[-1].name) in _TOTAL_NAMES:
        rows.pop()
    if rows and (input_values is None or plain_name(rows[0].name) == "input"):
        own_input = _input_values(rows.pop(0), str(path))
        input_values = own_input if input_values is None else input_values
    if not rows or input_values is None:
        raise InputError(f"{path} has no stages. Give a row for each, after the row of the input.")
    layers = (
        Layer(row.name[:MAX_NAME_LENGTH] or f"stage {index}", *map(_filled, row.counts, row.places))
        for index, row in enumerate(rows, 1)
    )
    return LayerTable(input_values, tuple(layers))


def _input_values(row: _Row, source: str) -> float:
    work, output, parameters = row.counts
    if work > 0 or parameters > 0:
        raise InputError(
            f"{source} does not say how large the input is. Start with a row that has the input's size as its output "
            "and no work or parameters, or give --input-values."
        )
    return _filled(output, row.places[1])


def _filled(count: float, place: str) -> float:
    if math.isnan(count):
        raise InputError(f"{place} has no number. Fill it in, with 0 if there is nothing.")
    return count


def _check_length(rows: int, source: str) -> None:
    if rows > MAX_STAGES + 2:  # the input's row, and a total
        raise InputError(f"{source} has {rows:,} rows, and a table may have {MAX_STAGES:,} stages. Merge some layers.")


def _checked(value: float, place: str) -> float:
    return value if math.isnan(value) else number(place, value)


def _csv_rows(table: Table, quantities: tuple[_Quantity, ...]) -> list[_Row]:
    if not table.header:
        raise InputError(
            f"{table.source} has no header. Start it with name,multiply_adds,output_values,parameter_count."
        )
    _check_length(len(table), table.source)
    counts, places = [], []
    for quantity in quantities:
        name, column = _first_named(quantity, table.find, f"The header of {table.source}")
        where = [table.place(row, column) for row in range(len(table))]
        counts.append([quantity.count(name, value) for value in map(_checked, table.numbers(column), where)])
        places.append(where)
    name_column = table.find(*_NAME_COLUMNS)
    names = [""] * len(table) if name_column is None else table.texts(name_column)
    return list(map(_Row, names, zip(*counts, strict=True), zip(*places, strict=True)))


def _json_rows(text: str, source: str, quantities: tuple[_Quantity, ...]) -> tuple[list[_Row], float | None]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not JSON ({error}). Correct it, or save the table as CSV.") from None
    top = _by_plain_name(document) if isinstance(document, dict) else {"layers": document}
    layers = top.get("layers", top.get("stages"))
    if not isinstance(layers, list) or not all(isinstance(layer, dict) for layer in layers):
        raise InputError(f'{source} has no list of layers. Give {{"input_values": 784, "layers": [{{...}}, ...]}}.')
    _check_length(len(layers), source)
    rows = [_json_row(layer, f"{source}, layer {index}", quantities) for index, layer in enumerate(layers, 1)]
    stated = _json_number(top.get("inputvalues"), f"{source}, input_values")
    return rows, None if math.isnan(stated) else stated


def _json_row(layer: Mapping[str, Any], where: str, quantities: tuple[_Quantity, ...]) -> _Row:
    fields = _by_plain_name(layer)
    counts, places = [], []
    for quantity in quantities:
        name, key = _first_named(quantity, lambda name: plain_name(name) if plain_name(name) in fields else None, where)
        places.append(f"{where}, field {name!r}")
        counts.append(quantity.count(name, _json_number(fields[key], places[-1])))
    names = (fields.get(plain_name(key)) for key in _NAME_COLUMNS)
    name = str(next(filter(None, names), "")).strip().encode(errors="replace").decode()  # JSON allows half a character
    return _Row(name, tuple(counts), tuple(places))


def _json_number(value: object, place: str) -> float:
    if isinstance(value, bool):
        raise InputError(f"{place} is {str(value).lower()}. Give a number.")
    return math.nan if value is None else number(place, value)


def _first_named(quantity: _Quantity, find: Callable[[str], Any], where: str) -> tuple[str, Any]:
    for name in quantity.names:
        if (found := find(name)) is not None:
            return name, found
    raise quantity.missing(where)


def _by_plain_name(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {plain_name(key): value for key, value in fields.items()}
