"""A refilled problem is the problem of its new columns."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from cases import plausible, ragged
from dense import Dense

CHANGES = {
    "y": lambda table: table.assign(y=table.y2),
    "x": lambda table: table.assign(x=table.y2),
    "w": lambda table: table.assign(w=1 + table.y2**2),
}


@pytest.mark.parametrize("column", CHANGES)
@pytest.mark.parametrize(
    ("cov", "options", "keeps_tape"),
    [
        (lc.AR1(), {}, "yxw"),
        (lc.CAR1(nugget=True), {"random": "1 + t", "cluster_random": "1"}, "yxw"),
        (lc.CholeskyRegression(1), {"group": "g"}, "yxw"),
        (lc.Unstructured(), {}, "yxw"),
        (lc.Gaussian(), {"random": "1"}, "yx"),
        (lc.CAR1(variance=lc.ExponentialVariance(of="x")), {}, "yw"),
    ],
    ids=repr,
)
def test_new_responses_columns_or_weights(cov, options, keeps_tape, column):
    first = Dense(cov, ragged(0, 40), weights="w", **options)
    dense = replace(first, data=CHANGES[column](first.data))
    problem, fresh = (lc.Model(**each.arguments)._problem for each in (first, dense))
    theta = plausible(problem.free_names, np.random.default_rng(0))
    stored = problem.stored_values(theta, "theta")
    assert problem.likelihood.at(stored[None])["llf"] == pytest.approx(first.loglik(theta))

    old, new = problem.panel.sites, fresh.panel.sites
    sites = old.updated({k: v for k, v in new.columns.items() if not np.array_equal(v, old[k])})
    refilled = problem.refilled(replace(fresh.panel, sites=sites))
    assert (refilled.layouts.plans is problem.layouts.plans) == (column in keeps_tape)
    assert refilled.likelihood.at(stored[None])["llf"] == pytest.approx(dense.loglik(theta))
    assert_allclose(refilled.factor(stored).variances(), fresh.factor(stored).variances())
