"""The kernels under pytest-benchmark: ``pytest benchmarks``. Each answer is checked."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from longcov import linalg

BATCH = 100


@pytest.fixture(params=[10, 100, 1000])
def case(request):
    """A batch of parameters, and the dense matrix of the first."""
    rng, p = np.random.default_rng(0), request.param
    sd, rho = rng.uniform(1, 2, (BATCH, p)), rng.uniform(0.5, 0.95, (BATCH, p - 1))
    clock = np.append(0, np.log(rho[0]).cumsum())
    return sd, rho, np.outer(sd[0], sd[0]) * np.exp(-np.abs(clock - clock[:, None]))


@pytest.mark.parametrize("nugget", [0, 0.5])
def test_logdet(benchmark, case, nugget):
    sd, rho, matrix = case
    expected = np.linalg.slogdet(matrix + nugget * np.eye(len(matrix)))[1]
    assert_allclose(benchmark(linalg.ad1_logdet, sd, rho, nugget)[0], expected, atol=1e-9)


@pytest.mark.parametrize("nugget", [0, 0.5])
def test_solve(benchmark, case, nugget):
    sd, rho, matrix = case
    solved = benchmark(linalg.ad1_solve, sd, rho, sd, nugget)[0]
    assert_allclose(matrix @ solved + nugget * solved, sd[0])


def test_inverse(benchmark, case):
    sd, rho, matrix = case
    assert_allclose(benchmark(linalg.ad1_inverse, sd, rho)[0][0], np.linalg.inv(matrix).diagonal())


def test_covariance(benchmark, case):
    sd, rho, matrix = case
    assert_allclose(benchmark(linalg.ad1_covariance, sd[0], rho[0]), matrix)
