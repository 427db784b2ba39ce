"""Power against published tables, the t-test, dense algebra and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import longcov as lc
from dense import Dense

ROLES = {"subject": "id", "time": "t"}


def plan(times, effects, arms=(0, 1)):
    rows = [
        (k, arm, t, arm * y)
        for k, arm in enumerate(arms)
        for t, y in zip(times, effects, strict=True)
    ]
    return pd.DataFrame(rows, columns=["id", "arm", "t", "y"])


def slopes(**options):
    defaults = dict(cov="cs", theta={"sigma2": 100, "rho": 0.5}, test="arm:t", **ROLES)
    return lc.power(
        "y ~ arm * t", options.pop("data", plan([0, 2, 5], [0, 1, 2.5])), **defaults | options
    )


def last_visit(effect=0.8, arms=(0, 1), **options):
    theta = {f"sigma2[{j}]": 1 + j / 3 for j in range(4)}
    theta |= {f"cov[{i},{j}]": 0.8 * 0.7 ** (j - i) for j in range(4) for i in range(j)}
    defaults = dict(cov="un", theta=theta, test="C(t)[3]:arm", **ROLES)
    table = plan(range(4), [0, 0, 0, effect], arms)
    return lc.power("y ~ 0 + C(t) + C(t):arm", table, **defaults | options)


@pytest.mark.parametrize(
    ("rho", "sizes"), [(0.2, [313, 625, 938]), (0.5, [196, 391, 586]), (0.8, [79, 157, 235])]
)
def test_diggle_liang_and_zeger_page_29(rho, sizes):
    options = {"power": 0.8, "alternative": "greater", "ddf": "normal"}
    assert [slopes(theta={"sigma2": x, "rho": rho}, **options).n for x in (100, 200, 300)] == sizes


def test_longpowers_random_slopes():
    times, theta = np.arange(7) / 4, {"sigma2": 10, "random[Intercept]": 55, "random[t]": 24}
    theta["random[Intercept,t]"] = 0.8 * np.sqrt(55 * 24)
    options = {
        "cov": lc.Independent(),
        "random": "1 + t",
        "theta": theta,
        "power": 0.8,
        "ddf": "normal",
    }
    found = slopes(data=plan(times, 1.5 * times), **options)
    assert (found.n, found.subjects) == (208, 416)
    needed = stats.norm.ppf([0.975, 0.8]).sum() ** 2
    assert found.n * needed / found.noncentrality == pytest.approx(207.31, abs=0.005)


@pytest.mark.parametrize(
    ("ends", "phi"),
    [
        (0, 1.428571),
        (0.1, 1.382542),
        (0.3, 1.310653),
        (0.5, 1.233183),
        (0.7, 1.147022),
        (0.9, 1.051426),
    ],
)
def test_lu_luo_and_chen_table_2(ends, phi):
    theta = {"sigma2": 1, "rho": ends ** (1 / 3)}
    found = last_visit(1, cov="ar(1)", theta=theta, retention=[1, 0.9, 0.8, 0.7], n=50)
    assert 50 / 2 / found.noncentrality == pytest.approx(phi, abs=1e-6)


@pytest.mark.parametrize("n", [4, 10, 60])
@pytest.mark.parametrize("arms", [(0, 1), (0, 1, 1)])
def test_complete_unstructured_data_have_the_t_tests_power(n, arms):
    df, shift = n * len(arms) - 2, 0.8 / np.sqrt(2 * (1 / n + 1 / (n * sum(arms))))
    found, limit = last_visit(arms=arms, n=n), stats.t.ppf(0.975, df)
    assert found.df == pytest.approx(df, rel=1e-6)
    assert found.power == pytest.approx(stats.ncf.sf(limit**2, 1, df, shift**2), abs=1e-6)
    one_sided = last_visit(arms=arms, n=n, alternative="greater", alpha=0.025)
    assert one_sided.power == pytest.approx(stats.nct.sf(limit, df, shift), abs=1e-6)


@pytest.mark.parametrize("cov", [lc.CAR1(nugget=True), lc.Matern(nu=1.5), lc.Gaussian()], ids=repr)
def test_the_noncentrality_weighs_each_pattern_of_dropout(cov):
    table = plan([1, 2, 4, 5], [1, 2, 4, 5]).assign(x=lambda own: own.y, w=[1, 2, 3, 4] * 2)
    theta = {"sigma2": 2, "rho": 0.6, "range": 1.5, "tau2": 0.3, "random[Intercept]": 0.5}
    theta = {
        k: v for k, v in theta.items() if k not in (("range",) if cov.nugget else ("rho", "tau2"))
    }
    retention = {0: [1, 0.9, 0.5, 0.5], 1: [0.9, 0.8, 0.7, 0.4]}
    dense, information = Dense(cov, table, weights="w", random="1"), 0
    for k, rows in enumerate(dense.subjects):
        for j, share in enumerate(-np.diff(retention[k], append=0), 1):
            x = dense.design(rows[:j])
            information += share * x.T @ np.linalg.solve(dense.matrix(theta, rows[:j]), x)
    options = {"cov": cov, "theta": theta, "weights": "w", "random": "1", "retention": retention}
    found = lc.power("y ~ t + x", table, **ROLES, **options, test=["t", "x"], n=7)
    assert found.noncentrality == pytest.approx(
        7 * np.linalg.inv(np.linalg.inv(information)[1:, 1:])[1, 1]
    )


def test_n_is_the_smallest_that_suffices():
    found = slopes(power=0.9)
    below, at = found.curve([found.n - 1, found.n])
    assert below < 0.9 <= at == found.power
    assert f"{2 * found.n} subjects" in str(found.summary())


def test_a_pilots_theta_plans_the_next_study():
    pilot = lc.fit(
        "distance ~ Sex * age",
        lc.datasets.load("orthodont"),
        subject="Subject",
        time="age",
        cov="un",
    )
    ages = np.array([8, 10, 12, 14])
    found = slopes(data=plan(ages, 0.3 * ages), cov="un", theta=pilot.theta, n=20)
    x = np.column_stack([np.ones(4), ages])
    variance = np.linalg.inv(x.T @ np.linalg.solve(pilot.covariance(), x))[1, 1]
    assert found.noncentrality == pytest.approx(0.09 * 20 / 2 / variance)


@pytest.mark.parametrize(
    ("ddf", "trials"), [("satterthwaite", 4000), ("kenward-roger", 300), ("between-within", 300)]
)
@pytest.mark.parametrize("effect", [0, 0.8])
def test_simulation_agrees_with_the_formula(ddf, trials, effect):
    found = last_visit(
        effect, n=60, retention=[1, 0.9, 0.8, 0.7], ddf=ddf, simulations=trials, seed=1
    )
    assert found.simulated == pytest.approx(found.power, abs=3 * found.simulated_se)
    assert found.failed == 0


def test_a_seed_gives_one_simulation_on_any_threads():
    one, two = (slopes(n=20, simulations=700, seed=3, threads=k).simulated for k in (1, 2))
    assert one == two


def test_clusters_with_dropout_are_only_simulated():
    theta = {"sigma2": 2, "rho": 0.5, "cluster[Intercept]": 0.5}
    table = plan([0, 2, 5], [0, 0.4, 1], (0, 0, 1, 1)).assign(centre=lambda own: own.arm)
    options = {"data": table, "theta": theta, "cluster": "centre", "cluster_random": "1", "n": 12}
    whole = slopes(**options, simulations=200, seed=0)
    assert whole.simulated == pytest.approx(whole.power, abs=3 * whole.simulated_se)
    less = slopes(**options, retention=[1, 0.7, 0.4], simulations=200, seed=0)
    assert np.isnan(less.power) and 0.1 < less.simulated < whole.simulated
    with pytest.raises(lc.ModelError, match="no formula"):
        slopes(**options, retention=[1, 0.7, 0.4])


def test_means_that_the_formula_cannot_reproduce_are_a_warning():
    with pytest.warns(UserWarning, match="cannot reproduce"):
        slopes(data=plan([0, 2, 5], [0, 2, 2]), n=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either n"),
        ({"n": 5, "power": 0.8}, "either n"),
        ({"power": 0.8, "value": 0.5}, "No size"),
        ({"power": 0.8, "alternative": "less"}, "other side"),
        ({"n": 5, "retention": [0.8, 0.9, 1]}, "rises"),
        ({"n": 5, "retention": [1, 0.9]}, "each of the 3 visits"),
        ({"n": 5, "retention": [1, 0, 0]}, "cannot estimate"),
        ({"n": 5, "data": plan([0, 2, 5], [0, 1, 2.5], (1, 1))}, "cannot estimate"),
        ({"n": 5, "theta": {"rho": 0.5}}, "lacks 'sigma2'"),
        ({"n": 5, "test": "arm:time"}, "arm:t"),
        ({"n": 5, "test": ["arm", "t"], "alternative": "less"}, "one row"),
    ],
)
def test_refusals_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        slopes(**options)


def test_rows_that_contradict_are_refused():
    with pytest.raises(lc.ModelError, match="contradict"):
        slopes(n=30, test=["arm:t = 0", "arm:t = 5"])


def test_a_visit_that_nobody_reaches_counts_for_nothing():
    theta = {"sigma2[0]": 4, "sigma2[2]": 5, "cov[0,2]": 2}
    short = slopes(data=plan([0, 2], [0, 1]), cov="un", theta=theta, n=30, retention=[1, 0.8])
    theta |= {"sigma2[5]": 6, "cov[0,5]": 1, "cov[2,5]": 2}
    whole = slopes(cov="un", theta=theta, n=30, retention=[1, 0.8, 0])
    assert whole.power == pytest.approx(short.power)


def equivalence(effect, **options):
    return last_visit(effect, alternative="equivalence", margin=1.0, **options)


@pytest.mark.parametrize(("n", "effect"), [(4, 0.0), (12, 0.2), (40, -0.3), (40, 1.0), (3000, 0.9)])
def test_equivalence_is_two_one_sided_t_tests(n, effect):
    df, se = 2 * n - 2, np.sqrt(2 * 2 / n)
    half = 1 - stats.t.ppf(0.95, df) * se * stats.chi.ppf(np.arange(0.5, 2e4) / 2e4, df) / df**0.5
    inside = stats.norm.cdf(half, effect, se) - stats.norm.cdf(-half, effect, se)
    assert equivalence(effect, n=n).power == pytest.approx(inside.clip(0).mean(), abs=1e-5)


def test_the_size_for_equivalence():
    found = equivalence(0.2, power=0.8)
    assert found.power >= 0.8 > equivalence(0.2, n=found.n - 1).power
    assert "margins are -1 and 1" in " ".join(str(found).split())
    assert equivalence(1.2, value=1, power=0.8).n == found.n
    z = stats.norm.ppf([0.95, 0.9]).sum()
    assert equivalence(0, power=0.8, ddf="normal").n == np.ceil(4 * z**2)
    with pytest.raises(lc.ModelError, match="satisfy the null"):
        equivalence(1.1, power=0.8)
    with pytest.raises(lc.ModelError, match="needs margin"):
        last_visit(alternative="equivalence", n=10)
    one_sided = {"alternative": "greater", "n": 20}
    assert last_visit(margin=-0.5, **one_sided).power == last_visit(value=-0.5, **one_sided).power


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
def test_simulated_equivalence(ddf):
    found = equivalence(0.2, n=30, ddf=ddf, simulations=200, seed=1)
    assert found.simulated == pytest.approx(found.power, abs=3 * found.simulated_se)
