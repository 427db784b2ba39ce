"""Find the table among a file's rows: its header, its body, and what only surrounds them."""

from __future__ import annotations

import re
import statistics
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from longcov._errors import DataError, first_few, option, warn
from longcov._files.options import ReadOptions

#: How many rows show a file's layout.
HEAD_ROWS = 500
#: What a failed formula leaves in a cell of Excel or LibreOffice: missing values, which are
#: counted. #N/A is how a sheet marks a missing value on purpose.
ERRORS = frozenset(
    {
        *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"),
        *("#SPILL!", "#CALC!", "#FIELD!", "#BLOCKED!", "#UNKNOWN!", "#ERROR!"),
        *("#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", "#NOM?", "#NOMBRE!"),
        *("#¡DIV/0!", "#¡VALOR!", "#¡REF!", "#¿NOMBRE?", "#¡NUM!"),
        *(f"Err:{number}" for number in range(501, 541)),
    }
)
MISSING = ERRORS | {"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "NULL"}

_PLAIN_SPACES = str.maketrans("\xa0\u2009\u202f", "   ", "\u200b")
_VALUE = re.compile(r"[-+−<>]?[.,]?\d[\d\s.,:/'T-]*([eE][-+]?\d+)?")
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median|sd):?", re.IGNORECASE)


class Row(NamedTuple):
    """A row that is not blank, and the line on which it starts."""

    line: int
    cells: list[str]


def tidy(cell: str) -> str:
    """Trim a cell, and write its accents and spaces one way, so that equal labels compare equal."""
    cell = cell.strip()
    if cell.isascii():
        return cell
    return unicodedata.normalize("NFC", cell).translate(_PLAIN_SPACES).strip()


def filled(cells: Sequence[str]) -> list[str]:
    """Return the cells that are not blank, trimmed."""
    return [cell.strip() for cell in cells if cell.strip()]


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, not a word."""
    return _VALUE.fullmatch(cell.strip()) is not None


def _below(rows: Sequence[Row], index: int) -> list[str]:
    return filled([row.cells[index] for row in rows if index < len(row.cells)])


def holds_values(rows: Sequence[Row], index: int) -> bool:
    """Whether most of a column's cells are numbers or dates."""
    cells = [cell for cell in _below(rows, index) if cell not in MISSING]
    return sum(map(is_value, cells)) > len(cells) / 2


def find_header(rows: Sequence[Row], line: int | None) -> int:
    """Return the position in `rows` of the column names."""
    if line is not None:
        for position, row in enumerate(rows):
            if row.line == line:
                return position
        raise DataError(
            option("header") + f" is {line}, but line {line} is empty or beyond the file's end."
        )
    rows = rows[:HEAD_ROWS]
    usual = max(statistics.median_high(len(filled(row.cells)) for row in rows), 2)
    for position, row in enumerate(rows):
        count = len(filled(row.cells))
        if count > usual / 2 and _could_be_names(row, rows[position + 1 :]):
            return _last_header_row(rows, position)
        if count >= usual and any(map(is_value, row.cells)):
            break
    else:
        row = rows[0]
    raise DataError(
        f"Cannot find the column names: line {row.line} holds {first_few(filled(row.cells))}.",
        "If the file has none, give them, as in "
        + option("names", ["id", "time", "y"])
        + ". Or say which line has them, as in "
        + option("header", row.line)
        + ".",
    )


def _could_be_names(row: Row, rest: Sequence[Row]) -> bool:
    cells = filled(row.cells)
    values = [cell for cell in cells if is_value(cell)]
    if not values:
        return not cells[0].startswith("#") or not rest or len(row.cells) == len(rest[-1].cells)
    # A wide table may name its columns by their times: id, 0, 3, 6.
    if len(values) < 2 or len(set(cells)) < len(cells) or re.search(r"\d", row.cells[0]):
        return False
    try:
        rising = all(float(a) < float(b) for a, b in pairwise(values))
    except ValueError:
        rising = True
    return rising and not any(
        cell.strip() in _below(rest, index)
        for index, cell in enumerate(row.cells)
        if not is_value(cell)
    )


def _last_header_row(rows: Sequence[Row], position: int) -> int:
    """Pass over a title or a row of group names that could itself be taken for the header."""
    if position + 2 >= len(rows):
        return position
    upper, lower, rest = rows[position], rows[position + 1], rows[position + 2 :]
    words = filled(lower.cells)
    if any(is_value(word) or word in MISSING for word in words) or len(set(words)) < len(words):
        return position
    measured = [i for i, cell in enumerate(lower.cells) if cell.strip() and holds_values(rest, i)]
    # The first column is left out of the count, since an index has no name.
    gain = len(filled(lower.cells[1:])) - len(filled(upper.cells[1:]))
    if measured and gain > 0:
        warn(
            f"Took line {lower.line} for the column names, and left out line {upper.line}: "
            f"{first_few(filled(upper.cells))}. Confirm that with "
            + option("header", lower.line)
            + "."
        )
        return _last_header_row(rows, position + 1)
    if len(measured) > 1 and gain == 0 and lower.cells[0].strip() not in ("", *_below(rest, 0)):
        choices = option("header", upper.line) + " or " + option("header", lower.line)
        raise DataError(
            f"Line {upper.line} and line {lower.line} could each hold the column names.",
            "Delete one, or choose with " + choices + ".",
        )
    return position


def column_names(header: Row) -> list[str]:
    """Return the header's names, with '' for a column that has none."""
    names = [" ".join(tidy(cell).splitlines()) for cell in header.cells]
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise DataError(
            f"Line {header.line} gives several columns the name {first_few(repeated)}. Rename "
            f"them, or name the header's line, as in " + option("header", header.line + 1) + "."
        )
    return names


def is_units(row: Row, rest: Sequence[Row]) -> bool:
    """Whether the row below the header has no ID or label, only words above measurements."""
    used = [index for index, cell in enumerate(row.cells) if cell.strip() not in MISSING]
    return bool(used) and all(
        not is_value(row.cells[index]) and holds_values(rest, index) for index in used
    )


def is_footer(row: Row, above: Sequence[Row]) -> bool:
    """Whether the last row is a note or a total, unlike the rows above it."""
    cells = filled(row.cells)
    if not above or not cells or is_value(cells[0]):
        return False
    index = next(index for index, cell in enumerate(row.cells) if cell.strip())
    column = _below(above, index)
    if cells[0] in column or cells[0] in MISSING:
        return False
    if _SUMMARY.fullmatch(cells[0]):
        return True
    # A lone ID is a subject with no measurements; a note is short of cells, or unlike the IDs.
    return len(cells) == 1 and (
        len(row.cells) < len(above[0].cells)
        or holds_values(above, index)
        or cells[0].count(" ") > max((cell.count(" ") for cell in column), default=0)
    )


def body_rows(header: Row, rows: Sequence[Row]) -> list[Row]:
    """Return the rows of data, without units, totals, notes and repeats of the header."""
    body = [row for row in rows if row.cells != header.cells]
    surplus: list[Row] = []
    while body and is_footer(body[-1], body[-HEAD_ROWS:-1]):
        surplus.insert(0, body.pop())
    if body and header.line and is_units(body[0], body[1:HEAD_ROWS]):
        surplus.insert(0, body.pop(0))
    if not body:
        names = f"column names on line {header.line}, but " if header.line else ""
        raise DataError(f"The file has {names}no rows of data.")
    _refuse_ragged(header, body)
    for row in surplus:
        warn(
            f"Left out line {row.line}, which looks like units, a total or a note, not data: "
            f"{first_few(filled(row.cells))}."
        )
    return body


def _refuse_ragged(header: Row, body: Sequence[Row]) -> None:
    """Refuse to guess which cell a row lacks or has gained: the later ones would shift."""
    width = len(header.cells)
    named = max(index for index, cell in enumerate(header.cells) if cell.strip()) + 1
    shortest = min(len(row.cells) for row in body)
    # A separator may trail every row but the header, or the header alone.
    expected = shortest if shortest >= named else width
    source = f"the header on line {header.line}" if header.line else option("names")
    for line, cells in body:
        if len(cells) != expected or (expected > width and filled(cells[width:])):
            raise DataError(
                f"Line {line} has {len(cells)} cells, but " + source + f" has {width}: "
                f"{first_few(cells, 8)}. Give each row a cell per column, with quotes "
                "around any that holds the separator. If the separator or the header was "
                "mistaken, name it, as in "
                + option("sep", ";")
                + " or "
                + option("header", line)
                + "."
            )


def split_header(rows: Sequence[Row], options: ReadOptions) -> tuple[Row, Sequence[Row]]:
    """Return the column names, and the rows below them. Names that were given are on line 0."""
    if not rows:
        raise DataError("The file is empty.")
    if options.names is not None and options.header is None:
        rows = _without_preamble(rows, options.names)
        _check_count(rows[:HEAD_ROWS], options.names)
        return Row(0, list(options.names)), rows
    position = find_header(rows, options.header)
    header, rows = rows[position], rows[position + 1 :]
    if options.names is None or not rows:
        return header, rows
    _check_count(rows[:HEAD_ROWS], options.names)
    return Row(0, list(options.names)), [row for row in rows if row.cells != header.cells]


def _without_preamble(rows: Sequence[Row], names: Sequence[str]) -> Sequence[Row]:
    """Leave out a description, or the file's own names, above the data."""
    head = rows[:HEAD_ROWS]
    later = head[len(head) // 2 :]
    width = statistics.mode(len(row.cells) for row in later)
    later = [row for row in later if len(row.cells) == width]
    measured = [index for index in range(width) if holds_values(later, index)]

    def is_data(row: Row) -> bool:
        cells = [cell.strip() for cell in row.cells]
        if len(cells) != width:  # Numbers are data even then, and are refused for their count.
            return 2 * sum(map(is_value, cells)) > len(filled(cells))
        if [cell.casefold() for cell in cells] == [name.casefold() for name in names]:
            return False
        # A word may stand for a measurement, as n.d. does, but not for every one.
        words = [i for i in measured if not (is_value(cells[i]) or cells[i] in MISSING)]
        return not words or (words != measured and words[0] > 0)

    start = next((position for position, row in enumerate(head) if is_data(row)), 0)
    if start:
        first, last = rows[0].line, rows[start - 1].line
        lines = f"line {first}" if start == 1 else f"lines {first} to {last}"
        warn(
            f"Took line {rows[start].line} for the first row of data, and left out {lines}: "
            f"{first_few(filled(rows[start - 1].cells))}."
        )
    return rows[start:]


def _check_count(rows: Sequence[Row], names: Sequence[str]) -> None:
    width = statistics.mode(len(row.cells) for row in rows)
    usual = [row for row in rows if len(row.cells) == width]
    # Separators may trail the rows.
    misfit = next(
        (row for row in usual if width < len(names) or filled(row.cells[len(names) :])), None
    )
    if misfit:
        raise DataError(
            option("names") + f" lists {len(names)} columns, but line {misfit.line} has {width} "
            f"cells: {first_few(misfit.cells, 8)}.",
            "Give a name for each column, in order.",
        )
