"""The time column: numbers, dates, durations or visit labels, and the visits that it declares."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from longcov._caching import cached_property
from longcov._core import core
from longcov._data.levels import snapped, without_rounding
from longcov._data.table import as_numbers, parse_numbers
from longcov._data.variable import Variable
from longcov._errors import DataError, about, first_few, warn
from longcov._types import Floats, Ints

#: Up to this many distinct times are all known, even of a table that is not in memory.
MOST_TIMES_COUNTED = 3000

_DAY = pd.Timedelta(days=1)
# A minus sign counts only after a space: "Day -7" is negative, "Week-2" is not.
_NUMBER = re.compile(r"((?:(?<!\S)-)?\d+(?:\.\d+)?)")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:.*)?")
# 2020-08, 2020Q3 or 2020-W07: at one length, such labels sort as their times do.
_YEAR_FIRST = re.compile(r"(19|20)\d\d[-/ ]?[QWMH]?\d\d?")
# A number that another convention reads otherwise: Day −7, V1.10, 0,25 h and T.25.
_DOUBTFUL = re.compile(r"(?<!\S)[−–]\d|\d\.\d+0(?!\d)|\d,\d|(?<!\d)\.\d")
_ORDER_THEM = about(
    "order of visits",
    "Pass an ordered categorical: pd.Categorical(column, categories=[...], ordered=True).",
)


def format_label(value: object) -> str:
    """Write a visit or a group as it appears in a parameter's name."""
    if isinstance(value, float | np.floating):
        return f"{value:.15g}"
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.date().isoformat()
    return str(value)


def count_days(given: Variable, origin: pd.Timestamp | None) -> Floats:
    """Count dates in days with `origin` as day 1, or durations in days."""
    values = given.series()
    if values.dtype.kind == "m":
        return (values / _DAY).to_numpy(dtype=float)
    return ((values - origin) / _DAY).to_numpy(dtype=float) + 1


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """How a table's times become numbers, and which visits they make.

    A row's *position* is its time as a number, one per coordinate. Labels without a numeric
    value take their rank.
    """

    names: tuple[Hashable, ...]
    #: The position of every row that has a time, whether or not the fit can use that row.
    declared: Floats
    #: For a column of labels, the labels in order and the position of each.
    levels: pd.Index | None = None
    level_positions: Floats | None = None
    #: Whether differences between positions mean anything.
    numeric: bool = True
    #: Whether the order of positions means anything.
    ordered: bool = True
    #: The date that is day 1.
    origin: pd.Timestamp | None = None
    in_days: bool = False
    #: Whether the labels' numbers could also be read so as to give another order.
    is_doubtful: bool = False

    @cached_property
    def visit_positions(self) -> Floats:
        """The position of each visit, in order: (visits, coordinates)."""
        if self.level_positions is not None:
            return self.level_positions[:, None]
        if len(self.names) > 1:
            return np.unique(self.declared, axis=0)
        return np.sort(pd.unique(self.declared[:, 0]))[:, None]

    @cached_property
    def visits(self) -> list[str]:
        """The label of each visit."""
        if self.levels is not None:
            return [format_label(level) for level in self.levels.tolist()]
        return self.labels_of(self.visit_positions)

    def labels_of(self, positions: Floats) -> list[str]:
        """Write positions in the user's terms."""
        if self.levels is not None and not self.numeric:
            return [self.visits[int(rank)] for rank in positions[:, 0]]
        if self.origin is not None:
            return [format_label(date) for date in self.index_of(positions)]
        return [" ".join(map(format_label, row)) for row in positions]

    def index_of(self, positions: Floats) -> pd.Index:
        """Turn positions back into values like those of the time column."""
        if len(self.names) > 1:
            return pd.Index(self.labels_of(positions))
        time, name = positions[:, 0], self.names[0]
        if self.levels is not None and not self.numeric:
            return self.levels[time.astype(int)].rename(name)
        if self.origin is not None:
            return (self.origin + pd.to_timedelta(time - 1, unit="D")).round("ms").rename(name)
        whole = (time == time.round()).all() and np.abs(time).max(initial=0) < 2**53
        return pd.Index(time.astype(np.int64) if whole else time, name=name)

    def visit_of(self, positions: Floats) -> Ints:
        """Return the visit at each position, or -1 where there is none."""
        known = self.visit_positions
        if known.shape[1] > 1:
            return pd.MultiIndex.from_arrays(known.T).get_indexer(
                pd.MultiIndex.from_arrays(positions.T)
            )
        visits, time = known[:, 0], positions[:, 0]
        places = visits[:-1].searchsorted(time)
        places[visits.take(places) != time] = -1
        return places

    def positions_of(self, columns: Sequence[Variable]) -> Floats:
        """Place new times on this axis: (rows, coordinates), NaN where missing."""
        if self.levels is not None and not self.numeric:
            labels = columns[0].series().astype(object)
            ranks = self.levels.astype(object).get_indexer(labels)
            unseen = labels[(ranks < 0) & labels.notna()]
            if len(unseen):
                raise DataError(
                    f"The fit has no visit {first_few(unseen.unique())}. "
                    f"Its visits are {first_few(self.visits, 12)}."
                )
            return np.where(ranks < 0, np.nan, ranks)[:, None]
        if self.in_days:
            values = _decode(columns[0])
            if values.dtype.kind == ("m" if self.origin is None else "M"):
                return count_days(values, self.origin)[:, None]
        given = (as_numbers(values, "time") for values in columns)
        return np.column_stack([*map(snapped, given, self._distinct)])

    @cached_property
    def _distinct(self) -> list[Floats]:
        return [np.unique(each) for each in self.visit_positions.T]

    def require_order(self) -> None:
        """Refuse labels whose order is not evident, and warn if it may have been misread."""
        if self.is_doubtful:
            warn(
                f"The labels in {self.names[0]!r} were put in the order "
                f"{first_few(self.visits, 12)}, but their numbers can be read in two ways. "
                + _ORDER_THEM
            )
        if not self.ordered:
            raise DataError(
                f"The labels in {self.names[0]!r} have no evident order: "
                f"{first_few(_words_first(self.visits), 8)}.",
                _ORDER_THEM,
            )

    def require_numbers(self, purpose: str) -> None:
        """Refuse labels where `purpose` needs distances in time."""
        if self.levels is not None and self.levels.inferred_type == "period":
            raise DataError(
                f"{purpose} needs numeric times or dates, but {self.names[0]!r} holds periods.",
                "Turn them into dates with .dt.to_timestamp(), or use a structure by visit.",
            )
        if not self.numeric:
            raise DataError(
                f"{purpose} needs numeric times or dates, but {self.names[0]!r} holds "
                f"{first_few(_words_first(self.visits))}. Use a numeric column, or a structure "
                "that goes by visit, such as AD(1), AR1() or Unstructured(). If these are value "
                "labels, " + about("value labels", "read_table's codes= reads their numbers") + "."
            )


def _words_first(labels: list[str]) -> list[str]:
    """Put the labels that are not numbers first: they are what the user has to mend."""
    return sorted(labels, key=lambda label: _NUMBER.fullmatch(label) is not None)


def read_times(columns: Sequence[Variable]) -> tuple[TimeAxis, Floats]:
    """Return the axis of the time columns, and each row's position (NaN where missing)."""
    names = tuple(values.name for values in columns)
    values = _decode(columns[0])
    if len(columns) > 1:
        positions = np.column_stack(
            [without_rounding(as_numbers(x, "coordinate")) for x in columns]
        )
        return TimeAxis(names, _present(positions)), positions
    if values.levels is not None:
        return _read_labels(values)
    if values.dtype.kind in "mM":
        origin = values.series().min() if values.dtype.kind == "M" else None
        positions = count_days(values, origin)[:, None]
        return TimeAxis(names, _present(positions), origin=origin, in_days=True), positions
    positions = without_rounding(values.values).astype(float)[:, None]
    return TimeAxis(names, _present(positions)), positions


def _present(positions: Floats) -> Floats:
    return positions if core.all_finite(positions) else positions[np.isfinite(positions).all(1)]


def _decode(given: Variable) -> Variable:
    """Turn unordered labels that are really numbers, dates or durations into those."""
    if given.levels is None:
        return given
    if given.levels.dtype.kind in "mM":
        return Variable.of(given.series().astype(given.levels.dtype))
    if given.is_ordered:
        return given
    given = given.used()
    if not np.count_nonzero(np.isnan(parse_numbers(given.levels))):
        return Variable(given.name, as_numbers(given, "time"))
    if all(isinstance(each, str) and _ISO_DATE.fullmatch(each) for each in given.levels.tolist()):
        texts = given.series().astype(object)
        dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if dates.count() == texts.count():
            return Variable.of(dates.dt.tz_localize(None))
    return given


def _read_labels(given: Variable) -> tuple[TimeAxis, Floats]:
    levels, ordered, is_doubtful = given.levels, True, False
    if not given.is_ordered:
        labels = list(map(str, levels.tolist()))
        if (order := _order_by_number(labels)) is not None:
            is_doubtful = _has_other_order([labels[j] for j in order])
        else:
            ordered = _are_year_first(labels)
            order = np.argsort(levels.astype(str), kind="stable").tolist()
        levels = levels if order == sorted(order) else levels[order]
    numbers = parse_numbers(levels)
    numeric = core.all_finite(numbers[:, None]) and bool((np.diff(numbers) > 0).all())
    level_positions = numbers if numeric else np.arange(len(levels), dtype=float)
    positions = np.concatenate([level_positions, [np.nan]]).take(given.among(levels).values)
    positions = positions[:, None]
    known = (given.name,), _present(positions), levels, level_positions, numeric, ordered
    return TimeAxis(*known, is_doubtful=is_doubtful), positions


def _are_year_first(labels: list[str]) -> bool:
    return (
        all(map(_YEAR_FIRST.fullmatch, labels))
        and len({re.sub(r"\d", "0", x) for x in labels}) == 1
    )


def _has_other_order(labels: list[str]) -> bool:
    """Whether labels fall out of order if a dash is a minus, or a point is read another way."""
    if not any(map(_DOUBTFUL.search, labels)):
        return False
    text = "\0".join(labels)
    # V1.10 may be the tenth part of visit 1; and 0,25 or .25 may be a quarter.
    parts = re.sub(r"(?<=\d)\.(\d+)", lambda found: f".{int(found[1]):09}", text)
    fractions = re.sub(r"(?<!\d)\.(?=\d)", " 0.", re.sub(r"(?<=\d),(?=\d)", ".", text))
    readings = (re.sub("[−–]", "-", each).split("\0") for each in (parts, fractions))
    return any(order and order != sorted(order) for order in map(_order_by_number, readings))


def _order_by_number(labels: list[str]) -> list[int] | None:
    """Order labels that differ in one number and nothing else, such as Week 2 … Week 12."""
    pieces = list(map(_NUMBER.split, labels))
    if len({tuple(word.strip().lower() for word in each[::2]) for each in pieces}) > 1:
        return None
    numbers = [tuple(map(float, each[1::2])) for each in pieces]
    varying = sum(len(set(each)) > 1 for each in zip(*numbers, strict=True))
    if varying > 1 or len(set(numbers)) < len(labels):
        return None
    return sorted(range(len(labels)), key=numbers.__getitem__)
