"""Synthetic responses of each family, and dense algebra for them that shares no code with ours."""

import warnings

import numpy as np
from scipy import stats

import longcov as lc
from cases import ragged
from dense import Dense

INVERSES = {
    "logit": stats.logistic.cdf,
    "probit": stats.norm.cdf,
    "cloglog": stats.gumbel_l.cdf,
    "log": np.exp,
    "identity": lambda eta: eta,
}
SLOPES = {
    "logit": stats.logistic.pdf,
    "probit": stats.norm.pdf,
    "cloglog": stats.gumbel_l.pdf,
    "log": np.exp,
    "identity": np.ones_like,
}
VARIANCES = {
    "normal": lambda mean, k: np.ones_like(mean),
    "binomial": lambda mean, k: mean * (1 - mean),
    "poisson": lambda mean, k: mean,
    "negative-binomial": lambda mean, k: mean + k * mean**2,
    "gamma": lambda mean, k: mean**2,
}


def table_of(family, seed=0, subjects=50, irregular=False):
    """Shuffled rows with gaps, whose `y` is correlated within subjects and centres."""
    table, rng = ragged(seed, subjects, irregular), np.random.default_rng([seed, 1])
    shared = rng.normal(size=subjects)[table["centre"]] / 2
    share = stats.norm.cdf((table["y"] - 0.5 * table["t"] + shared) / 1.5)
    eta = 0.1 * table["t"] + 0.15 * table["x"]
    table["y"] = {
        "normal": stats.norm(4 * np.exp(eta)),
        "binomial": stats.bernoulli(stats.logistic.cdf(eta - 1)),
        "poisson": stats.poisson(4 * np.exp(eta)),
        "negative-binomial": stats.nbinom(3, 3 / (3 + 4 * np.exp(eta))),
        "gamma": stats.gamma(5, scale=np.exp(eta)),
    }[family].ppf(share)
    return table


def fit(table, cov, family, formula="y ~ t + x", **options):
    return lc.fit(formula, table, subject="id", time="t", cov=cov, family=family, **options)


def quietly(function, *arguments, **options):
    """Call it without the warning that the subjects are few."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"With \d+ (subjects|clusters)")
        return function(*arguments, **options)


def working(result, table, cov, offset=0.0, **options):
    """The linear model at a fit's own estimates: its `Dense`, with the working y and weights."""
    beta = result.params.to_numpy()
    own = Dense(cov, table, **options)
    linear = own.design(table) @ beta
    if own.random:
        linear += (own.z(table) * result.random_effects.loc[table["id"]]).sum(axis=1).to_numpy()
    if own.cluster_random:
        linear += result.cluster_effects["Intercept"][table["centre"]].to_numpy()
    mean, slope = (each[result.link](linear + offset) for each in (INVERSES, SLOPES))
    weights = slope**2 / VARIANCES[result.family](mean, result.theta.get("k"))
    rows = table.assign(
        y=linear + (table["y"] - mean) / slope, w=weights * (table["w"] if own.weights else 1)
    )
    return Dense(cov, rows, **options | {"weights": "w"})
