"""Numbers written with either decimal mark, with or without thousands separators."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from longcov._errors import DataError, option, warn
from longcov._files.column import TextColumn
from longcov._types import Floats

_OTHER = {".": ",", ",": "."}
# Not NFKC, which would turn 10² into 102.
_TO_ASCII = str.maketrans("０１２３４５６７８９．，＋－−’", "0123456789.,+--'")
_WHOLE = re.compile(r"[-+]?[0-9]+")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# A site and a patient, as in 3.10; or a plate and a well, as in 12E4.
_TWO_PARTS = re.compile(r"[0-9]+([.,]|[Ee])[1-9][0-9]*")
_NAMES_IDS = re.compile(
    r"(?i:(.*[\W_])?id|(u?subj|patient|participant).*|pat_?(id|no))|.*[a-z]I[Dd]"
)
_EXACT_IN_FLOAT = 2**53
_INT64_DIGITS = 19
_STAYS_TEXT = (
    ", so it stays text, which keeps IDs apart. In a formula's mean it would be a factor: if these "
    "are one number, write them alike."
)
_ONE_NUMBER = ", which were read as one number. If they are IDs, put a letter before each."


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
        _warn_of_other_mark(column, fits, mark)
        return column.expand(cells)
    if not cells or not all(map(_WHOLE.fullmatch, cells)):
        numbers = np.array(list(map(float, cells)))
        is_text = may_be_ids(column) and _merges_ids(column, cells, numbers)
        return column.expand(column.levels if is_text else numbers)
    if max(map(len, cells)) > _INT64_DIGITS + 1:
        return column.expand(cells)
    whole = list(map(int, cells))
    if max(map(abs, whole)) >= (_EXACT_IN_FLOAT if (column.codes < 0).any() else 2**63):
        return column.expand(cells)
    spelling: dict[int, str] = {}
    for number, cell in zip(whole, cells, strict=True):
        if (first := spelling.setdefault(number, cell)).lstrip("+-") != cell.lstrip("+-"):
            warn(f"Column {column.name!r} holds both {first!r} and {cell!r}" + _STAYS_TEXT)
            return column.expand(cells)
    return column.expand(np.array(whole, dtype=np.int64))


def may_be_ids(column: TextColumn) -> bool:
    """Whether numbers that are not whole may be IDs, by the column's name or by their form."""
    return bool(_NAMES_IDS.fullmatch(column.name)) or all(map(_TWO_PARTS.fullmatch, column.levels))


def _merges_ids(column: TextColumn, cells: list[str], numbers: Floats) -> bool:
    """Warn of distinct IDs that are one number, as 1.1 and 1.10 are; say whether to keep text."""
    first: dict[float, int] = {}
    for j, number in enumerate(numbers.tolist()):
        pair = sorted((cells[first.setdefault(number, j)], cells[j]), key=len)
        if len({re.sub(r"^\+|\.0*$", "", each) for each in pair}) == 1:  # 7 and 7.0 are one ID.
            continue
        # Patient 10 has a neighbour, 9 or 11. Measurements are sometimes typed unevenly.
        site, _, patient = pair[1].partition(".")
        is_counted = not patient.isdigit() or any(
            f"{site}.{int(patient) + step}" in cells for step in (-1, 1)
        )
        is_text = is_counted or bool(_NAMES_IDS.fullmatch(column.name))
        both = f"{column.levels[first[number]]!r} and {column.levels[j]!r}"
        warn(
            f"Column {column.name!r} holds both {both}" + (_STAYS_TEXT if is_text else _ONE_NUMBER)
        )
        return is_text
    return False


def _warn_of_other_mark(column: TextColumn, fits: list[bool], mark: str) -> None:
    """Beside 3.5, the cell 2.500 is unlikely to be 2500, whatever mark was named."""
    others = [x for x, fit in zip(column.levels, fits, strict=True) if not fit]
    grouped = [x for x in column.levels if _EITHER.fullmatch(x) and mark not in x]
    if grouped and (other := next((x for x in others if _fits(x, _OTHER[mark])), None)):
        warn(
            f"{column.cite(grouped[0])} was read as thousands, though {other!r} in its column has "
            f"the decimal mark {_OTHER[mark]!r}. Write the column's numbers in one way."
        )
