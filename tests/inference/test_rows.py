from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import longcov as lc
from cases import STRUCTURES, drawn, fit, plausible, ragged
from dense import Dense

MODELS = [
    (lc.SAD(variance=lc.PolynomialVariance(1), nugget=True), {"weights": "w", "group": "g"}),
    (lc.CAR1(), {"random": "1 + t", "weights": "w"}),
    (lc.LEAR(d_min=0.5, d_max=5), {}),
    (lc.Unstructured(), {}),
    (lc.Matern(), {"random": "1", "group": "g"}),
]


@pytest.fixture(scope="module", params=MODELS, ids=repr)
def case(request):
    cov, options = request.param
    dense = Dense(cov, drawn(cov, 1, 50, **options)[0], **options)
    result = lc.fit(**dense.arguments)
    return dense, result, result.theta.to_dict()


def test_residuals(case):
    dense, result, theta = case
    v, x, y = dense.system(theta)
    raw = y - x @ result.params
    expected = {
        "raw": raw,
        "pearson": raw / np.sqrt(np.diag(v)),
        "whitened": np.linalg.solve(np.linalg.cholesky(v), raw),
    }
    for kind, values in expected.items():
        assert result.residuals(kind).index.equals(dense.data.index)
        assert_allclose(result.residuals(kind)[dense.table.index], values, atol=1e-8)
    assert_allclose(result.fittedvalues + result.resid, dense.data.y)
    assert_allclose(result.predict(), result.predict(dense.data))
    if dense.random:
        rows = dense.subjects[7]
        solved = np.linalg.solve(dense.matrix(theta, rows), result.resid[rows.index])
        assert_allclose(
            result.random_effects.loc[7], result.cov_re @ dense.z(rows).T @ solved, atol=1e-9
        )


def left(v, n):
    return np.diag(v[n:, n:] - v[n:, :n] @ np.linalg.solve(v[:n, :n], v[:n, n:]))


def fresh_error(dense, theta, rows, n):
    """What a confidence interval leaves out: white noise, or else what is unknown of Σ."""
    if dense.cov.nugget:
        return theta[f"tau2[{rows.g.iloc[0]}]"] / rows.w.to_numpy()[n:]
    if isinstance(dense.cov, lc.LEAR):  # Its correlation is below 1 at a distance of 0.
        return theta["sigma2"] * (1 - theta["rho"] ** (0.5 - theta["delta"] * 0.5 / 4.5))
    return left(replace(dense, random=None).matrix(theta, rows), n)


def test_predictions_given_a_history(case):
    dense, result, theta = case
    history, new = dense.data.query("t in (1, 2, 4) and id != 1"), dense.data.query("t in (3.5, 6)")
    if not isinstance(dense.cov, lc.Unstructured):
        new = new.assign(t=new.t + 0.4)
    phi = result.cov_params().to_numpy()
    wide, narrow = (
        result.predict(new.drop(columns="y"), history, each)
        for each in ("prediction", "confidence")
    )
    assert wide.index.equals(new.index)
    for subject, ahead in new.groupby("id"):
        past = history[history.id == subject]
        v, n = dense.matrix(theta, pd.concat([past, ahead])), len(past)
        gain = np.linalg.solve(v[:n, :n], v[:n, n:]).T
        contrast = dense.design(ahead) - gain @ dense.design(past)
        of_mean = np.diag(contrast @ phi @ contrast.T)
        assert_allclose(
            wide.estimate[ahead.index], contrast @ result.params + gain @ past.y, rtol=1e-8
        )
        own = left(v, n) - fresh_error(dense, theta, pd.concat([past, ahead]), n)
        assert_allclose(narrow.se[ahead.index] ** 2, of_mean + own * (n > 0), rtol=1e-7)
        assert_allclose(
            wide.se[ahead.index] ** 2, of_mean + np.diag(v[n:, n:] - gain @ v[:n, n:]), rtol=1e-7
        )
    assert_allclose(wide.upper - wide.estimate, wide.se * stats.t.ppf(0.975, wide.df))


def test_predictions_for_several_responses():
    table, _ = drawn(lc.AR1(), formula="y + y2 ~ t + x")
    result, new = fit(table, lc.AR1(), "y + y2 ~ t + x"), table.query("id == 0 and t == 2")
    past = table.query("id == 0 and t == 1")
    expected = result.predict(new).to_numpy() + result.theta["rho"] * result.resid.loc[past.index]
    assert_allclose(result.predict(new, past), expected)
    assert result.predict(new, past, "prediction")["y2", "estimate"].item() == pytest.approx(
        expected.y2.item()
    )
    white = result.residuals("whitened")
    assert_allclose(white.T @ white / (len(table) - 3), np.eye(2), atol=1e-6)


def test_prediction_needs_only_the_formulas_columns():
    table = ragged().assign(y=lambda rows: np.exp(rows.y))
    result = fit(table, "ar(1)", "scale(np.log(y)) ~ g + center(x)")
    new = pd.DataFrame({"x": [0.3, np.nan, 0.3], "g": ["b", "b", None]}, index=[7, 7, "z"])
    expected = result.params @ [1, 1, 0.3 - table.x.mean()]
    assert_allclose(result.predict(new), [expected, np.nan, np.nan])
    seen = table.head(2)
    assert_allclose(result.predict(seen, seen), (result.fittedvalues + result.resid).head(2))
    assert result.predict(table.head(0), table, "prediction").shape == (0, 5)


def test_what_prediction_refuses():
    table = ragged(0, 30)
    result = fit(table, "ar(1)", "y ~ g + t")
    with pytest.raises(lc.DataError, match="no level 'c'"):
        result.predict({"g": ["c"], "t": [1]})
    with pytest.raises(lc.DataError, match="only at its visits"):
        result.predict({"g": ["a"], "t": [2.2], "id": [0]}, history=table)
    with pytest.raises(lc.DataError, match="Duplicate"):
        result.predict(table, history=pd.concat([table, table]))
    with pytest.warns(UserWarning, match="check their IDs"):
        result.predict(table.assign(id=table.id.astype(str)), history=table)


def test_covariance_at_other_times():
    table = ragged(0, 40)
    dense = Dense(lc.SAD(nugget=True), table, random="1 + t")
    result, times = lc.fit(**dense.arguments), [7.0, 1.5, 3.0]
    expected = dense.matrix(result.theta.to_dict(), pd.DataFrame({"t": times, "x": 0}))
    assert_allclose(result.covariance(times), expected, rtol=1e-9)
    assert_allclose(np.diag(result.correlation(times)), 1)
    with pytest.raises(lc.ModelError, match="more than time"):
        fit(table, "ar(1)", random="0 + x").covariance()
    with pytest.raises(lc.ModelError, match="Pass group="):
        fit(table, "ar(1)", group="g").covariance()


@pytest.mark.parametrize(
    ("cov", "options"),
    [(cov, {}) for cov in STRUCTURES] + MODELS + [(lc.AR1(), {"responses": ("y", "y2")})],
    ids=repr,
)
def test_simulation_has_the_models_moments(cov, options):
    dense, n = Dense(cov, ragged(0, 2, missing=0).sort_values(["id", "t"]), **options), 4000
    arguments = dense.arguments
    theta = plausible(lc.Model(**arguments).parameter_names, np.random.default_rng(0))
    plan = dense.data.iloc[np.tile(np.arange(10), n)].assign(id=np.arange(10 * n) // 5)
    beta = np.tile([[1], [2], [3]], len(dense.responses)).squeeze()
    del arguments["method"]
    table = lc.simulate(
        **arguments | {"data": plan.drop(columns="y")}, theta=theta, beta=beta, seed=0
    )
    draws = np.hstack([table[name].to_numpy().reshape(n, 10) for name in dense.responses])
    v, x, _ = dense.system(theta)
    white = np.linalg.solve(np.linalg.cholesky(v), (draws - x @ beta.ravel("F")).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(n)
    assert np.abs(white @ white.T / n - np.eye(len(v))).max() < 4.5 * np.sqrt(2 / n)


def test_simulation_is_seeded_and_in_the_callers_order():
    table = ragged(0, 30).assign(y=lambda rows: rows.y + 1000 * rows.x)
    result = fit(table, "ar(1)")
    assert result.simulate(seed=1).equals(result.simulate(seed=1))
    assert not result.simulate(seed=1).equals(result.simulate(seed=2))
    assert (result.simulate(seed=1) - table.y).abs().max() < 15
    with pytest.raises(lc.ModelError, match="lacks 'rho'"):
        lc.simulate("y ~ x", table, subject="id", time="t", cov="ar(1)", theta={"sigma2": 1})
    with pytest.raises(lc.ModelError, match="not positive definite"):
        theta = {"sigma2": 1, "rho": 0, "rho[1]": 0.9}
        lc.simulate("y ~ x", table, subject="id", time="t", cov="toep", theta=theta)


@pytest.mark.parametrize("seed", [23, 38, 58])
def test_a_fit_that_ended_at_a_singular_covariance_still_has_a_table_of_effects(seed):
    rng, n = np.random.default_rng(seed), 3 + seed % 4
    table = pd.DataFrame({"id": np.repeat(range(n), 3), "t": [0, 1, 2] * n})
    table["y"] = rng.normal(size=n)[table.id] + table.t * rng.normal(size=n)[table.id]
    with pytest.warns(lc.ConvergenceWarning):
        found = lc.fit("y ~ t", table, subject="id", time="t", cov=lc.Gaussian(), random="1 + t")
    assert found.random_effects.shape == (n, 2)
