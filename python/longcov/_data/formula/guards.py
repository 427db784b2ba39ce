"""What keeps a few characters of a formula from asking for all the memory."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from longcov._errors import ModelError, option

#: Of one term, and of a whole design.
MAX_COLUMNS, _MAX_IN_ALL = 2000, 10_000
#: Of a sequence that a formula makes, such as ``1:10`` or the breaks of ``cut(x, 10)``.
_MOST_COUNTED = 100_000
_LONGEST_LABEL = 1000


class Limit(NamedTuple):
    """The most columns that a design may have, and the argument that it is the design of."""

    most: int = _MAX_IN_ALL
    argument: str | None = None

    def check_term(self, term: str, width: float) -> None:
        """Refuse a term, or a factor, of too many columns before they are made."""
        if width > MAX_COLUMNS:
            raise ModelError(
                f"The term {term!r} would have about {width} columns; the limit is {MAX_COLUMNS}. "
                "Is a numeric column or an ID being used as a factor?"
            )

    def check_names(self, columns: int, letters: int) -> None:
        """Refuse columns whose names alone would fill the memory."""
        if columns * letters > _MAX_IN_ALL * _LONGEST_LABEL:
            raise ModelError(
                f"The formula's {columns:,} columns have names of {letters:,} letters."
            )

    def check(self, columns: float, is_all: bool = False) -> None:
        """Refuse a design that has so many columns, or at least so many."""
        if columns <= self.most:
            return
        count = f"{columns:,}{'' if is_all else ' or more'}"
        if self.argument:
            raise ModelError(
                option(self.argument) + f" must have 1 to {self.most} terms, not {count}."
            )
        raise ModelError(f"The formula would have {count} columns; the limit is {self.most:,}.")


#: For any design but that of random effects.
USUAL = Limit()


def counted(count: Any) -> int:
    """Return the length of a sequence that is about to be made."""
    if not 0 <= count <= _MOST_COUNTED:
        raise ValueError(f"it needs a count from 0 to {_MOST_COUNTED:,}")
    return int(count)


def require_short(letters: int) -> None:
    """Refuse to make a label of so many letters for each row."""
    if letters > _LONGEST_LABEL:
        raise ValueError(f"its labels would have more than {_LONGEST_LABEL:,} letters")


def size_of(value: Any) -> int:
    """Return how many numbers, labels or letters a value holds."""
    if isinstance(value, dict):
        return size_of(list(value.values()))
    if isinstance(value, list | tuple):
        return 1 + sum(map(size_of, value))
    return len(value) if isinstance(value, str | bytes) else getattr(value, "size", 1)


def as_array(value: Any) -> Any:
    """Turn a list into an array. Text stays objects, which NumPy would pad to the longest."""
    if not isinstance(value, list | tuple | str | bytes):
        return value
    entries = np.array(value, dtype=object)
    is_text = any(isinstance(each, str | bytes) for each in entries.flat)
    return entries if is_text else np.array(value)


def require_alike(*values: Any) -> None:
    """Refuse arrays that NumPy would spread against each other into a larger one."""
    for a, b in itertools.combinations({getattr(each, "shape", ()) for each in values}, 2):
        sizes = list(itertools.zip_longest(a[::-1], b[::-1], fillvalue=1))
        if any(m == 1 < n for m, n in sizes) and any(n == 1 < m for m, n in sizes):
            raise ValueError("a column and a matrix cannot be combined")


def of_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function take only numbers: text can be repeated, and objects have methods."""

    def number(value: Any) -> Any:
        if isinstance(value, dict):  # The columns of a spline.
            return next(iter(value.values()), None)
        kind = getattr(getattr(value, "dtype", None), "kind", "O")
        is_plain = value is None or isinstance(value, int | float | type)
        if not (is_plain or kind in "biufmM" or isinstance(value, pd.Series | pd.DataFrame)):
            raise TypeError(
                "it needs numbers, and labels are none. For their values, write "
                "as.numeric(as.character(x))"
            )
        return value

    @functools.wraps(function)
    def guarded(*values: Any, **options: Any) -> Any:
        values, options = (*map(as_array, values),), {k: as_array(v) for k, v in options.items()}
        given = [*values, *(value for key, value in options.items() if key != "_state")]
        require_alike(*map(number, given))
        return function(*values, **options)

    return guarded
