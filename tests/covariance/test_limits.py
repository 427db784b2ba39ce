"""What is counted before a search, and what a long series is allowed."""

import mpmath
import numpy as np
import pandas as pd
import pytest

import longcov as lc
from longcov._covariance.lagged import _gar1

ROLES = {"subject": "id", "time": "t"}


def noise(subjects, visits):
    ids, times = np.divmod(np.arange(subjects * visits), visits)
    y = np.random.default_rng(0).normal(size=len(ids))
    return pd.DataFrame({"id": ids, "t": times + 1, "y": y, "pair": ids // 2})


@pytest.mark.parametrize(
    ("subjects", "cov", "message"),
    [
        (600, "un", "300 groups of 'pair' has 6,300 parameters. The limit"),
        (2000, "cs", "1,000 groups of 'pair' has 2,000 parameters. The limit"),
        (40, "un", "420 parameters. 240 rows cannot"),
    ],
)
def test_every_groups_parameters_count(subjects, cov, message):
    with pytest.raises(lc.DataError, match=message):
        lc.fit("y ~ 1", noise(subjects, 6), **ROLES, cov=cov, group="pair")


def test_ample_data_may_have_many_groups():
    table = noise(2600, 6).assign(centre=lambda rows: rows.id % 65)
    assert len(lc.Model("y ~ 1", table, **ROLES, cov="un", group="centre").parameter_names) == 1365


def test_the_responses_parameters_count():
    values = np.random.default_rng(1).normal(size=(200, 60))
    table = noise(50, 4).join(pd.DataFrame(values).add_prefix("r"))
    with pytest.raises(lc.DataError, match="60 responses has 1,832 parameters"):
        lc.fit(" + ".join(table.columns[4:]) + " ~ 1", table, **ROLES, cov="cs")


def test_a_group_for_each_short_series_is_taken_for_a_slip():
    with pytest.warns(UserWarning, match="each subject a group"):
        lc.Model("y ~ 1", noise(30, 6), **ROLES, cov="ar(1)", group="id")
    assert lc.fit("y ~ 1", noise(21, 40), **ROLES, cov="ar(1)", group="id").converged


def test_a_degree_is_limited():
    with pytest.raises(lc.ModelError, match="the limit is 30"):
        lc.PolynomialVariance(10**7)


def test_a_banded_toeplitz_takes_a_long_series():
    toeplitz, moving = (
        lc.Model("y ~ 1", noise(2, 520), **ROLES, cov=cov) for cov in ("toep(2)", "arma(0,1)")
    )
    assert toeplitz.loglik([1.16, 0.4 / 1.16]) == pytest.approx(moving.loglik([1.16, 0.4]))


def test_breaks_that_all_miss_the_times_are_warned_of():
    with pytest.warns(UserWarning, match="breaks 30.0, 60.0 lie outside the times"):
        lc.Model("y ~ 1", noise(9, 4), **ROLES, cov=lc.SAD(lc.StepClock([30, 60])))


@pytest.mark.parametrize("delta", [0.01, 0.5, 1.3, 3.2, 20.3])
@pytest.mark.parametrize("rho", [0.6, -0.96, 0.9999])
def test_gar1_holds_at_far_lags(rho, delta):
    def covariance(lag):
        series = mpmath.hyp2f1(lag + 1 - d, 1 - d, lag + 1, r * r)
        return r**lag * mpmath.binomial(lag + d - 1, lag) * series

    lags, r, d = [1, 60, 200, 1000], mpmath.mpf(rho), mpmath.mpf(delta)
    expected = [float(covariance(lag) / covariance(0)) for lag in lags]
    assert _gar1(np.array([rho, delta]), np.array(lags)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("nugget", "replicates"), [({}, 1.0), ({"tau2": 0.5}, 4.0)])
def test_compound_symmetry_tells_replicates_apart_only_with_a_nugget(nugget, replicates):
    table, cov = noise(10, 4).eval("t = t // 2"), lc.CompoundSymmetry(nugget=bool(nugget))
    fit = lc.fit("y ~ 1", table, **ROLES, cov=cov, fixed={"sigma2": 4, "rho": 0.25} | nugget)
    assert fit.covariance([1, 1, 2]).to_numpy()[0, 1:] == pytest.approx([replicates, 1.0])
