"""Check a table and turn it into a panel. Every entry point that takes a table starts here."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.arrange import arranged
from longcov._data.formula.curves.design import CurveTerms, bind_curve, build_curve
from longcov._data.formula.design import MissingLabels, build_design, warn_of_indicators
from longcov._data.formula.grouping import refuse_bars
from longcov._data.formula.parse import read_formula
from longcov._data.formula.responses import build_responses
from longcov._data.formula.terms import Terms, bind_terms
from longcov._data.panel import Panel
from longcov._data.repeats import with_repeats_explained
from longcov._data.roles import Roles
from longcov._data.sites import Sites
from longcov._data.table import (
    UNORDERED,
    as_frame,
    complete_rows,
    require_finite,
    variable,
    warn_of_near_twins,
)
from longcov._data.times import TimeAxis, read_times
from longcov._data.variable import Variable
from longcov._errors import DataError, warn
from longcov._tables import some_labels
from longcov._types import Flags, Floats, Ints

_MOST_LABELS_CHECKED = 20_000


@dataclass(frozen=True, eq=False)
class BoundModel:
    """A formula and its roles, with each name resolved against one table's columns."""

    formula: str
    roles: Roles
    left: Terms
    mean: Terms
    #: The terms of each of the roles' readers.
    sites: dict[Hashable, Terms]

    @classmethod
    def of(
        cls, formula: str, roles: Roles, frame: pd.DataFrame, scope: Mapping[str, Any] | None = None
    ) -> BoundModel:
        read = read_formula(formula).spelled_out(frame.columns)
        refuse_bars(read)
        left = bind_terms(read.responses, frame, scope)
        if read.parameters:
            mean: Terms = bind_curve(read, frame, scope, roles.formulas)
        else:
            mean = bind_terms(read.mean, frame, scope)
        sites = {key: reader.bind(frame, scope) for key, reader in roles.readers.items()}
        return cls(read.text, roles, left, mean, sites)

    @property
    def gaps(self) -> dict[str, str]:
        """Each ``is.na(x)`` among the columns, and its x."""
        sides = (self.left, self.mean, *self.sites.values())
        return {name: of for terms in sides for name, of in terms.gaps.items()}

    def columns(self, frame: pd.DataFrame) -> dict[Any, Variable]:
        """Return every column that the model reads."""
        names = (*self.roles.identifiers[::-1], *self.roles.times)
        columns = {name: variable(frame, name) for name in names}
        for terms in (self.left, self.mean, *self.sites.values()):
            columns |= {n: terms.read(frame, n) for n in terms.columns if n not in columns}
        return columns


def prepare(
    formula: str, data: Any, roles: Roles, scope: Mapping[str, Any] | None = None, threads: int = 1
) -> Panel:
    """Drop the rows with a missing value in any column used, check the rest, and sort them.

    Repeated times are kept: an analysis that cannot take them calls `Panel.refuse_repeats`.
    """
    frame = as_frame(data)
    model = BoundModel.of(formula, roles, frame, scope)
    columns = model.columns(frame)
    used = _usable_rows(columns)
    for name, of in model.gaps.items():
        if of in columns and columns[name].values.any():
            warn(
                f"{name} is False in every row used: the model also reads {of!r}, so the rows that "
                f"lack it are left out. To keep them, fill {of!r} in before the fit, and add a "
                "column that says where."
            )
    axis, positions = read_times([columns[name] for name in roles.times])
    while True:
        try:
            return _build(model, frame, columns, used, axis, positions, threads)
        except MissingLabels as missing:
            used[used] = ~missing.rows
            if not used.any():
                raise DataError("No rows are left: a factor of the formula has no level.") from None


def _build(
    model: BoundModel,
    frame: pd.DataFrame,
    source: dict[Any, Variable],
    used: Flags,
    axis: TimeAxis,
    positions: Floats,
    threads: int,
) -> Panel:
    index = frame.index
    if np.count_nonzero(used) == len(used):
        columns = {name: each.used() for name, each in source.items()}
    else:
        kept = used.nonzero()[0]
        columns = {name: _take(each, kept) for name, each in source.items()}
        index, positions = some_labels(index, kept), positions.take(kept, axis=0)
        del kept
    require_finite(positions, [str(name) for name in axis.names], index)

    responses, y = build_responses(model.left, columns, len(index))
    build: Any = build_curve if isinstance(model.mean, CurveTerms) else build_design
    design, x, offset, covariates = build(model.mean, columns, len(index), axis)
    require_finite(y, responses.names, index)
    require_finite(x, design.names, index)
    if design.offsets:
        require_finite(offset[:, None], [design.offsets[0].name], index)
        y = y - offset[:, None]
    readings, values = {}, {}
    for key, reader in model.roles.readers.items():
        readings[key], values[key] = reader.learn(model.sites[key], columns, index, axis)

    for name, each in columns.items():
        if each.levels is not None and len(each.levels) <= _MOST_LABELS_CHECKED:
            warn_of_near_twins(name, each.levels.tolist())
    _warn_of_arbitrary_references(frame, design.covariates.levels)
    warn_of_indicators(design)
    if axis.declared is not positions and len(axis.declared) == len(positions):
        axis = replace(axis, declared=positions)
    panel = Panel(
        roles=model.roles,
        y=y,
        x=x,
        response_names=responses.names,
        column_names=design.names,
        sites=Sites(axis, positions, values, {key: each.labels for key, each in readings.items()}),
        index=index,
        used=used,
        offset=offset if design.offsets else None,
        formula=model.formula,
        responses=responses,
        design=design,
        readings=readings,
        covariates=covariates,
        source=source,
        source_index=frame.index,
        source_formula=model.formula,
    )
    panel = arranged(panel, [columns[name] for name in model.roles.identifiers], threads)
    return with_repeats_explained(panel, frame)


def _take(given: Variable, rows: Ints) -> Variable:
    """Take rows that have values. True and False were read as numbers if any was missing."""
    return (
        Variable(given.name, given.values[rows] == 1) if given.holds_flags else given[rows].used()
    )


def evaluate_response(terms: Terms, frame: pd.DataFrame) -> Floats:
    """Return one response's value in every row, NaN where a column that it reads is missing."""
    columns = {name: terms.read(frame, name) for name in terms.columns}
    used = _usable_rows(columns) if columns else np.ones(len(frame), dtype=bool)
    values = np.full(len(frame), np.nan)
    present = {name: each[used] for name, each in columns.items()}
    responses, y = build_responses(terms, present, int(used.sum()))
    require_finite(y, responses.names, frame.index[used])
    values[used] = y[:, 0]
    return values


def _usable_rows(columns: dict[Any, Variable]) -> Flags:
    used = complete_rows(columns.values(), max(map(len, columns.values()), default=0))
    if not len(used):
        raise DataError("The table has no rows.")
    if not np.count_nonzero(used):
        gaps = {name: n for name, each in columns.items() if (n := int(each.missing().sum()))}
        raise DataError(f"No rows are left: each has a missing value. Missing, by column: {gaps}.")
    return used


def _warn_of_arbitrary_references(frame: pd.DataFrame, levels: dict[str, pd.Index]) -> None:
    for name in frame.attrs.get(UNORDERED, ()):
        if name in levels and not levels[name].is_monotonic_increasing:
            warn(
                f"A Polars Categorical has no order of its own, so the reference level of {name!r} "
                f"is the first that occurs, {levels[name][0]!r}. To choose it, use an Enum."
            )
