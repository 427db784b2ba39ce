"""Awkward scales, boundaries, unidentified parameters, and fits that have no answer."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from cases import drawn, fit, ragged
from dense import Dense
from shared_files import read_data

TABLE = ragged(0, 60)
SOME = [
    (lc.SAD(variance=lc.PolynomialVariance(1), nugget=True), {}),
    (lc.Unstructured(), {}),
    (lc.LEAR(), {}),
    (lc.Exponential(variance=lc.ExponentialVariance(1)), {"random": "1 + t"}),
    (lc.DampedExponential(), {}),
    (lc.Matern(), {}),
]


@pytest.mark.parametrize(("factor", "shift"), [(1e8, 0), (1e-8, 0), (1, 1e8)])
@pytest.mark.parametrize(("cov", "options"), SOME, ids=repr)
def test_the_response_on_any_scale(cov, options, factor, shift):
    table, _ = drawn(cov, 0, 150, **options)
    plain, scaled = (
        fit(each, cov, **options) for each in (table, table.assign(y=table.y * factor + shift))
    )
    assert scaled.llf + (len(table) - 3) * np.log(factor) == pytest.approx(plain.llf, abs=1e-5)
    assert_allclose(scaled.covariance() / factor**2, plain.covariance(), rtol=1e-4)
    assert_allclose(
        scaled.coef_table()[["t", "df"]][1:], plain.coef_table()[["t", "df"]][1:], rtol=1e-3
    )


@pytest.mark.parametrize("unit", [3.15e7, 1e18, 1e-5])
@pytest.mark.parametrize(("cov", "options"), SOME, ids=repr)
def test_time_in_any_unit(cov, options, unit):
    table, _ = drawn(cov, 0, 150, **options)
    plain, other = fit(table, cov, "y ~ x", **options), table.assign(t=table.t * unit)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scaled = fit(other, cov, "y ~ x", **options)
    rounds = "rho" in scaled.theta and not 8e-7 < scaled.theta["rho"] < 1 - 1e-5
    assert ["unit of time" in str(each.message) for each in caught] == [True] * rounds
    assert scaled.llf == pytest.approx(plain.llf, abs=1e-6)
    assert_allclose(scaled.coef_table(), plain.coef_table(), rtol=1e-3)
    assert_allclose(
        scaled.coef_table("kenward-roger-linear"),
        plain.coef_table("kenward-roger-linear"),
        rtol=1e-3,
    )
    ahead, expected = (
        other.query("t > 5 * @unit"),
        plain.predict(table.query("t > 5"), table.query("t < 5")),
    )
    assert_allclose(scaled.predict(ahead, other.drop(ahead.index)), expected, atol=1e-4)


def test_a_raw_cubic_in_calendar_years():
    formula, years = "y ~ t + I(t**2) + I(t**3)", TABLE.assign(t=TABLE.t + 2010)
    plain, raw = (fit(each, lc.CAR1(), formula) for each in (TABLE, years))
    assert raw.llf == pytest.approx(plain.llf, abs=1e-4)
    assert_allclose(raw.fittedvalues, plain.fittedvalues, atol=1e-4)
    assert_allclose(raw.coef_table().iloc[3], plain.coef_table().iloc[3], rtol=1e-3)
    assert_allclose(
        raw.test(np.eye(4)[1:]).statistic, plain.test(np.eye(4)[1:]).statistic, rtol=1e-4
    )
    assert_allclose(
        *(each.predict(new, interval="confidence") for each, new in ((raw, years), (plain, TABLE))),
        rtol=1e-3,
        atol=1e-4,
    )


@pytest.mark.parametrize("declared", ["by category", "by empty responses"])
@pytest.mark.parametrize(
    ("cov", "lost"), [("ar(1)", 0), ("arh(1)", 1), ("ante(1)", 3), ("un", 5), (lc.AD(2), None)]
)
def test_a_visit_that_nobody_attended(cov, lost, declared):
    attended = TABLE.query("t != 3.5")
    table = attended.assign(t=pd.Categorical(attended.t, [1, 2, 3.5, 4, 6], ordered=True))
    if declared == "by empty responses":
        table = TABLE.assign(y=TABLE.y.mask(TABLE.t == 3.5))
    result, correlation = fit(table, cov, "y ~ x"), None
    assert result.converged
    assert result.theta.isna().sum() == (result.theta_table().note == "unidentified").sum()
    assert ("unidentified" in result.summary()) == (lost != 0)
    assert lost is None or result.theta.isna().sum() == lost
    correlation = result.correlation()
    assert correlation.drop(index=3.5, columns=3.5).notna().all(axis=None)
    if "ar" in str(cov):
        assert correlation.loc[2, 4] == pytest.approx(result.theta["rho"] ** 2)
    elif lost:
        assert result.aic == pytest.approx(fit(attended, cov, "y ~ x").aic, abs=1e-6)
        assert correlation.loc[3.5].isna().all()


def test_two_visits_never_seen_together():
    table = TABLE.query("not (t == 1 and id % 2 == 0) and not (t == 6 and id % 2 == 1)")
    result = fit(table, "un")
    assert result.converged
    assert list(result.theta.index[result.theta.isna()]) == ["cov[1,6]"]
    assert result.aic == pytest.approx(-2 * result.llf + 2 * 14)
    assert result.covariance().isna().to_numpy().sum() == 2
    assert result.coef_table("kenward-roger").notna().all(axis=None)
    with pytest.warns(UserWarning, match="could not identify"):
        assert result.predict(TABLE.query("id == 1 and t == 6"), table).isna().all()


def test_negative_correlation():
    theta = {"sigma2": 1, "rho": -0.6}
    table = lc.simulate("y ~ 1", TABLE, subject="id", time="t", cov="ar(1)", theta=theta, seed=0)
    assert fit(table, "ar(1)").theta["rho"] == pytest.approx(-0.6, abs=0.1)
    assert fit(table, "cs").theta["rho"] < 0
    independent = fit(table, lc.Independent())
    for cov, options, name in [
        ("sp(pow)", {}, "rho"),
        ("sad", {}, "rho"),
        ("sp(exp)", {}, "range"),
        ("independent", {"random": "1"}, "random[Intercept]"),
    ]:
        result = fit(table, cov, **options)
        assert result.converged
        assert result.llf >= independent.llf - 1e-7
        if cov != "sad":
            assert result.theta[name] == pytest.approx(0, abs=1e-9)
            assert f"On the boundary, with no standard error: {name}." in result.summary()
            assert_allclose(result.coef_table("kenward-roger"), independent.coef_table(), rtol=1e-4)


def test_a_nugget_at_zero():
    table, _ = drawn(lc.Gaussian(), 0, 100)
    result = fit(table, lc.CAR1(nugget=True))
    row = result.theta_table("profile").loc["tau2"]
    assert (row.estimate, row.lower, row.note) == (0, 0, "boundary")
    assert result.llf == pytest.approx(fit(table, lc.CAR1()).llf, abs=1e-8)
    assert lc.lr_test(fit(table, lc.CAR1()), result).p == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("origin", [40, 2000])
def test_a_polynomial_variance_far_from_its_origin(origin):
    table = TABLE.assign(y=TABLE.y * TABLE.t, t=TABLE.t + origin)
    result = fit(table, lc.CAR1(variance=lc.PolynomialVariance(1)))
    assert result.converged
    assert result.theta_table().note["sigma2"] == "boundary"
    assert "move the origin of time" in result.to_dict()["notes"][0]


def test_an_unbounded_likelihood_is_not_called_converged():
    with pytest.warns(lc.ConvergenceWarning, match="unbounded.*simpler structure"):
        result = fit(ragged(0, 4, missing=0), "un", "y ~ C(t)", method="ml")
    assert not result.converged
    assert result.optimization.status == "unbounded"
    assert "NOT CONVERGED" in result.summary()
    with pytest.raises(lc.ModelError, match="did not converge"):
        lc.lr_test(fit(ragged(0, 4, missing=0), "cs", "y ~ C(t)", method="ml"), result)


def test_subjects_with_one_row_each():
    result = fit(TABLE.drop_duplicates("id"), "ar(1)")
    assert result.converged
    assert np.isnan(result.theta["rho"])
    assert result.coef_table().df.to_numpy() == pytest.approx(result.nobs - 3, rel=1e-5)


def test_a_mean_with_no_columns():
    result = fit(TABLE, "ar(1)", "y ~ 0")
    assert result.coef_table("kenward-roger").empty
    assert result.anova(vcov="CR2", ddf="between-within").empty
    assert "sigma2" in result.summary()


def test_one_series_of_100000_times():
    rng = np.random.default_rng(0)
    plan = pd.DataFrame(
        {"id": 1, "t": rng.exponential(size=100_000).cumsum(), "x": rng.normal(size=100_000)}
    )
    theta = {"sigma2": 2, "rho": 0.7, "tau2": 0.5}
    table = lc.simulate(
        "y ~ x", plan, subject="id", time="t", cov=lc.CAR1(nugget=True), theta=theta, seed=0
    )
    result = fit(table, lc.CAR1(nugget=True), "y ~ x")
    assert result.theta.to_dict() == pytest.approx(theta, rel=0.03)
    assert result.residuals("whitened").std() == pytest.approx(1, abs=1e-3)
    assert result.predict(table.tail(3), table[:-3], "prediction").notna().all(axis=None)
    assert "100,000 distinct" in result.summary()


def test_sandwich_errors_for_100000_subjects():
    rows = fit(ragged(0, 100_000), "cs")
    assert_allclose(rows.coef_table(vcov="CR2").se, rows.bse, rtol=0.02)


@pytest.mark.parametrize(
    ("cov", "random", "name"),
    [("Independent", "1 + t", "random[Intercept,t]"), ("un", None, "cov[1,2]")],
)
def test_a_negative_covariance_stays_where_it_is_held(cov, random, name):
    table = drawn(lc.Independent(), 2, 60, random="1 + t")[0]
    result = fit(table, cov, random=random, fixed={name: -0.3})
    dense = Dense(result.cov, table, random=random)
    assert result.converged and result.theta[name] == -0.3
    assert result.llf == pytest.approx(dense.loglik(dict(result.theta)), abs=1e-8)


def test_the_profile_of_a_singular_g_does_not_depend_on_the_origin():
    table = drawn(lc.Independent(), 2, 60, random="1 + t")[0]
    near, far = (
        fit(table.assign(t=table.t + shift), "Independent", random="1 + t").theta_table("profile")
        for shift in (0, 2020)
    )
    assert near.note.iloc[-1] == "boundary" and near.lower["random[Intercept]"] == 0
    assert far.iloc[-1, 2:4].tolist() == pytest.approx(near.iloc[-1, 2:4].tolist(), rel=1e-5)


def test_serial_correlation_does_not_take_over_from_random_effects():
    """nlme's lme reaches -560.570208, at a power of 0.594339."""
    table, formula = read_data("bodyweight"), "weight ~ Time * C(Diet)"
    model = {"subject": "Rat", "time": "Time", "random": "1 + Time"}
    result = lc.fit(formula, table, cov=lc.CAR1(variance=lc.PowerVariance(of=lc.FITTED)), **model)
    assert result.llf == pytest.approx(-560.570208, abs=1e-4)
    assert result.theta["psi1"] == pytest.approx(2 * 0.594339, rel=1e-3)
    frozen = table.assign(mean=table.groupby("Rat").weight.transform("mean"))
    other = lc.fit(formula, frozen, cov=lc.CAR1(variance=lc.PowerVariance(of="mean")), **model)
    assert other.theta["random[Intercept]"] > 1000


def one_an_arm_at_the_end(seed):
    lags = np.abs(np.subtract.outer(*2 * [np.arange(4)]))
    y = np.random.default_rng(seed).multivariate_normal(np.zeros(4), 0.6**lags, 40).round(2)
    table = pd.DataFrame({"id": np.arange(40).repeat(4), "t": [1, 2, 3, 4] * 40, "y": y.ravel()})
    return table.assign(arm=table.id % 2).query("t < 4 or id < 2")


@pytest.mark.filterwarnings("ignore:.*(NaN|converge|unbounded)")
@pytest.mark.parametrize("cov", ["un", "arh(1)", "ante(1)", "csh", "toep"])
@pytest.mark.parametrize("seed", range(6))
def test_a_variance_that_the_mean_absorbs_gives_no_standard_error(seed, cov):
    table, formula = one_an_arm_at_the_end(seed), "y ~ C(arm) * C(t)"
    result = fit(table, cov, formula)
    assert result.converged
    assert set(result.theta_table().note) == {"", "unidentified"}
    assert result.pairwise("arm", by="t").se.isna().tolist() == [False, False, False, True]
    with pytest.warns(UserWarning, match="was passed over"):
        plan = fit(table, [cov, "ar(1)"], formula)
    assert plan.cov == lc.AR1()
    assert 0.7 < plan.pairwise("arm", at={"t": 4}).se.item() < 1.5


def test_a_boundary_that_cannot_be_written_down_is_noted():
    growth, model = lc.datasets.load("orthodont"), {"subject": "Subject", "time": "age"}
    model["cov"] = lc.DampedExponential(nugget=True)
    with pytest.warns(UserWarning, match="rho.*rounds to 1"):
        result = lc.fit("distance ~ Sex * age", growth, **model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        held = lc.fit("distance ~ Sex * age", growth, **model, fixed={"nu": result.theta["nu"]})
    assert held.llf == pytest.approx(result.llf, abs=0.01)
