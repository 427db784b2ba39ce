"""A fit is a fixed point: dense algebra on its own working rows gives it back."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import longcov as lc
from cases import STRUCTURES
from dense import differences
from families.tables import INVERSES, VARIANCES, fit, quietly, table_of, working
from longcov._mean.spelling import as_family

PAIRS = [
    *(("binomial", link) for link in INVERSES),
    *itertools.product(("poisson", "negative-binomial", "gamma"), ("log", "identity")),
    ("normal", "log"),
]
MOMENTS = [lc.Independent(), lc.CompoundSymmetry(), lc.AR1(), lc.Toeplitz(), lc.Unstructured()]
MOMENTS += [lc.Toeplitz(bands=2), lc.Unstructured(bands=2), lc.Unstructured(variance="constant")]


def assert_fixed_point(result, dense):
    assert result.converged
    beta, phi = dense.gls(result.theta.to_dict())
    assert_allclose(result.params, beta, rtol=1e-6, atol=1e-7)
    assert_allclose(result.cov_params(vcov="model"), phi, rtol=1e-5)


def assert_maximum(result, dense):
    """Along each parameter that has an error, the slope is a sliver of the curvature's root."""
    theta, errors = result.theta.to_dict(), result.theta_table()["se"].dropna()[:4]
    slopes = differences(lambda at: dense.loglik(theta | at), result.theta[errors.index].to_dict())
    assert np.abs(slopes * errors).max() < 1e-3


@pytest.mark.parametrize("cov", STRUCTURES, ids=repr)
def test_pseudo_likelihood_takes_every_structure(cov):
    table = table_of("poisson", subjects=30)
    result = fit(table, cov, "poisson")
    assert_fixed_point(result, working(result, table, cov))


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_each_link_with_weights_and_an_offset(family, link):
    table = table_of(family)
    result = fit(table, lc.AR1(), family, "y ~ t + x + offset(w / 50)", link=link, weights="w")
    dense = working(result, table, lc.AR1(), table["w"] / 50, weights="w")
    assert_fixed_point(result, dense)
    assert_maximum(result, dense)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    ("family", "cov", "options"),
    [
        ("binomial", lc.Independent(), {"random": "1"}),
        ("poisson", lc.CAR1(), {"random": lc.Diagonal("1 + t"), "weights": "w"}),
        ("gamma", lc.Independent(), {"random": "1", "cluster_random": "1"}),
        ("negative-binomial", lc.AD(1), {"group": "g"}),
        ("poisson", lc.CAR1(variance=lc.LevelVariance("g"), nugget=True), {}),
    ],
)
def test_random_effects_groups_and_variance_functions(family, cov, options, method):
    table, cluster = table_of(family, subjects=40), options.get("cluster_random") and "centre"
    result = fit(table, cov, family, method=method, cluster=cluster, **options)
    dense = working(result, table, cov, method=method, **options)
    assert_fixed_point(result, dense)
    assert_maximum(result, dense)


def test_a_variance_of_the_fitted_mean_reads_it_on_the_responses_scale():
    table = table_of("gamma")
    result = fit(table, lc.AR1(variance=lc.PowerVariance(of=lc.FITTED)), "poisson")
    frozen = table.assign(mean=result.fittedvalues)
    cov = lc.AR1(variance=lc.PowerVariance(of="mean"))
    dense = working(result, frozen, cov)
    assert_fixed_point(result, dense)
    assert_maximum(result, dense)


def moments(result, table, cov, weights=1.0):
    """φ and the whole working correlation, pair by pair."""
    mean, p = result.fittedvalues, len(result.params)
    e = (table["y"] - mean) * np.sqrt(
        weights / VARIANCES[result.family](mean, result.theta.get("k"))
    )
    phi, wide = e @ e / (len(e) - p), table.assign(e=e).pivot(index="id", columns="t", values="e")
    wide, pairs = wide.to_numpy(), list(itertools.combinations(range(wide.shape[1]), 2))
    alike = {
        "Independent": lambda u, v: [],
        "CompoundSymmetry": lambda u, v: pairs,
        "AR1": lambda u, v: [(a, b) for a, b in pairs if b - a == 1],
        "Toeplitz": lambda u, v: [(a, b) for a, b in pairs if b - a == v - u],
        "Unstructured": lambda u, v: [(u, v)],
    }[type(cov).__name__]
    matrix = np.eye(wide.shape[1])
    for u, v in pairs:
        products = np.array([wide[:, a] * wide[:, b] for a, b in alike(u, v)])
        alpha = np.nansum(products) / ((np.isfinite(products).sum() - p) * phi)
        is_banded = v - u >= (getattr(cov, "bands", None) or np.inf)
        matrix[u, v] = matrix[v, u] = alpha ** (v - u if cov == lc.AR1() else 1) * (not is_banded)
    return phi, matrix


@pytest.mark.parametrize("family", VARIANCES)
@pytest.mark.parametrize("cov", MOMENTS, ids=repr)
def test_moments(family, cov):
    table = table_of(family, subjects=160)
    # Without the random intercept's share, a band is positive definite.
    table = table.assign(id=table["id"] + 100 * (table["t"] > 3) * (table["id"] % 2))
    result = fit(table, cov, family, method="gee", weights="w")
    phi, matrix = moments(result, table, cov, table["w"])
    assert_allclose(result.covariance(), phi * matrix, rtol=1e-5, atol=1e-6)
    assert_fixed_point(result, working(result, table, cov, weights="w"))


def test_holding_the_dispersion_changes_the_models_errors_alone():
    table = table_of("poisson", subjects=200)
    free, held = (fit(table, "un", "poisson", method="gee", fixed=x) for x in ({}, {"sigma2": 1}))
    assert_allclose(held.correlation(), free.correlation())
    assert_allclose([*held.params, *held.bse, held.qic], [*free.params, *free.bse, free.qic])
    ratio = free.cov_params(vcov="model") / held.cov_params(vcov="model")
    assert_allclose(ratio, free.theta["sigma2[1]"])


def test_a_working_correlation_can_be_held():
    table = table_of("binomial")
    result = fit(table, lc.AR1(), "binomial", method="gee", fixed={"rho": 0.8})
    assert result.theta["rho"] == 0.8
    assert_fixed_point(result, working(result, table, lc.AR1()))


def test_visits_never_seen_together_have_no_correlation():
    table = table_of("binomial", subjects=200)
    table = table[~((table["t"] == 1) & (table["id"] % 2 == 0))]
    table = table[~((table["t"] == 6) & (table["id"] % 2 == 1))]
    result = fit(table, "un", "binomial", method="gee")
    assert result.converged and result.bse.notna().all()
    assert list(result.theta.index[result.theta.isna()]) == ["cov[1,6]"]
    assert result.covariance().isna().sum().sum() == 2


@pytest.mark.parametrize("family", VARIANCES)
def test_qic_and_the_sandwich(family):
    table = table_of(family, subjects=120)
    result = fit(table, lc.CompoundSymmetry(), family, method="gee")
    dense = working(result, table, lc.CompoundSymmetry())
    v, x, y = dense.system(result.theta.to_dict())
    solved, ids = np.linalg.solve(v, x), dense.table["id"].to_numpy()
    scores = (ids == np.unique(ids)[:, None]) @ (solved * (y - x @ result.params)[:, None])
    bread = np.linalg.inv(x.T @ solved)
    sandwich = bread @ scores.T @ scores @ bread
    assert_allclose(result.cov_params(), sandwich, rtol=1e-5)
    y, mean, k = table["y"], result.fittedvalues, result.theta.get("k")
    quasi = {
        "normal": lambda: -((y - mean) ** 2) / 2,
        "binomial": lambda: stats.bernoulli.logpmf(y, mean),
        "poisson": lambda: y * np.log(mean) - mean,
        "negative-binomial": lambda: y * np.log(mean) - (y + 1 / k) * np.log(1 + k * mean),
        "gamma": lambda: -y / mean - np.log(mean),
    }[family]().sum()
    penalty = np.trace(x.T * dense.table["w"].to_numpy() @ x @ sandwich)
    scale = 1 if family == "binomial" else result.theta["sigma2"]
    assert result.qic == pytest.approx(2 * (penalty - quasi) / scale, rel=1e-6)


@pytest.mark.parametrize("name", VARIANCES)
def test_the_quasi_likelihood_has_the_slope_that_the_variance_gives_it(name):
    family, y, mean = as_family(name, k=0.7), np.array([0.1, 0.9]), np.array([0.6, 0.3])
    slope = (family.quasi(y, mean + 1e-6) - family.quasi(y, mean - 1e-6)) / 2e-6
    assert_allclose(slope, (y - mean) / VARIANCES[name](mean, 0.7), rtol=1e-7)


def test_k_maximises_the_likelihood_of_independent_rows():
    table = table_of("negative-binomial")
    x = np.column_stack([np.ones(len(table)), table["t"], table["x"]])

    def loss(at):
        size, mean = np.exp(at[-1]), np.exp(x @ at[:-1])
        return -table["w"] @ stats.nbinom.logpmf(table["y"], size, size / (size + mean))

    best = optimize.minimize(loss, [1, 0, 0, 1], method="nelder-mead", tol=1e-9).x
    result = fit(table, "un", "negative-binomial", weights="w")
    assert result.theta["k"] == pytest.approx(np.exp(-best[-1]), rel=1e-5)
    assert result.parameter_names[-1] == "k" and result.theta_table()["note"]["k"] == "held"


def test_k_at_0_is_poissons():
    table = table_of("binomial")
    counts = fit(table, "cs", "poisson")
    for fixed in ({}, {"k": 0}):  # Binary data vary less than Poisson's.
        result = fit(table, "cs", "negative-binomial", fixed=fixed)
        assert result.theta["k"] == 0 and ("k" in result.parameter_names) != bool(fixed)
        assert_allclose(result.params, counts.params, rtol=1e-6)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from(["gee", "reml"]), st.floats(-12, 12))
def test_the_responses_unit_moves_only_the_intercept(seed, method, power):
    table = table_of("gamma", seed, 30)
    for family in ("gamma", "poisson"):
        one = fit(table, "ar(1)", family, method=method)
        other = fit(table.assign(y=table["y"] * 10**power)[::-1], "ar(1)", family, method=method)
        assert_allclose(other.params - [power * np.log(10), 0, 0], one.params, atol=1e-6)
        assert_allclose(quietly(other.cov_params), quietly(one.cov_params), rtol=1e-5)
