"""Marginal means, their pairwise differences, and adjustments for multiplicity."""

from __future__ import annotations

import numpy as np
import pandas as pd

from longcov._data.times import format_label
from longcov._errors import ModelError, check_choice
from longcov._inference.reference_grid import ReferenceGrid
from longcov._inference.sampling import Sampling
from longcov._inference.wald import (
    for_each_response,
    in_basis,
    t_quantile,
    t_table,
    warn_not_estimable,
)
from longcov._types import Floats

ADJUSTMENTS = ("none", "tukey", "bonferroni", "holm")


def marginal_means(sampling: Sampling, grid: ReferenceGrid, level: float) -> pd.DataFrame:
    """Tabulate the grid's means."""
    return _table(sampling, grid.rows(), grid.index, level)


def pairwise(
    sampling: Sampling, grid: ReferenceGrid, factors: int, adjust: str | None, level: float
) -> pd.DataFrame:
    """Tabulate each later mean minus each earlier one, over the grid's first `factors` keys."""
    adjust = str(adjust).lower()
    check_choice("adjustment", adjust, ADJUSTMENTS)
    index = grid.index
    families = int(np.prod(index.levshape[factors:]))
    labels = [" ".join(map(format_label, key[:factors])) for key in index[::families]]
    if len(labels) < 2:
        raise ModelError(f"{index.names[0]!r} has a single level, so there is nothing to compare.")
    earlier, later = np.triu_indices(len(labels), 1)
    means = grid.rows().reshape(len(labels), families, -1)
    keys = [
        (f"{labels[b]} - {labels[a]}", *family[factors:])
        for a, b in zip(earlier, later, strict=True)
        for family in index[:families]
    ]
    names = ["contrast", *index.names[factors:]]
    rows = (means[later] - means[earlier]).reshape(len(keys), -1)
    table = _table(sampling, rows, pd.MultiIndex.from_tuples(keys, names=names), level)
    if adjust != "none":
        members = np.arange(len(table)).reshape(-1, len(earlier), families).transpose(0, 2, 1)
        for family in members.reshape(-1, len(earlier)):
            table.iloc[family, -3:] = _adjusted(table.iloc[family], adjust, level)
    return table


def _table(sampling: Sampling, rows: Floats, index: pd.MultiIndex, level: float) -> pd.DataFrame:
    problem = sampling.estimate.problem
    labels = index.get_level_values(0) if index.nlevels == 1 else _in_given_order(index)
    rows, labels = for_each_response(rows, labels, problem.panel.response_names)
    contrasts, estimable = in_basis(problem.basis, rows)
    warn_not_estimable(labels[~estimable])
    return t_table(sampling, contrasts, estimable, labels, level)


def _in_given_order(index: pd.MultiIndex) -> pd.MultiIndex:
    """Code each level in order of appearance, so that pandas finds the index sorted."""
    codes, levels = zip(
        *(index.get_level_values(j).factorize() for j in range(index.nlevels)), strict=True
    )
    return pd.MultiIndex(levels, codes, names=index.names)


def _adjusted(family: pd.DataFrame, adjust: str, level: float) -> Floats:
    """Return p, lower and upper for one family. Holm's test has Bonferroni's intervals."""
    estimate, se, df, t, p = family.to_numpy().T[:5]
    count = max(int(np.isfinite(estimate).sum()), 1)
    multiple = t_quantile(df, 1 - (1 - level) / count)
    if adjust == "bonferroni":
        p = p * count
    elif adjust == "holm":
        order, p = np.argsort(p), p.copy()
        p[order] = np.maximum.accumulate(p[order] * (count - np.arange(len(p))))
    elif count > 1:
        from scipy.stats import studentized_range  # Slow to import.

        means = np.ceil((1 + np.sqrt(1 + 8 * count)) / 2)
        p = studentized_range.sf(np.sqrt(2) * np.abs(t), means, df)
        distinct, which = np.unique(df.round(4), return_inverse=True)
        multiple = studentized_range.ppf(level, means, distinct)[which] / np.sqrt(2)
    return np.column_stack([np.minimum(p, 1), estimate - multiple * se, estimate + multiple * se])
