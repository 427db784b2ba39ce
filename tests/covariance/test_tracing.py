"""A recorded formula computes what NumPy does, or is refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from longcov._likelihood.recording import compile_formula

GRID, MATRIX = np.arange(6).reshape(2, 3), np.arange(6.0).reshape(3, 2)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: np.stack([x[GRID].sum()]),
        lambda x: np.stack([np.sum(x[GRID] ** 2)]),
        lambda x: x[GRID].sum(axis=0),
        lambda x: x[GRID].sum(1),
        lambda x: np.sum(x[GRID], axis=-1),
        lambda x: x[GRID] @ x[:3],
        lambda x: x[:3] @ MATRIX,
        lambda x: MATRIX @ x[:2],
        lambda x: np.append(x[GRID], x[GRID][:1], axis=0).sum(axis=1),
    ],
)
def test_sums_and_products(formula):
    x = np.random.default_rng(0).normal(size=6)
    assert_allclose(compile_formula(formula, 6).run(x[None])[0], formula(x))


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: x[GRID] @ MATRIX,
        lambda x: np.exp(x, where=GRID.ravel() > 1),
        lambda x: x[GRID].sum(keepdims=True),
        lambda x: np.cumsum(x),
    ],
)
def test_what_would_differ_is_refused(formula):
    with pytest.raises(TypeError):
        compile_formula(formula, 6)
