"""Read a long, regular file with pandas' compiled parser.

This gives the table that reading row by row gives, and steps aside wherever it might not.
"""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from longcov._errors import DataError
from longcov._files.cells import assemble, report_errors, text_columns, typed
from longcov._files.column import TextColumn
from longcov._files.layout import ERRORS, MISSING, Row, column_names, is_footer, is_units
from longcov._files.numbers import decimal_mark, may_be_ids
from longcov._files.options import ReadOptions

_BLOCK_BYTES = 1 << 18
_CHUNK_CELLS = 1 << 18
# pandas rounds floats correctly from 3.1 on, and deprecates the option that used to ask for it.
_PANDAS = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_in_bulk(
    text: str, header: Row, rows: Sequence[Row], sep: str, options: ReadOptions
) -> pd.DataFrame | None:
    """Return the table, or None if the file has to be read row by row. `rows` are its first."""
    if not sep.isascii():
        return None
    names = column_names(header)
    if not rows or is_units(rows[0], rows[1:]) or {len(row.cells) for row in rows} != {len(names)}:
        return None
    try:
        sample = text_columns(names, rows)
        mark = options.decimal or decimal_mark(sample, sep)
        body, lines = _body(text, rows[0].line)
        if str(-(2**63)) in text:  # pandas may take it for its own code of a missing integer.
            return None
        padded = _has_padded_number(body, sep)
        numeric = [i for i, column in enumerate(sample) if _is_plain(column, mark, padded)]
        cells = _parse(body, sep, mark, len(names), numeric)
        numeric, guessed = [i for i in numeric if _is_exact(cells[i], sample[i])], numeric
        if numeric != guessed:
            cells = _parse(body, sep, mark, len(names), numeric)
        if len(cells) != len(lines):
            return None
        columns = {
            i: TextColumn.from_cells(name, cells[i], lines)
            for i, name in enumerate(names)
            if i not in numeric
        }
        if not _is_regular(cells, columns, body, sep, rows):
            return None
        # The first rows stand for the columns that are numbers already. Where they proved no
        # mark, those columns have no fractions at all, or the separator implies a point.
        known = [*columns.values(), *(sample[i] for i in numeric)]
        if options.decimal is None and decimal_mark(known, sep) != mark:
            return None
        unproved = [i for i in numeric if mark not in "".join(sample[i].levels)]
        if options.decimal is None and sep != "," and any((cells[i] % 1).any() for i in unproved):
            return None
    except (DataError, ValueError, OverflowError):  # Row by row, the fault gets its line.
        return None
    report_errors(columns.values())
    return assemble(
        [
            (name, typed(columns[i], mark, options.dayfirst) if i in columns else cells[i])
            for i, name in enumerate(names)
        ]
    )


def _body(text: str, first: int) -> tuple[bytes, Sequence[int]]:
    """Return the lines from `first` on, without the empty ones, and their numbers."""
    body = text.encode().split(b"\n", first - 1)[-1].rstrip(b"\n")
    if b"\n\n" not in body:
        return body, range(first, first + body.count(b"\n") + 1)
    lines = body.split(b"\n")
    return b"\n".join(filter(None, lines)), [n for n, line in enumerate(lines, first) if line]


def _parse(body: bytes, sep: str, mark: str, width: int, numeric: list[int]) -> pd.DataFrame:
    # Chunks stay in the cache; low_memory would also use them, but warns of mixed columns.
    chunks = pd.read_csv(
        io.BytesIO(body),
        sep=sep,
        header=None,
        names=range(width),
        skipinitialspace=True,
        skip_blank_lines=False,
        decimal=mark,
        dtype={index: object for index in range(width) if index not in numeric},
        keep_default_na=False,
        # A column with a spreadsheet's errors stays text here, so that they can be counted.
        na_values={index: list(MISSING - ERRORS) for index in numeric},
        low_memory=False,
        chunksize=_CHUNK_CELLS // width + 1,
        **_EXACT_FLOATS,
    )
    with chunks:
        return pd.concat(chunks, ignore_index=True)


def _is_plain(column: TextColumn, mark: str, padded: bool) -> bool:
    """Whether the first rows hold bare numbers, in which 007 and 7 could not be two IDs."""
    number = re.compile(rf"[-+]?[0-9]+([{mark}][0-9]*)?([eE][-+]?[0-9]+)?")
    return all(map(number.fullmatch, column.levels)) and (
        not padded or any(mark in level for level in column.levels)
    )


def _is_exact(values: pd.Series, first: TextColumn) -> bool:
    """Whether pandas made numbers of a column, without rounding long IDs or merging others."""
    if values.dtype.kind != "f":
        return values.dtype.kind == "i"
    return not ((values.abs() >= 2**53).any() or may_be_ids(first))


def _has_padded_number(body: bytes, sep: str) -> bool:
    """Whether any cell may start with a zero and another digit."""
    starts = np.zeros(256, dtype=bool)
    starts[list(f'{sep}\n\t "+'.encode())] = True
    for start in range(0, len(body), _BLOCK_BYTES):
        lead = body[start - 2 : start] if start else b"\n\n"
        block: Any = np.frombuffer(lead + body[start : start + _BLOCK_BYTES + 1], dtype=np.uint8)
        at = np.flatnonzero((block[2:-1] == ord("0")) & (block[3:] - np.uint8(ord("0")) < 10))
        before = block[at + 1]
        if (starts[before] | ((before == ord("-")) & starts[block[at]])).any():
            return True
    return False


def _is_regular(
    cells: pd.DataFrame, columns: dict[int, TextColumn], body: bytes, sep: str, head: Sequence[Row]
) -> bool:
    """Whether every line is a whole row of data: pandas pads a short one in silence."""
    quoted = 0
    blank = np.ones(len(cells), dtype=bool)
    for index in cells:
        if column := columns.get(index):
            if column.name in column.levels:  # The header, repeated
                return False
            if sep in "".join(column.levels):
                counts = np.array([level.count(sep) for level in column.levels] + [0])
                quoted += int(counts[column.codes].sum())
        blank &= column.codes < 0 if column else cells[index].isna().to_numpy()
    last = ["" if pd.isna(cell) else str(cell) for cell in cells.iloc[-1]]
    return (
        body.count(sep.encode()) == len(cells) * (cells.shape[1] - 1) + quoted
        and not blank.any()
        and not is_footer(Row(0, last), head)
    )
