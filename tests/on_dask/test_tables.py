"""Dask tables and executors, on a cluster of processes on the loopback address."""

import os
import pickle
import signal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.sizeof import sizeof
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import longcov as lc
from cases import Saturating, drawn, fit, ragged
from dense import Dense
from longcov._dask import remote, subsample, sufficient

# Dask leaves sockets for the collector to close when a worker dies.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture
def here(monkeypatch):
    """Run tasks in this process, with a subsample that is a small part of the table."""
    monkeypatch.setattr(subsample, "SAMPLE_ROWS", 150)
    monkeypatch.setattr(subsample, "MOST_TIMES_COUNTED", 20)
    with dask.config.set(scheduler="synchronous"):
        yield


def start_cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options)


def awkward(irregular=False):
    """Shuffled, so subjects are split. The last rows alone have a level, a visit and a gap."""
    table = drawn(lc.CAR1(nugget=True), 1, 120, irregular, random="1")[0]
    rare = table[table.id < 6].assign(id=lambda rows: rows.id + 500, arm="rare")
    late = rare.groupby("id").head(1).assign(t=7.0, y=lambda rows: rows.y + rows.x)
    empty = late.head(2).assign(id=[900, np.nan], t=6.5, y=[np.nan, 1.0])
    common = table.assign(arm=np.array(["p", "q", "r"])[table.id % 3])
    return pd.concat([common, rare, late, empty], ignore_index=True)


def assert_same_fit(result, expected):
    assert result.converged
    assert result.llf == pytest.approx(expected.llf, abs=1e-6)
    assert (result.nobs, result.n_subjects) == (expected.nobs, expected.n_subjects)
    assert result.to_dict()["n_dropped"] == expected.to_dict()["n_dropped"]
    assert result.bic == pytest.approx(expected.bic, abs=1e-5)
    for table in ("coef_table", "anova"):
        pd.testing.assert_frame_equal(
            getattr(result, table)(), getattr(expected, table)(), rtol=1e-3, atol=1e-5
        )
    pd.testing.assert_series_equal(result.theta, expected.theta, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("cov", "irregular", "options"),
    [
        (lc.AR1(), False, {"group": "g", "weights": "w"}),
        (lc.SAD(variance=lc.PolynomialVariance(1)), False, {"method": "ml"}),
        (lc.AD(1), False, {}),
        (lc.Toeplitz(), False, {"weights": "w"}),
        (lc.CAR1(nugget=True), False, {"group": "g", "random": "1"}),
        (lc.CAR1(), False, {"formula": "y + y2 ~ arm + x"}),
        (lc.CAR1(), True, {"random": "1", "weights": "w"}),
        (lc.LEAR(), True, {"fixed": {"sigma2": 3}}),
        (lc.Matern(nu=1.5, variance=lc.LevelVariance("arm")), True, {}),
        (lc.Brownian(), True, {"random": lc.Diagonal("1")}),
        (lc.CholeskyRegression(1, "1 + x"), True, {}),
        (lc.CAR1(), True, {"cluster": "centre", "cluster_random": "1"}),
        (lc.ARMA(1, 1), False, {}),
    ],
    ids=repr,
)
def test_a_dask_table_gives_the_fit_in_memory(here, cov, irregular, options):
    table, options = awkward(irregular), {"formula": "y ~ arm + np.exp(x / 9) + t"} | options
    result, expected = fit(dd.from_pandas(table, 11), cov, **options), fit(table, cov, **options)
    assert_same_fit(result, expected)
    assert (result._problem.workers is not None) == irregular
    pd.testing.assert_frame_equal(
        result.marginal_means("arm"), expected.marginal_means("arm"), rtol=1e-3
    )
    new, history = table.head(9).assign(t=6.0), table[table.t < 5]
    assert_allclose(result.predict(new, history), expected.predict(new, history), rtol=1e-3)


@pytest.mark.parametrize("random", [None, "1"])
@pytest.mark.parametrize("structure", [lc.AR1, lc.Toeplitz, lc.ARMA])
def test_subjects_who_share_times_but_not_a_covariate_agree_with_dense_algebra(
    here, structure, random
):
    cov = structure(variance=Saturating(), nugget=bool(random))
    table, theta = drawn(cov, missing=0, random=random)
    dense = Dense(cov, table, random=random)
    model = lc.Model(**dense.arguments | {"data": dd.from_pandas(table, 5)})
    assert model.loglik(theta) == pytest.approx(dense.loglik(theta), rel=1e-9)


def test_labels_dates_several_coordinates_and_empty_partitions(here):
    table = ragged(0, 9).assign(
        week=lambda rows: (2 * rows.t).map("Week {:.0f}".format),
        date=lambda rows: pd.Timestamp("2020-01-01") + pd.to_timedelta(2 * rows.t, "D"),
        id=lambda rows: rows.id.map("s{}".format),
        g=lambda rows: pd.Categorical(rows.g, ["b", "unused", "a"]),
    )
    for time, cov in [("week", "ar(1)"), ("date", "sad"), (["t", "w"], "sp(lear)")]:
        roles = {"subject": "id", "time": time, "cov": cov}
        model = lc.Model("y ~ g + date", table, **roles)
        theta = model.fit().theta
        spread = lc.Model("y ~ g + date", dd.from_pandas(table, 20), **roles)
        assert spread.loglik(theta) == pytest.approx(model.loglik(theta), abs=1e-8)


@pytest.mark.parametrize("cov", ["ante(1)", "un"])
def test_shared_visits_need_no_tasks_once_prepared(here, cov):
    table = ragged(0, 200)
    model = lc.Model("y ~ t + x", dd.from_pandas(table, 4), subject="id", time="t", cov=cov)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It went back to the workers.")):
        result = pickle.loads(pickle.dumps(model.fit()))
        assert_same_fit(result, fit(table, cov))
    assert result._problem.panel.n_rows == 0


def test_sums_too_large_to_fetch_stay_on_the_workers(here, monkeypatch):
    monkeypatch.setattr(sufficient, "MOST_NUMBERS", 100)
    table = ragged(0, 60)
    result = fit(dd.from_pandas(table, 3), "cs")
    assert result._problem.workers is not None
    assert_same_fit(result, fit(table, "cs"))


def test_dask_is_told_what_a_partition_would_cost_to_move(here):
    table = awkward(irregular=True)
    model = lc.Model("y ~ arm + x", dd.from_pandas(table, 3), subject="id", time="t", cov="sp(pow)")
    held = dask.compute(*model._problem.workers.partitions)
    assert sum(map(sizeof, held)) > 8 * len(table) * 6


def test_faults_in_any_partition_are_named(here):
    table = ragged(0, 200).sort_values("id", ignore_index=True)
    last = table.index == table.index[-1]
    cases = {
        "Duplicate rows.*199 at": (pd.concat([table, table[last]]), {}),
        f"'x' is infinite.*rows: {table.index[-1]}": (table.assign(x=table.x / ~last), {}),
        "199 is in more than one group": (table.assign(g=table.g.mask(last, "a")), {"group": "g"}),
        "Did you mean 'w'": (table, {"weights": "W"}),
        "No rows are left": (table.assign(y=np.nan), {}),
        "all the rows at once": (table, {"formula": "y ~ center(x)"}),
        "'1 \\+ I.*all the rows": (table, {"formula": "y ~ I(x - x.mean())"}),
    }
    for cause, (faulty, options) in cases.items():
        with pytest.raises(ValueError, match=cause):
            fit(dd.from_pandas(faulty, 3), "ar(1)", **options)
    with pytest.warns(UserWarning, match="'B'"):
        fit(dd.from_pandas(table.assign(g=table.g.mask(last, "B")), 3), "ar(1)", "y ~ g")


def test_what_needs_the_rows_says_so(here):
    result = fit(dd.from_pandas(ragged(0, 40), 3), "ar(1)", "y ~ g + x")
    for ask in (
        lambda: result.fittedvalues,
        lambda: result.residuals("whitened"),
        lambda: result.simulate(0),
        lambda: result.coef_table("kenward-roger"),
        lambda: result.coef_table("between-within"),
        lambda: result.coef_table(vcov="CR0"),
        lambda: result.marginal_means("g", weights="proportional"),
        lambda: lc.bootstrap(result),
        lambda: lc.compare(result, result),
        lambda: lc.lr_test(result, result),
        lambda: lc.random_intercept_test(result),
        lambda: lc.plot.profiles(result),
    ):
        with pytest.raises(lc.ModelError, match="needs every row in memory"):
            ask()


def test_a_variance_that_builds_up_needs_a_history(here):
    table, cov = ragged(0, 40), lc.CholeskyRegression(0)
    result, new = fit(dd.from_pandas(table, 3), cov, "y ~ x"), table.head(1).assign(t=9.0)
    expected = fit(table, cov, "y ~ x").predict(new, table, "prediction")
    assert_allclose(result.predict(new, table, "prediction"), expected, rtol=1e-3)
    with pytest.raises(lc.ModelError, match="no history needs every row in memory"):
        result.predict(new, interval="prediction")


@pytest.mark.filterwarnings("ignore:.*Nobody has a usable row")
def test_a_real_cluster_survives_the_death_of_a_worker(monkeypatch):
    table, shared = awkward(irregular=True), awkward()
    expected, total, rounds = fit(table, "sp(pow)", "y ~ arm + x"), remote.Workers._total, []
    with start_cluster() as cluster, Client(cluster) as client:

        def kill_on_the_third_round(workers, share):
            rounds.append(share)
            if len(rounds) == 3:
                holder = max(client.has_what().items(), key=lambda each: len(each[1]))[0]
                os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
            return total(workers, share)

        monkeypatch.setattr(remote.Workers, "_total", kill_on_the_third_round)
        result = fit(dd.from_pandas(table, 5), "sp(pow)", "y ~ arm + x")
        assert len(rounds) > 3
        by_visit = fit(dd.from_pandas(shared, 5), "ante(1)", "y ~ arm + x")

        roles, executor = {"subject": "id", "time": "t", "cov": "ar(1)"}, client.get_executor()
        many = lc.fit_many("y + y2 ~ x", shared, **roles, executor=executor)
        boot = lc.bootstrap(expected, 4, seed=0, executor=executor)

    assert_same_fit(result, expected)
    assert_same_fit(by_visit, fit(shared, "ante(1)", "y ~ arm + x"))
    assert_allclose(many.estimate, lc.fit_many("y + y2 ~ x", shared, **roles).estimate)
    assert_allclose(boot.draws, lc.bootstrap(expected, 4, seed=0).draws)
    for kept in (result, pickle.loads(pickle.dumps(result))):
        assert "2 rows dropped" in kept.summary()
        with pytest.raises(RuntimeError, match="cluster that held the rows is gone"):
            kept.theta_table("profile")


def test_means_follow_ready_made_and_nested_columns(here):
    table = awkward().query("t < 7").assign(square=lambda d: d.t**2, treated=lambda d: d.arm != "p")
    table = table.assign(
        product=table.treated * table.t, site=table.arm + (table.id % 2).astype(str)
    )
    for formula, questions in (
        ("y ~ treated + t + product + square + x", [{"at": {"t": 4}}, {"slope": "t"}]),
        ("y ~ C(treated) / site + t", [{}]),
    ):
        fits = [fit(x, lc.CAR1(), formula=formula) for x in (dd.from_pandas(table, 5), table)]
        for asked in questions:
            found, expected = (each.marginal_means("treated", **asked) for each in fits)
            assert_allclose(found, expected, 1e-3, 1e-6)
            assert found.attrs["note"] == expected.attrs["note"] and found.notna().all(axis=None)
