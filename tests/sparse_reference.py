"""Synthetic data, and Cheruvu and Albert's estimator written row by row, for the tests."""

import itertools

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import longcov as lc

RHO = np.array([0.6, 0.7, 0.8, 0.85])


def markov(times, elapsed, rng):
    """A long table of unit-variance series whose neighbours' correlation is e^−elapsed."""
    y = rng.standard_normal(times.shape)
    for k, rho in enumerate(np.exp(-elapsed).T):
        y[:, k + 1] = rho * y[:, k] + np.sqrt(1 - rho**2) * y[:, k + 1]
    subject = np.indices(times.shape)[0]
    return pd.DataFrame({"id": subject.ravel(), "t": times.ravel(), "y": y.ravel()})


def visits(subjects=60, rho=RHO, deleted=0.0, seed=0):
    """Shared times 1, 2, …, with rows deleted at random."""
    rng = np.random.default_rng(seed)
    times = np.tile(np.arange(1.0, len(rho) + 2), (subjects, 1))
    data = markov(times, -np.log(np.tile(rho, (subjects, 1))), rng)
    return data[rng.random(len(data)) >= deleted]


def irregular(subjects, clock=lambda t: t, rho=0.7, seed=0):
    """Six times each between 0 and 6, with a trend in the mean and in the variance."""
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, 6, (subjects, 6)))
    data = markov(times, -np.log(rho) * np.diff(clock(times)), rng)
    return data.assign(y=5 + 2 * data.t + data.y * (1 + data.t / 2))


def estimate(data, formula="y ~ C(t)", **options):
    return lc.nonstationarity(formula, data, subject="id", time="t", **options)


def outcomes(data, outcome, centre=True, weights=None):
    """Each pair of rows at consecutive times of a subject: times, outcome and weight."""
    w = np.ones(len(data)) if weights is None else weights[data.id]
    data = data.assign(w=w)

    def mean_at_time(values):
        return (values * data.w).groupby(data.t).transform("sum") / data.groupby("t").w.transform(
            "sum"
        )

    e = data.y - centre * mean_at_time(data.y)
    r = e / np.sqrt(mean_at_time(e**2))
    rows = sorted(zip(data.id, data.t, r, w, strict=True))
    occasions = [list(each) for _, each in itertools.groupby(rows, lambda row: row[:2])]
    pairs = [
        (a[1], b[1], a[2] * b[2] if outcome == "product" else 1 - (a[2] - b[2]) ** 2 / 2, a[3])
        for before, after in itertools.pairwise(occasions)
        for a, b in itertools.product(before, after)
        if a[0] == b[0]
    ]
    return np.array(pairs).T


def solve(residuals, start, **options):
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "jac": "3-point"}
    return least_squares(residuals, start, **tight, **options).x


def step_correlations(data, outcome, **options):
    """The neighbour correlations, by SciPy, and the sum of squares as a function of them."""
    earlier, later, values, weights = outcomes(data, outcome, **options)
    times = np.unique(data.t)
    crossed = (earlier[:, None] <= times[:-1]) & (later[:, None] >= times[1:])

    def residuals(rho):
        return np.sqrt(weights) * (values - np.where(crossed, rho, 1).prod(axis=1))

    rho = solve(residuals, np.full(len(times) - 1, 0.6), bounds=(0, 1))
    return rho, lambda rho: (residuals(rho) ** 2).sum()
