"""What the numbers in a SAS, SPSS or Stata file stand for: dates, durations and value labels.

pyreadstat can convert times, but wraps a duration at 24 hours, and the formats that it knows
change with its version.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from longcov._data.table import warn_of_near_twins
from longcov._data.times import format_label
from longcov._errors import first_few, option, warn
from longcov._files.layout import tidy
from longcov._types import Floats

_MILLISECOND, _SECOND, _DAY = 1000, 10**6, 86_400 * 10**6
_SAS_ORIGIN, _SPSS_ORIGIN = np.datetime64("1960-01-01", "us"), np.datetime64("1582-10-14", "us")
_NO_ORIGIN = np.timedelta64(0, "us")
_LONGEST = 10_000 * 365 * _DAY
# The months that began just after a leap second.
_LEAPS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    dtype="datetime64[us]",
)


class Count(NamedTuple):
    """What a column counts."""

    microseconds: int
    origin: np.datetime64 | np.timedelta64 = _NO_ORIGIN
    has_leap_seconds: bool = False


#: Each program's formats, as patterns. The first that matches the whole format applies.
Formats = dict[str, Count]
_WIDTH = r"\d*\.?\d*"
_ISO = "(IS|E|B)8601"
SAS: Formats = {
    f"(DATE|WEEKDAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|{_ISO}DA){_WIDTH}": Count(
        _DAY, _SAS_ORIGIN
    ),
    f"(DATETIME|DTDATE|(DATE|MDY)AMPM|{_ISO}D[TN]){_WIDTH}": Count(_SECOND, _SAS_ORIGIN),
    f"(TIME|TIMEAMPM|HHMM|TOD|{_ISO}TM){_WIDTH}": Count(_SECOND),
}
SPSS: Formats = {
    f"([AEJS]?DATE|DATETIME|YMDHMS|(Q|MO|WK)YR){_WIDTH}": Count(_SECOND, _SPSS_ORIGIN),
    f"[DM]?TIME{_WIDTH}": Count(_SECOND),
}
# Weeks, months, quarters and years stay numbers, which keeps them evenly spaced.
STATA: Formats = {
    r"%-?t?d.*": Count(_DAY, _SAS_ORIGIN),
    r"%-?t[cC]([Hh][Hh]|MM|mm|SS|s+|[AaPp]\.?[Mm]|[_:.])+": Count(_MILLISECOND),
    r"%-?tc.*": Count(_MILLISECOND, _SAS_ORIGIN),
    r"%-?tC.*": Count(_MILLISECOND, _SAS_ORIGIN, has_leap_seconds=True),
}


def as_times(values: pd.Series, shown_as: str, formats: Formats) -> pd.Series:
    """Return numbers as dates or durations, if their display format says that they are."""
    count = next((each for form, each in formats.items() if re.fullmatch(form, shown_as)), None)
    if count is None:
        return values
    numbers = values.to_numpy(dtype=float)
    if (beyond := np.abs(numbers) > _LONGEST / count.microseconds).any():
        warn(
            f"Column {values.name!r} has the format {shown_as}, but {numbers[beyond][0]:g} is out "
            "of that format's range. The column stays numbers."
        )
        return values
    times = count.origin + _elapsed(numbers, count.microseconds)
    if count.has_leap_seconds:
        second = np.timedelta64(1, "s")
        ends = np.sort(_LEAPS) + np.arange(1, len(_LEAPS) + 1) * second
        times -= np.searchsorted(ends, times, side="right") * second
    return pd.Series(times, index=values.index, name=values.name)


def _elapsed(numbers: Floats, unit: int) -> np.ndarray:
    # Whole units are multiplied as integers: centuries in microseconds overrun a float's digits.
    known = np.nan_to_num(numbers)
    whole = np.floor(known)
    ticks = whole.astype(np.int64) * unit
    if unit != _DAY:  # SAS and Stata ignore a date's fraction.
        ticks += np.rint((known - whole) * unit).astype(np.int64)
    return np.where(np.isnan(numbers), np.timedelta64("NaT", "us"), ticks.astype("m8[us]"))


def apply_labels(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> None:
    """Make a categorical, in the codes' order, of each column whose values all have labels."""
    partial = {}
    for name, given in labels.items():
        if frame[name].dtype.kind in "mM":
            continue
        rows, codes = pd.factorize(frame[name], sort=True)
        known = {_tidied(code): tidy(label) for code, label in given.items() if tidy(label)}
        labelled = {code: known[code] for code in codes if code in known}
        if not labelled:
            continue
        # A scale may have words at its ends alone.
        if len(labelled) < len(codes) and frame[name].dtype.kind != "O":
            partial[name] = labelled
            continue
        levels = _kept_apart({code: labelled.get(code, code) for code in codes})
        warn_of_near_twins(name, levels)
        frame[name] = pd.Categorical.from_codes(rows, levels, ordered=True)
    if partial:
        _warn_of_partial_labels(partial)


def _tidied(code: Any) -> Any:
    return tidy(code) if isinstance(code, str) else code


def _kept_apart(labels: dict[Any, str]) -> list[str]:
    """Add its code to a label that several codes share."""
    uses = Counter(labels.values())
    coded = {code: f"{label} ({format_label(code)})" for code, label in labels.items()}
    levels = [label if uses[label] == 1 else coded[code] for code, label in labels.items()]
    return levels if len(set(levels)) == len(levels) else list(coded.values())


def _warn_of_partial_labels(partial: dict[str, dict[Any, str]]) -> None:
    name, labelled = next(iter(partial.items()))
    code, label = labelled.popitem()
    warn(
        f"Only some values have labels in {first_few(partial)}, so the numbers are kept. In "
        f"{name!r}, {format_label(code)} is {label!r}. If a code means missing, declare that in "
        f"the file. For a factor, write C({name}) in the formula. Confirm the numbers with "
        + option("codes", [name])
        + "."
    )
