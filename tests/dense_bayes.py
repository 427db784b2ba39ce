"""Dense algebra for the sampler's tests, written without the package's help."""

import numpy as np
import pandas as pd

ROLES = {"subject": "id", "time": "t"}


def covariance_of(phi, innovations, orders):
    """Σ from the coefficients, listed by visit, and the innovation variances."""
    t, values = np.eye(len(orders)), iter(phi)
    for v, order in enumerate(orders):
        for u in range(v - order, v):
            t[v, u] = -next(values)
    return np.linalg.inv(t.T @ np.diag(1 / np.asarray(innovations)) @ t)


def make_table(rng, subjects, covariance, beta=(1.0, 0.5), missing=0.0):
    """Synthetic data with the mean ``1 + x``, where x changes from row to row."""
    visits = len(covariance)
    x = rng.standard_normal((subjects, visits))
    errors = rng.standard_normal((subjects, visits)) @ np.linalg.cholesky(covariance).T
    table = pd.DataFrame(
        {
            "id": np.repeat(np.arange(subjects), visits),
            "t": np.tile(np.arange(1, visits + 1), subjects),
            "x": x.ravel(),
            "y": (beta[0] + beta[1] * x + errors).ravel(),
        }
    )
    table.loc[rng.random(len(table)) < missing, ["x", "y"]] = np.nan
    return table


def example(subjects=40, visits=4, missing=0.0, seed=0):
    lags = np.abs(np.subtract.outer(np.arange(visits), np.arange(visits)))
    return make_table(np.random.default_rng(seed), subjects, 0.7**lags, missing=missing)


def log_densities(table, beta, covariance):
    """Each subject's log-density under the mean ``1 + x``."""
    found = []
    for _, own in table.dropna().groupby("id"):
        t, x, y = (own[name].to_numpy() for name in "txy")
        block, residuals = covariance[np.ix_(t - 1, t - 1)], y - beta[0] - beta[1] * x
        square = residuals @ np.linalg.solve(block, residuals)
        found.append(-(np.linalg.slogdet(2 * np.pi * block)[1] + square) / 2)
    return np.array(found)


def errors_in_se(summary, expected):
    """How many Monte Carlo errors lie between the posterior means and the expected ones."""
    return np.abs((summary["mean"] - expected) / summary["sd"] * np.sqrt(summary["ess"]))
