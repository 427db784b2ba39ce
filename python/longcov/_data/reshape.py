"""Turn a table with a column per visit into one with a row per visit."""

from __future__ import annotations

import fnmatch
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from longcov._data.table import as_frame, column
from longcov._errors import DataError, about, first_few, option, unknown, warn

_NUMBER = re.compile(r"-?\d+(\.\d+)?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d( 00:00:00)?")
_SUBJECT, _COLUMNS, _TIME, _TIMES, _VALUE = (
    about(name, f"`{name}`") for name in ("subject", "columns", "time", "times", "value")
)
_GIVE_TIMES = "Give the time of each column with " + _TIMES + "."


def to_long(
    data: Any,
    columns: str | Iterable[Hashable] | Mapping[str, str | Iterable[Hashable]],
    *,
    subject: Hashable | None = None,
    time: str = "visit",
    value: str = "value",
    times: Iterable[Any] | None = None,
) -> pd.DataFrame:
    """Turn a column per visit into a row per visit.

    Parameters
    ----------
    data : table
        A pandas, Polars or Arrow table with one row per subject.
    columns : list, str or dict
        The visits' columns: their names, a prefix (``"wk"`` takes ``wk1`` and ``wk_end``, but
        not the longer word ``wkday``) or a pattern (``"*_score"``). For several measures, a
        dict from each new column's name to any of those.
    subject : str, optional
        The column of IDs. By default a new column ``subject`` numbers the rows from 1.
    time : str, default "visit"
        The name of the new column of visits.
    value : str, default "value"
        The name of the new column of measurements, unless `columns` is a dict.
    times : list or dict, optional
        The time or label of each column, in order or by the column's name. By default, names that
        differ only in a number give that number, ISO dates give dates, and other names are labels.

    Returns
    -------
    pandas.DataFrame
        A row for every subject and visit, those with an empty cell included. Labels form an
        ordered categorical, in the columns' order. Other columns repeat on each row.

    Raises
    ------
    DataError
        If a column is unknown, a new name is taken, or a subject has several rows.

    Examples
    --------
    >>> wide = {"id": ["a", "b"], "wk0": [5.1, 4.8], "wk4": [5.9, None]}
    >>> to_long(wide, "wk", subject="id", time="week", value="score")
      id  week  score
    0  a     0    5.1
    1  a     4    5.9
    2  b     0    4.8
    3  b     4    NaN
    """
    frame = as_frame(data).copy(deep=False)
    _refuse_repeats(frame.columns, "The table has several columns named ", ". Rename them.")
    if subject is not None:
        _check_subjects(column(frame, subject))
    if lost := [name for name in frame.index.names if name is not None and name not in frame]:
        warn(f"The index {first_few(lost)} is left out. To keep it, call reset_index() first.")
    if isinstance(columns, Mapping) and value != "value" and value not in columns:
        warn(f"value={value!r} is not used: the keys of `columns` name the new columns.")
    frame.index = pd.RangeIndex(len(frame))
    wanted = columns if isinstance(columns, Mapping) else {value: columns}
    measures = {name: _select(frame, each, subject) for name, each in wanted.items()}
    if not measures:
        raise DataError("columns is empty. Name the columns that hold the visits.")
    chosen = [name for names in measures.values() for name in names]
    _refuse_repeats(
        [subject, *chosen],
        "",
        " is named twice among " + _SUBJECT + " and " + _COLUMNS + ".",
    )
    long = frame.drop(columns=chosen)
    _refuse_repeats(
        [*long.columns, *(["subject"] if subject is None else []), time, *measures],
        "The long table would have two columns named ",
        ". Choose other names with "
        + (_TIME + " and " + _VALUE)
        + ", name the IDs with "
        + _SUBJECT
        + ", or rename the table's own column.",
    )
    if subject is None:
        long.insert(0, "subject", np.arange(1, len(frame) + 1))

    visits, sources = _line_up(measures, times)
    row, visit = np.divmod(np.arange(len(frame) * len(visits)), len(visits))
    long = long.take(row).reset_index(drop=True)
    long[time] = visits.take(visit)
    for name, source in sources.items():
        long[name] = _stack(frame, source, row, visit)
    return long


def _refuse_repeats(names: Iterable[Hashable], before: str, after: str) -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise DataError(before + first_few(repeated) + after)


def _check_subjects(ids: pd.Series) -> None:
    if ids.hasnans:
        raise DataError(
            f"The subject {ids.name!r} is missing in rows {first_few(ids.index[ids.isna()] + 1)}, "
            "counted from 1.",
            "Fill it in, or leave out " + _SUBJECT + " to number the rows.",
        )
    if not ids.is_unique:
        raise DataError(
            f"A wide table has one row per subject, but {ids.name!r} repeats "
            f"{first_few(ids[ids.duplicated()].unique())}.",
            "If IDs are reused across arms, leave out " + _SUBJECT + " to number the rows.",
        )


def _select(frame: pd.DataFrame, wanted: Any, subject: Hashable | None) -> list[Hashable]:
    if isinstance(wanted, str):
        names = [name for name in frame.columns if name != subject and is_like(str(name), wanted)]
        if not names:
            raise DataError(
                f"No column matches {wanted!r}. The columns are {first_few(frame.columns, 30)}."
            )
        return names
    if not isinstance(wanted, Iterable) or isinstance(wanted, set) or not (names := list(wanted)):
        raise DataError(f"columns must be a list of names, a prefix or a pattern, not {wanted!r}.")
    for name in names:
        if not isinstance(name, Hashable) or name not in frame.columns:
            raise DataError(unknown("column", name, frame.columns))
    return names


def is_like(name: str, pattern: str) -> bool:
    if name.startswith(pattern):
        last, following = pattern[-1:], name[len(pattern) :][:1]
        # A prefix ends where a word does: y takes y1, y_end and yEnd, but not year.
        return not (
            last.isalpha() and following.isalpha() and following.isupper() <= last.isupper()
        )
    return fnmatch.fnmatchcase(name, pattern)


def _line_up(
    measures: dict[str, list[Hashable]], times: Iterable[Any] | None
) -> tuple[Any, dict[str, dict[int, Hashable]]]:
    """Return the visits, and for each measure the column at each visit that it has."""
    if times is None:
        labels = {name: _visits(names, len(measures) > 1) for name, names in measures.items()}
    else:
        labels = _given_visits(measures, times)
    for name, each in labels.items():
        if len(each) != len(measures[name]):
            raise DataError(
                option("times")
                + f" has {len(each)} values, but there are {len(measures[name])} columns: "
                f"{first_few(measures[name], 12)}."
            )
        _refuse_repeats(each, "Several columns have the time ", ". " + _GIVE_TIMES)
    visits = pd.Index(list(dict.fromkeys(label for each in labels.values() for label in each)))
    sources = {
        name: dict(zip(visits.get_indexer(each).tolist(), measures[name], strict=True))
        for name, each in labels.items()
    }
    if visits.dtype.kind in "iufmM":
        return visits, sources
    # Numbers order themselves. Labels take their order from a measure that has them all.
    complete = [each for each in labels.values() if len(each) == len(visits)]
    if not complete:
        raise DataError(
            f"The measures' columns name different visits: {first_few(visits, 12)}.", _GIVE_TIMES
        )
    return pd.Categorical(visits, categories=complete[0], ordered=True), sources


def _given_visits(measures: dict[str, list[Hashable]], times: Any) -> dict[str, list[Any]]:
    """Return the times of each measure's columns, which are given in order or by name."""
    names = [name for each in measures.values() for name in each]
    if isinstance(times, Mapping) or (isinstance(times, pd.Series) and {*times.index} == {*names}):
        if odd := set(names) ^ set(times.keys()):
            raise DataError(_TIMES + " and " + _COLUMNS + f" differ in {first_few(odd)}.")
        labels = {measure: [times[name] for name in each] for measure, each in measures.items()}
    elif isinstance(times, set | frozenset):
        raise DataError(_TIMES + " is a set, which has no order.", "Give a list.")
    else:
        labels = dict.fromkeys(measures, list(times) if is_list_like(times) else [times])
    if any(pd.Index(each).hasnans for each in labels.values()):
        raise DataError(option("times") + " has a missing value.")
    return labels


def _visits(columns: Sequence[Hashable], without_stub: bool) -> list[Any]:
    """Read the visits from the names of one measure's columns."""
    names = [str(name) for name in columns]
    if all(map(_ISO_DATE.fullmatch, names)):
        dates = pd.to_datetime(names, format="ISO8601", errors="coerce")
        return names if dates.hasnans else list(dates)
    if all(map(_NUMBER.fullmatch, names)):
        return pd.to_numeric(names).tolist()
    if len(names) == 1:
        digits = re.fullmatch(r"\D*(\d+(?:\.\d+)?)\D*", names[0], re.ASCII)
        return pd.to_numeric([digits[1]]).tolist() if digits else names
    start, end = _shared_start(names), _shared_start([name[::-1] for name in names])[::-1]
    # What the numbers share is not stub: the 1 of wk10 and wk12, or the sign of 'day -7'.
    stub = re.sub(r"((?<=[ _])-)?\d*$", "", start)
    middles = _between(names, stub, re.sub(r"^\d*(\.\d+)?", "", end))
    if all(map(_NUMBER.fullmatch, middles)):
        if re.search(r"\d\.$", stub):
            raise DataError(
                f"In {first_few(names)}, the point may or may not be a decimal one.", _GIVE_TIMES
            )
        numbers = pd.to_numeric(middles)
        if stub.endswith(("-", "−")) and (np.diff(numbers) < 0).all():
            warn(f"In {first_few(names)}, the dash was not read as a minus sign. " + _GIVE_TIMES)
        return numbers.tolist()
    if not without_stub:
        return names
    return _between(names, re.sub(r"[^\W_]*$", "", start), re.sub(r"^[^\W_]*", "", end))


def _shared_start(names: list[str]) -> str:
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in alike)


def _between(names: list[str], start: str, end: str) -> list[str]:
    return [name[len(start) : len(name) - len(end)] for name in names]


def _stack(frame: pd.DataFrame, source: dict[int, Hashable], row: Any, visit: Any) -> pd.Series:
    """Gather one measure's cells at each `row` and `visit`."""
    # An empty column has no say in the type of the rest.
    filled = {at: frame[name] for at, name in source.items() if frame[name].count()}
    if not filled:
        return pd.Series(np.full(len(row), np.nan))
    block = pd.Index(list(filled)).get_indexer(visit)
    stacked = pd.concat(filled.values(), ignore_index=True)
    return stacked.reindex(np.where(block < 0, -1, block * len(frame) + row)).reset_index(drop=True)
