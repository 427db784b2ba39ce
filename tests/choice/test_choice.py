import itertools

import numpy as np
import pytest
from scipy import stats

import longcov as lc
from cases import drawn, fit, ragged
from dense import Dense, differences

TABLE = ragged(0, 60)


@pytest.mark.parametrize(
    ("small", "large", "df", "boundary"),
    [
        ({"cov": lc.CAR1()}, {"cov": lc.CAR1(nugget=True)}, 1, "tau2"),
        ({"cov": lc.CAR1()}, {"cov": lc.SAD(nugget=True)}, 2, "tau2"),
        ({"cov": lc.CAR1()}, {"cov": lc.CAR1(nugget=True), "group": "g"}, 4, "tau2[b]"),
        ({"cov": "cs"}, {"cov": lc.LEAR()}, 1, "delta"),
        ({"cov": lc.LEAR(), "fixed": {"delta": 0}}, {"cov": lc.LEAR()}, 1, "delta"),
        ({"cov": "ar(1)"}, {"cov": "ar(1)", "random": "1"}, 1, "random[Intercept]"),
        ({"cov": "cs"}, {"cov": lc.Independent(), "random": "1 + t"}, 2, "random[t]"),
        ({"cov": lc.Independent()}, {"cov": lc.Exponential()}, 1, "range"),
        ({"cov": lc.Independent()}, {"cov": lc.Brownian(nugget=True)}, 1, "sigma2"),
        ({"cov": "cs"}, {"cov": lc.CAR1(nugget=True)}, 1, "rho"),
        ({"cov": lc.Independent()}, {"cov": "cs"}, 1, None),
        ({"cov": lc.CAR1()}, {"cov": lc.LEAR()}, 1, None),
        ({"cov": "ar(1)", "random": "1"}, {"cov": "un"}, 12, None),
        ({"cov": "arh(1)"}, {"cov": lc.AD(2)}, 6, None),
        ({"cov": lc.CAR1(nugget=True)}, {"cov": lc.CAR1(nugget=True), "group": "g"}, 3, None),
    ],
    ids=repr,
)
def test_likelihood_ratio(small, large, df, boundary):
    null, full = fit(TABLE, **small), fit(TABLE, **large)
    result, statistic = lc.lr_test(null, full), 2 * (full.llf - null.llf)
    p = stats.chi2.sf(statistic, df)
    if boundary:
        p = (p + (stats.chi2.sf(statistic, df - 1) if df > 1 else statistic < 1e-5)) / 2
    assert [result.statistic, result.df, result.p] == pytest.approx([statistic, df, p], abs=1e-7)
    assert boundary in result.note if boundary else not result.note


def test_means_are_compared_by_ml():
    null, full = (
        fit(TABLE, "cs", "y ~ t", method="ml"),
        fit(TABLE[::-1], "cs", "y ~ C(t) + x", method="ml"),
    )
    assert lc.lr_test(null, full).df == 4


def test_the_coding_of_one_mean_does_not_matter_under_reml():
    null, full = fit(TABLE, "ar(1)", "y ~ t"), fit(TABLE, "toep", "y ~ t")
    recoded = fit(TABLE, "toep", "y ~ I(1000 * t)")
    assert lc.lr_test(null, recoded).p == pytest.approx(lc.lr_test(null, full).p, rel=1e-5)
    assert list(lc.compare(full, recoded).delta_aic) == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("small", "large", "cause"),
    [
        ({"formula": "y ~ t"}, {}, "Refit both by ML"),
        ({"formula": "y ~ t + w"}, {}, "Refit both by ML"),
        ({"method": "ml"}, {}, "same method"),
        ({"table": TABLE[1:]}, {}, "same rows"),
        ({"formula": "y2 ~ t + x"}, {}, "same rows"),
        ({"cov": "un"}, {}, "more parameters"),
        ({"cov": "cs"}, {"cov": "ante(1)"}, "not nested"),
        ({"weights": "w"}, {}, "not nested"),
        ({"formula": "y ~ w", "method": "ml"}, {"method": "ml"}, "not nested"),
    ],
)
def test_fits_that_cannot_be_compared(small, large, cause):
    with pytest.raises(lc.ModelError, match=cause):
        lc.lr_test(
            fit(**{"table": TABLE, "cov": "ar(1)"} | small), fit(TABLE, **{"cov": "toep"} | large)
        )


def test_compare_ranks_by_aic():
    fits = {
        "AR1()": fit(TABLE, "ar(1)"),
        "Independent()": fit(TABLE, "independent"),
        "mine": fit(TABLE, "cs"),
    }
    table = lc.compare(fits["AR1()"], fits["Independent()"], mine=fits["mine"])
    assert list(table.index) == ["mine", "AR1()", "Independent()"]
    assert table.bic.to_dict() == {name: each.bic for name, each in fits.items()}
    with pytest.raises(lc.ModelError, match="different means"):
        lc.compare(fits["mine"], fit(TABLE, "cs", "y ~ 1"))


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_raos_score_tests(method):
    """Recomputed from Rao (1996), chapter 2."""
    table, roles = (
        lc.datasets.load("orthodont"),
        {"subject": "Subject", "time": "age", "cov": "ar(1)"},
    )
    full, additive, age = (
        lc.fit(f"distance ~ {mean}", table, **roles, method=method)
        for mean in ("age * Sex", "age + Sex", "age")
    )
    intercept = lc.random_intercept_test(full)
    assert [intercept.statistic, intercept.p] == pytest.approx([6.75639, 0.0046706], rel=1e-5)
    assert lc.score_test(additive, full).statistic == pytest.approx(2.47081, rel=1e-5)
    both = lc.score_test(age, lc.Model("distance ~ age * Sex", table, **roles))
    assert [both.statistic, both.df] == pytest.approx([11.5686, 2], rel=1e-5)


def test_a_score_test_of_the_covariance_equals_dense_algebra():
    table = ragged(0, 25)
    dense, null = (
        Dense(lc.SAD(nugget=True), table, "ml", weights="w"),
        fit(table, lc.CAR1(), method="ml", weights="w"),
    )
    theta = null.theta.to_dict() | {"lambda": 1.0, "tau2": 0.0}
    slopes = np.linalg.solve(
        dense.system(theta)[0], differences(lambda at: dense.system(at)[0], theta)
    )
    score, information = (
        differences(dense.loglik, theta),
        np.einsum("iab,jba->ij", slopes, slopes) / 2,
    )
    result = lc.score_test(null, lc.Model(**dense.arguments))
    assert [result.statistic, result.df] == pytest.approx(
        [score @ np.linalg.solve(information, score), 2], rel=1e-5
    )


@pytest.mark.parametrize("options", [{"cov": "cs"}, {"cov": "un"}, {"cov": "ar(1)", "random": "1"}])
def test_no_second_random_intercept(options):
    with pytest.raises(lc.ModelError, match="nothing to test"):
        lc.random_intercept_test(fit(TABLE, **options))


@pytest.mark.parametrize("criterion", ["test", "aic", "bic"])
def test_the_order_is_found_with_missing_visits(criterion):
    theta = {"sigma2": 1, "rho": 0.5, "partial": 0.5}
    table = lc.simulate(
        "y ~ 1", ragged(0, 300), subject="id", time="t", cov=lc.AD(2), theta=theta, seed=1
    )
    chosen = lc.select_order("y ~ C(t)", table, subject="id", time="t", criterion=criterion)
    assert chosen.order == 2
    assert chosen.fit.llf == pytest.approx(fit(table, lc.AD(2), "y ~ C(t)", method="ml").llf)
    assert "Order" in chosen._repr_html_()


def test_an_order_per_visit_is_the_best_of_all():
    table = drawn(lc.AD([0, 1, 0, 3, 1]), 0, 200)[0].query("t < 5")
    chosen = lc.select_order(
        "y ~ C(t)", table, subject="id", time="t", criterion="aic", per_visit=True
    )
    orders = itertools.product(*map(range, range(1, 5)))
    best = min(orders, key=lambda each: fit(table, lc.AD(each), "y ~ C(t)", method="ml").aic)
    assert chosen.order == list(best)


def test_brownian_motion_is_the_far_end_of_the_integrated_process():
    table, roles = lc.datasets.load("orthodont"), {"subject": "Subject", "time": "age"}
    both = (lc.Brownian(nugget=True), lc.IntegratedOU(nugget=True))
    result = lc.lr_test(*(lc.fit("distance ~ age", table, **roles, cov=each) for each in both))
    assert result.statistic > 0.5 and "alpha" in result.note
    assert result.p == pytest.approx(stats.chi2.sf(result.statistic, 1) / 2)


def test_a_ratio_under_a_variance_of_the_fitted_mean_is_called_approximate():
    growth, roles = lc.datasets.load("orthodont"), {"subject": "Subject", "time": "age"}
    small, large = (
        lc.fit("distance ~ age", growth, **roles, cov=lc.AR1(variance=each))
        for each in ("constant", lc.PowerVariance(of=lc.FITTED))
    )
    assert "approximate" in lc.lr_test(small, large).note
