"""Influence against SAS, and against deleting the unit and fitting again."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from cases import drawn, fit
from dense import Dense

CENTRES = {"cluster": "centre", "cluster_random": "1"}
MODELS = [
    (lc.AR1(), {}),
    (lc.CAR1(nugget=True), {"random": "1", "weights": "w"}),
    (lc.ARMA(1, 1), {"group": "g"}),
    (lc.Matern(nu=1.5, nugget=True), {"random": "1", "weights": "w"}),
    (lc.Unstructured(), {"weights": "w"}),
    (lc.Gaussian(nugget=True), {"random": "1"}),
    (lc.CholeskyRegression(1), {}),
    (lc.CAR1(), CENTRES | {"random": "1", "weights": "w"}),
    (lc.Toeplitz(), CENTRES),
]
pytestmark = pytest.mark.filterwarnings("ignore:.*boundary")


def units(table, by):
    """A few units' labels, with their rows."""
    if by == "row":
        return [(k, table.index == k) for k in table.index[:5]]
    if by == "cluster":
        return [(k, table.centre == k) for k in (0, 3)]
    return [(k, table.id == k) for k in (0, 2, 7)]


def measures(whole, less, rows):
    d, (phi, left) = whole.params - less.params, (x.cov_params() for x in (whole, less))
    errors = rows.y - np.column_stack([np.ones(len(rows)), rows.t, rows.x]) @ less.params
    distances = [d @ np.linalg.solve(each, d) / 3 for each in (phi, left)]
    return [*distances, np.linalg.det(left) / np.linalg.det(phi), errors @ errors]


def test_the_example_of_sas():
    table = lc.datasets.load("orthodont")
    result = lc.fit(
        "distance ~ Sex * age", table, subject="Subject", time="age", cov="un", method="ml"
    )
    found = result.influence().loc[["F01", "F02", "F10", "M04", "M09", "M10", "M13"]]
    press = [10.1716, 3.8187, 85.1195, 24.5702, 42.6845, 95.3282, 37.2494]
    assert_allclose(found.press, press, rtol=1e-4)
    cook = [0.01539, 0.03988, 0.13848, 0.12727, 0.01973, 0.10075, 0.15094]
    assert_allclose(found.cook, cook, atol=2e-5)


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize(("cov", "options"), MODELS, ids=repr)
def test_it_agrees_with_deletion(cov, options, refit):
    # With fewer subjects, a nugget beside a random intercept gives several maxima.
    table = drawn(cov, 4, 48 if cov.nugget else 24, **options)[0]
    whole, clustered = fit(table, cov, **options), "cluster" in options
    for by in ["subject", "row"] + ["cluster"] * clustered:
        found = whole.influence(by, refit=refit)
        for label, rows in units(table, by):
            less = fit(table[~rows], cov, **options, fixed=None if refit else dict(whole.theta))
            expected = measures(whole, less, table[rows])
            assert_allclose(found.loc[label][:4], expected, rtol=5e-3 if refit else 1e-6)
        assert by != "row" or found.index.equals(table.index)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_refit_measures_the_move_in_theta(method):
    table = drawn(lc.CAR1(), 1, 30)[0]
    whole, less = (fit(own, lc.CAR1(), method=method) for own in (table, table[table.id != 4]))
    d, dense = whole.theta - less.theta, Dense(lc.CAR1(), table, method)
    llf = dense.loglik(dict(less.theta), less.params.to_numpy() if method == "ml" else None)
    found = whole.influence(refit=True).loc[4, ["cook_theta", "likelihood_distance"]]
    assert_allclose(found, [d @ np.linalg.solve(whole.cov_theta(), d), 2 * (whole.llf - llf)], 2e-3)


@pytest.mark.parametrize("refit", [False, True])
def test_a_unit_that_holds_a_level_alone_is_named(refit):
    table = drawn(lc.AR1())[0].assign(odd=lambda own: own.id == 5)
    with pytest.warns(UserWarning, match="subject 5"):
        found = fit(table, lc.AR1(), "y ~ t + odd").influence(refit=refit)
    assert found.index[found.cook.isna()].tolist() == [5]


def test_one_long_series_needs_no_matrix():
    rng = np.random.default_rng(0)
    table = {"id": np.zeros(50_000), "t": rng.random(50_000).cumsum()}
    table["y"] = np.sin(table["t"]) + rng.normal(size=50_000)
    table["y"][1234] = 60
    found = fit(table, lc.CAR1(nugget=True), "y ~ 1").influence("row")
    assert found.cook.idxmax() == 1234
