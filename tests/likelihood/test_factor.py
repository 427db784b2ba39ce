"""All that the factored covariance does, against dense algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import longcov as lc
from cases import ANY_TIMES, STRUCTURES, VARIANCES, plausible, ragged, with_options
from dense import Dense, differences
from longcov._likelihood.blocks import Blocks, Entries

EVERYTHING = {"group": "g", "weights": "w", "random": "1 + t", "cluster_random": "1"}
pytestmark = pytest.mark.filterwarnings("ignore:.*(boundary|not identified)")


def held(dense, seed=0, **options):
    """A fit with every parameter held at a plausible value, and those values."""
    names = lc.Model(**dense.arguments).parameter_names
    theta = plausible(names, np.random.default_rng(seed))
    assume_definite = np.isfinite(dense.loglik(theta))
    return assume_definite and lc.fit(**dense.arguments, fixed=theta, **options), theta


def check_products(dense, result, theta):
    rows = dense.data.loc[result.resid.index]
    v, b = dense.whole(theta, rows), np.random.default_rng(0).normal(size=(len(rows), 3))
    inverse, w = np.linalg.inv(v), result.whiten(np.eye(len(rows)))
    assert_allclose(result.solve(b), inverse @ b, atol=1e-8 * np.abs(inverse).max())
    assert_allclose(w.T @ w, inverse, atol=1e-8 * np.abs(inverse).max())

    factor, order = result._estimate.factor, result._problem.panel.order
    v, inverse = v[np.ix_(order, order)], inverse[np.ix_(order, order)]
    assert_allclose(factor.whiten(b)[0], np.linalg.solve(np.linalg.cholesky(v), b), atol=1e-7)
    assert_allclose(factor.solve(b)[1], np.diag(inverse), rtol=1e-7)
    assert_allclose(factor.variances(), np.diag(v), rtol=1e-9)
    assert_allclose(factor.multiply(b, factor.stored[None])[0], v @ b, atol=1e-9 * v.max())


def check_conditioning(dense, result, theta):
    data = dense.data[dense.data.id < 5]
    is_new = np.isin(np.searchsorted(np.array([1.5, 2.7, 3.75, 5]), data.t), (0, 2, 4))
    is_new &= data.groupby("id").t.transform("size") > 1 + data.id % 2
    history, new = data[~is_new], data[is_new & data.id.isin(data.id[~is_new])]
    found, phi = result.predict(new, history, "prediction"), result.cov_params().to_numpy()
    for label in new.index:
        v = dense.whole(theta, pd.concat([history, new.loc[[label]]]))
        gain = np.linalg.solve(v[:-1, :-1], v[:-1, -1])
        contrast = dense.design(new.loc[[label]])[0] - gain @ dense.design(history)
        variance = contrast @ phi @ contrast + v[-1, -1] - gain @ v[:-1, -1]
        expected = [contrast @ result.params + gain @ history.y, np.sqrt(variance)]
        assert_allclose(found.loc[label, ["estimate", "se"]], expected, rtol=1e-6, atol=1e-8)
    return len(new)


@pytest.mark.parametrize("options", [{}, EVERYTHING], ids=["plain", "everything"])
@pytest.mark.parametrize("cov", STRUCTURES, ids=repr)
def test_every_structure(cov, options):
    dense = Dense(cov, ragged(0, 12 if options else 40), **options)
    result, theta = held(dense)
    check_products(dense, result, theta)
    assert check_conditioning(dense, result, theta)


@pytest.mark.parametrize("variance", VARIANCES, ids=repr)
def test_every_variance(variance):
    dense = Dense(lc.AR1(variance=variance, nugget=True), ragged(1), weights="w", random="1")
    result, theta = held(dense)
    check_products(dense, result, theta)
    assert check_conditioning(dense, result, theta)


@settings(max_examples=150)
@given(
    cov=st.sampled_from(STRUCTURES),
    variance=st.sampled_from(VARIANCES),
    random=st.sampled_from([None, "1", "1 + t + x", lc.Diagonal("1 + t")]),
    of_centres=st.sampled_from([None, None, "1", "1 + t", lc.Diagonal("1 + t")]),
    flags=st.tuples(*4 * [st.booleans()]),
    seed=st.integers(0, 1000),
)
def test_drawn_options(cov, variance, random, of_centres, flags, seed):
    nugget, irregular, group, weights = flags
    table = ragged(seed, 9, irregular and cov in ANY_TIMES and variance != "visit")
    options = "g" if group else None, "w" if weights else None, random, ("y",), of_centres
    dense = Dense(with_options(cov, variance, nugget), table, "reml", *options)
    try:
        result, theta = held(dense, seed)
    except lc.ModelError as error:
        assume("not identified" not in str(error))
        raise
    assume(result)
    check_products(dense, result, theta)
    check_conditioning(dense, result, theta)


@pytest.mark.parametrize("cov", [lc.CAR1(), lc.ARMA(2, 1), lc.Gaussian(), lc.CholeskyRegression(1)])
def test_predicted_effects_and_the_derivatives_of_blocks(cov):
    dense = Dense(cov, ragged(2), **EVERYTHING)
    result, theta = held(dense)
    rows, problem, stored = dense.table, result._problem, result._estimate.stored
    solved = np.linalg.solve(dense.whole(theta, rows), result.resid[rows.index])
    by_subject = pd.DataFrame(dense.z(rows) * solved[:, None]).groupby(rows.id.values).sum()
    assert_allclose(result.random_effects.sort_index(level=-1), by_subject @ result.cov_re.values)
    by_centre = np.bincount(rows.centre, solved) * theta["cluster[Intercept]"]
    assert_allclose(result.cluster_effects["Intercept"], by_centre)

    panel = problem.panel
    at = np.arange(*panel.starts[:2])
    own = dense.data.loc[panel.index[panel.order[at]]]
    slopes = Blocks(problem.covariance, panel.sites, at[None]).slopes(stored, np.arange(len(theta)))
    expected = differences(lambda x: dense.whole(x, own), theta)
    for found, wanted in zip(slopes[:, 0], expected, strict=True):
        factor = np.vdot(found, wanted) / (np.vdot(found, found) or 1)  # Each has its own unit.
        assert_allclose(factor * found, wanted, atol=1e-5 * np.abs(wanted).max())
    entries = Entries(problem.covariance, panel.sites, panel.starts, at, at[::-1])
    assert_allclose(entries(stored), np.fliplr(dense.whole(theta, own)).diagonal())


def long_series(rows=40):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(3).repeat(rows), "x": rng.normal(size=3 * rows)})
    table["t"] = rng.uniform(0.02, 0.05, (3, rows)).cumsum(axis=1).ravel()
    return table.assign(y=rng.normal(size=3 * rows), centre=table.id // 2, w=1 + table.x**2)


@pytest.mark.parametrize("options", [{}, {"random": "1", "cluster_random": "1", "weights": "w"}])
@pytest.mark.parametrize("order", [None, 1, 3])
@pytest.mark.parametrize("nugget", [False, True])
def test_a_row_more_or_less_changes_a_regression_on_earlier_rows(order, nugget, options):
    dense = Dense(lc.CholeskyRegression(2, order=order, nugget=nugget), long_series(), **options)
    result, theta = held(dense)
    history, new = dense.data[::2], dense.data[1::6]
    found, cook = result.predict(new, history), result.influence("row").cook
    for label in new.index:
        v = dense.whole(theta, pd.concat([history, new.loc[[label]]]))
        gain = np.linalg.solve(v[:-1, :-1], v[:-1, -1])
        mean = dense.design(new.loc[[label]]) @ result.params
        assert found[label] == pytest.approx(mean[0] + gain @ result.resid[history.index])
    for label in (0, 1, 17, 38, 39, 40, 119):
        rest = Dense(dense.cov, dense.data.drop(label), **options)
        move = rest.gls(theta)[0] - result.params
        assert cook[label] == pytest.approx(move @ np.linalg.solve(result.cov_params(), move) / 3)


def test_a_dense_model_takes_any_number_of_new_rows_and_entries():
    table = long_series(450)
    dense = Dense(lc.Gaussian(nugget=True), table)
    result, theta = held(dense)
    assert result.llf == pytest.approx(dense.loglik(theta))
    history, new = table[:30], table[30:450]
    v = dense.whole(theta, table[:450])
    expected = v[30:, :30] @ np.linalg.solve(v[:30, :30], result.resid[:30])
    assert_allclose(result.predict(new, history) - result.predict(new), expected, atol=1e-9)


def test_any_number_of_threads_gives_the_same_bits():
    dense = Dense(lc.CAR1(nugget=True), ragged(0, 4000, True), **EVERYTHING)
    theta = plausible(lc.Model(**dense.arguments).parameter_names, np.random.default_rng(0))
    one, two = (lc.fit(**dense.arguments, fixed=theta, threads=each) for each in (1, 2))
    b = dense.data[["t", "x", "y", "w"]]
    assert one.solve(b).equals(two.solve(b))
    assert pickle.loads(pickle.dumps(two)).whiten(b).equals(one.whiten(b))


@pytest.fixture(scope="module")
def growth():
    table = lc.datasets.load("orthodont").sample(frac=1, random_state=0)
    table.loc[5, "distance"] = np.nan
    return table, lc.fit("distance ~ age", table, subject="Subject", time="age", cov="ar(1)")


def test_columns_come_back_as_they_were_given(growth):
    table, result = growth
    assert_allclose(result.whiten(result.resid), result.residuals("whitened"))
    b = table.dropna()[["age", "distance"]]
    solved = result.solve(b)
    assert solved.columns.equals(b.columns)
    assert result.solve(b.sort_index()).equals(solved.sort_index())
    assert result.solve(b.age.astype("Int64")).equals(solved.age)
    assert np.array_equal(result.solve(b.age.tolist()), solved.age)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda table: table.age, "labels of the 107 rows"),
        (lambda table: table.dropna().age.reset_index(drop=True), "labels of the 107 rows"),
        (lambda table: table.age.to_numpy(), r"107 rows.*\(108,\)"),
        (lambda table: np.ones((107, 2, 2)), "shape"),
        (lambda table: table.dropna().Sex, "numbers"),
        (lambda table: np.ones(107) * 1j, "numbers"),
        (lambda table: np.ma.masked_less(np.arange(107), 1), "'b'"),
        (lambda table: table.dropna().age.astype("Int64").where(table.age > 8), "'b'"),
    ],
)
def test_other_columns_are_refused(growth, make, message):
    with pytest.raises(lc.DataError, match=message):
        growth[1].solve(make(growth[0]))
