"""One factor of a formula, such as ``arm`` or ``bs(age, 3)``: its levels, or its columns.

A factor's *values* in some rows are codes, (rows,), if it has labels, and else numbers,
(rows, width). The code −1 is a missing label.
"""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts
from formulaic.utils.cast import as_columns

from longcov._data.formula.expression import Expression, Memory
from longcov._data.formula.guards import Limit, as_array
from longcov._data.formula.labels import Coded, coded, with_contrasts
from longcov._data.formula.other_rows import FittedValues, probes
from longcov._data.formula.state import LEVELS
from longcov._data.variable import for_pandas
from longcov._errors import ModelError
from longcov._types import Floats


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor as the fit found it."""

    name: str
    expression: Expression
    memory: Memory
    #: Its columns' names: in full, and reduced by one beside a term that has its constant.
    names: tuple[list[str], list[str]]
    #: None if it is numeric. True and False are levels, though their column is 1 and 0.
    levels: pd.Index | None = None
    has_labels: bool = False
    spans_intercept: bool = False
    #: Each level's row, in full and reduced; None for an indicator of each level but the first.
    contrasts: tuple[Floats, Floats] | None = None
    #: For a basis such as a spline: its values where its argument is 0, and rows that span the
    #: ways in which they vary.
    at_zero: Floats | None = None
    variation: Floats | None = None
    #: Its values in the fit, if a row's value depends on other rows.
    fitted: FittedValues | None = field(default=None, repr=False)

    @property
    def reads_other_rows(self) -> bool:
        learnt = (state.keys() - {LEVELS} for state in self.memory.states.values())
        return bool(self.fitted or self.memory.summaries or any(learnt))

    def values(self, table: Mapping[str, Any], rows: int) -> Floats:
        """Return its values in new rows."""
        if self.fitted is not None:
            values = self.fitted.look_up(self.name, table)
        else:
            values = self._evaluated(table, rows)
        if len(values) != rows:
            raise ModelError(
                f"The term {self.name!r} takes its values from outside the table, so it has none "
                "at new rows. Add it to the table as a column, and fit again."
            )
        return values

    def _evaluated(self, table: Mapping[str, Any], rows: int) -> Floats:
        raw = self.expression.evaluate(table, self.memory)
        if self.has_labels:
            assert self.levels is not None
            return (_as_labels(self.name, raw) or coded(raw)).among(self.levels, self.name).codes
        return _as_numbers(self.name, raw, rows)[0]

    def columns(self, values: Floats, reduced: bool) -> list[Floats]:
        """Return its columns of the model matrix."""
        if not self.has_labels:
            return list(values.T[reduced:])
        if self.contrasts is None:
            return [values == level for level in range(reduced, len(self.names[0]))]
        return [each[values] for each in self.contrasts[reduced].T]

    @property
    def level_values(self) -> Floats:
        """Its values at each level."""
        assert self.levels is not None
        return np.arange(len(self.levels)) if self.has_labels else np.array([[0.0], [1.0]])


def learn_factor(
    expression: Expression, table: Mapping[str, Any], rows: int, limit: Limit
) -> tuple[Factor, Floats]:
    """Evaluate a factor on the fitted rows; return it, and its values there."""
    try:
        raw, memory = expression.learn(table, rows, limit)
    except ModelError:
        # A namesake of the caller's that cannot take a column, as math.log, was not meant.
        if expression.unshadowed is None:
            raise
        return learn_factor(
            replace(expression.unshadowed, power=expression.power), table, rows, limit
        )
    name = expression.text
    if labels := _as_labels(name, raw):
        factor, values = _labelled(expression, memory, labels, limit)
    else:
        factor, values = _numeric(expression, memory, raw, table, rows, limit)
    if (power := expression.power) and factor.levels is None:
        raise ModelError(
            f"In a formula, {power} crosses {name} with itself, which changes nothing. For a "
            f"power, write I({power})."
        )
    _require_rows(name, values, rows)
    if expression.is_opaque or memory.summaries:
        factor = _probed(factor, table, values)
    return factor, values


def _require_rows(name: str, values: Floats, rows: int) -> None:
    if len(values) != rows:
        raise ModelError(f"{name!r} gives {len(values):,} values, but there are {rows:,} rows.")


def _as_labels(name: str, raw: Any) -> Coded | None:
    """Return a computation's result as labels, unless it is numbers."""
    if isinstance(raw, Coded):
        return raw
    metadata = getattr(raw, "__formulaic_metadata__", None)
    if metadata is not None and metadata.kind.value == "categorical":  # From formulaic's own C.
        closure = inspect.getclosurevars(metadata.encoder).nonlocals if metadata.encoder else {}
        levels = closure.get("levels")
        return with_contrasts(
            raw.__wrapped__,
            closure.get("contrasts"),
            levels=range(levels) if isinstance(levels, int) else levels,
            spans_intercept=metadata.spans_intercept,
        )
    try:
        values = as_array(raw) if isinstance(raw, list) else raw
        is_text = getattr(getattr(values, "dtype", None), "kind", "f") in "OUS"
        return coded(values) if is_text and np.ndim(values) == 1 else None
    except (TypeError, ValueError) as error:
        raise _not_by_row(name, error) from error


def _labelled(
    expression: Expression, memory: Memory, given: Coded, limit: Limit
) -> tuple[Factor, Floats]:
    is_column = expression.tree is None  # Its levels are those that occur.
    name, found = expression.text, given if is_column or given.keeps_levels else given.used()
    limit.check_term(name, len(found.levels))
    limit.check(len(found.levels) - 1)
    labels = found.levels.tolist()
    names = [f"{name}[{each}]" for each in labels], [f"{name}[T.{each}]" for each in labels[1:]]
    factor = Factor(name, expression, memory, names, found.levels, True, given.spans_intercept)
    if given.contrasts is None or len(labels) < 2:
        return factor, found.codes
    try:
        coding = _coding(given.contrasts, len(labels))
        full, reduced = (coding.get_coding_matrix(labels, each) for each in (False, True))
        contrasts = full.to_numpy(float), reduced.to_numpy(float)
    except Exception as error:  # The contrasts are the user's, so anything may be wrong with them.
        raise ModelError(f"Cannot evaluate {name!r}: {error}") from error
    names = (
        [coding.get_factor_format(labels, False).format(name=name, field=c) for c in full],
        [coding.get_factor_format(labels, True).format(name=name, field=c) for c in reduced],
    )
    return replace(factor, names=names, contrasts=contrasts), found.codes


def _coding(given: Any, levels: int) -> Contrasts:
    if inspect.isclass(given) and issubclass(given, Contrasts):
        given = given()
    if isinstance(given, Contrasts):
        return given
    if not isinstance(given, dict) and np.shape(given := as_array(given))[:-1] != (levels,):
        raise ValueError("it needs contrasts such as contr.sum, or a matrix with a row per level")
    return CustomContrasts(given)


def _numeric(
    expression: Expression,
    memory: Memory,
    raw: Any,
    table: Mapping[str, Any],
    rows: int,
    limit: Limit,
) -> tuple[Factor, Floats]:
    name = expression.text
    values, names = _as_numbers(name, raw, rows)
    _require_rows(name, values, rows)
    limit.check_term(name, len(names))
    spans = getattr(getattr(raw, "__formulaic_metadata__", None), "spans_intercept", False)
    factor = Factor(name, expression, memory, (names, names[1:]), spans_intercept=spans)
    if names == [name]:
        is_flag = getattr(raw, "dtype", None) == np.dtype(bool) and 0 < values.sum() < rows
        return replace(factor, levels=pd.Index([False, True])) if is_flag else factor, values
    if not np.isfinite(values).all():
        return factor, values
    try:
        first = {each: table[each][:2] for each in expression.columns}
        raw = expression.evaluate(first, memory, at_zero=True)
        at_zero = _as_numbers(name, raw, min(rows, 2))[0][:1]
    except ModelError:
        at_zero = np.full((1, len(names)), np.nan)
    centred = values - values.mean(axis=0)
    sizes = np.linalg.norm(centred, axis=0).clip(1e-300)
    _, spreads, directions = np.linalg.svd(np.linalg.qr(centred / sizes, "r"))
    rank = int(np.count_nonzero(spreads > 1e-13))
    variation = np.eye(rank) if rank == len(names) else directions[:rank] * sizes
    return replace(factor, at_zero=at_zero, variation=variation), values


def _as_numbers(name: str, raw: Any, rows: int) -> tuple[Floats, list[str]]:
    """Return (rows, width) numbers, and a name for each column."""
    try:
        columns = raw if type(raw) is np.ndarray and raw.ndim < 2 else as_columns(raw)
        if not isinstance(columns, dict):
            values = np.asarray(columns, dtype=float)
            if values.ndim > 1 or raw is None:
                raise ValueError("it is neither a column nor a matrix")
            return (values if values.ndim else np.full(rows, values))[:, None], [name]
        kept = {key: each for key, each in columns.items() if not str(key).startswith("__")}
        values = np.column_stack([np.asarray(each, dtype=float) for each in kept.values()])
        return values, [f"{name}[{key}]" for key in kept]
    except (TypeError, ValueError, OverflowError) as error:
        raise _not_by_row(name, error) from error


def _not_by_row(name: str, error: Exception) -> ModelError:
    return ModelError(f"{name!r} must give a number or a label for each row: {error}")


def _probed(factor: Factor, table: Mapping[str, Any], values: Floats) -> Factor:
    """Find out whether some rows alone give the values that they gave among all."""
    columns = {name: table[name] for name in factor.expression.columns}

    def agrees(trial: Factor, rows: Floats) -> bool:
        try:
            found = trial.values({k: v[rows] for k, v in columns.items()}, len(rows))
        except ValueError:
            return False
        scale = 1e-12 * np.abs(np.nan_to_num(values)).max()
        return found.shape == values[rows].shape and np.allclose(found, values[rows], 1e-9, scale)

    # A summary such as len(x) is about the rows at hand, so there is a second trial without them.
    for trial in (factor, replace(factor, memory=replace(factor.memory, summaries={}))):
        if all(agrees(trial, rows) for rows in probes(columns, values)):
            return trial
    read = pd.DataFrame({name: for_pandas(each) for name, each in columns.items()}, copy=True)
    return replace(factor, fitted=FittedValues(read, values.copy()))
