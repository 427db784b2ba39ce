"""Number a panel's subjects, and sort its rows by group, cluster, subject and time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from longcov._data.levels import code_levels
from longcov._data.panel import Panel
from longcov._data.sites import Sites
from longcov._data.table import is_categorical, refuse_rows
from longcov._errors import first_few, option, warn
from longcov._types import Floats, Ints

# More subjects than this, with fewer rows each, are not series to be modelled one by one.
_SHORT = 20


def arranged(panel: Panel, identifiers: list[pd.Series]) -> Panel:
    """Finish a panel whose rows are in the caller's order. Its `x` is sorted in place."""
    codes, subjects = number_in_order(identifiers[-1])
    clusters, cluster_of = None, None
    if len(identifiers) > 1:
        outer, clusters = number_in_order(identifiers[0])
        codes, pairs = _number_by_runs(outer.astype(np.int64) * len(subjects) + codes)
        cluster_of, inner = np.divmod(pairs, len(subjects))
        subjects = subjects[inner]
    group_starts = np.array([0, len(subjects)])
    if panel.groups is not None:
        by_group, group_starts = _by_group(panel, codes, subjects)
        codes, subjects = np.argsort(by_group)[codes], subjects[by_group]
        cluster_of = None if cluster_of is None else cluster_of[by_group]
    order, starts = _sort_order(codes, panel.time), np.append(0, np.bincount(codes).cumsum())
    rows = slice(None) if order is None else order
    del codes

    for values in panel.x.T if order is not None else ():  # In place, to spare a second matrix.
        values[:] = values[order]
    # A covariate or a time that is a column of the design is held once, there.
    own = dict(zip(panel.column_names, panel.x.T, strict=True))
    covariates = {
        name: own[name] if name in own and values.dtype == float else values[rows].copy()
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


def number_in_order(values: pd.Series) -> tuple[Ints, pd.Index]:
    """Number the distinct IDs in sorted order, so that the rows' order changes no bit."""
    if is_categorical(values):
        return code_levels(values)
    ids = values.to_numpy()
    if ids.dtype.kind == "f" and np.spacing(np.abs(ids).max()) > 1:
        warn(
            f"{values.name!r} holds floats too long to keep every digit, so distinct IDs may have "
            "merged. Read that column as text or as integers."
        )
    codes, levels = _number_by_runs(ids)
    return codes, pd.Index(levels)


def _number_by_runs(ids: Ints) -> tuple[Ints, Ints]:
    """A subject's rows mostly lie together, so only the first of each run is looked up."""
    edges = np.concatenate([[0], np.flatnonzero(ids[1:] != ids[:-1]) + 1, [len(ids)]])
    levels = ids[edges[:-1]]
    codes = np.arange(len(levels))
    if not (levels[1:] > levels[:-1]).all():
        codes, levels = pd.factorize(levels, sort=True)
    return np.repeat(codes, np.diff(edges)), levels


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


def _sort_order(codes: Ints, positions: Floats) -> Ints | None:
    """Return the order by subject and time, or None if the rows already have it."""
    if positions.shape[1] == 1:
        time = positions[:, 0]
        if _is_in_order(codes, time):
            return None
        # Most tables have each subject's rows in order of time, and then one quick sort will do.
        if (time[1:] >= time[:-1])[codes[1:] == codes[:-1]].all():
            order = np.argsort(codes, kind="stable")
            if _is_in_order(codes[order], time[order]):
                return order
    return np.lexsort((*positions.T[::-1], codes))


def _is_in_order(codes: Ints, time: Floats) -> bool:
    later, same = codes[1:] > codes[:-1], codes[1:] == codes[:-1]
    return bool((later | (same & (time[1:] >= time[:-1]))).all())
