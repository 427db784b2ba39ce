"""Number a panel's subjects, and sort its rows by group, cluster, subject and time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.levels import code_levels
from longcov._data.panel import Panel, run_starts
from longcov._data.sites import Sites
from longcov._data.table import refuse_rows
from longcov._data.variable import Variable
from longcov._errors import first_few, option, warn
from longcov._types import Floats, Ints

# More subjects than this, with fewer rows each, are not series to be modelled one by one.
_SHORT = 20


def arranged(panel: Panel, identifiers: list[Variable]) -> Panel:
    """Finish a panel whose rows are in the caller's order. Its `x` is sorted in place."""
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
    order = None
    if not (_rises(codes) and _is_in_time_order(panel.time, starts)):
        codes = codes.repeat(starts[1:] - starts[:-1])
        starts = np.concatenate([[0], np.bincount(codes).cumsum()])
        order = _sort_order(codes, panel.time, starts)
    rows = slice(None) if order is None else order
    del codes

    for values in panel.x.T if order is not None else ():  # In place, to spare a second matrix.
        values[:] = values[order]
    # A covariate or a time that is a column of the design is held once, there.
    own = dict(zip(panel.column_names, panel.x.T, strict=True))
    covariates = {
        name: own[name] if name in own and values.dtype == float else _detached(values[rows])
        for name, values in panel.covariates.items()
    }
    sites, axis = panel.sites.take(rows), panel.axis
    positions, name = sites.positions, axis.names[0]
    if name in own and np.array_equal(own[name][:, None], positions):
        positions = own[name][:, None]
    if axis.declared is panel.time:
        axis = replace(axis, declared=positions)
    return replace(
        panel,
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
    return codes, pd.Index(levels, copy=False)


def _numbered(ids: Ints) -> tuple[Ints, Ints]:
    return (np.arange(len(ids)), ids) if _rises(ids) else pd.factorize(ids, sort=True)


def _rises(values: Ints) -> bool:
    return bool((values[1:] > values[:-1]).all())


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


def _sort_order(codes: Ints, positions: Floats, starts: Ints) -> Ints:
    """Return the order by subject and time."""
    # Most tables have each subject's rows in order of time, and then one quick sort will do.
    time = positions[:, 0]
    if not ((time[1:] < time[:-1]) & (codes[1:] == codes[:-1])).any():
        order = codes.argsort(kind="stable")
        if _is_in_time_order(positions.take(order, axis=0), starts):
            return order
    return np.lexsort((*positions.T[::-1], codes))


def _is_in_time_order(positions: Floats, starts: Ints) -> bool:
    """Whether there is one coordinate, which never falls within a subject."""
    falls = positions[1:, 0] < positions[:-1, 0]
    falls[starts[1:-1] - 1] = False
    return positions.shape[1] == 1 and not falls.any()
