"""The samples behind an imputation's standard errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcov as lc

ROLES = {"subject": "id", "time": "t", "arm": "arm", "reference": 0, "events": "dropout"}


def synthetic(n, visits=4, seed=1):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame([(i, i % 2, t) for i in range(n) for t in range(visits)])
    table = table.set_axis(["id", "arm", "t"], axis=1)
    table["x"], table["z"] = rng.normal(size=n)[table.id], rng.normal(size=len(table))
    table["y"] = rng.normal(size=n)[table.id] + rng.normal(size=len(table))
    return table


def jackknife(table, effects):
    each = [effects(table[table.id != name]) for name in table.id.unique()]
    return np.sqrt((len(each) - 1) * np.var(each, axis=0))


@pytest.mark.parametrize("weights", ["counterfactual", "equal", "proportional"])
def test_downdated_sums_give_the_jackknife_of_whole_analyses(weights):
    table = synthetic(24, 3).eval("sex = id % 3 == 0")
    table.loc[(table.id % 5 < 2) & (table.t > table.id % 3 - 1), "y"] = np.nan

    def ancova(rows):
        imputed = lc.impute("y ~ arm * C(t) + x", rows, **ROLES, cov="cs", strategy="cir")
        return imputed.ancova("arm * (x + sex) + z", weights, lc.Delta({1: 2}))

    expected = jackknife(table, lambda rows: ancova(rows).estimate)
    assert_allclose(ancova(table).se, expected, rtol=1e-4)


def test_a_sample_falls_back_as_the_fit_does():
    table, formula = synthetic(9), "y ~ arm * C(t)"
    table.loc[(table.id > 5) & (table.t == 3), "y"] = np.nan
    with pytest.raises(lc.DataError, match="jackknife failed without subject 0"):
        lc.impute(formula, table, **ROLES, cov="un")
    imputed = lc.impute(formula, table, **ROLES, cov=["un", "cs"])
    assert imputed.fit.cov == lc.Unstructured()
    assert "6 samples fell back on CompoundSymmetry()" in imputed.summary()

    def effect(rows):
        fit = lc.fit(formula, rows, subject="id", time="t", cov=["un", "cs"])
        last, seen = rows[rows.t == 3], rows[rows.t < 3]
        v, left = fit.covariance().to_numpy(), (seen.y - fit.predict(seen)).to_numpy()
        gain = left.reshape(-1, 3) @ np.linalg.solve(v[:3, :3], v[:3, 3])
        return (
            last.y.fillna(fit.predict(last.assign(arm=0)) + gain).groupby(last.arm).mean().diff()[1]
        )

    assert imputed.ancova().se.iloc[-1] == pytest.approx(jackknife(table, effect), rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*strata")
def test_doomed_samples_stop_early():
    table = synthetic(10)
    table.loc[39, "y"] = np.nan
    with pytest.raises(lc.DataError, match=r"of the first \d\d? bootstrap samples failed"):
        lc.impute("y ~ arm * C(t)", table, **ROLES, inference="multiple", max_failures=1, seed=1)


def test_small_strata_are_named():
    table = synthetic(40, 2).eval("site = id // 4")
    with pytest.warns(UserWarning, match="strata of only about 2 subjects.* 29% too small"):
        lc.impute(
            "y ~ arm * C(t)", table, **ROLES, inference="bootstrap", strata="site", n=9, seed=1
        )
    fit = lc.fit("y ~ t", table.eval("few = id < 8"), subject="id", time="t", cov="cs", group="few")
    with pytest.warns(UserWarning, match="strata of only about 8 subjects"):
        lc.bootstrap(fit, 5, seed=1)


def test_too_few_samples_for_a_percentile_are_named():
    imputed = lc.impute(
        "y ~ arm * C(t)", synthetic(40, 2), **ROLES, inference="bootstrap", n=20, seed=1
    )
    with pytest.warns(UserWarning, match="20 samples do not reach the 0.025 quantile"):
        imputed.ancova(percentile=True)
    imputed.ancova(percentile=True, level=0.9)


def test_an_arm_of_two_alike_is_no_sign_of_a_ready_made_column():
    table = synthetic(22, 2).assign(arm=lambda rows: np.where(rows.id < 2, 2, rows.arm))
    table.loc[table.id < 2, "x"] = 0.5
    imputed = lc.impute("y ~ C(arm) + t + x", table, **ROLES, cov="cs")
    assert imputed.ancova("C(arm) + x").se.notna().all()
