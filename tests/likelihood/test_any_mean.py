"""The density at any mean, against dense algebra, and its gradient against differences."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import longcov as lc
from cases import ANY_TIMES, STRUCTURES, VARIANCES, plausible, ragged, with_options
from dense import Dense, differences

TABLE = ragged(0, 30)
THETA = {"sigma2": 2.0, "rho": 0.6}
MEAN = np.sin(TABLE.t + TABLE.x).to_numpy()


def model(formula="y ~ t + x", table=TABLE, cov="sp(pow)", method="ml", **options):
    return lc.Model(formula, table, subject="id", time="t", cov=cov, method=method, **options)


def check(dense, seed):
    own, rng = lc.Model(**dense.arguments), np.random.default_rng(seed)
    theta, names = plausible(own.parameter_names, rng), list(dense.responses)
    means = pd.DataFrame(rng.normal(size=(len(own.index), len(names))), own.index, names)
    mean = means.to_numpy().squeeze().copy()
    value, gradient = own.loglik_and_grad(theta, mean=mean)
    if not np.isfinite(dense.loglik(theta)):
        assert value == -np.inf and np.isnan(gradient).all()
        return value
    v, _, y = dense.system(theta)
    r = y - means.loc[dense.table.index].to_numpy().ravel("F")
    deviance = np.linalg.slogdet(2 * np.pi * v)[1] + r @ np.linalg.solve(v, r)
    assert value == pytest.approx(-deviance / 2, rel=1e-9)
    assert own.loglik(theta, mean=mean) == pytest.approx(value, rel=1e-13)
    assert own.loglik_by_subject(theta, mean=mean).sum() == pytest.approx(value, rel=1e-9)
    solved = pd.DataFrame(np.linalg.solve(v, r).reshape(len(names), -1).T, dense.table.index)
    in_mean = solved.loc[own.index].to_numpy().ravel("F")
    assert_allclose(gradient[len(theta) :], in_mean, atol=1e-8 * np.abs(in_mean).max())
    slopes = differences(lambda at: own.loglik(at, mean=mean), theta, 1e-4)
    assert_allclose(gradient[: len(theta)], slopes, rtol=2e-5, atol=2e-7 * abs(value))
    return value


@settings(max_examples=200)
@given(
    cov=st.sampled_from(STRUCTURES),
    variance=st.sampled_from(VARIANCES),
    random=st.sampled_from([None, None, "1", "1 + t", lc.Diagonal("1 + t")]),
    of_centres=st.sampled_from([None, None, "1", "1 + t"]),
    flags=st.tuples(*5 * [st.booleans()]),
    seed=st.integers(0, 1000),
)
def test_every_structure_and_option(cov, variance, random, of_centres, flags, seed):
    nugget, irregular, group, weights, several = flags
    table = ragged(seed, 9, irregular and cov in ANY_TIMES and variance != "visit")
    options = "g" if group else None, "w" if weights else None, random, ("y", "y2")[: 1 + several]
    try:
        check(Dense(with_options(cov, variance, nugget), table, "ml", *options, of_centres), seed)
    except lc.ModelError as error:
        assume("not identified" not in str(error))
        raise


@pytest.mark.parametrize("cov", [lc.AD(1), lc.SAD(), lc.Unstructured(), lc.LEAR()], ids=repr)
@pytest.mark.parametrize(
    "options", [{}, {"group": "g", "weights": "w"}, {"responses": ("y", "y2")}], ids=str
)
def test_many_subjects_on_shared_visits(cov, options):
    assert np.isfinite(check(Dense(cov, ragged(1, 70, missing=0.05), "ml", **options), 1))


@pytest.mark.parametrize("options", [{}, {"random": "1", "cluster_random": "1"}], ids=str)
def test_a_filter_over_missed_visits(options):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.repeat(np.arange(9), 24), "t": np.tile(np.arange(1, 25) / 4, 9)})
    table = table.assign(x=rng.normal(size=216), y=rng.normal(size=216), centre=table.id // 5)
    table = table[(table.id == 0) | ((rng.random(216) > 0.3) & (table.t < 7 - table.id / 2))]
    assert np.isfinite(check(Dense(lc.ARMA(2, 1), table, "ml", **options), 0))


@pytest.mark.parametrize("cov", [lc.CAR1(nugget=True), lc.Matern(nu=1.5)], ids=repr)
def test_threads_change_no_bit(cov, monkeypatch):
    monkeypatch.setattr("longcov._likelihood.density._WORTH_A_THREAD", 1)
    table = ragged(0, 5000, irregular=True)
    mean, serial = table.x.to_numpy(copy=True), model(table=table, cov=cov, threads=1)
    theta = plausible(serial.parameter_names, np.random.default_rng(0))
    expected, shared = (
        serial.loglik_and_grad(theta, mean=mean),
        model(table=table, cov=cov, threads=3),
    )
    assert expected[0] == pytest.approx(serial.loglik(theta, [0, 0, 1]), rel=1e-12)
    with ThreadPoolExecutor(3) as pool:
        for value, gradient in pool.map(
            lambda _: shared.loglik_and_grad(theta, mean=mean), range(6)
        ):
            assert value == expected[0]
            assert_array_equal(gradient, expected[1])


def test_the_fitted_mean_gives_the_maximum_whatever_its_form():
    table = TABLE.assign(y=TABLE.y.where(TABLE.x < 1), exposure=TABLE.w)
    own = model("y ~ t + offset(exposure)", table)
    fit = own.fit()
    assert own.index.equals(table.index[table.x < 1])
    mean = fit.fittedvalues
    whole = mean.reindex(table.index)
    for form in (mean, mean.to_numpy(), list(mean), mean.sort_index(), whole, mean.to_frame()):
        assert own.loglik(fit.theta, mean=form) == pytest.approx(fit.llf, abs=1e-9)
    assert pickle.loads(pickle.dumps(own)).loglik(fit.theta, mean=mean) == pytest.approx(fit.llf)


def test_batches():
    own, thetas, means = model(), [[2, 0.6], [1, 0.3], [1, 2]], np.outer([1, 2, 3], MEAN)
    for theta, mean in ((thetas, means), (thetas[0], means), (thetas, means[0])):
        values, gradients = own.loglik_and_grad(theta, mean=mean)
        pairs = zip(np.broadcast_to(theta, (3, 2)), np.broadcast_to(mean, means.shape), strict=True)
        expected = [own.loglik_and_grad(a, mean=b) for a, b in pairs]
        assert_array_equal(values, [each[0] for each in expected])
        assert_array_equal(gradients, [each[1] for each in expected])
        assert_allclose(own.loglik(theta, mean=mean), values)
        assert_allclose(own.loglik_by_subject(theta, mean=mean).sum(axis=1), values)
    assert_allclose(own.loglik_by_subject(thetas).sum(axis=1), own.loglik(thetas))
    assert own.loglik(np.empty((0, 2)), mean=MEAN).shape == (0,)


@pytest.mark.parametrize("cov", ["sp(pow)", "un", lc.CAR1(nugget=True), lc.Matern(nu=1.5)], ids=str)
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_a_mean_that_overflowed_is_outside_and_leaves_no_trace(cov, bad):
    own = model(cov=cov)
    theta = plausible(own.parameter_names, np.random.default_rng(0))
    before = own.loglik_and_grad(theta, mean=MEAN)
    value, gradient = own.loglik_and_grad(theta, mean=np.where(TABLE.x > 1, bad, MEAN))
    assert value == -np.inf and np.isnan(gradient).all()
    assert_array_equal(own.loglik_and_grad(theta, mean=MEAN)[1], before[1])


def test_a_mean_that_fits_exactly():
    dense = Dense(lc.CAR1(), TABLE, "ml")
    expected = stats.multivariate_normal.logpdf(0 * TABLE.y, cov=dense.system(THETA)[0])
    assert model().loglik(THETA, mean=TABLE.y) == pytest.approx(expected)


def test_coefficients_in_any_form_give_one_answer():
    own = model("y ~ t + x + I(2 * x)", random="1")
    theta, names = THETA | {"random[Intercept]": 0.5}, ["Intercept", "t", "x", "I(2 * x)"]
    beta = np.array([0.3, -0.2, 0.1, 0.4])
    value, gradient = (each[0] for each in own.loglik_and_grad(theta, beta[None]))
    assert value == pytest.approx(own.loglik(theta, mean=0.3 - 0.2 * TABLE.t + 0.9 * TABLE.x))
    assert_allclose(gradient[:3], differences(lambda at: own.loglik(at, beta), theta), 1e-6)
    named = dict(zip(names, beta, strict=True))
    for form in (beta, list(beta), named, pd.Series(named), [0.3, -0.2, 0.9, np.nan]):
        assert own.loglik(theta, form) == pytest.approx(value, rel=1e-13)
        assert_allclose(own.loglik_and_grad(theta, form)[1], gradient, 1e-11)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: model(method="reml").loglik(THETA, mean=MEAN), "method='ml'"),
        (lambda: model().loglik(THETA, [0, 0, 0], MEAN), "not both"),
        (lambda: model().loglik(THETA, mean=MEAN[1:]), "model.index"),
        (lambda: model().loglik(THETA, mean=0.0), "shape"),
        (lambda: model("y + y2 ~ t").loglik([0.5, 1, 0, 1], mean=MEAN), "shape"),
        (lambda: model().loglik([[1, 0.5]] * 2, mean=[MEAN] * 3), "mean has 3"),
        (lambda: model().loglik(THETA, mean=TABLE.x[1:]), "lacks row"),
        (lambda: model().loglik(THETA, mean=TABLE.g), "numbers"),
        (lambda: model().loglik(THETA, mean=MEAN + 1j), "not real"),
    ],
)
def test_bad_means_are_named(call, cause):
    with pytest.raises((lc.ModelError, lc.DataError), match=cause):
        call()
