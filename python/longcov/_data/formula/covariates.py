"""How a formula sees each column of the table: as labels, as numbers, or as days."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.formula.terms import Terms
from longcov._data.levels import code_levels, match_levels
from longcov._data.table import EXACT_IN_FLOAT, as_numbers, parse_numbers
from longcov._data.times import TimeAxis, count_days
from longcov._data.variable import Variable
from longcov._errors import DataError, first_few, warn
from longcov._types import Ints


@dataclass(frozen=True, eq=False)
class Covariates:
    """What the fit found in the columns, so that new rows can be read alike."""

    #: The levels of each column of labels, and of each that the formula declares a factor.
    levels: dict[str, pd.Index]
    #: The columns among `levels` that hold labels.
    labelled: set[str]
    #: The other columns that hold True and False.
    flags: set[str]
    #: Day 1 of each column of dates.
    origins: dict[str, pd.Timestamp]
    #: The model's time. In a formula without an intercept, also each column that relabels it.
    times: set[Hashable]
    #: The columns among `labelled` whose labels have an order, and so can be compared.
    ordered: set[str]

    @classmethod
    def learn(
        cls, terms: Terms, columns: Mapping[Any, Variable], axis: TimeAxis
    ) -> tuple[Covariates, dict[str, Any]]:
        """Return them, and the columns as the formula sees them, not copied."""
        found, table = cls({}, set(), set(), {}, set(axis.names), set()), {}
        declared = {each.declares for each in terms.expressions.values()}
        for name in terms.columns:
            values, is_time = columns[name], name in axis.names
            if values.levels is not None:
                is_visit = is_time and axis.levels is not None
                table[name] = (values.among(axis.levels) if is_visit else values).used()
                found.levels[name] = table[name].levels
                found.labelled.add(name)
                if values.is_ordered:
                    found.ordered.add(name)
                if not is_time and name not in declared:
                    _warn_of_numbers_as_text(name, found.levels[name])
            elif name in declared:
                given = np.asarray(values.values, np.int64 if values.dtype.kind == "i" else None)
                codes, found.levels[name] = code_levels(given)
                table[name] = found.levels[name].to_numpy()[codes]
            else:
                if values.dtype.kind == "M":
                    found.origins[name] = axis.origin if is_time else values.series().min()
                elif values.dtype.kind == "b":
                    found.flags.add(name)
                table[name] = _as_covariate(values, found.origins.get(name))
        if all(term.factors for term in terms.terms) and axis.names[0] in columns:
            time = columns[axis.names[0]]
            found.times.update(name for name in found.levels if _relabels(columns[name], time))
        return found, table

    def labels(self, name: str, codes: Ints) -> Variable:
        """Return a column of labels, from their places among its levels."""
        return Variable(name, codes, self.levels[name], name in self.ordered)

    def conform(self, values: Variable) -> Any:
        """Return a new column, without missing values, as the formula sees it."""
        name = str(values.name)
        if name in self.levels:
            levels = self.levels[name]
            codes = match_levels(name, values, levels)
            if name in self.labelled:
                return self.labels(name, codes)
            return levels.to_numpy()[codes]
        if values.levels is not None:
            return as_numbers(values, "column")
        if values.dtype.kind == "M" and name not in self.origins:
            raise DataError(f"Column {name!r} holds dates, but held none in the fit.")
        return _as_covariate(values, self.origins.get(name))


def _relabels(values: Variable, time: Variable) -> bool:
    """Whether two columns part the rows alike."""
    first, second = (pd.factorize(code_levels(each)[0])[0] for each in (values, time))
    return np.array_equal(first, second)


def _as_covariate(values: Variable, origin: pd.Timestamp | None) -> Any:
    kind = values.dtype.kind
    if kind in "mM":
        return count_days(values, origin)
    # Integers become floats, since I(year * year * year) could overflow; long IDs would merge.
    given = values.values
    is_exact = kind == "b" or (kind in "iu" and given.max(initial=0) >= EXACT_IN_FLOAT)
    return given if is_exact else given.astype(float, copy=False)


def _warn_of_numbers_as_text(name: str, levels: pd.Index) -> None:
    if len(levels) < 5 or levels.dtype.kind != "O":
        return
    words = levels[np.isnan(parse_numbers(levels))]
    if len(words) < len(levels) / 2 and (len(words) or len(levels) > 10):
        cause = f", because of {first_few(words)}" if len(words) else ""
        warn(
            f"Column {name!r} looks numeric but holds text{cause}, so it becomes a factor with "
            f"{len(levels)} levels. Convert it to numbers, or write C({name}) if that is meant."
        )
