"""The closed forms of the information by visit, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from cases import plausible, ragged
from dense import Dense, differences
from longcov._likelihood.information import VisitInformation


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("options", [{}, {"group": "g", "weights": "w"}], ids=str)
def test_observed_and_expected_information(method, options):
    dense = Dense(lc.Unstructured(), ragged(0, 14), method, **options)
    model = lc.Model(**dense.arguments)
    theta = plausible(model.parameter_names, np.random.default_rng(0))
    stored = model._problem.stored_values(theta, "theta")
    tangents = np.random.default_rng(1).normal(size=(3, len(theta)))
    information = VisitInformation(model._problem)

    def at(z):
        return dict(zip(theta, stored + np.array(list(z.values())) @ tangents, strict=True))

    origin = dict.fromkeys("abc", 0.0)
    hessian = differences(
        lambda z: differences(lambda x: dense.loglik(at(x)), z, 2e-3), origin, 2e-3
    )
    assert_allclose(information.observed(stored, tangents), -hessian, rtol=1e-4, atol=1e-4)
    v = dense.system(theta)[0]
    moves = np.linalg.solve(v, differences(lambda z: dense.system(at(z))[0], origin))
    assert_allclose(
        information.expected(stored, tangents), np.einsum("iab,jba->ij", moves, moves) / 2
    )
