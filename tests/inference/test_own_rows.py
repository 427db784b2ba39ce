"""Predictions at a subject's observed times, and where the covariance gives out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcov as lc

GROWTH = lc.datasets.load("orthodont")
ROLES = {"subject": "Subject", "time": "age"}
OWN = GROWTH[GROWTH.Subject == "M01"]
COLUMNS = ["estimate", "se"]


def test_the_mixed_model_gives_lme4s_fitted_values():
    result = lc.fit("distance ~ age", GROWTH, **ROLES, cov=lc.Independent(), random="1 + age")
    expected = [24.819656, 26.571395, 28.323134, 30.074873]
    assert_allclose(result.predict(OWN, GROWTH), expected, atol=1e-4)


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
@pytest.mark.parametrize(
    "model",
    [
        {"cov": lc.Independent()},
        {"cov": lc.Independent(variance=lc.LevelVariance("Sex")), "random": "1"},
        {"cov": lc.Independent(), "cluster": "Sex", "cluster_random": "1"},
        {"cov": lc.CompoundSymmetry(), "group": "Sex"},
        {"cov": lc.LEAR(), "fixed": {"rho": 0.8, "delta": 2}},
        {"cov": lc.CAR1(nugget=True), "fixed": {"rho": 0.9}},
    ],
    ids=str,
)
def test_an_observed_time_is_like_the_instant_after_it(model, interval):
    result = lc.fit("distance ~ age", GROWTH, **ROLES, **model)
    at, after = (result.predict(OWN.assign(age=OWN.age + x), GROWTH, interval) for x in (0, 1e-6))
    assert_allclose(at[COLUMNS], after[COLUMNS], rtol=1e-4)
    assert (at.se > 0.1).all()


@pytest.mark.parametrize("cov", ["un(1)", "toep(1)", "toeph(1)"])
def test_one_band_is_independent_errors(cov):
    alike = lc.Independent(variance="constant" if cov == "toep(1)" else "visit")
    one, other = (
        lc.fit("distance ~ age", GROWTH, **ROLES, cov=x, random="1").predict(
            OWN, GROWTH, "confidence"
        )
        for x in (cov, alike)
    )
    assert_allclose(one[COLUMNS], other[COLUMNS], rtol=1e-4)


def test_options_of_an_interval_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="none was asked for"):
        lc.fit("distance ~ age", GROWTH, **ROLES, cov="cs").predict(OWN, level=0.9)


def test_compound_symmetry_predicts_as_a_random_intercept_does():
    one, other = (
        lc.fit("distance ~ age", GROWTH, **ROLES, **x).predict(OWN, GROWTH, "confidence")
        for x in ({"cov": "cs"}, {"cov": "independent", "random": "1"})
    )
    assert_allclose(one[COLUMNS], other[COLUMNS], rtol=1e-5)


@pytest.mark.parametrize("cov", ["car1", "ante(1)", "un", lc.CholeskyRegression(1)], ids=str)
def test_without_fresh_error_an_observed_row_is_known(cov):
    found = lc.fit("distance ~ age", GROWTH, **ROLES, cov=cov).predict(OWN, GROWTH, "prediction")
    assert_allclose(found[COLUMNS], np.transpose([OWN.distance, np.zeros(4)]), atol=1e-6)


def test_a_row_that_the_covariance_cannot_hold_is_nan():
    result = lc.fit(
        "distance ~ age", GROWTH, **ROLES, cov=lc.LEAR(), fixed={"rho": 0.7, "delta": 14}
    )
    with pytest.warns(UserWarning, match="not positive definite at these times"):
        assert np.linalg.eigvalsh(result.covariance([8, 8.3, 10, 12, 14]))[0] < 0
    new = pd.DataFrame({"Subject": "M01", "age": [8.3, 16]})
    with pytest.warns(UserWarning, match="row 0 are NaN.*not positive definite"):
        found = result.predict(new, GROWTH, "prediction")
    assert found.loc[0].isna().all()
    assert found.loc[1, "se"] > 1


@pytest.mark.parametrize("structure", [lc.CAR1, lc.Gaussian])
def test_a_variance_that_turns_negative_gives_no_interval(structure):
    cov = structure(variance=lc.PolynomialVariance(1))
    result = lc.fit("distance ~ age", GROWTH, **ROLES, cov=cov, fixed={"psi1": -0.02})
    with pytest.warns(UserWarning, match="row 1 are NaN"):
        found = result.predict({"age": [16, 60]}, interval="prediction")
    assert found.estimate.notna().all()
    assert found.se.isna().tolist() == [False, True]
