"""A few subjects who stand for the whole table while the model is laid out.

They settle the design's columns, the visits, the starting values and what is refused, by the same
code as a table in memory. So they include every level, every visit and the extremes of time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from longcov._data.arrays import prepare_arrays
from longcov._data.formula.scope import Scope
from longcov._data.panel import Panel
from longcov._data.prepare import prepare
from longcov._data.roles import Roles
from longcov._data.sites import Sites
from longcov._data.table import complete_rows, variable
from longcov._data.times import MOST_TIMES_COUNTED, read_times
from longcov._data.variable import Variable
from longcov._errors import ModelError, held_warnings
from longcov._types import Flags, Ints

#: Rows that are kept besides those that show something new; enough for starting values.
SAMPLE_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Request:
    """What the user asked of the table, in a form that a worker can act on."""

    formula: str
    roles: Roles
    scope: Scope

    def choose(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        """Return the subjects to keep from tables that share none. It can be applied again."""
        from dask.dataframe.dispatch import concat

        frame = concat(frames)
        columns = {name: variable(frame, name) for name in frame.columns}
        ids = np.zeros(len(frame), dtype=int)
        for name in self.roles.identifiers:
            codes, labels = pd.factorize(columns.pop(name).series())
            ids = np.where((ids < 0) | (codes < 0), -1, ids * len(labels) + codes)
        usable = complete_rows(columns.values(), len(frame)) & (ids >= 0)
        rows = [np.flatnonzero(usable)[:SAMPLE_ROWS], np.arange(len(frame))[:1]]
        rows += [_telling(values, usable) for values in columns.values()]
        # A visit counts even if nobody's response is there.
        rows += [_telling(columns[name], ~columns[name].missing()) for name in self.roles.times]
        if usable.any():
            times = [columns[name][usable] for name in self.roles.times]
            rows.append(np.flatnonzero(usable)[_extremes(ids[usable], times)])
        chosen = np.concatenate(rows)
        kept = np.isin(ids, ids[chosen]) & (ids >= 0)
        kept[chosen] = True
        return frame[kept]

    def prepare(self, frame: pd.DataFrame) -> tuple[Panel, list[str]]:
        """Return the subsample's panel, and the warnings that the user should see."""
        with held_warnings() as cautions:
            panel = prepare(self.formula, frame, self.roles, self.scope)
        for recipe in (panel.responses, panel.design, *(r.design for r in panel.readings.values())):
            for factor in recipe.factors.values() if recipe else ():
                if recipe and factor.reads_other_rows:
                    raise ModelError(
                        f"In {str(recipe.terms)!r}, {factor.name} depends on all the rows at once, "
                        "as center(), poly() and bs() do, and no worker has them all.",
                        "Add it to the Dask table as a column, or write its constants out, as in "
                        "I(age - 50).",
                    )
        axis = replace(panel.axis, declared=panel.axis.visit_positions)
        return replace(
            panel, sites=Sites(axis, panel.time, panel.sites.columns, panel.sites.labels)
        ), cautions


def _telling(values: Variable, among: Flags) -> Ints:
    """The first row with each distinct value, if there are few, and with the least and greatest."""
    rows = np.flatnonzero(among)
    if not len(rows):
        return rows
    own = pd.Series(values.values[rows])
    firsts = np.flatnonzero(~own.duplicated().to_numpy())[: MOST_TIMES_COUNTED + 1]
    return rows[
        np.append(firsts, [own.argmin(), own.argmax()]) if values.levels is None else firsts
    ]


def _extremes(ids: Ints, times: list[Variable]) -> Ints:
    """Rows of subjects with a repeated time, the most rows, and the least and greatest distance."""
    positions = read_times(times)[1]
    finite = np.flatnonzero(np.isfinite(positions).all(axis=1))
    if not len(finite):
        return finite
    zeros = np.zeros(len(finite))
    panel = prepare_arrays(zeros, zeros, subject=ids[finite], time=positions[finite])
    rows = [panel.repeats[:6], panel.starts[[panel.sizes.argmax()]], panel.extreme_distances()[1]]
    return finite[panel.order[np.concatenate(rows)]]


def without_rows(panel: Panel) -> Panel:
    """Return the panel's recipes alone."""
    return panel.take_subjects(np.empty(0, dtype=int))


def covariates_of(panel: Panel) -> Panel:
    """Return the panel without its responses, its design matrix and its source."""
    return replace(panel, y=panel.y[:, :0].copy(), x=panel.x[:, :0].copy(), source=None)
