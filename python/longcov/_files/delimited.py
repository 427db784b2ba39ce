"""Split delimited text into rows of cells."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from longcov._errors import DataError, option, warn
from longcov._files.bulk import read_in_bulk
from longcov._files.cells import table_from_rows
from longcov._files.layout import HEAD_ROWS, Row, split_header
from longcov._files.options import ReadOptions

# In a tie the earlier wins: commas are the likeliest to be part of a cell.
_SEPARATORS = "\t;|,"
_DECLARED = re.compile(r'"?sep=([^"\n])"?[,;\t]*(?=\n)', re.IGNORECASE)
_LINE = re.compile(r".*\n|.+")


def read_delimited(text: str, options: ReadOptions) -> pd.DataFrame:
    """Read CSV, TSV and their kin."""
    sep = options.sep
    if declared := _DECLARED.match(text):  # Excel's own hint
        text, sep = text[declared.end() :], sep or declared[1]
    if not text or text.isspace():
        raise DataError("The file is empty.")
    sep = sep or _find_separator(text, options)
    if sep == " ":
        text = "\n".join(map(_with_spaces, text.split("\n")))
    rest, wanted = _rows(text, sep), HEAD_ROWS + min(options.header or 0, len(text))
    if options.names and options.header:  # Its repeats are found only while it has its own names.
        wanted = len(text) + 1
    head = list(islice(rest, wanted))
    if head and all(len(row.cells) == 1 for row in head):
        raise DataError(
            f"The file has only one column, which starts with {head[0].cells[0][:60]!r}. "
            f"Name the character between its cells, as in " + option("sep", ";") + "."
        )
    header, rows = split_header(head, options)
    table = read_in_bulk(text, header, rows, sep, options) if len(head) == wanted else None
    return table_from_rows(header, [*rows, *rest], sep, options) if table is None else table


def _with_spaces(line: str) -> str:
    """Columns that are lined up by eye mix tabs with their spaces."""
    return line.strip().replace("\t", " ")


def _find_separator(text: str, options: ReadOptions) -> str:
    skipped = min((options.header or 1) - 1, len(text))
    lines = [match[0] for match in islice(_LINE.finditer(text), skipped, skipped + HEAD_ROWS)]
    sep = _most_regular(lines)
    if options.names:
        spaced = list(map(_with_spaces, lines))
        own, other = (list(_widths(*each).values()) for each in ((lines, sep), (spaced, " ")))
        if 2 * own.count(len(options.names)) < other.count(len(options.names)):
            return " "
    return sep


def _most_regular(lines: list[str]) -> str:
    """Choose the separator that gives the most rows the same number of cells."""
    found = {sep: _agreement(lines, sep) for sep in _SEPARATORS}
    most, start = max(found.values(), key=lambda each: each[0])
    if not most:
        spaced, _ = _agreement([line.strip() for line in lines], " ")
        return " " if spaced > len(lines) / 2 else ","
    # Decimal commas outvote the true separator if a few rows are faulty, but miss the header.
    rivals = [sep for sep, (count, first) in found.items() if count > most / 2 and first < start]
    best = next(sep for sep in found if found[sep][0] == most)
    return rivals[0] if best == "," and rivals else best


def _agreement(lines: list[str], sep: str) -> tuple[int, int]:
    """Count the rows that `sep` splits alike, and give the position of the first."""
    widths = _widths(lines, sep)
    counts = Counter(widths.values())
    unsplit = counts.pop(1, 0)
    width, count = max(counts.items(), key=lambda each: each[1], default=(0, 0))
    if 3 * count <= unsplit:  # A comma in a title does not make a file comma-separated.
        return 0, 0
    return count, next(row for row in widths if widths[row] == width)


def _widths(lines: list[str], sep: str) -> dict[int, int]:
    """Count the cells of each row that is not blank."""
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    try:
        return {row: len(cells) for row, cells in enumerate(reader) if "".join(cells).strip()}
    except csv.Error:
        return {}


def _rows(text: str, sep: str) -> Iterator[Row]:
    record: list[str] = []

    def lines() -> Iterator[str]:
        for match in _LINE.finditer(text):
            record.append(match[0])
            yield match[0]
        record.append("")  # Reached within a row only if its quote is still open.

    line = 1
    try:
        for cells in csv.reader(lines(), delimiter=sep, skipinitialspace=True):
            if len(record) > 1:
                _check_quotes(record, line, sep, len(cells))
            if "".join(cells).strip():
                yield Row(line, cells)
            line += len(record)
            record.clear()
    except csv.Error as error:
        raise DataError(
            f'Line {line} opens a quote (") that is not closed at the end of its cell, or has a '
            f"cell of over {csv.field_size_limit():,} characters. Close the quote or remove it."
        ) from error


def _check_quotes(record: list[str], line: int, sep: str, width: int) -> None:
    """Make sure that a cell of several lines is not a stray quote that swallowed rows."""
    closed = [re.sub(r'" +', '"', each) for each in record] if sep != " " else record
    list(csv.reader(closed, delimiter=sep, skipinitialspace=True, strict=True))
    if width > 1 and all(each.count(sep) >= width - 1 for each in record if each.strip()):
        warn(
            f"Quotes join lines {line} to {line + len(record) - 1} into one row, though each "
            'looks like a row of its own. If they are, remove the quotes (").'
        )
