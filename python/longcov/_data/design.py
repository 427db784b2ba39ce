"""Model matrices: built from the used rows, and rebuilt in the same way for new rows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer

from longcov._data.formula import Terms
from longcov._data.plain import is_plain, plain_matrix, plain_spec
from longcov._data.table import as_numbers, column, is_categorical, parse_numbers
from longcov._data.times import TimeAxis, count_days
from longcov._errors import DataError, ModelError, first_few, warn
from longcov._types import Floats

MAX_COLUMNS = 2000


@dataclass(frozen=True, eq=False)
class Design:
    """The recipe of a model matrix."""

    terms: Terms
    #: formulaic's ``ModelSpec``.
    spec: Any
    #: The levels of each column that acts as a factor.
    levels: dict[str, pd.Index]
    #: The columns among `levels` that hold labels, not numbers under ``C()``.
    labelled: frozenset[str]
    #: Day 1 of each column of dates.
    origins: dict[str, pd.Timestamp]
    #: The columns of each numeric factor, such as ``poly(age, 2)``.
    widths: dict[str, int]

    @property
    def names(self) -> list[str]:
        """The matrix's column names."""
        return list(self.spec.column_names)

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """Build the matrix for new rows; a row with a missing value is all NaN."""
        columns = {name: column(frame, name) for name in self.terms.columns}
        complete = np.ones(len(frame), dtype=bool)
        for values in columns.values():
            complete &= values.notna().to_numpy()
        matrix = np.full((len(frame), len(self.names)), np.nan)
        if complete.any():
            table = {name: self.conform(values[complete]) for name, values in columns.items()}
            rows = int(complete.sum())
            matrix[complete], _, materializer = _materialize(self.spec, self.terms, table, rows)
            for factor, (_, state) in self.spec.encoder_state.items():
                if "categories" in state:
                    values = materializer.factor_cache[factor].values
                    refuse_unseen(factor, np.asarray(values), pd.Index(state["categories"]))
        return matrix

    def conform(self, values: pd.Series) -> Any:
        """Return a new column, without missing values, as the formula sees it."""
        name = str(values.name)
        if name in self.levels:
            refuse_unseen(name, values, self.levels[name])
            if name in self.labelled:
                return pd.Categorical(values.astype(object), self.levels[name])
            return np.asarray(values).astype(self.levels[name].dtype)
        if is_categorical(values):
            return as_numbers(values, "column")
        if values.dtype.kind == "M" and name not in self.origins:
            raise DataError(f"Column {name!r} holds dates, but held none in the fit.")
        return _as_covariate(values, self.origins.get(name))


def refuse_unseen(name: str, values: Any, levels: pd.Index) -> None:
    """Refuse values that are not among the levels of a fit."""
    distinct = pd.Index(pd.unique(values)).astype(object)
    unseen = distinct[levels.astype(object).get_indexer(distinct) < 0]
    if len(unseen):
        raise DataError(
            f"The fit saw no level {first_few(unseen)} of {name!r}. "
            f"Its levels are {first_few(levels, 12)}."
        )


def build_design(
    terms: Terms, columns: Mapping[str, pd.Series], rows: int, axis: TimeAxis
) -> tuple[Design, Floats, dict[str, Any]]:
    """Return the recipe, the matrix, and the columns as the formula saw them, not copied."""
    table: dict[str, Any] = {}
    levels, origins = {}, {}
    for name in terms.columns:
        values, is_time = columns[name], name in axis.names
        if is_categorical(values):
            table[name] = _used_levels(values.array, axis.levels if is_time else None)
            levels[name] = table[name].categories
            if not is_time and name not in terms.declared_factors:
                _warn_of_numbers_as_text(name, levels[name])
        elif name in terms.declared_factors:
            table[name] = values.to_numpy(np.int64 if values.dtype.kind == "i" else None)
            levels[name] = pd.Index(np.sort(pd.unique(table[name])))
        else:
            if values.dtype.kind == "M":
                origins[name] = axis.origin if is_time else values.min()
            table[name] = _as_covariate(values, origins.get(name))
    _refuse_too_wide(terms, levels)
    labelled = frozenset(name for name in levels if is_categorical(columns[name]))
    if is_plain(terms):
        spec, widths = plain_spec(terms, levels, labelled), dict.fromkeys(terms.reads, 1)
        matrix = plain_matrix(spec, terms, table, levels, rows)
    else:
        matrix, spec, materializer = _materialize(terms.formula, terms, table, rows)
        widths = {name: _width(each.values) for name, each in materializer.factor_cache.items()}
    return Design(terms, spec, levels, labelled, origins, widths), matrix, table


@dataclass(frozen=True, eq=False)
class Responses:
    """The recipe of a formula's left side."""

    terms: Terms
    names: list[str]
    #: formulaic's ``ModelSpec``, unless the responses are plain columns.
    spec: Any = None

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """Build the responses for new rows: (rows, responses), NaN where missing."""
        table = {name: as_numbers(column(frame, name), "response") for name in self.terms.columns}
        if self.spec is None:
            return np.column_stack([table[name] for name in self.names])
        return _materialize(self.spec, self.terms, table, len(frame))[0]


def build_responses(
    terms: Terms, columns: Mapping[str, pd.Series], rows: int
) -> tuple[Responses, Floats]:
    """Return the recipe and the values of the responses: (rows, responses)."""
    table = {name: as_numbers(columns[name], "response") for name in terms.columns}
    names = [str(term) for term in terms.formula]
    if all(name in table for name in names):
        return Responses(terms, names), np.column_stack([table[name] for name in names])
    matrix, spec, _ = _materialize(terms.formula, terms, table, rows)
    if "Intercept" in spec.column_names or matrix.shape[1] != len(names):
        raise ModelError(
            f"Each term left of '~' must be one numeric response, which {str(terms.formula)!r} "
            "is not. Put arithmetic inside I(), as in 'I(y + 1) ~ time'."
        )
    return Responses(terms, list(spec.column_names), spec), matrix


def _width(values: Any) -> int:
    """The number of columns of an evaluated factor."""
    if isinstance(values, dict):
        return sum(not str(key).startswith("__") for key in values)
    return values.shape[1] if len(getattr(values, "shape", ())) == 2 else 1


def _as_covariate(values: pd.Series, origin: pd.Timestamp | None) -> Floats:
    if values.dtype.kind in "mM":
        return count_days(values, origin)
    # Integers become floats, since I(year ** 3) would overflow them in silence.
    return values.to_numpy(None if values.dtype.kind == "b" else float)


def _used_levels(values: pd.Categorical, order: pd.Index | None) -> pd.Categorical:
    if order is not None and not order.equals(values.categories):
        values = values.set_categories(order)
    used = np.bincount(values.codes, minlength=len(values.categories)) > 0
    if used.all():
        return values.as_unordered()
    return pd.Categorical.from_codes((np.cumsum(used) - 1)[values.codes], values.categories[used])


def _warn_of_numbers_as_text(name: str, levels: pd.Index) -> None:
    if levels.dtype.kind != "O" or len(levels) < 5:
        return
    words = levels[np.isnan(parse_numbers(levels))]
    if len(words) < len(levels) / 2 and (len(words) or len(levels) > 10):
        cause = f", because of {first_few(words)}" if len(words) else ""
        warn(
            f"Column {name!r} looks numeric but holds text{cause}, so it becomes a factor with "
            f"{len(levels)} levels. Convert it to numbers, or write C({name}) if that is meant."
        )


def _refuse_too_wide(terms: Terms, levels: dict[str, pd.Index]) -> None:
    for term in terms.formula:
        names = {name for factor in term.factors for name in terms.reads.get(factor.expr, ())}
        width = math.prod(len(levels[name]) for name in names if name in levels)
        if width > MAX_COLUMNS:
            raise ModelError(
                f"The term {str(term)!r} would have about {width} columns; the limit is "
                f"{MAX_COLUMNS}. Is a numeric column or an ID being used as a factor?"
            )


def _materialize(
    spec: Any, terms: Terms, table: dict[str, Any], rows: int
) -> tuple[Floats, Any, Any]:
    # A formula is code, and must not reach the caller's own arrays.
    frame = pd.DataFrame(table, index=pd.RangeIndex(rows), copy=True)
    materializer = PandasMaterializer(frame, context=terms.context)
    try:
        with np.errstate(all="ignore"):  # The caller names the rows that are not finite.
            built = materializer.get_model_matrix(spec, output="numpy", na_action="ignore")
        return np.require(built.__wrapped__, float, ["F", "W"]), built.model_spec, materializer
    except Exception as error:  # A formula is the user's code, so it may raise anything.
        raise ModelError(f"Cannot evaluate {str(terms.formula)!r}: {error}") from error
