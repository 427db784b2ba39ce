"""The density of subjects that a fit has not seen."""

import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import longcov as lc
from cases import STRUCTURES, VARIANCES, drawn, fit, plausible, ragged, with_options
from dense import Dense, square

TABLE = drawn(lc.CAR1())[0]


@settings(max_examples=80)
@given(
    cov=st.sampled_from(STRUCTURES),
    variance=st.sampled_from(VARIANCES),
    random=st.sampled_from([None, "1", "1 + t"]),
    of_centres=st.sampled_from([None, None, "1 + t"]),
    flags=st.tuples(*4 * [st.booleans()]),
    seed=st.integers(0, 1000),
)
def test_every_structure_and_option_equals_dense_algebra(
    cov, variance, random, of_centres, flags, seed
):
    nugget, group, weights, several = flags
    options = "g" if group else None, "w" if weights else None, random, ("y", "y2")[: 1 + several]
    dense = Dense(with_options(cov, variance, nugget), ragged(seed), "reml", *options, of_centres)
    try:
        theta = plausible(lc.Model(**dense.arguments).parameter_names, np.random.default_rng(seed))
    except lc.ModelError:
        assume(False)
    assume(np.isfinite(dense.loglik(theta)))
    result = lc.fit(**dense.arguments, fixed=theta)
    # Subject 2 has one row, and the first visit is left out.
    new = dense.data.query("2 <= id < 8 and t > 1").assign(y=lambda own: own.y + 1)
    scale = square(theta, "response", dense.responses) if several else np.ones((1, 1))
    beta, expected = dense.gls(theta)[0].reshape(-1, 3).T, {}
    for unit, rows in new.sort_values(["id", "t"]).groupby("centre" if of_centres else "id"):
        errors = (rows[list(dense.responses)].to_numpy() - dense.design(rows) @ beta).ravel("F")
        v = np.kron(scale, dense.whole(theta, rows))
        assume(np.linalg.eigvalsh(v)[0] > 0)
        expected[unit] = stats.multivariate_normal.logpdf(errors, cov=v)
    found = result.loglik(new)
    assert list(found.index) == list(expected)
    assert_allclose(found, list(expected.values()), 1e-8)


def test_it_keeps_the_fits_knots_levels_and_origin(tmp_path):
    table = TABLE.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(2 * TABLE.t, "D"))
    formula = "log(y + 20) ~ bs(x, df=4) + center(w) + k + offset(t / 100)"
    model = lc.Model(formula, table, subject="id", time="day", cov=lc.SAD(), method="ml")
    result = model.fit()
    expected = model.loglik_by_subject(result.theta)
    assert result.loglik(table).sum() == pytest.approx(result.llf)
    result.save(tmp_path / "fit.longcov")
    for own in (result, lc.load(tmp_path / "fit.longcov")):
        for ids in ([2], [5, 7]):
            new = table[table.id.isin(ids)]
            pd.testing.assert_series_equal(own.loglik(new), expected[ids])
            assert_allclose(own.loglik(pl.from_pandas(new)), expected[ids])


def test_rows_with_a_gap_are_left_out_and_a_dask_fit_needs_no_rows():
    spread = fit(dask.dataframe.from_pandas(TABLE.reset_index(drop=True), npartitions=2), "ar(1)")
    holed = TABLE.assign(y=TABLE.y.where(TABLE.x < 1))
    assert_allclose(spread.loglik(holed), fit(TABLE, "ar(1)").loglik(holed.dropna()), 1e-5)


def test_what_the_fit_cannot_tell_is_nan():
    apart = TABLE[TABLE.t != np.where(TABLE.id % 2, 1, 6)]
    no_cell = TABLE.query("g == 'a' or k != 'p'")
    new = pd.concat([TABLE.query("id == 1"), TABLE.query("id == 0 and t < 4")])
    for result in (fit(apart, "un"), fit(no_cell, "ar(1)", "y ~ g * k")):
        with pytest.warns(UserWarning, match="density of 1 is NaN"):
            assert list(result.loglik(new).isna()) == [False, True]


def test_a_variance_of_the_fitted_mean():
    table = TABLE.assign(y=TABLE.y + 20 + 3 * TABLE.t)
    cov = lc.CAR1(variance=lc.PowerVariance(of=lc.FITTED))
    result = fit(table, cov, method="ml")
    assert result.loglik(table).sum() == pytest.approx(result.llf)
    row = table.head(1).assign(t=9.0)
    mean = result.predict(row).item()
    sd = np.sqrt(result.theta["sigma2"] * mean ** result.theta["psi1"])
    assert result.loglik(row).item() == pytest.approx(stats.norm.logpdf(row.y.item(), mean, sd))
    with pytest.raises(lc.ModelError, match="not normal"):
        fit(table, cov, random="1", fixed={"random": 0.5}).loglik(table)


@pytest.mark.parametrize("options", [{}, {"random": "1"}], ids=str)
def test_a_curve_has_the_density_at_its_own_mean(options):
    plants, roles = lc.datasets.load("plants_synthetic"), {"subject": "plant", "time": "day"}
    roles |= {"cov": lc.CAR1(variance=lc.PowerVariance()), "method": "ml", **options}
    old, new = plants[plants.plant % 3 > 0], plants[plants.plant % 3 == 0]
    result = lc.fit("height ~ SSlogis(day, top, mid, scale)", old, **roles)
    top, mid, scale = result.params
    mean = top / (1 + np.exp((mid - new.day) / scale))
    expected = lc.Model("height ~ 1", new, **roles).loglik_by_subject(result.theta, mean=mean)
    assert_allclose(result.loglik(new), expected)
    assert result.loglik(old).sum() == pytest.approx(result.llf)


@pytest.mark.parametrize("options", [{"family": "binomial"}, {"method": "gee"}], ids=str)
def test_a_fit_with_no_likelihood_is_refused(options):
    table = TABLE.assign(y=1 * (TABLE.y > 0))
    with pytest.raises(lc.ModelError, match="no likelihood"):
        fit(table, "ar(1)", **options).loglik(table)


@pytest.mark.parametrize(
    ("cov", "new", "cause"),
    [
        ("ar(1)", TABLE.drop(columns="y"), "'y'"),
        ("ar(1)", TABLE.assign(y=np.nan), "no row"),
        ("ar(1)", TABLE.assign(t=TABLE.t + 0.1), "visit"),
        ("sp(pow)", pd.concat([TABLE, TABLE[:1]]), "Duplicate"),
        (lc.SAD(), TABLE.assign(t=TABLE.t - 2), "shift"),
    ],
    ids=range(5),
)
def test_bad_tables_are_named(cov, new, cause):
    with pytest.raises((lc.DataError, lc.ModelError), match=cause):
        fit(TABLE, cov).loglik(new)
