"""Responses with gaps of their own, or a variance at 0, get from a batch what they get alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from cases import ragged
from longcov._many import batching

ROLES = {"subject": "id", "time": "t"}
NAMES = [f"y{j}" for j in range(10)]


def responses(share, **options):
    table, rng = (
        ragged(0, 48, **{"missing": 0} | options).drop(columns="y2"),
        np.random.default_rng(1),
    )
    y = rng.normal(size=(48, 10))[table.id] + rng.normal(size=(len(table), 10))
    y += rng.normal(size=(16, 10))[table.centre] + table.t.to_numpy()[:, None]
    y[rng.random(y.shape) < share] = np.nan
    return table.join(pd.DataFrame(y, table.index, NAMES))


def check(table, formula="t + x", **model):
    found = lc.fit_many(f"~ {formula}", table, responses=NAMES, **ROLES, **model)
    for name, rows in found.groupby("fit"):
        alone = lc.fit(f"{name} ~ {formula}", table, **ROLES, **model)
        figures = rows.iloc[0][["llf", "aic", "bic", "nobs"]].tolist()
        assert_allclose(figures, [alone.llf, alone.aic, alone.bic, alone.nobs], atol=1e-5)
        expected = pd.concat([alone.coef_table(), alone.theta_table()])[["estimate", "se", "df"]]
        assert rows.term.tolist() == expected.index.tolist()
        assert_allclose(rows[list(expected)], expected, rtol=2e-3, atol=1e-4)
    return found


@pytest.fixture
def fresh_fits(monkeypatch):
    made, fit = [], batching.Work.fit
    monkeypatch.setattr(batching.Work, "fit", lambda *given: made.append(1) or fit(*given))
    return made


@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        {"cov": lc.Independent(), "random": "1 + t"},
        {"cov": lc.CAR1(), "weights": "w", "group": "g", "method": "ml"},
        {"cov": lc.CompoundSymmetry(), "cluster": "centre", "cluster_random": "1"},
        {"cov": lc.Independent(), "random": lc.Diagonal("1 + x"), "fixed": {"sigma2": 1}},
    ],
    ids=str,
)
def test_gaps_of_their_own(model, irregular, fresh_fits):
    check(responses(0.05, irregular=irregular), **model)
    assert len(fresh_fits) < 6


@pytest.mark.parametrize("cov", ["un", "toeph", "ante(1)"])
def test_gaps_in_a_table_that_has_some(cov):
    check(responses(0.08, missing=0.1), "C(t) + x + offset(w)", cov=cov)


@pytest.mark.parametrize(
    ("formula", "model"),
    [
        ("center(x) + poly(t, 2)", {"cov": "cs"}),
        ("t", {"cov": lc.LEAR(), "fixed": {"delta": 2}}),
        ("t", {"cov": lc.CholeskyRegression(0)}),
        ("t", {"cov": "cs", "ddf": "residual"}),
        ("t + rare", {"cov": "cs"}),
    ],
    ids=str,
)
def test_models_that_depend_on_which_rows_there_are(formula, model):
    table = responses(0.1, irregular=True).sort_index()
    table["rare"] = np.where(table.index == 7, "z", table.k)
    table.loc[7, NAMES] = [np.nan, 1.0] * 5
    check(table, formula, **model)


@pytest.mark.parametrize(
    "model",
    [
        {"cov": "independent", "random": "1 + t"},
        {"cov": "independent", "random": lc.Diagonal("1 + t")},
    ],
    ids=str,
)
def test_a_variance_on_its_boundary(model):
    found = check(responses(0), **model)
    assert found.query("part == 'covariance'").se.isna().sum() >= 2
