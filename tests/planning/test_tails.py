"""Power at tiny levels, and what a plan or a simulation would otherwise drop."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, stats

import longcov as lc

PLAN = {"id": [1, 1, 2, 2], "a": [0, 0, 1, 1], "t": [1, 2] * 2}
MODEL = {"subject": "id", "time": "t", "cov": "cs", "theta": {"sigma2": 1, "rho": 0.5}}


def power(effect, **options):
    return lc.power("y ~ a", PLAN | {"y": [0, 0, *effect]}, **MODEL, test="a", **options)


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
@pytest.mark.parametrize("alpha", [5e-8, 1e-15, 1e-30])
@pytest.mark.parametrize("n", [2, 10, 100_000])
def test_a_tiny_level_keeps_its_digits(n, alpha, alternative):
    df = 2 * n - 2
    critical = stats.t.isf(alpha / (1 + (alternative == "two-sided")), df)

    def rejects(share):
        return stats.norm.cdf(critical * (1 - np.sqrt(stats.chi2.ppf(share, df) / df)))

    # The effect is as many standard errors as the test needs.
    found = power([critical * np.sqrt(1.5 / n)] * 2, n=n, alpha=alpha, alternative=alternative)
    expected = integrate.quad(rejects, 0, 1, points=[stats.chi2.cdf(df, df)], epsabs=1e-6)[0]
    assert found.power == pytest.approx(expected, abs=2e-4)


def test_what_a_plan_does_not_use_is_warned_of():
    with pytest.warns(UserWarning, match="Left out 1 of the plan's rows"):
        power([1, np.nan], n=10)
    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="simulations=0"):
        power([1, 1], n=10, executor=pool)


@pytest.mark.parametrize("formula", ["t ~ 1", "id ~ 1", "a ~ a"])
def test_a_column_that_the_model_reads_is_not_drawn(formula):
    with pytest.raises(lc.ModelError, match="cannot also be drawn"):
        lc.simulate(formula, PLAN, **MODEL)
