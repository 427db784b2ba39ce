"""What samplers and other optimisers are given."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import longcov as lc
from cases import STRUCTURES, VARIANCES, drawn
from dense import Dense

RACE = lc.datasets.load("race_synthetic")
LINEAR = lc.PolynomialVariance(1)
HAS_EDGES = (lc.LEAR, lc.DampedExponential, lc.CustomCorrelation)


@pytest.mark.parametrize(
    "cov", [lc.SAD(), lc.SAD(variance=LINEAR), lc.AD(1), lc.CAR1(nugget=True)], ids=repr
)
def test_scipys_defaults_find_the_races_maximum(cov):
    model = lc.Model("minutes ~ section", RACE, subject="runner", time="section", cov=cov)
    free = model.unconstrained()
    found = optimize.minimize(
        lambda z: tuple(-x for x in free.loglik_and_grad(z)),
        free.start,
        jac=True,
        method="L-BFGS-B",
    )
    assert -found.fun == pytest.approx(model.fit().llf, abs=1e-3)


@pytest.mark.parametrize("shift", [0, -3])
@pytest.mark.parametrize(
    "cov",
    [
        *(x for x in STRUCTURES if not isinstance(x, HAS_EDGES) and not getattr(x, "bands", None)),
        *(
            lc.AR1(variance=each, nugget=True)
            for each in [*VARIANCES[1:], lc.PolynomialVariance(3)]
        ),
    ],
    ids=repr,
)
def test_every_vector_is_a_valid_theta_with_the_jacobian_stated(cov, shift):
    is_polynomial = isinstance(cov.variance, lc.PolynomialVariance)
    table = drawn(lc.AR1())[0].assign(t=lambda own: own.t + shift * is_polynomial)
    model = lc.Model(**Dense(cov, table).arguments)
    free = model.unconstrained()
    z = free.start + 0.6 * np.random.default_rng(-shift).normal(size=(20, len(free.start)))
    assert np.isfinite(free.loglik(z)).all()
    assert_allclose(model.loglik(free.theta(z)), free.loglik(z), rtol=1e-6)
    assert_allclose(free.point(free.theta(z)), z, atol=1e-5)
    steps = 1e-5 * np.eye(z.shape[1])
    slopes = (free.theta(z[0] + steps) - free.theta(z[0] - steps)) / 2e-5
    assert free.log_jacobian(z[0]) == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-4)
    check_derivatives(free, z[:2])


def check_derivatives(free, z):
    steps = 1e-5 * np.eye(z.shape[1])
    for both, function in (
        (free.theta_and_grad, free.values),
        (free.log_jacobian_and_grad, free.log_jacobian),
    ):
        for at, value, gradient in zip(z, *both(z), strict=True):
            slopes = (function(at + steps) - function(at - steps)).T / 2e-5
            assert_allclose(gradient, slopes, 1e-5, 1e-7 * (1 + np.abs(slopes).max()))
            assert_allclose(value, function(at))
            assert_allclose(both(at)[1], gradient)


@pytest.mark.parametrize(
    ("cov", "options"),
    [
        (lc.CAR1(), {"random": "1 + t + x", "cluster_random": "1 + t", "group": "g"}),
        (lc.AR1(), {"responses": ("y", "y2")}),
        (lc.SAD(), {"fixed": {"lambda": 0.5}}),
        (lc.CAR1(), {"random": "1 + t", "fixed": {"random[t]": 0.5}}),
        *((each, {}) for each in STRUCTURES if isinstance(each, HAS_EDGES)),
        (lc.Unstructured(bands=2), {}),
    ],
    ids=str,
)
def test_the_jacobian_with_effects_and_held_values(cov, options):
    own = {name: value for name, value in options.items() if name != "fixed"}
    arguments = Dense(cov, drawn(lc.AR1())[0], **own).arguments
    free = lc.Model(**arguments, fixed=options.get("fixed")).unconstrained()
    z = free.start + 0.3 * np.random.default_rng(0).normal(size=(2, len(free.start)))
    check_derivatives(free, z)
    assert_allclose(free.point(free.theta(z)), z, atol=1e-6)
    assert_allclose(free.log_jacobian(z), np.linalg.slogdet(free.theta_and_grad(z)[1])[1])


def test_theta_is_an_ordinary_series_of_its_own():
    free = lc.Model(**Dense(lc.CAR1(), drawn(lc.AR1())[0]).arguments).unconstrained()
    first, expected = free.theta([0, 0]), pd.Series(free.values([0, 0]), ["sigma2", "rho"])
    pd.testing.assert_series_equal(first, expected)
    first["rho"], first.index.name = 0, "changed"
    pd.testing.assert_series_equal(free.theta([0, 0]), expected)
    for bad in ("ab", [1.0], np.zeros((2, 2, 2)), None):
        with pytest.raises(lc.ModelError, match="z "):
            free.log_jacobian(bad)


def test_the_gradient_in_beta_and_each_subjects_share():
    table, theta = drawn(cov := lc.CAR1(nugget=True), random="1", weights="w")
    dense, beta = Dense(cov, table, "ml", random="1", weights="w"), np.array([0.3, -0.2, 0.1])
    model = lc.Model(**dense.arguments)
    v, x, y = dense.system(theta)
    assert_allclose(
        model.loglik_and_grad(theta, beta)[1][-3:], x.T @ np.linalg.solve(v, y - x @ beta)
    )
    expected = [
        stats.multivariate_normal.logpdf(own.y, dense.design(own) @ beta, dense.matrix(theta, own))
        for own in dense.subjects
    ]
    assert_allclose(model.loglik_by_subject(theta, beta), expected)
