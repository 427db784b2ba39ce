"""The unseen past of a new row whose subject has no history.

Under most structures a row's variance depends on that row alone. Under a regression on earlier rows
it builds up over them, so the row is taken to follow the earlier visits of a fitted subject: its
own, if it has the ID of one, and else those of a typical one. The other new rows play no part.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from longcov._data.panel import Panel
from longcov._data.sites import Sites
from longcov._data.table import column
from longcov._likelihood.histories import Histories
from longcov._likelihood.problem import Problem
from longcov._types import Flags, Floats, Ints


def with_new_subjects(
    known: Histories, problem: Problem, new: Sites, frame: pd.DataFrame, cluster: Ints
) -> tuple[Histories, Ints]:
    """Give each new row a subject of whom nothing was observed, in its `cluster` or in none."""
    first, each = len(known.clusters), np.arange(len(new))
    if problem.covariance.is_pairwise or not len(new) or not problem.in_memory:
        return known.joined(new, np.ones(len(new), dtype=int), cluster), first + each
    panel, follows = problem.panel, _typical(problem, new)
    if all(name in frame for name in panel.roles.identifiers):
        ids = [pd.Index(column(frame, name), dtype=object) for name in panel.roles.identifiers]
        own = panel.find(ids)[0]
        is_known = (own >= 0) & (panel.sites.group[panel.starts[own.clip(0)]] == new.group)
        follows = np.where(is_known, own, follows)
    # What never changes within a subject is the new row's own. Rows that agree share one past.
    fixed = {
        key: _is_fixed(panel, panel.sites[key]) for key in problem.covariance.structure.columns
    }
    keys = np.column_stack([new.group, follows, cluster, *(new[k][:, fixed[k]] for k in fixed)])
    _, examples, subject = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    sizes, past = panel.sizes[follows[examples]], panel.sites.take(panel.rows_of(follows[examples]))
    given = new.take(examples.repeat(sizes))
    columns = {key: np.where(flags, given[key], past[key]) for key, flags in fixed.items()}
    past = past.updated(columns | ({"group": given.group} if "group" in new else {}))
    return known.joined(past, sizes, cluster[examples]), first + subject.ravel()


def _is_fixed(panel: Panel, matrix: Floats) -> Flags:
    """Flag the columns that never change within a subject."""
    return (matrix[1:] == matrix[:-1])[panel.follows[1:]].all(axis=0)


def _typical(problem: Problem, new: Sites) -> Ints:
    """For each new row, a subject of its group and factors' levels who was followed for longest."""
    panel, firsts = problem.panel, problem.panel.starts[:-1]
    sites = panel.sites.take(firsts)
    keys = [np.append(sites.group, new.group)]
    for key in problem.covariance.structure.columns:
        is_level = _is_fixed(panel, panel.sites[key]) & np.isin(sites[key], (0, 1)).all(axis=0)
        keys += list(np.vstack([sites[key], new[key]]).T[is_level])
    kind = np.unique(np.transpose(keys), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(panel.time[panel.starts[1:] - 1, 0] - panel.time[firsts, 0], kind="stable")
    chosen = np.full(kind.max() + 1, order[-1])
    chosen[kind[order]] = order  # The last write to a place wins.
    return chosen[kind[len(firsts) :]]
