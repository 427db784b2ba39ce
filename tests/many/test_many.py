import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from cases import drawn, fit, ragged
from longcov._many import runner

ROLES = {"subject": "id", "time": "t"}
FIGURES = ["estimate", "se", "df", "t", "p", "lower", "upper"]


def assert_same(rows, single, **choice):
    mean, rest = (rows[rows.part == part].set_index("term") for part in ("mean", "covariance"))
    expected = single.theta_table().drop(columns="note")
    assert_allclose(
        rows[["llf", "aic", "bic", "nobs"]].iloc[0].astype(float),
        [single.llf, single.aic, single.bic, single.nobs],
        atol=1e-6,
    )
    pd.testing.assert_frame_equal(
        mean[FIGURES], single.coef_table(**choice), check_names=False, rtol=1e-3
    )
    pd.testing.assert_frame_equal(
        rest[expected.columns], expected, check_names=False, rtol=1e-3, atol=1e-5
    )


@pytest.mark.parametrize(
    ("cov", "options"),
    [
        (lc.SAD(variance=lc.PolynomialVariance(1)), {}),
        (lc.CAR1(variance=lc.ExponentialVariance(1)), {"weights": "w", "method": "ml"}),
        (lc.AD(1), {"group": "g"}),
        (lc.AD(2), {}),
        (lc.Unstructured(), {}),
        (lc.CAR1(nugget=True), {}),
        (lc.CAR1(nugget=True), {"start": {"rho": 0.6}}),
        (lc.AR1(), {"random": "1"}),
        (lc.AR1(), {"fixed": {"sigma2": 2}}),
    ],
    ids=repr,
)
def test_many_responses_equal_a_loop(cov, options):
    table = ragged(0, 60)
    for j, (rho, scale) in enumerate([(0.5, 1), (0.95, 1e-3), (-0.4, 1e3), (0.2, 1), (0.7, 1)]):
        theta = {"sigma2": 1 if "fixed" in options else scale**2, "rho": rho}
        table = lc.simulate(
            f"r{j} ~ 1", table, **ROLES, cov="ar(1)", theta=theta, beta=[j * scale], seed=j
        )
    table["r3"] = table.r3.mask(table.x > 1)
    names = [f"r{j}" for j in range(5)]
    rows = lc.fit_many("~ t + x", table, **ROLES, cov=cov, responses=names, **options)
    assert list(rows.fit.unique()) == names
    for name in names:
        assert_same(rows[rows.fit == name], fit(table, cov, f"{name} ~ t + x", **options))


def test_terms_of_the_left_side_are_fits_of_their_own():
    table = ragged(0, 30)
    rows = lc.fit_many("y + np.exp(y2) ~ t", table, **ROLES, cov="cs", ddf="kenward-roger")
    assert_same(
        rows[rows.fit == "np.exp(y2)"], fit(table, "cs", "np.exp(y2) ~ t"), ddf="kenward-roger"
    )


def test_a_failed_fit_is_recorded():
    table = ragged(0, 30).assign(
        flat=2.0, text="<5", empty=np.nan, far=lambda rows: rows.y / (rows.id > 0)
    )
    names = ["y", "flat", "text", "empty", "far", "y2"]
    with pytest.warns(lc.ConvergenceWarning, match="4 of 6 fits failed"):
        rows = (
            lc.fit_many("y ~ t", table, **ROLES, cov="ar(1)", responses=names)
            .groupby("fit")
            .first()
        )
    assert list(rows.converged[names]) == [True, False, False, False, False, True]
    for name, cause in {
        "flat": "constant",
        "text": "'<5'",
        "empty": "No rows",
        "far": "infinite",
    }.items():
        assert cause in rows.message[name]


@pytest.mark.parametrize("form", ["list", "dict", "by"])
def test_many_data_sets(form):
    tables = [ragged(seed, 20).assign(run=seed) for seed in range(3)]
    data = {"list": tables, "dict": dict(enumerate(tables)), "by": pd.concat(tables)}[form]
    rows = lc.fit_many("y ~ t + x", data, **ROLES, cov="ar(1)", by="run" if form == "by" else None)
    for seed, table in enumerate(tables):
        assert_same(rows[rows.fit == seed], fit(table, "ar(1)"))


def test_other_processes_and_executors_change_nothing(monkeypatch):
    shift = 2  # A local name, a module and a lambda must all reach the other process.
    cov = lc.CustomCorrelation(lambda d, a: np.exp(-a * d), {"a": 1})
    formula, tables = "y ~ I(t + shift * math.pi)", [ragged(seed, 20) for seed in range(150)]
    expected = lc.fit_many(formula, tables, **ROLES, cov=cov, threads=1)
    assert expected.estimate[0] == pytest.approx(
        fit(tables[0], cov, "y ~ t").predict({"t": [-shift * math.pi]})[0]
    )
    monkeypatch.setattr(runner, "_WORTH_A_PROCESS", 0)
    assert lc.fit_many(formula, tables, **ROLES, cov=cov, threads=2).equals(expected)
    with ThreadPoolExecutor(2) as executor:
        some = lc.fit_many(formula, tables[:9], **ROLES, cov=cov, executor=executor)
    assert some.equals(expected[expected.fit < 9])


@pytest.mark.parametrize("kind", ["subject", "parametric"])
def test_the_bootstrap_agrees_with_the_models_errors(kind):
    result = fit(drawn(lc.AR1(), 0, 150)[0], lc.AR1())
    boot = lc.bootstrap(result, 200, kind=kind, seed=0, threads=1)
    rows = boot.summary()
    assert boot.n_failed == 0
    assert_allclose(rows.estimate, [*result.params, *result.theta])
    assert_allclose(rows.se, [*result.bse, *result.theta_table().se], rtol=0.25)
    assert ((rows.lower < rows.estimate) & (rows.estimate < rows.upper)).all()


@pytest.mark.parametrize("kind", ["subject", "parametric"])
@pytest.mark.parametrize("formula", ["y ~ g", "y + y2 ~ g"])
def test_the_bootstrap_is_seeded(kind, formula):
    result = fit(ragged(0, 30), lc.LEAR(), formula, group="g")

    def run(seed, **options):
        return lc.bootstrap(
            result,
            4,
            kind=kind,
            seed=seed,
            statistic=lambda each: each.pairwise("g").estimate,
            **options,
        ).draws

    with ThreadPoolExecutor(2) as executor:
        assert run(1, executor=executor).equals(run(1, threads=1))
    assert not run(1).equals(run(2))


def test_failed_refits_are_counted_and_shown():
    result = fit(ragged(0, 20).assign(rare=lambda rows: rows.id == 0), "ar(1)", "y ~ C(rare)")
    with pytest.warns(lc.ConvergenceWarning, match=r"\d+ of 30 refits failed"):
        boot = lc.bootstrap(result, 30, seed=0)
    assert boot.n_failed == boot.draws.isna().all(axis=1).sum() == boot.summary().failed.max() > 0
    assert f"{boot.n_failed} failed: The resample lacks a cell" in repr(boot)


def test_a_progress_bar_appears_only_on_a_terminal(monkeypatch, capsys):
    result = fit(ragged(0, 20), "ar(1)")
    lc.bootstrap(result, 3, seed=0)
    assert not capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("longcov._process._DELAY", 0)
    lc.bootstrap(result, 3, seed=0)
    assert "Bootstrap" in capsys.readouterr().err


def test_a_statistics_values_are_matched_by_their_labels():
    result = fit(ragged(0, 40), "cs", "y ~ x + t + g")
    plain, reordered = (
        lc.bootstrap(result, 12, statistic=statistic, seed=1, threads=1).draws
        for statistic in (
            lambda f: f.tvalues,
            lambda f: f.tvalues.sample(frac=1, random_state=int(-f.llf)),
        )
    )
    pd.testing.assert_frame_equal(reordered[plain.columns], plain)
