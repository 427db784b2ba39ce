"""Fits of curves, against reference values and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dense_curves as dense
import longcov as lc
from dense_curves import FORMULA, PLANTS, ROLES, fit
from shared_files import read_reference, shared_path

Y, TOP = PLANTS["height"].to_numpy(), "height ~ top / (1 + exp((mid - day) / width))"
ALL, START = {"top": "variety", "mid": "variety", "width": "1"}, {"top": 50, "mid": 30, "width": 5}


@pytest.fixture(scope="module")
def fitted():
    return fit()


def test_the_reference_fits():
    """They are maxima of the dense joint likelihood; the file says what gnls reaches."""
    for case in read_reference("nonlinear"):
        table, expect = pd.read_csv(shared_path(f"{case['data']}.csv")), case["expect"]
        found = lc.fit(data=table, cov=case["cov"], **case["arguments"])
        assert found.converged
        assert found.llf == pytest.approx(expect["llf"], abs=1e-4)
        for name in ("params", "theta", "bse"):
            assert getattr(found, name).to_dict() == pytest.approx(expect[name], rel=1e-3)


def test_ml_is_the_joint_maximum(fitted):
    beta, theta = fitted.params, fitted.theta.to_numpy()
    assert fitted.llf == pytest.approx(dense.loglik(beta, theta), abs=1e-7)
    assert_allclose(beta, dense.least_squares(dense.mean, Y, dense.covariance(theta), beta), 1e-6)
    slopes = dense.slopes(lambda shares: dense.loglik(beta, theta * shares), np.ones(3))
    assert_allclose(slopes, 0, atol=1e-3)
    d = dense.design(beta)
    information = d.T @ np.linalg.solve(dense.covariance(theta), d)
    assert_allclose(fitted.cov_params(), np.linalg.inv(information), 1e-5)
    assert fitted.aic == pytest.approx(-2 * fitted.llf + 2 * 8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov": lc.SAD(), "method": "ml"},
        {"cov": lc.CAR1(nugget=True), "group": "variety"},
        {"cov": lc.CAR1(), "random": "0 + day", "weights": "w"},
        {"cov": None, "random": "1", "cluster": "plot", "cluster_random": "1"},
        {"cov": lc.Matern(nu=1.5, variance=lc.LevelVariance("variety"))},
        {"cov": "un", "time": "visit"},
        {"cov": lc.CholeskyRegression(lag=1)},
        {"cov": lc.CAR1(variance=lc.PowerVariance(of=lc.FITTED))},
    ],
    ids=str,
)
def test_a_fit_is_the_linear_fit_of_its_own_tangent(options):
    table = PLANTS.assign(w=1 + PLANTS["plant"] % 3, plot=PLANTS["plant"] % 6)
    table["visit"] = (table["day"] + 3) // 8
    options = {"method": "reml", **dense.MODEL, **options}
    curve = fit(table, **options)
    d, table["mean"] = dense.design(curve.params), dense.mean(curve.params)
    table[list("abcde")], table["z"] = d, Y - table["mean"] + d @ curve.params
    if "FITTED" in repr(options["cov"]):
        options["cov"] = lc.CAR1(variance=lc.PowerVariance(of="mean"))
    linear = lc.fit("z ~ 0 + a + b + c + d + e", table, **options | {"parameters": None})
    assert curve.converged
    assert curve.llf == pytest.approx(linear.llf, abs=1e-4)
    assert_allclose(curve.theta, linear.theta, 1e-3, 1e-6)
    assert_allclose(curve.coef_table(), linear.coef_table(), 1e-3, 1e-8)
    assert_allclose(curve.coef_table(vcov="CR2"), linear.coef_table(vcov="CR2"), 1e-3, 1e-8)


def logistic(day, top, mid, width):
    return top / (1 + np.exp((mid - day) / width))


@pytest.mark.parametrize(
    "changes",
    [
        {"formula": TOP, "parameters": ALL, "start": START},
        {
            "formula": TOP,
            "parameters": ALL,
            "start": {"top": 1, "mid": 10, "width": 30, "rho": 0.5},
        },
        {"start": {"top[Intercept]": 55, "top[variety[T.Tall]]": 10, "width": 8}},
        {
            "formula": "height ~ top * plogis((day - mid) / width)",
            "parameters": ALL,
            "start": START,
        },
        {"formula": "height ~ own(day, top, mid, width)", "parameters": ALL, "start": START},
        {"formula": "height - day ~ SSlogis(day, top, mid, width) - day"},
        {"table": PLANTS.sample(frac=1, random_state=1)},
        {"table": pd.concat([PLANTS, PLANTS[:3].assign(height=np.nan, day=[1, 2, 3])])},
        {"cov": [lc.CAR1(variance=lc.PowerVariance()), "cs"]},
    ],
    ids=lambda changes: changes.get("formula", next(iter(changes))),
)
def test_another_spelling_gives_the_same_fit(fitted, changes):
    own = logistic  # noqa: F841, since the formula finds it here.
    call = {"formula": FORMULA, "table": PLANTS, "method": "ml", **dense.MODEL, **changes}
    other = lc.fit(call.pop("formula"), call.pop("table"), **call)
    pd.testing.assert_series_equal(other.params, fitted.params, rtol=1e-6)
    assert_allclose(other.bse, fitted.bse, 1e-5)


def test_a_parameter_needs_no_intercept(fitted):
    other = fit(parameters={"top": "0 + variety", "mid": "variety"})
    assert other.params["top[variety[Tall]]"] == pytest.approx(fitted.params.iloc[:2].sum())


def test_a_number_holds_a_parameter_of_a_self_starting_curve(fitted):
    held = fit(formula=f"height ~ SSlogis(day, top, mid, {fitted.params['width']})")
    assert_allclose(held.params, fitted.params.iloc[:4], 1e-6)


def test_random_effects_in_the_formula_are_added():
    bars = fit(formula=f"{FORMULA} + (1 | plant)", cov=None)
    assert bars.llf == fit(cov=None, random="1").llf


@pytest.mark.parametrize(("of_y", "of_t", "origin"), [(1e8, 1, 0), (1e-8, 86400, 1.7e9)])
def test_units_do_not_matter(of_y, of_t, origin):
    plain = fit(cov=lc.CompoundSymmetry())
    table = PLANTS.assign(height=Y * of_y, day=PLANTS["day"] * of_t + origin)
    other = fit(table, cov=lc.CompoundSymmetry())
    assert other.converged
    assert_allclose(
        (other.params - [0, 0, origin, 0, 0]) / [of_y, of_y, *[of_t] * 3], plain.params, 1e-5
    )


def test_an_aliased_column_of_a_parameter_is_nan(fitted):
    table = PLANTS.assign(tall=1.0 * (PLANTS["variety"] == "Tall"))
    other = fit(table, parameters={"top": "variety + tall", "mid": "variety"})
    assert np.isnan(other.params["top[tall]"])
    assert_allclose(other.params.dropna(), fitted.params, 1e-6)


def test_a_covariance_that_swings_with_the_mean_settles_by_turns():
    """nlme's gnls reaches the same maximum."""
    table = pd.read_csv(shared_path("data/dialyzer.csv"))
    roles = {"subject": "Subject", "time": "pressure", "cov": lc.CAR1(), "method": "ml"}
    found = lc.fit("rate ~ SSlogis(pressure, A, m, s)", table, **roles)
    assert found.converged
    assert found.llf == pytest.approx(-407.926, abs=1e-3)
    assert "by turns" in found.optimization.method
    x, subject = table["pressure"].to_numpy(), table["Subject"].to_numpy()

    def loglik(at):
        v = at[3] * at[4] ** abs(x[:, None] - x) * (subject[:, None] == subject)
        return dense.density(table["rate"] - logistic(x, *at[:3]), v)

    at, steps = np.append(found.params, found.theta), 1e-4 * np.eye(5)
    slopes = [dense.slopes(lambda x: loglik(at * x), 1 + h) for h in (*steps, *-steps)]
    joint = np.linalg.inv(np.subtract(slopes[5:], slopes[:5]) / 2e-4) * np.outer(at, at)
    assert_allclose(found.cov_theta(), joint[3:, 3:], 2e-3)


def test_of_two_fixed_points_the_higher_is_kept():
    """The rounds alone end at a log-likelihood of -414.715."""
    table = pd.read_csv(shared_path("data/dialyzer.csv"))
    roles = {"subject": "Subject", "time": "pressure", "method": "ml"}
    cov, parameters = lc.CAR1(variance=lc.PowerVariance(of=lc.FITTED)), {"a": "C(QB)", "k": "C(QB)"}
    found = lc.fit(
        "rate ~ SSmicmen(pressure, a, k)", table, **roles, cov=cov, parameters=parameters
    )
    assert found.converged
    assert found.llf == pytest.approx(-411.126, abs=1e-3)
    x, subject, fast = table["pressure"].to_numpy(), table["Subject"].to_numpy(), table["QB"] > 200

    def mean(b):
        return np.asarray((b[0] + b[1] * fast) * x / (b[2] + b[3] * fast + x))

    (sigma2, power, rho), y, mu = found.theta, table["rate"].to_numpy(), mean(found.params.values)
    v = rho ** abs(x[:, None] - x) * (subject[:, None] == subject)
    v *= sigma2 * np.outer(mu, mu) ** (power / 2)
    assert found.llf == pytest.approx(dense.density(y - mu, v), abs=1e-4)
    assert_allclose(found.params, dense.least_squares(mean, y, v, found.params), 1e-4)


def test_the_record_names_the_searches_of_every_round():
    assert fit(optimizer="nelder-mead").optimization.method.startswith("nelder-mead")


CURVES = {
    "SSlogis(x, a, b, c)": (lambda x, a, b, c: a / (1 + np.exp((b - x) / c)), [1, 0.5, -0.1]),
    "SSfpl(x, a, d, b, c)": (lambda x, a, d, b, c: a + logistic(x, d - a, b, c), [2, 1, 0.5, 0.1]),
    "SSgompertz(x, a, b, c)": (lambda x, a, b, c: a * np.exp(-b * c**x), [1, 4, 0.01]),
    "SSasymp(x, a, b, c)": (lambda x, a, b, c: a + (b - a) * np.exp(-np.exp(c) * x), [1, 3, 1.2]),
    "SSasympOff(x, a, b, c)": (
        lambda x, a, b, c: -a * np.expm1(np.exp(b) * (c - x)),
        [1, 1.2, 0.1],
    ),
    "SSbiexp(x, a, b, c, d)": (
        lambda x, a, b, c, d: a * np.exp(-np.exp(b) * x) + c * np.exp(-np.exp(d) * x),
        [2, 3, 1, 0.6],
    ),
    "SSmicmen(x, a, b)": (lambda x, a, b: a * x / (b + x), [1, 0.2]),
}


@pytest.mark.parametrize("curve", CURVES)
@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([1, -1e4, 1e-3]), st.sampled_from([1, 30, 1e4]))
def test_a_self_start_reaches_the_fit_that_the_truth_does(curve, seed, size, unit):
    rng, (function, truth) = np.random.default_rng(seed), CURVES[curve]
    truth = np.array(truth) * rng.uniform(0.8, 1.25, len(truth))
    x = rng.uniform(0, 1, 60) ** 1.5
    y = function(x, *truth) + 0.02 * rng.standard_normal(60)
    best = function(x, *dense.least_squares(lambda at: function(x, *at), y, np.eye(60), truth))
    found = lc.fit(f"y ~ {curve}", {"x": x * unit, "y": y * size, "id": range(60)}, subject="id")
    assert found.converged
    assert_allclose(found.fittedvalues / size, best, atol=1e-5)
    assert "biexp" not in curve or found.params["b"] > found.params["d"]


def test_moments_take_a_curve():
    table = PLANTS.assign(visit=(PLANTS["day"] + 3) // 8)
    found = fit(table, cov="cs", time="visit", method="gee")
    same = table["plant"].to_numpy()[:, None] == table["plant"].to_numpy()
    v = same * found.theta["rho"] + (1 - found.theta["rho"]) * np.eye(len(Y))
    assert_allclose(found.params, dense.least_squares(dense.mean, Y, v, found.params), 1e-6)


def test_one_of_many_responses_may_be_a_parameters_covariate():
    table, options = PLANTS.assign(first=PLANTS["plant"] % 5), {"cov": "cs", **ROLES}
    options["parameters"] = {"top": "first"}
    with pytest.warns(lc.ConvergenceWarning, match="'first'"):
        many = lc.fit_many(FORMULA, table, responses=["height", "first"], threads=1, **options)
    assert many["llf"].iloc[0] == pytest.approx(lc.fit(FORMULA, table, **options).llf)


def test_many_fits_are_the_single_ones():
    table = PLANTS.assign(twice=2 * Y, gaps=np.where(Y > 75, np.nan, Y), root=np.sqrt(Y))
    names, options = ["height", "twice", "gaps", "root"], {"cov": lc.CAR1(), "threads": 1, **ROLES}
    options |= {"parameters": ALL, "start": START}
    table["more"] = table["height"] + 1
    many = lc.fit_many(TOP, table, responses=[*names, "more"], **options).query("part == 'mean'")
    for name in names:
        single = lc.fit(TOP.replace("height", name), table, **options).coef_table()
        assert_allclose(many[many["fit"] == name][list(single)], single, 1e-4, 1e-12)
    by = lc.fit_many(FORMULA, table, by="variety", cov=lc.CAR1(), threads=1, **ROLES)
    single = lc.fit(FORMULA, table.query("variety == 'Tall'"), cov=lc.CAR1(), **ROLES)
    assert_allclose(by.query("fit == 'Tall' and part == 'mean'")["estimate"], single.params)
