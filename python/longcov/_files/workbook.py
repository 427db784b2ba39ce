"""Excel and OpenDocument workbooks, through calamine."""

from __future__ import annotations

import datetime as dt
import io
import posixpath
import re
import zipfile
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from longcov._errors import DataError, first_few, import_extra, option, unknown, warn
from longcov._files.binary import reading
from longcov._files.cells import table_from_rows, warn_of_errors
from longcov._files.layout import ERRORS, HEAD_ROWS, Row, split_header, tidy
from longcov._files.options import ReadOptions

#: Given a row's cells, returns which of the columns that the caller needs are named there.
Needs = Callable[[list[str]], set[str]]
_STORED = re.compile(rb"v>(#[^<]{1,20})<")
_BLOCK_BYTES = 1 << 20


def read_workbook(raw: bytes, options: ReadOptions, needs: Needs | None) -> pd.DataFrame:
    """Read one sheet of an Excel or OpenDocument workbook."""
    options.allow_only("a workbook", "decimal", "dayfirst", "sheet", "header", "names")
    calamine = import_extra("python_calamine", "files")
    with reading("a workbook", "Unpack it if it is an archive, or save it with no password."):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        hidden = {
            each.name
            for each in book.sheets_metadata
            if each.visible != calamine.SheetVisibleEnum.Visible
        }
        sheet = _choose_sheet(book, hidden, options.sheet, needs)
        grid = sheet.to_python(skip_empty_area=False)
        # An ID merged down a subject's rows is stored in the first of them alone.
        for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
            if left == right:
                for cells in grid[top + 1 : bottom + 1]:
                    if left < len(cells) and any(cell != "" for cell in cells):
                        cells[left] = grid[top][left]
        errors = _errors_in_sheet(raw, sheet.name)
    mark = options.decimal or "."
    rows = [Row(line, [_as_text(cell, mark) for cell in row]) for line, row in enumerate(grid, 1)]
    rows = [row for row in rows if "".join(row.cells).strip()]
    table = table_from_rows(*split_header(rows, options), None, options)
    warn_of_errors(errors, f"sheet {sheet.name!r}")
    return table


def _choose_sheet(
    book: Any, hidden: set[str], wanted: str | int | None, needs: Needs | None
) -> Any:
    names = book.sheet_names
    if wanted is not None:
        numbered = {str(number): name for number, name in enumerate(names, 1)}
        name = wanted if wanted in names else numbered.get(str(wanted))
        if name is None:
            raise DataError(f"{unknown('sheet', wanted, names)} Sheets are numbered from 1.")
        return book.get_sheet_by_name(name)
    sheets = (book.get_sheet_by_name(name) for name in names if name not in hidden)
    used = [sheet for sheet in sheets if sheet.height]
    if not used:
        raise DataError("The workbook is empty.")
    if len(used) == 1:
        return used[0]
    suited = _with_columns(used, needs) if needs else []
    if len(suited) == 1:
        warn(f"Read sheet {suited[0].name!r}, the only one with the columns that were named.")
        return suited[0]
    listed = first_few((each.name for each in suited or used), 12)
    raise DataError(
        f"The workbook has several sheets{' with the columns named' if suited else ''}: {listed}.",
        "Choose one, as in " + option("sheet", (suited or used)[0].name) + ".",
    )


def _with_columns(sheets: list[Any], needs: Needs) -> list[Any]:
    """Return the sheets in which one row names every needed column that the workbook has.

    Any row counts, so that a sheet with a faulty header is not passed over for another.
    """
    found = [
        [
            needs([" ".join(tidy(_as_text(cell, ".")).splitlines()) for cell in row])
            for row in sheet.to_python(nrows=HEAD_ROWS)
        ]
        for sheet in sheets
    ]
    needed = set().union(*(names for rows in found for names in rows))
    return [sheet for sheet, rows in zip(sheets, found, strict=True) if needed and needed in rows]


def _as_text(cell: object, mark: str) -> str:
    """Write a cell as in a CSV file, losing nothing: a column may mix numbers with their text."""
    if isinstance(cell, float):
        whole = cell.is_integer() and abs(cell) < 2**63
        return str(int(cell)) if whole else repr(cell).replace(".", mark)
    return cell.isoformat() if isinstance(cell, dt.date) else str(cell)


def _errors_in_sheet(raw: bytes, sheet: str) -> Counter[str]:
    """Count the errors in a sheet of an .xlsx workbook, which calamine reads as empty cells."""
    counts: Counter[str] = Counter()
    # Other kinds of workbook lack these parts.
    with (
        suppress(zipfile.BadZipFile, KeyError, ElementTree.ParseError),
        zipfile.ZipFile(io.BytesIO(raw)) as book,
        book.open(_part(book, sheet)) as cells,
    ):
        tail = b""
        while block := cells.read(_BLOCK_BYTES):
            # A value ends at the next tag, so the last tag waits for the next block.
            whole, _, tail = (tail[:_BLOCK_BYTES] + block).rpartition(b"<")
            found = (each.decode(errors="replace") for each in _STORED.findall(whole + b"<"))
            counts.update(each for each in found if each in ERRORS)
    return counts


def _part(book: zipfile.ZipFile, sheet: str) -> str:
    """Return where in the archive a sheet is."""
    sheets = ElementTree.parse(book.open("xl/workbook.xml")).iterfind(".//{*}sheet")
    own = {each.get("name"): each.attrib for each in sheets}[sheet]
    link = next((value for key, value in own.items() if key.endswith("}id")), None)
    links = ElementTree.parse(book.open("xl/_rels/workbook.xml.rels")).getroot()
    target = {each.get("Id"): each.get("Target", "") for each in links}[link]
    return posixpath.join("/xl", target).lstrip("/")
