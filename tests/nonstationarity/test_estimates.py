"""The least-squares estimates and their standard errors."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import longcov as lc
from longcov._data.prepare import prepare
from longcov._data.roles import Roles
from longcov._sparse.curves import curve_of
from longcov._sparse.outcomes import Outcomes, pool_times
from shared_files import read_data
from sparse_reference import RHO, estimate, irregular, outcomes, solve, step_correlations, visits

OUTCOMES = ["product", "variogram"]


def box_cox(t, power):
    return ((t + 1) ** power - 1) / power


def logarithmic(t, bend):
    return np.log1p(bend * t) / bend


SMOOTH = [
    (lc.BoxCoxClock(shift=1), box_cox, lambda t, power: (t + 1) ** (power - 1)),
    (lc.LogClock(), logarithmic, lambda t, bend: 1 / (1 + bend * t)),
    (lc.CustomClock(box_cox, {"power": 1}), box_cox, lambda t, power: (t + 1) ** (power - 1)),
]


def with_replicates(data, seed=0):
    again = data.sample(frac=0.4, replace=True, random_state=seed)
    noise = np.random.default_rng(seed).normal(0, 0.3, len(again))
    return pd.concat([data, again.assign(y=again.y + noise)], ignore_index=True)


def cd4():
    data = read_data("cd4").rename(columns={"person": "id", "cd4": "y"})
    return data.assign(t=(2 * data.years).round() / 2).query("0 <= t <= 4")


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_cattle(outcome):
    data = read_data("cattle").query("treatment == 'A'")
    result = lc.nonstationarity(
        "weight ~ C(day)", data, subject="animal", time="day", outcome=outcome
    )
    expected = [0.82464, 0.90664, 0.92508, 0.94155, 0.94285]
    expected += [0.92993, 0.93206, 0.96888, 0.96375, 0.98375]
    assert result.correlations.round(5).tolist() == expected
    printed = [0.82, 0.91, 0.93, 0.94, 0.94, 0.93, 0.93, 0.97, 0.96, 0.98]
    assert result.correlations.round(2).tolist() == printed
    days = np.unique(data.day)
    rates = -np.log(result.correlations.to_numpy()) / np.diff(days)
    assert_allclose(result.W(days[:-1]), rates / rates[0])
    assert_allclose(result.theta, [np.exp(-rates[0]), *rates[1:] / rates[0]])
    assert result.theta.index.tolist() == ["rho", *(f"w[{k}]" for k in range(2, 11))]
    assert result.correlations.index.tolist() == days[1:].tolist()


@pytest.mark.parametrize(
    ("outcome", "expected"),
    [
        ("product", [0.57476, 0.64620, 0.80013, 0.81351, 0.83420, 0.80534, 0.80470, 0.93675]),
        ("variogram", [0.57441, 0.49911, 0.82387, 0.82026, 0.82379, 0.76494, 0.81149, 0.84750]),
    ],
)
def test_cd4_steps(outcome, expected):
    result = estimate(cd4(), outcome=outcome)
    assert result.correlations.round(5).tolist() == expected
    assert "1,530 rows" in result.summary() and "1,214 pairs" in result.summary()


def test_cd4_box_cox():
    result = estimate(cd4(), clock=lc.BoxCoxClock(shift=1))
    assert result.theta.round(5).to_dict() == {"rho": 0.24651, "lambda": -0.09247}


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from(OUTCOMES), st.floats(0, 0.5), st.booleans())
def test_steps_match_scipy_on_the_pairs(seed, outcome, deleted, replicated):
    data = visits(40, deleted=deleted, seed=seed)
    data = with_replicates(data, seed) if replicated else data
    expected, squares = step_correlations(data, outcome)
    result = estimate(data, outcome=outcome)
    assert result.converged
    assert squares(result.correlations.to_numpy()) <= squares(expected) + 1e-9
    assert_allclose(result.correlations, expected, atol=1e-5)


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize(("clock", "f", "speed"), SMOOTH)
def test_smooth_clocks_match_scipy_on_the_pairs(clock, f, speed, outcome):
    data = with_replicates(visits(150, deleted=0.3)).eval("t = t - 1")
    earlier, later, values, _ = outcomes(data, outcome)
    rho, own = solve(
        lambda x: values - x[0] ** (f(later, x[1]) - f(earlier, x[1])),
        [0.6, 0.3],
        bounds=([0, -9], [1, np.inf]),
    )
    result = estimate(data, clock=clock, outcome=outcome)
    assert_allclose(result.theta, [rho, own], atol=1e-5, rtol=1e-4)
    assert_allclose(result.correlations, rho ** np.diff(f(np.arange(5.0), own)), atol=1e-6)
    assert_allclose(result.W([1.5, 4]), speed(np.array([1.5, 4]), own), rtol=1e-4)


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize(
    ("clock", "f", "truth"),
    [
        (lc.StepClock([]), lambda t: t, [0.7]),
        (lc.StepClock([2, 4]), lambda t: t - (t - 2).clip(0, 2) / 2, [0.7, 0.5, 1]),
        (lc.BoxCoxClock(shift=1), lambda t: box_cox(t, 0.5), [0.7, 0.5]),
        (lc.LogClock(), lambda t: logarithmic(t, 0.3), [0.7, 0.3]),
    ],
)
def test_irregular_times_recover_the_truth(clock, f, truth, outcome):
    result = estimate(irregular(10_000, f), "y ~ t", clock=clock, outcome=outcome)
    table = result.theta_table()
    assert abs(result.theta["rho"] - 0.7) < 0.02
    assert (abs(table.estimate - truth) < 3 * table.se).all()
    assert "intervals of time" in result.summary()


@pytest.mark.parametrize("decimals", [2, 9])
def test_small_irregular_samples_have_little_bias(decimals):
    sets = [irregular(80, seed=seed).round({"t": decimals}) for seed in range(25)]
    found = [estimate(each, "y ~ t", clock=lc.StepClock([])).theta["rho"] for each in sets]
    assert abs(np.mean(found) - 0.7) < 0.025


@given(st.lists(st.integers(0, 60), min_size=3, max_size=300), st.integers(2, 30))
def test_pools_are_runs_of_at_least_three_rows(times, longest):
    times = np.sort(times).astype(float)
    pools = pool_times(times, longest)
    assert np.bincount(pools.of_row, minlength=pools.count).min() >= 3
    assert set(np.diff(pools.of_row)) <= {0, 1}
    assert not np.diff(pools.of_row)[np.diff(times) == 0].any()


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_standard_errors_of_complete_data_are_those_of_a_sample_correlation(outcome):
    data = visits(50)
    wide = data.pivot(index="id", columns="t", values="y").to_numpy()
    z = (wide - wide.mean(axis=0)) / wide.std(axis=0)
    a, b = z[:, :-1], z[:, 1:]
    influence = a * b - (a * b).mean(axis=0) * (a**2 + b**2) / 2
    expected = influence.std(axis=0, ddof=1) / np.sqrt(50)
    assert_allclose(estimate(data, outcome=outcome).correlation_table().se, expected, rtol=1e-6)


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_influence_is_the_derivative_in_a_subjects_weight(outcome):
    data = with_replicates(visits(12, deleted=0.2))
    ours = Outcomes(prepare("y ~ 0", data, Roles("id", "t")), outcome)

    def term(earlier, later):
        return np.sin(earlier + 2 * later)

    def total(weights):
        earlier, later, values, w = outcomes(data, outcome, centre=False, weights=weights)
        return (w * term(earlier, later) * (values - 1 / later)).sum()

    expected = [(total(1 + step) - total(1 - step)) / 2e-5 for step in 1e-5 * np.eye(12)]
    earlier, later = ours.pairs.earlier.time, ours.pairs.later.time
    found = ours.influence(1 / later, term(earlier, later)[:, None])
    assert_allclose(found[:, 0], expected, atol=1e-7)


@pytest.mark.parametrize("clock", [lc.StepClock([1.5, 4]), *(each[0] for each in SMOOTH)])
def test_slopes_match_differences_of_the_clocks_own_decay(clock):
    panel = prepare("y ~ t", irregular(20), Roles("id", "t"))
    cells, clock = Outcomes(panel, "product"), clock.bind(panel)
    curve = curve_of(clock, cells.sample, cells.pairs)
    point = curve.starts[0] + np.linspace(0.1, 0.3, len(curve.lower))

    def decay(point):
        stored = curve.stored(point)
        return clock.decay(stored[0], stored[1:], cells.pairs)

    assert_allclose(curve.decay(point[None])[0], decay(point))
    for function, slopes in [
        (decay, curve.slopes(point[None])[0]),
        (curve.stored, curve.stored_slopes(point)),
    ]:
        steps = 1e-6 * np.eye(len(point))
        expected = [(function(point + step) - function(point - step)) / 2e-6 for step in steps]
        assert_allclose(slopes.T, expected, atol=1e-6)


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_intervals_cover_in_incomplete_data(outcome):
    sets = [visits(300, deleted=0.3, seed=seed) for seed in range(50)]
    table = pd.concat([estimate(each, outcome=outcome).correlation_table() for each in sets])
    truth = np.tile(RHO, 50)
    assert 0.91 < ((table.lower < truth) & (truth < table.upper)).mean() < 0.99
    assert 0.85 < ((table.estimate - truth) / table.se).std() < 1.15


@pytest.mark.parametrize("deleted", [0.75, 0.9])
def test_converges_where_data_are_very_sparse(deleted):
    for seed in range(12):
        result = estimate(visits(40, np.full(10, 0.93), deleted, seed))
        known = result.correlations.dropna()
        assert result.converged and known.between(0, 1).all()


@pytest.mark.parametrize("clock", [lc.StepClock(), lc.BoxCoxClock(), lc.LogClock()])
def test_negative_correlation_is_on_the_boundary(clock):
    data = visits()
    result = estimate(data.assign(y=data.y * (-1) ** data.t), clock=clock)
    assert result.converged and result.theta["rho"] < 1e-6 and (result.correlations < 1e-6).all()
    assert result.theta_table().note["rho"] == "boundary"
    assert "On the boundary" in result.summary()


@pytest.mark.parametrize("clock", [lc.StepClock(), lc.BoxCoxClock(), lc.LogClock()])
def test_perfect_correlation_is_on_the_boundary(clock):
    data = visits()
    result = estimate(data.assign(y=np.sin(data.id) * data.t), clock=clock)
    assert result.converged and (result.correlations > 1 - 1e-8).all()
    assert result.theta_table().note["rho"] == "boundary"


def test_a_log_clock_that_runs_to_its_limit_is_on_the_boundary():
    # Decay falls faster than 1 / t, the steepest speed that this clock has.
    result = estimate(visits(300, [0.2, 0.9, 0.95, 0.98]), clock=lc.LogClock())
    assert result.converged and result.theta_table().note["lambda"] == "boundary"
    decay = -np.log(result.correlations) / np.diff(np.log(np.arange(1, 6)))
    assert_allclose(decay, decay.mean(), rtol=1e-4)


def test_one_negative_step_has_infinite_speed():
    data = visits()
    result = estimate(data.assign(y=data.y * np.where(data.t > 2, -1, 1)))
    assert result.W(2.5) == np.inf
    assert result.correlation_table().note.tolist() == ["", "boundary", "", ""]
    assert_allclose(result.correlations.drop(3), estimate(data).correlations.drop(3), atol=1e-6)


def test_two_times_do_not_identify_a_smooth_clock():
    data = visits(rho=[0.7])
    result = estimate(data, clock=lc.BoxCoxClock())
    assert result.theta.isna().all() and np.isnan(result.W(1.5))
    assert_allclose(result.correlations, estimate(data).correlations, rtol=1e-6)


def test_a_custom_clock_held_at_the_edge_of_its_range_warns():
    clock = lc.CustomClock(lambda t, a: box_cox(t, a) * np.where(a > 0.9, 1, np.nan), {"a": 1})
    with pytest.warns(lc.ConvergenceWarning, match="did not converge"):
        result = estimate(visits(300), clock=clock)
    assert not result.converged and result.theta_table().se.isna().all()


def test_the_docs_quote_the_recomputed_figures():
    page = (Path(__file__).parents[2] / "docs/papers/cheruvu.md").read_text(encoding="utf-8")
    cattle = read_data("cattle").query("treatment == 'A'")
    rows = {
        "Recomputed": lc.nonstationarity("weight ~ C(day)", cattle, subject="animal", time="day"),
        "Product": estimate(cd4()),
        "Variogram": estimate(cd4(), outcome="variogram"),
    }
    for name, result in rows.items():
        assert " | ".join([name, *map("{:.5f}".format, result.correlations)]) in page
    rho, power = estimate(cd4(), clock=lc.BoxCoxClock(shift=1)).theta
    assert f"ρ = {rho:.5f} and λ = {power:.5f}".replace("-", "−") in page
