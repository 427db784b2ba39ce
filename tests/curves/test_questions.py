"""What follows a curve's fit is the curve's own answer, or a refusal."""

import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import dense_curves as dense
import longcov as lc
from dense_curves import PLANTS, fit
from pictures import draw, says

NEW = pd.DataFrame({"plant": 3, "day": [5, 45.5, 200], "variety": "Early"})
CELLS = pd.DataFrame({"variety": ["Early", "Tall"], "day": 50})


@pytest.fixture(scope="module")
def fitted():
    return fit()


def delta(fitted, function):
    d = dense.slopes(function, fitted.params)
    return function(fitted.params.to_numpy()), np.sqrt(np.diag(d @ fitted.cov_params() @ d.T))


def test_rows(fitted):
    v, mean = dense.covariance(fitted.theta), dense.mean(fitted.params)
    raw = PLANTS["height"] - mean
    assert_allclose(fitted.fittedvalues, mean, 1e-9)
    assert_allclose(fitted.resid, raw, atol=1e-8)
    assert_allclose(fitted.residuals("pearson"), raw / np.sqrt(np.diag(v)), atol=1e-8)
    white = np.linalg.solve(np.linalg.cholesky(v), raw)
    assert_allclose(fitted.residuals("whitened"), white, atol=1e-8)
    assert_allclose(fitted.design(NEW), dense.design(fitted.params, NEW), 1e-5, 1e-8)
    draws = np.mean([fitted.simulate(seed) for seed in range(100)], axis=0)
    assert np.abs((draws - mean) / np.sqrt(np.diag(v) / 100)).max() < 4


def test_predictions(fitted):
    mean, se = delta(fitted, lambda beta: dense.mean(beta, NEW))
    assert_allclose(
        fitted.predict(NEW, interval="confidence")[["estimate", "se"]].T, [mean, se], 1e-6
    )
    own = np.diag(dense.covariance(fitted.theta, NEW))
    assert_allclose(fitted.predict(NEW, interval="prediction")["se"] ** 2, se**2 + own, 1e-6)
    past = PLANTS.query("plant == 3")
    v = dense.covariance(fitted.theta, pd.concat([NEW, past]))
    weights = np.linalg.solve(v[3:, 3:], v[3:, :3]).T
    mean, se = delta(
        fitted, lambda b: dense.mean(b, NEW) + weights @ (past["height"] - dense.mean(b, past))
    )
    found = fitted.predict(NEW, PLANTS, "prediction")
    assert_allclose(found["estimate"], mean, 1e-7)
    assert_allclose(found["se"] ** 2, se**2 + own - np.diag(weights @ v[3:, :3]), 1e-6)


def test_a_row_outside_the_curves_domain_is_nan():
    options = {"parameters": {"a": "1", "b": "1"}, "start": {"a": 1, "b": 1}}
    power = fit(formula="height ~ a * day^b", **options)
    with pytest.warns(UserWarning, match="not finite in 1 of the rows"):
        found = power.predict(pd.DataFrame({"day": [-1, 1, np.nan]}))
    assert_allclose(found, [np.nan, power.params["a"], np.nan])


def test_the_density_of_new_subjects_and_no_scan(fitted):
    new = PLANTS.query("plant < 3").assign(day=lambda rows: rows["day"] + 0.5)
    expected = [dense.loglik(fitted.params, fitted.theta, rows) for _, rows in new.groupby("plant")]
    assert_allclose(fitted.loglik(new), expected, 1e-8)
    with pytest.raises(lc.ModelError, match="the mean is a curve"):
        fitted.scan(pd.DataFrame({"gene": range(30)}, range(1, 31)))


def test_marginal_means_are_values_of_the_curve(fitted):
    def check(table, function):
        assert_allclose(table[["estimate", "se"]].T, delta(fitted, function), 1e-5)

    def cells(beta, day=50):
        return dense.mean(beta, CELLS.assign(day=day))

    at = {"day": 50}
    check(fitted.marginal_means("variety", at=at), cells)
    check(fitted.marginal_means("variety"), lambda b: cells(b, PLANTS["day"].mean()))
    check(fitted.marginal_means("day", at=at), lambda b: cells(b).mean(keepdims=True))
    check(fitted.pairwise("variety", at=at), lambda b: np.diff(cells(b)))
    check(
        fitted.contrast("variety", {"sum": {"Early": 1, "Tall": 2}}, at=at),
        lambda b: cells(b)[None] @ [1, 2],
    )
    slopes = fitted.marginal_means("variety", at=at, slope="day")
    check(slopes, lambda b: (cells(b, 50.005) - cells(b, 49.995)) * 100)
    ratio = fitted.pairwise("variety", at=at, scale="response", effect="ratio")["estimate"]
    assert_allclose(ratio, np.exp(np.diff(np.log(cells(fitted.params)))))


def test_anova_tests_each_parameters_terms():
    table = PLANTS.assign(bed=list("abc") * 95 + ["a", "b"])
    found, coded = (
        fit(table, parameters={"top": terms, "mid": "variety"})
        for terms in ("variety * bed", "C(variety, Sum) * C(bed, Sum)")
    )
    tests = found.anova()
    assert list(tests.index) == ["top[variety]", "top[bed]", "top[variety:bed]", "mid[variety]"]
    rows = [np.eye(9)[at] for at in ([1], [2, 3], [4, 5], [7])]
    assert_allclose(tests["F"], [coded.test(each).statistic for each in rows], 1e-5)
    sliced = found.anova(at={"bed": "a"}).loc["top[variety]", "F"]
    assert sliced == pytest.approx(found.test("top[variety[T.Tall]]").statistic)
    with pytest.raises(lc.ModelError, match="coef_table tests each"):
        fit(parameters=None).anova()


def test_likelihood_ratio_and_score_tests(fitted):
    small = fit(parameters={"top": "variety"})
    assert lc.lr_test(small, fitted).statistic == pytest.approx(2 * (fitted.llf - small.llf))
    assert lc.lr_test(small, fitted).df == 1
    beta, v = np.insert(small.params, 3, 0), dense.covariance(small.theta)
    d = dense.design(beta)
    score = d.T @ np.linalg.solve(v, small.resid)
    expected = score @ np.linalg.solve(d.T @ np.linalg.solve(v, d), score)
    assert lc.score_test(small, fitted).statistic == pytest.approx(expected, rel=1e-5)
    assert lc.lr_test(small, fit(formula="height ~ SSfpl(day, low, top, mid, width)")).df == 2
    assert lc.lr_test(fit(cov=lc.CAR1()), fitted).df == 1
    assert "mid ~ variety" in lc.compare(small, fitted).index[0]


def test_comparisons_that_have_no_meaning_are_refused(fitted):
    other = fit(formula="height ~ SSgompertz(day, top, mid, b3)", parameters={"top": "variety"})
    line = fit(formula="height ~ 1", parameters=None)
    power = {"parameters": dict.fromkeys("abk", "1"), "start": dict.fromkeys("abk", 1)}
    with pytest.raises(lc.ModelError, match="not nested"):
        lc.lr_test(other, fitted)
    with pytest.raises(lc.ModelError, match="no chi-square"):
        lc.lr_test(line, fit(formula="height ~ a + b * day^k", **power))
    with pytest.raises(lc.ModelError, match="REML fits of curves"):
        lc.compare(fit(method="reml"), fit(method="reml", cov=lc.CAR1()))


def test_a_profile_refits_the_curve(fitted):
    upper = fitted.theta_table("profile").loc["rho", "upper"]
    assert 2 * (fitted.llf - fit(fixed={"rho": upper}).llf) == pytest.approx(3.84146, abs=1e-3)


def test_the_bootstrap_refits_the_curve(fitted):
    def with_likelihood(refit):
        y = refit.fittedvalues + refit.resid
        table = PLANTS.loc[y.index].assign(height=y.to_numpy())
        table["plant"] = (table["day"].diff() < 0).cumsum()
        return [*(refit.params - fit(table).params), *(refit.params - fitted.params) / fitted.bse]

    for kind in ("subject", "parametric"):
        draws = lc.bootstrap(
            fitted, 3, kind=kind, statistic=with_likelihood, seed=1, threads=1
        ).draws
        assert_allclose(draws.iloc[:, :5], 0, atol=1e-4)
        assert 0.5 < draws.iloc[:, 5:].abs().max(axis=None) < 4


def test_influence_needs_refits():
    table = PLANTS.query("plant % 4 == 1")
    whole, without, own = fit(table), fit(table.query("plant != 5")), table.query("plant == 5")
    found, move = whole.influence(refit=True, threads=1).loc[5], whole.params - without.params
    assert found["cook"] == pytest.approx(
        move @ np.linalg.solve(whole.cov_params(), move) / 5, 1e-4
    )
    press = np.square(own["height"] - dense.mean(without.params, own)).sum()
    assert found["press"] == pytest.approx(press, 1e-5)
    distance = 2 * (whole.llf - dense.loglik(without.params, without.theta, table))
    assert found["likelihood_distance"] == pytest.approx(distance, 1e-4)
    with pytest.raises(lc.ModelError, match="refit=True"):
        whole.influence()


def test_the_summary_and_the_record(fitted):
    assert "Nonlinear model" in str(fitted.summary())
    assert "top ~ variety; mid ~ variety" in str(fitted.summary())
    record = json.loads(json.dumps(fitted.to_dict()))
    assert record["parameters"] == {"top": "variety", "mid": "variety", "width": "1"}


@pytest.mark.parametrize(
    "changes",
    [
        {"start": {"top": 60, "rho": 0.9}},
        {"cov": lc.CAR1(variance=lc.PowerVariance(of=lc.FITTED)), "method": "reml"},
        {"cov": lc.CAR1(), "random": "0 + day"},
    ],
    ids=str,
)
def test_a_saved_curve_opens_without_trust(changes, tmp_path):
    first, path = fit(PLANTS[::-1], **changes), tmp_path / "curve.longcov"
    first.save(path)
    lc.load(path).save(path)
    with zipfile.ZipFile(path) as archive:
        assert json.loads(archive.read(archive.namelist()[0]))["version"] == 3
    for again in (lc.load(path), pickle.loads(pickle.dumps(first))):
        assert str(again.summary()) == str(first.summary())
        assert_allclose(
            again.predict(NEW, PLANTS, "prediction"), first.predict(NEW, PLANTS, "prediction"), 1e-7
        )


def test_a_saved_curve_with_a_function_of_ones_own_needs_trust(tmp_path):
    shape, days = special.ndtr, 1.5  # noqa: F841, since the formula finds them here.
    options = dense.MODEL | {"start": {"top": 60, "mid": 35}}
    first = lc.fit("height ~ top * shape((day - mid) / 10 / days)", PLANTS, **options)
    first.save(path := tmp_path / "own.longcov")
    del days
    with pytest.raises(lc.DataError, match="trust"):
        lc.load(path)
    assert_allclose(lc.load(path, trusted=True).predict(NEW), first.predict(NEW))


def test_the_plot_draws_the_curve_over_the_data(fitted):
    ax = draw(lc.plot.curve, fitted)
    assert len(ax.lines) == 30 + 2
    assert says(ax, "variety = Tall")
    for line, band, variety in zip(ax.lines[30:], ax.collections, ("Early", "Tall"), strict=True):
        rows = pd.DataFrame({"day": line.get_xdata(), "variety": variety})
        assert_allclose(line.get_ydata(), dense.mean(fitted.params, rows), 1e-8)
        highest = fitted.predict(rows, interval="confidence")["upper"].max()
        assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(highest)
    with pytest.raises(lc.ModelError, match="numeric column"):
        lc.plot.curve(fitted, "variety")
