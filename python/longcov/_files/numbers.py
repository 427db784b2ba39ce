"""Numbers written with either decimal mark, with or without thousands separators."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from longcov._errors import DataError, option, warn
from longcov._files.column import TextColumn

_OTHER = {".": ",", ",": "."}
# Not NFKC, which would turn 10² into 102.
_TO_ASCII = str.maketrans("０１２３４５６７８９．，＋－−’", "0123456789.,+--'")
_WHOLE = re.compile(r"[-+]?[0-9]+")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_EXACT_IN_FLOAT = 2**53
_INT64_DIGITS = 19


def _grammar(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER[mark]} '])(?:\d\d\1)*\d{{3}}(?:\1\d{{3}})*"
    plain = rf"(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:e[-+]?\d+)?"
    # The look-ahead bounds the backtracking on a long run of digits.
    return re.compile(
        rf"(?=.{{1,400}}$)[-+]?(?:{plain}|{grouped}(?:[{mark}]\d*)?|inf(?:inity)?)",
        re.ASCII | re.IGNORECASE,
    )


_NUMBER = {mark: _grammar(mark) for mark in _OTHER}


def _ascii(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_TO_ASCII)


def _fits(cell: str, mark: str) -> bool:
    return _NUMBER[mark].fullmatch(_ascii(cell)) is not None


def is_numeric(column: TextColumn) -> bool:
    """Whether at least half of a column's distinct cells are numbers, under either mark."""
    sample = column.levels[:: len(column.levels) // 1000 + 1]
    return 2 * sum(_fits(cell, ".") or _fits(cell, ",") for cell in sample) >= len(sample)


def _marked(columns: Sequence[TextColumn]) -> Iterator[tuple[TextColumn, str, str]]:
    for column in filter(is_numeric, columns):
        for level in column.levels:
            cell = _ascii(level)
            if "." in cell or "," in cell:
                yield column, level, cell


def decimal_mark(columns: Sequence[TextColumn], sep: str | None) -> str:
    """Find a file's decimal mark, or refuse to guess it. `sep` is None for a spreadsheet."""
    proof: dict[str, tuple[TextColumn, str]] = {}
    doubt: dict[str, tuple[TextColumn, str]] = {}
    grouped = False
    for column, level, cell in _marked(columns):
        if _EITHER.fullmatch(cell):
            doubt.setdefault(cell[-4], (column, level))
        elif marks := [mark for mark in _OTHER if _fits(cell, mark)]:
            proof.setdefault(marks[0], (column, level))
            grouped |= _OTHER[marks[0]] in cell
    either_mark = option("decimal", ".") + " or " + option("decimal", ",")
    remedy = "Name the decimal mark with " + either_mark + "."
    if len(proof) > 1:
        point, comma = (proof[mark][0].cite(proof[mark][1]) for mark in ".,")
        raise DataError(
            f"The file has a decimal point in {point} and a decimal comma in {comma}.", remedy
        )
    mark = next(iter(proof), ".")
    if sep is None and mark == ",":  # A sheet's true numbers have been written with a point.
        unsettled = proof[mark]
    elif _OTHER[mark] in doubt and not (grouped or (sep == "," and "." in proof)):
        unsettled = doubt[_OTHER[mark]]
    elif "." in doubt and not proof and _may_group_with_points(doubt["."][0], sep):
        unsettled = doubt["."]
    else:
        return mark
    raise DataError(f"{unsettled[0].cite(unsettled[1])} can be read in two ways.", remedy)


def _may_group_with_points(column: TextColumn, sep: str | None) -> bool:
    """Semicolons go with decimal commas; elsewhere the sign of it is 980 beside 1.234."""
    return sep == ";" or (sep not in (",", None) and any(map(_WHOLE.fullmatch, column.levels)))


def read_numbers(column: TextColumn, mark: str) -> pd.Series:
    """Return a numeric column as numbers, or as text where numbers would lose something."""
    plain = str.maketrans(mark, ".", _OTHER[mark] + " '")
    fits = [_fits(level, mark) for level in column.levels]
    cells = [
        _ascii(level).translate(plain) if fit else level
        for level, fit in zip(column.levels, fits, strict=True)
    ]
    if not all(fits):  # Its numbers are respelled, so that a fit names the words alone.
        return column.expand(cells)
    if not cells or not all(map(_WHOLE.fullmatch, cells)):
        return column.expand(np.array(list(map(float, cells))))
    if max(map(len, cells)) > _INT64_DIGITS + 1:
        return column.expand(cells)
    whole = list(map(int, cells))
    if max(map(abs, whole)) >= (_EXACT_IN_FLOAT if (column.codes < 0).any() else 2**63):
        return column.expand(cells)
    spelling: dict[int, str] = {}
    for number, cell in zip(whole, cells, strict=True):
        if (first := spelling.setdefault(number, cell)).lstrip("+-") != cell.lstrip("+-"):
            warn(
                f"Column {column.name!r} holds both {first!r} and {cell!r}, so it stays text, "
                "which keeps IDs apart. In a formula's mean it would be a factor: if these are "
                "one number, write them alike."
            )
            return column.expand(cells)
    return column.expand(np.array(whole, dtype=np.int64))
