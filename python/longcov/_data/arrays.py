"""Make a panel from plain arrays, by way of a table and a formula."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.panel import Panel
from longcov._data.prepare import prepare
from longcov._data.roles import Roles
from longcov._data.sites import Sites
from longcov._data.table import as_numbers, exact, variable
from longcov._errors import DataError, first_few, warn


def prepare_arrays(y: Any, x: Any, *, time: Any, **arrays: Any) -> Panel:
    """Make a panel from one array for each role, by the names of `Roles`."""
    _warn_of_other_orders({"y": y, "X": x, "time": time, **arrays})
    table: dict[str, Any] = {}
    responses, response_names = _add_columns(table, "y", y)
    regressors, column_names = _add_columns(table, "x", x)
    roles: dict[str, Any] = {"time": _add_columns(table, "time", time)[0]}
    effects = {}
    for role, values in arrays.items():
        if values is not None and role.endswith("random"):
            keys, effects[role] = _add_columns(table, "z" if role == "random" else "u", values)
            roles[role] = " + ".join(["0", *keys])
        elif values is not None or role == "subject":
            roles[role] = _add_columns(table, role, values, single=True)[0][0]
    lengths = {name: len(values) for name, values in table.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The arrays must have the same number of rows, but have {lengths}.")
    for name in regressors:
        table[name] = as_numbers(variable(pd.DataFrame({name: table[name]}), name), "column")
    formula = f"{' + '.join(responses)} ~ {' + '.join(['0', *regressors])}"
    panel = prepare(formula, pd.DataFrame(table, copy=False), Roles(**roles))
    if panel.n_dropped:
        warn(
            f"Left out {panel.n_dropped:,} of the arrays' {len(panel.used):,} rows, which have a "
            f"missing value: rows {first_few(np.flatnonzero(~panel.used))}, counted from 0."
        )
    return as_arrays(panel, response_names, column_names, effects)


def _warn_of_other_orders(arrays: dict[str, Any]) -> None:
    """Rows are matched by position, where pandas' users may expect their labels to count."""
    labels = {k: v.index for k, v in arrays.items() if isinstance(v, pd.Series | pd.DataFrame)}
    for (one, own), (other, theirs) in itertools.pairwise(labels.items()):
        if not own.equals(theirs) and len(own) == len(theirs) and set(own) == set(theirs):
            warn(
                f"{one} and {other} have the same row labels in different orders, but their rows "
                "are matched by position. Sort them alike."
            )


def as_arrays(
    panel: Panel, responses: list[str], columns: list[str], effects: dict[Any, list[str]]
) -> Panel:
    """Drop the formula that stood in for the arrays, and give their columns the user's names."""
    sites = Sites(panel.axis, panel.time, panel.sites.columns, {**panel.sites.labels, **effects})
    names: dict[str, Any] = {"response_names": responses, "column_names": columns}
    recipes: dict[str, Any] = {"formula": None, "responses": None, "design": None, "readings": {}}
    return replace(panel, sites=sites, covariates={}, **names, **recipes)


def _add_columns(
    table: dict[str, Any], role: str, values: Any, single: bool = False
) -> tuple[list[str], list[str]]:
    """Add an array's columns to `table`; return their keys there, and their names for the user."""
    if not 1 <= np.ndim(values) <= (1 if single else 2):
        raise DataError(f"{role} has shape {np.shape(values)}; it needs one row per measurement.")
    frame = pd.DataFrame(exact(values), copy=False)
    flat = np.ndim(values) == 1 and role not in ("x", "z", "u")
    keys = [role] if flat else [f"{role}{j}" for j in range(frame.shape[1])]
    table.update({key: frame.iloc[:, j].array for j, key in enumerate(keys)})
    named = all(isinstance(name, str) for name in frame.columns)
    return keys, list(frame.columns) if named else keys
