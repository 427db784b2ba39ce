"""Residuals, and the predicted random effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.panel import Panel
from longcov._data.row_values import real_numbers
from longcov._data.table import require_finite
from longcov._errors import DataError, ModelError, check_choice, option
from longcov._estimation.estimate import Estimate
from longcov._likelihood.factor import Factor
from longcov._links import IDENTITY
from longcov._mean.families import observed
from longcov._types import Floats


def residuals(estimate: Estimate, kind: str) -> Floats:
    """Residuals from the population's mean, in the panel's order.

    A working residual is the raw one over dμ/dη, a factor that standardising takes out again.
    """
    check_choice("kind of residual", kind, ("raw", "pearson", "whitened"))
    raw = estimate.residuals
    if kind == "raw" and estimate.model.link != IDENTITY:
        return observed(estimate.problem.observed)[:, None] - estimate.mean
    if kind == "pearson":
        variances = estimate.factor.variances()
        return raw / np.sqrt(np.outer(variances, np.diag(estimate.response_matrix)))
    if kind == "whitened":
        root = np.linalg.cholesky(estimate.response_matrix)
        return np.linalg.solve(root, estimate.whiten(raw).T).T
    return raw


def applied(
    estimate: Estimate, task: Callable[[Factor, Floats], tuple[Floats, Floats]], b: Any
) -> Any:
    """Do one of a factor's tasks on the caller's columns, whose rows are those of the residuals."""
    panel, is_labelled = estimate.problem.all_rows("V"), isinstance(b, pd.Series | pd.DataFrame)
    if is_labelled and not b.index.equals(panel.index):
        may_match = len(b) == panel.n_rows and b.index.is_unique and panel.index.is_unique
        if may_match and (places := b.index.get_indexer(panel.index)).min() >= 0:
            return applied(estimate, task, b.iloc[places]).iloc[np.argsort(places)]
        raise DataError(
            f"b must have the labels of the {panel.n_rows:,} rows that the fit used.",
            "Select them with b.loc[fit.resid.index], or pass an array in that order.",
        )
    values = real_numbers(b, "b")
    if values.ndim not in (1, 2) or len(values) != panel.n_rows:
        raise DataError(
            f"b must have a row for each of the {panel.n_rows:,} rows that the fit used, as resid "
            f"has, but its shape is {values.shape}."
        )
    columns = values if values.ndim == 2 else values[:, None]
    if not np.isfinite(columns.sum()):
        require_finite(columns, ["b"] * columns.shape[1], panel.index)
    require_one_scale(estimate)
    factor = replace(estimate.factor, places=panel.permutation)
    if (link := estimate.model.link) == IDENTITY:
        found = task(factor, columns)[0]
    else:  # The responses' covariance is the working one, times dμ/dη on either side.
        slopes = panel.in_callers_order(link.slope(estimate.fitted)).to_numpy()[:, None]
        found = task(factor, columns / slopes)[0] / (slopes if task is Factor.solve else 1)
    if isinstance(b, pd.DataFrame):
        return pd.DataFrame(found, b.index, b.columns, copy=False)
    return (
        pd.Series(found[:, 0], b.index, name=b.name) if is_labelled else found.reshape(values.shape)
    )


def require_one_scale(estimate: Estimate) -> None:
    """Refuse a whole covariance whose parts do not add up."""
    if estimate.problem.covariance.effects and not estimate.model.has("distribution"):
        raise ModelError(
            "With a family and random effects, the rows have no one covariance matrix: the effects "
            "are on the link's scale, and the errors on the response's.",
            "Read cov_re and theta.",
        )


def in_label_order(panel: Panel, table: Any) -> Any:
    """Sort a table of subjects that covariance groups have put in another order."""
    return table if panel.groups is None else table.sort_index(key=_sortable)


def random_effects(estimate: Estimate, role: str) -> pd.DataFrame:
    """Tabulate the predicted effects of each subject, or of each cluster."""
    panel = estimate.problem.all_rows("Random effects")
    if (effects := estimate.problem.covariance.effects.get(role)) is None:
        level = "random effects" if role == "random" else "effects of clusters"
        raise ModelError(f"This fit has no {level}.", "Add them with " + option(role, "1") + ".")
    index = panel.subject_labels
    if role != "random" and panel.clusters is not None:
        index = panel.clusters.rename(panel.roles.cluster)
    try:
        by_response = effects.as_reported(estimate.effects[role].transpose(2, 0, 1))
    except ModelError:  # A search that failed may have stopped at a singular covariance.
        if estimate.converged:
            raise
        by_response = np.full((panel.y.shape[1], len(index), len(effects.names)), np.nan)
    tables = {
        name: pd.DataFrame(values, index, effects.names)
        for name, values in zip(panel.response_names, by_response, strict=True)
    }
    table = pd.concat(tables, axis=1) if len(tables) > 1 else tables[panel.response_names[0]]
    return in_label_order(panel, table)


def effects_covariance(estimate: Estimate, role: str) -> pd.DataFrame:
    """Tabulate G or H; it is empty if the fit has no such effects."""
    if (effects := estimate.problem.covariance.effects.get(role)) is None:
        return pd.DataFrame(dtype=float)
    matrix = estimate.identified(
        lambda at: effects.as_reported(effects.as_reported(effects.matrix(at)).T)
    )
    return pd.DataFrame(matrix, effects.names, effects.names)


def _sortable(index: pd.Index) -> pd.Index:
    return index.astype(str) if index.dtype == object else index
