"""A search that begins on a sample of the subjects ends where any other does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from cases import drawn, fit


@pytest.mark.parametrize(
    ("cov", "options"),
    [
        (lc.SAD(variance=lc.PolynomialVariance(1)), {}),
        (lc.CAR1(nugget=True), {"group": "g"}),
        (lc.CAR1(), {"cluster": "centre", "cluster_random": "1"}),
        (lc.CAR1(nugget=True), {"formula": "y ~ t + I(id == 5)"}),
    ],
    ids=repr,
)
def test_the_maximum_is_that_of_all_the_rows(cov, options):
    table = drawn(cov, 0, 12_000, irregular=True, **options)[0]
    one, two = (fit(table, cov, threads=each, **options) for each in (1, 2))
    assert one.converged
    assert np.array_equal(one.theta, two.theta)
    other = fit(table, cov, optimizer="l-bfgs-b", **options)
    assert one.llf == pytest.approx(other.llf, abs=1e-6)
    assert_allclose(one.theta_table().se, other.theta_table().se, rtol=1e-3)
