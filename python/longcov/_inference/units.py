"""The log-density of each independent unit: a subject, or a cluster if clusters have effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from longcov._data.new_rows import read_like
from longcov._data.panel import Panel
from longcov._data.table import as_frame
from longcov._errors import DataError, ModelError, first_few, option, warn
from longcov._estimation.estimate import Estimate
from longcov._inference.rows import in_label_order
from longcov._likelihood.arguments import stored_theta
from longcov._likelihood.density import Density
from longcov._likelihood.histories import Histories
from longcov._likelihood.layouts import Layouts
from longcov._mean.model import Point
from longcov._types import Floats


def model_logliks(density: Density, theta: Any, beta: Any, mean: Any) -> Any:
    """Tabulate the units of a model's own rows, for one θ or for several."""
    problem, basis = density.problem, density.problem.basis
    if problem.options.method != "ml":
        raise ModelError(
            "REML's likelihood is not a sum over subjects.", "Use " + option("method", "ml") + "."
        )
    panel = problem.all_rows("Each subject's likelihood")
    points, gamma, means, size, is_single = density.read(theta, beta, mean)
    is_inside = np.isfinite(density.evaluate(points, None, None, False)[0])
    if is_single and not is_inside[0]:
        raise ModelError("theta is outside the parameter space.")
    stored, labels = stored_theta(problem, points), _labels(panel)
    if means is None:
        q, y = np.hsplit(basis.columns(panel.x, panel.y), [basis.rank])
        given = problem.likelihood.at(stored, "mean")["mean"] if gamma is None else gamma
    else:
        y, given = panel.with_offset(panel.y), means.reshape(-1, *panel.y.shape)
    table = np.full((size, len(labels)), -np.inf)
    with np.errstate(all="ignore"):
        for j in np.flatnonzero(np.broadcast_to(is_inside, size)):
            own = given[j % len(given)]
            residuals = y - (q @ own if means is None else own[panel.order])
            table[j] = _logliks(panel, problem.layouts, stored[j % len(stored)], residuals)
    table[np.isnan(table)] = -np.inf
    return _tabulated(panel, table[0]) if is_single else _tabulated(panel, table.T).T


def new_logliks(estimate: Estimate, new: Any) -> pd.Series:
    """Tabulate the units of another table, at a fit's β and θ."""
    problem, model, purpose = estimate.problem, estimate.model, "The density of new subjects"
    for need in ("likelihood", "distribution"):
        model.require(need, purpose)
    if problem.observed.design is None:
        raise ModelError(f"{purpose} needs a model with a formula, by which to read their table.")
    if problem.panel.sites.mean is not None and problem.covariance.effects:
        raise ModelError(
            f"{purpose} is not available: a variance of the fitted mean depends on the random "
            "effects, so a subject's density is not normal and has no formula."
        )
    if (panel := read_like(problem.observed, as_frame(new))) is None:
        raise DataError("new has no row with a value in every column that the model reads.")
    if not model.is_linear:
        panel = model.on(panel).moved(Point(estimate.beta[:, 0])).working
    residuals = panel.y - (panel.x @ problem.basis.inverse) @ estimate.gamma
    residuals[~problem.basis.estimable(panel.x)] = np.nan
    known = Histories.of(problem.covariance, estimate.stored, panel, residuals, panel.sites)
    layouts = Layouts.of(known.covariance, panel, 0, problem.threads)
    with np.errstate(all="ignore"):
        found = estimate.identified(lambda at: _logliks(panel, layouts, at, residuals)[None])
    table = _tabulated(panel, found[0])
    if table.hasnans:
        warn(
            f"The density of {first_few(table.index[table.isna()])} is NaN. It depends on a mean "
            "or a covariance that the fit could not identify, or the fitted covariance is not "
            "positive definite at those times."
        )
    return table


def _logliks(panel: Panel, layouts: Layouts, stored: Floats, residuals: Floats) -> Floats:
    """Each unit's log-density, which is NaN unless its covariance is positive definite."""
    white, variances = layouts.native.whiten(stored, residuals, None, False)
    root = np.linalg.cholesky(layouts.covariance.response_matrix(stored))
    squares = np.square(white @ np.linalg.inv(root).T).sum(axis=1)
    logdets = len(root) * np.log(2 * np.pi * variances) + 2 * np.log(np.diag(root)).sum()
    by_subject = np.add.reduceat(squares + logdets, panel.starts[:-1]) / -2
    return np.bincount(panel.unit_of_subject, by_subject) if _by_cluster(panel) else by_subject


def _by_cluster(panel: Panel) -> bool:
    return "cluster_random" in panel.sites


def _labels(panel: Panel) -> pd.Index:
    if panel.clusters is not None and _by_cluster(panel):
        return panel.clusters.rename(panel.roles.cluster)
    return panel.subject_labels


def _tabulated(panel: Panel, values: Floats) -> Any:
    table = (pd.Series if values.ndim == 1 else pd.DataFrame)(values, _labels(panel))
    return table if _by_cluster(panel) else in_label_order(panel, table)
