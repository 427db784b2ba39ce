"""Give each column of text its type: numbers, dates, truth values or labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import pandas as pd

from longcov._data.table import warn_of_near_twins
from longcov._errors import DataError, first_few, warn
from longcov._files.column import TextColumn
from longcov._files.dates import read_dates
from longcov._files.layout import Row, body_rows, column_names
from longcov._files.numbers import decimal_mark, is_numeric, read_numbers
from longcov._files.options import ReadOptions

_UNSIGNED = re.compile(r"\d[\d.,]*")
_ACCOUNTANTS_MINUS = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")
# '10 mg' and '5%' may be the labels of doses; amounts and fractions seldom are.
_WITH_UNIT = re.compile(r"-?[$€£¥] ?-?\d[\d.,]*|-?\d+(,\d{3})*[.,]\d+ ?[^\d\s.,-][^\d\s]{0,7}")


def table_from_rows(
    header: Row, rows: Sequence[Row], sep: str | None, options: ReadOptions
) -> pd.DataFrame:
    """Build the table from all the rows below a header. `sep` is None for a spreadsheet."""
    body = body_rows(header, rows)
    columns = text_columns(column_names(header), body)
    mark = options.decimal or decimal_mark(columns, sep)
    report_errors(columns)
    return assemble([(each.name, typed(each, mark, options.dayfirst)) for each in columns])


def text_columns(names: Sequence[str], body: Sequence[Row]) -> list[TextColumn]:
    """Turn rows of equal length into columns."""
    lines = [row.line for row in body]
    return [
        TextColumn.from_cells(name, [row.cells[index] for row in body], lines)
        for index, name in enumerate(names[: len(body[0].cells)])
    ]


def report_errors(columns: Iterable[TextColumn]) -> None:
    """Warn, once for the table, of the cells that held a spreadsheet's error."""
    faulty = [each for each in columns if each.errors]
    place = f"column{'s' * (len(faulty) > 1)} {first_few(each.name for each in faulty)}"
    warn_of_errors(sum((each.errors for each in faulty), Counter()), place)


def warn_of_errors(counts: Counter[str], place: str) -> None:
    """Say how many cells held each error."""
    if total := counts.total():
        kinds = ", ".join(f"{count:,} {error}" for error, count in counts.most_common())
        cells = "1 cell" if total == 1 else f"{total:,} cells"
        warn(f"Read {cells} with a spreadsheet's error as missing, in {place}: {kinds}.")


def assemble(columns: Sequence[tuple[str, pd.Series]]) -> pd.DataFrame:
    """Join columns; one without a name is numbered, or left out if it is empty too."""
    table: dict[str, pd.Series] = {}
    for number, (name, values) in enumerate(columns, 1):
        if name or values.count():
            name = name or f"column{number}"
            if name in table:
                raise DataError(f"A column has no name, and {name!r} is taken. Give it a name.")
            table[name] = values
    return pd.DataFrame(table, copy=False)


def typed(column: TextColumn, mark: str, dayfirst: bool | None) -> pd.Series:
    """Return a column's values."""
    values = _convert(column, mark, dayfirst)
    if values.dtype.kind == "O":
        warn_of_near_twins(column.name, column.levels)
        _warn_of_dressed_numbers(column)
    return values


def _convert(column: TextColumn, mark: str, dayfirst: bool | None) -> pd.Series:
    if is_numeric(column):
        return read_numbers(column, mark)
    dates = read_dates(column, dayfirst)
    if dates is not None:
        return dates
    levels = column.levels
    if all(level.lower() in ("true", "false") for level in levels):
        return column.expand([level.lower() == "true" for level in levels])
    return column.expand(levels)


def _warn_of_dressed_numbers(column: TextColumn) -> None:
    sample = column.levels[:1000]
    negative = next(filter(_ACCOUNTANTS_MINUS.fullmatch, sample), None)
    if negative and any(map(_UNSIGNED.fullmatch, sample)):
        warn(
            f"{column.cite(negative)} keeps its column as text. If it is a negative number, "
            "write a minus sign before it."
        )
    if len(sample) > 4 and 2 * sum(map(bool, map(_WITH_UNIT.fullmatch, sample))) > len(sample):
        warn(
            f"Column {column.name!r} stays text, since its numbers carry units: "
            f"{first_few(sample, 3)}. Remove the units to use it as numbers."
        )
