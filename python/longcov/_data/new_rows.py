"""Read another table in the terms of a fit: rows to predict, histories and Dask's partitions."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.arrange import arranged
from longcov._data.panel import Panel
from longcov._data.sites import Sites
from longcov._data.table import as_frame, complete_rows, require_finite, variable
from longcov._data.variable import Variable
from longcov._errors import DataError, ModelError
from longcov._types import Flags, Floats


def read_design(panel: Panel, new: Any) -> tuple[Floats, Floats, pd.Index]:
    """Return new rows' design, all NaN where a value is missing, their offsets and their labels."""
    if panel.design is not None:
        frame = as_frame(new)
        x, offset, _ = panel.design.evaluate(frame)
    else:
        frame = pd.DataFrame(new)
        if set(panel.column_names) <= set(frame.columns):
            frame = frame[panel.column_names]
        if frame.shape[1] != len(panel.column_names):
            raise DataError(f"new needs {len(panel.column_names)} columns, as X had.")
        x, offset = frame.to_numpy(dtype=float), np.zeros(len(frame))
    require_finite(np.where(np.isnan(x), 0, x), panel.column_names, frame.index)
    return x, offset, frame.index


def read_sites(panel: Panel, frame: pd.DataFrame) -> tuple[Sites, Flags]:
    """Return what the covariance reads of new rows, and which of them have no missing value."""
    if panel.design is None:
        raise ModelError("A model made from arrays predicts only the population's mean.")
    time = panel.axis.positions_of([variable(frame, name) for name in panel.axis.names])
    require_finite(np.where(np.isnan(time), 0, time), list(map(str, panel.axis.names)), frame.index)
    complete, values = np.asarray(~np.isnan(time).any(axis=1)), {}
    for key, reading in panel.readings.items():
        values[key], known = reading.reader.read(reading, frame)
        complete &= known
    return Sites(panel.axis, time, values, panel.sites.labels), complete


def read_like(panel: Panel, frame: pd.DataFrame) -> Panel | None:
    """Return a table's usable rows, if any, with the columns, visits and groups of `panel`."""
    assert panel.responses is not None and panel.design is not None
    sides = [panel.responses.terms, panel.design.terms, *(r.terms for r in panel.readings.values())]
    columns: dict[Any, Variable]
    columns = {name: terms.read(frame, name) for terms in sides for name in terms.columns}
    columns |= {
        name: variable(frame, name) for name in (*panel.roles.identifiers, *panel.axis.names)
    }
    used = complete_rows(columns.values(), len(frame))
    if not used.any():
        return None
    # The columns that the formula takes from outside the table join it, to be cut to these rows.
    outside = {name: columns[name].series().array for name in columns if name not in frame.columns}
    frame = (frame.assign(**outside) if outside else frame)[used]
    (x, offset, known), (sites, placed) = panel.design.evaluate(frame), read_sites(panel, frame)
    if not (known & placed).all():
        rest = read_like(panel, frame[known & placed])
        used[used] = known & placed
        return rest and replace(rest, used=used)
    y = panel.responses.matrix(frame) - offset[:, None]
    require_finite(y, panel.response_names, frame.index)
    require_finite(x, panel.column_names, frame.index)
    covariates = {k: panel.design.covariates.conform(columns[k][used]) for k in panel.covariates}
    rows: dict[str, Any] = {
        "y": y,
        "x": x,
        "sites": sites,
        "covariates": covariates,
        "source": None,
    }
    rows["offset"] = None if panel.offset is None else offset
    unsorted = replace(panel, index=frame.index, used=used, **rows)
    return arranged(unsorted, [columns[name][used] for name in panel.roles.identifiers])
