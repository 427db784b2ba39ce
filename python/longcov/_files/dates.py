"""Dates in their usual spellings, with the order of day and month proved, never guessed."""

from __future__ import annotations

import re

import pandas as pd

from longcov._errors import DataError, option, warn
from longcov._files.column import TextColumn

# Not `calendar`'s names, which change with the locale.
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_NAMES.split(), 1)
    for length in (3, 4, len(name))
}
_YEAR = r"(?:1[7-9]|2[01])\d\d"
_NAME = rf"(?P<m>{'|'.join(_MONTHS)})\.?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?"
_CLOCK = (
    r"(?:(?:T|:|,? +)(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[AP]M)?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(date + _CLOCK, re.ASCII | re.IGNORECASE)
    for date in (
        rf"(?P<y>{_YEAR})(?P<s>[-/.])(?P<m>\d\d?)(?P=s)(?P<d>\d\d?)",
        rf"(?P<a>\d\d?)(?P<s>[-/.])(?P<b>\d\d?)(?P=s)(?P<y>{_YEAR})",
        # With a short year, 10-01-03 and 1.2.10 are more often codes than dates.
        r"(?P<a>\d\d?)/(?P<b>\d\d?)/(?P<y>\d\d)",
        r"(?P<a>\d\d)\.(?P<b>\d\d)\.(?P<y>\d\d)",
        rf"{_DAY}[-/ ]?{_NAME},?[-/ ]?(?P<y>{_YEAR}|\d\d)",
        rf"{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ])(?P<y>{_YEAR}|\d\d)",
        rf"(?P<y>{_YEAR})[-/ ]{_NAME}[-/ ]{_DAY}",
    )
]
_ISO = re.compile(rf"{_YEAR}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?", re.ASCII)
# POSIX puts the two-digit years 69 to 99 in the 1900s. Those not far below may be births.
_PIVOT, _DOUBTFUL_FROM = 69, 40
_ORDERS = option("dayfirst", True) + " or " + option("dayfirst", False)

_Parts = dict[str, str]


def read_dates(column: TextColumn, dayfirst: bool | None) -> pd.Series | None:
    """Return a column as dates, or None if it holds anything else."""
    parts: list[_Parts] = []
    if all(map(_ISO.fullmatch, column.levels)):
        readings = {True: _timestamps(column.levels)}
    else:
        for level in column.levels:
            match = next(filter(None, (each.fullmatch(level) for each in _SPELLINGS)), None)
            if match is None:
                return None
            parts.append(match.groupdict(""))
        readings = {
            order: _timestamps([_as_iso(each, order) for each in parts]) for order in (True, False)
        }
    best = max(readings.values(), key=pd.Series.count)
    if 2 * best.count() < len(best):
        return None
    dates = best if dayfirst is None else readings.get(dayfirst, best)
    if dates.hasnans:
        rivals = [each for each in readings.values() if not each.equals(dates)]
        raise DataError(
            f"{column.cite(column.levels[dates.isna().argmax()])} is not a date"
            + (" in the column's order. Correct it, or choose " + _ORDERS + "." if rivals else ".")
        )
    if dayfirst is None and parts:
        _refuse_ambiguous(column, parts, readings[True], readings[False])
    for level, each in zip(column.levels, parts, strict=False):
        if _DOUBTFUL_FROM <= int(each["y"]) < _PIVOT:
            warn(f"Read the year of {column.cite(level)} as 20{each['y']}. Write years in full.")
            break
    return column.expand(dates)


def _refuse_ambiguous(
    column: TextColumn, parts: list[_Parts], day_first: pd.Series, month_first: pd.Series
) -> None:
    if day_first.hasnans:
        return
    # 25/03/20 cannot have the month first, but may have the year first.
    short = [len(each["y"]) == 2 and "a" in each for each in parts]
    doubtful = pd.Series(short) if month_first.hasnans else day_first != month_first
    if doubtful.any():
        raise DataError(
            f"The date {column.cite(column.levels[doubtful.argmax()])} can be read in two ways.",
            "Say whether the day or the month comes first, with " + _ORDERS + ".",
        )


def _as_iso(parts: _Parts, dayfirst: bool) -> str:
    if "a" in parts:
        day, month = (parts["a"], parts["b"]) if dayfirst else (parts["b"], parts["a"])
    else:
        day, month = parts["d"], str(_MONTHS.get(parts["m"].lower(), parts["m"]))
    year = int(parts["y"])
    if year < 100:
        year += 2000 if year < _PIVOT else 1900
    date = f"{year}-{month:0>2}-{day:0>2}"
    if not parts["hour"]:
        return date
    hour = int(parts["hour"])
    if parts["half"] and hour <= 12:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    return f"{date}T{hour:02}{parts['rest']}{parts['zone'].upper().replace('UTC', 'Z')}"


def _timestamps(cells: list[str]) -> pd.Series:
    dates = pd.to_datetime(pd.Series(cells), format="ISO8601", utc=True, errors="coerce")
    return dates.dt.tz_localize(None).dt.as_unit("us")
