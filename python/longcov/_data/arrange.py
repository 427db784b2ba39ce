"""Number a panel's subjects, and sort its rows by group, cluster, subject and time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from longcov._core import core
from longcov._data.levels import code_levels
from longcov._data.panel import Panel, run_starts
from longcov._data.sites import Sites
from longcov._data.table import refuse_rows
from longcov._data.variable import Variable
from longcov._errors import first_few, option, warn
from longcov._tables import plain_index
from longcov._types import Floats, Ints

# More subjects than this, with fewer rows each, are not series to be modelled one by one.
_SHORT = 20
# The design is sorted in place, so many values at a time, to spare a second matrix.
_VALUES_AT_ONCE = 100_000
# A second copy of so few bytes costs less than finding out that it is one.
_SMALL = 50_000


def arranged(panel: Panel, identifiers: list[Variable], threads: int = 1) -> Panel:
    """Finish, in place, a panel that has just been made of rows in the caller's order."""
    # A subject's rows mostly lie together, so only the first of each run is looked up.
    starts = run_starts(*(each.values for each in identifiers))
    codes, subjects = number_in_order(identifiers[-1][starts[:-1]])
    clusters, cluster_of = None, None
    if len(identifiers) > 1:
        outer, clusters = number_in_order(identifiers[0][starts[:-1]])
        codes, pairs = _numbered(outer.astype(np.int64) * len(subjects) + codes)
        cluster_of, inner = np.divmod(pairs, len(subjects))
        subjects = subjects[inner]
    group_starts = np.array([0, len(subjects)])
    if panel.groups is not None:
        by_group, group_starts = _by_group(panel, codes.repeat(np.diff(starts)), subjects)
        codes, subjects = np.argsort(by_group)[codes], subjects[by_group]
        cluster_of = None if cluster_of is None else cluster_of[by_group]
    starts, order = core.sort_rows(starts, codes, panel.time, threads)
    rows = slice(None) if order is None else order
    del codes
    if order is not None:
        step = 1 + _VALUES_AT_ONCE // len(order)
        for first in range(0, panel.x.shape[1], step):
            some = panel.x.T[first : first + step]
            some[:] = some.take(order, axis=1)

    # A covariate or a time that is a column of the design is held once, there.
    covariates = dict(panel.covariates)
    for name, values in covariates.items():
        if values.dtype == float and name in panel.column_names:
            covariates[name] = panel.x[:, panel.column_names.index(name)]
        else:
            covariates[name] = _detached(values[rows])
    sites, axis = panel.sites if order is None else panel.sites.take(order), panel.axis
    positions, time = sites.positions, axis.names[0]
    if positions.nbytes > _SMALL and len(axis.names) == 1 and time in panel.column_names:
        positions = _shared(positions, panel.x[:, panel.column_names.index(str(time)), None])
    if positions.nbytes > _SMALL and axis.declared is panel.time:
        axis = replace(axis, declared=positions)
    vars(panel).update(
        y=panel.y[rows],
        offset=None if panel.offset is None else panel.offset[rows],
        sites=Sites(axis, positions, sites.columns, sites.labels),
        covariates=covariates,
        permutation=order,
        starts=starts,
        subjects=subjects,
        group_starts=group_starts,
        clusters=clusters,
        cluster_of_subject=cluster_of,
    )
    return panel


def _shared(positions: Floats, column: Floats) -> Floats:
    """Return the design's column if it is the times, but for the rounding error that they lost."""
    if len(differ := (column[:, 0] != positions[:, 0]).nonzero()[0]):
        if not np.allclose(column[differ], positions[differ], rtol=1e-12, atol=0):
            return positions
        column[differ] = positions[differ]
    return column


def _detached(values: Any) -> Any:
    """Numbers may still be the caller's own, which the caller may edit."""
    return values.copy() if isinstance(values, np.ndarray) and values.base is not None else values


def number_in_order(given: Variable) -> tuple[Ints, pd.Index]:
    """Number the distinct IDs in sorted order, so that the rows' order changes no bit."""
    if given.levels is not None:
        return code_levels(given)
    if given.dtype.kind == "f" and np.spacing(np.abs(given.values).max()) > 1:
        warn(
            f"{given.name!r} holds floats too long to keep every digit, so distinct IDs may have "
            "merged. Read that column as text or as integers."
        )
    codes, levels = _numbered(given.values)
    return codes, plain_index(levels) if levels.dtype.kind == "i" else pd.Index(levels)


def _numbered(ids: Ints) -> tuple[Ints, Ints]:
    rises = not np.count_nonzero(ids[1:] <= ids[:-1])
    return (np.arange(len(ids)), ids) if rises else pd.factorize(ids, sort=True)


def _by_group(panel: Panel, codes: Ints, subjects: pd.Index) -> tuple[Ints, Ints]:
    """Return the subjects in order of their groups, and where each group starts."""
    assert panel.groups is not None
    group_of_row, group_of_subject = panel.sites.group, np.empty(len(subjects), dtype=np.intp)
    group_of_subject[codes] = group_of_row
    if len(torn := np.unique(codes[group_of_subject[codes] != group_of_row])):
        refuse_rows(
            np.isin(codes, torn),
            panel.index,
            f"Subject {first_few(subjects[torn])} is in more than one group of "
            f"{panel.roles.group!r},",
            "Each subject needs one covariance group; if IDs are reused across arms, make them "
            "unique.",
        )
    if len(panel.groups) == len(subjects) > _SHORT and len(codes) < _SHORT * len(subjects):
        warn(
            f"{panel.roles.group!r} makes each subject a group, with a covariance of its own from "
            "a few rows. To share one among the subjects, leave out " + option("group") + "."
        )
    counts = np.bincount(group_of_subject, minlength=len(panel.groups))
    return np.argsort(group_of_subject, kind="stable"), np.append(0, counts.cumsum())
