"""Make a panel from plain arrays, by way of a table and a formula."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.panel import Panel
from longcov._data.prepare import prepare
from longcov._data.table import as_numbers, column
from longcov._errors import DataError


def prepare_arrays(y: Any, x: Any, *, subject: Any, time: Any, **options: Any) -> Panel:
    """Make a panel from one array per role; `options` are group, weights and random."""
    table: dict[str, Any] = {}
    responses, response_names = _add_columns(table, "y", y)
    regressors, column_names = _add_columns(table, "x", x)
    roles: dict[str, Any] = {"time": _add_columns(table, "time", time)[0]}
    for role, values in {"subject": subject, **options}.items():
        if values is not None and role != "random":
            roles[role] = _add_columns(table, role, values, single=True)[0][0]
    random_names: list[str] = []
    if options.get("random") is not None:
        effects, random_names = _add_columns(table, "z", options["random"])
        roles["random"] = " + ".join(["0", *effects])
    lengths = {name: len(values) for name, values in table.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The arrays must have the same number of rows, but have {lengths}.")
    for name in regressors:
        table[name] = as_numbers(column(pd.DataFrame({name: table[name]}), name), "column")
    formula = f"{' + '.join(responses)} ~ {' + '.join(['0', *regressors])}"
    return replace(
        prepare(formula, pd.DataFrame(table, copy=False), **roles),
        response_names=response_names,
        column_names=column_names,
        random_names=random_names,
        formula=None,
        responses=None,
        design=None,
        random_design=None,
        covariates={},
    )


def _add_columns(
    table: dict[str, Any], role: str, values: Any, single: bool = False
) -> tuple[list[str], list[str]]:
    """Add an array's columns to `table`; return their keys there, and their names for the user."""
    if not 1 <= np.ndim(values) <= (1 if single else 2):
        raise DataError(f"{role} has shape {np.shape(values)}; it needs one row per measurement.")
    frame = pd.DataFrame(values, copy=False)
    flat = np.ndim(values) == 1 and role not in ("x", "z")
    keys = [role] if flat else [f"{role}{j}" for j in range(frame.shape[1])]
    table.update({key: frame.iloc[:, j].array for j, key in enumerate(keys)})
    named = all(isinstance(name, str) for name in frame.columns)
    return keys, list(frame.columns) if named else keys
