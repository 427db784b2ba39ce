"""The shortcuts that save an optimiser evaluations, against the long way round."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from cases import drawn
from longcov._estimation import parameterisation, starts
from longcov._estimation.maximise import maximise
from longcov._estimation.objective import Objective
from longcov._likelihood import recorder

MODELS = [
    (lc.CAR1(), {}),
    (lc.CAR1(), {"method": "ml", "weights": "w"}),
    (lc.CAR1(), {"fixed": {"sigma2": 2}}),
    (lc.CAR1(), {"fixed": {"rho": 0.4}}),
    (lc.CAR1(), {"formula": "y + y2 ~ x"}),
    (lc.CAR1(nugget=True), {"random": "1"}),
    (lc.SAD(variance=lc.PolynomialVariance(1)), {}),
    (lc.LEAR(), {}),
]


@pytest.fixture(params=MODELS, ids=str)
def away(request):
    """An objective, and a point that is not its maximum."""
    cov, options = request.param
    table = drawn(cov, irregular=True, formula=options.get("formula", "y ~ x"))[0]
    model = lc.Model(**{"formula": "y ~ x"} | options, data=table, subject="id", time="t", cov=cov)
    objective = Objective(model._problem)
    return objective, starts.default_starts(objective, True)[0] + 0.1


def test_the_gradient_is_the_values_differences(away):
    objective, point = away
    steps = 1e-5 * np.eye(len(point))
    slopes = (objective.values(point + steps) - objective.values(point - steps)) / 2e-5
    assert_allclose(objective.at(point).gradient, slopes, rtol=1e-5, atol=1e-5)


def test_the_profiled_value_and_gradient_stand_at_the_best_scale(away):
    objective, start = away
    best = objective.at(start, profiled=True)
    expected = objective.at(best.point, best.scale)
    assert_allclose(
        [best.llf, objective.values(start[None], profiled=True)[0]], expected.llf, 1e-12
    )
    assert_allclose(best.gradient, expected.gradient, atol=1e-8)
    assert best.llf >= objective.at(start).llf


def test_the_curvature_at_the_maximum_is_the_gradients_differences(away):
    objective = away[0]
    top = maximise(objective.problem)
    steps = 1e-5 * np.eye(len(top.point))
    below, above = (
        np.array([objective.at(x, top.scale).gradient for x in top.point + side * steps])
        for side in (-1, 1)
    )
    spread = top.root @ top.root.T
    assert_allclose(spread @ (below - above) / 2e-5 @ spread, spread, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    ("cov", "random"), [(lc.Unstructured(), None), (lc.CAR1(nugget=True), "1 + t")], ids=str
)
def test_a_recording_kept_from_another_table_holds_nothing_of_it(cov, random, monkeypatch):
    table = drawn(cov)[0]
    other = table.assign(y=table["y"] * 1e3 * (1 + table["t"]), t=3 * table["t"] + 7)
    options = {"subject": "id", "time": "t", "cov": cov, "random": random}
    monkeypatch.setattr(parameterisation, "_TEMPLATES", kept := {})
    alone = lc.fit("y ~ x", other, **options)
    kept.clear()
    lc.fit("y ~ x", table, **options)
    keys = list(kept)
    after = lc.fit("y ~ x", other, **options)
    assert keys
    assert list(kept) == keys
    assert after.llf == alone.llf
    assert after.theta.equals(alone.theta)


@pytest.mark.parametrize(
    "cov", [lc.Unstructured(), lc.Unstructured(bands=2), lc.Toeplitz(variance="visit"), lc.GAR1()]
)
def test_a_kept_tape_serves_other_times_and_other_gaps(cov, monkeypatch):
    first, theta = drawn(cov, subjects=30)
    second = first.sample(frac=0.8, random_state=0).assign(t=lambda d: d["t"] ** 2)
    theta = list(theta.values())

    def evaluated(table):
        return lc.Model("y ~ 1", table, subject="id", time="t", cov=cov).loglik_and_grad(theta)

    monkeypatch.setattr(recorder, "_KEPT", {})
    evaluated(first)
    value, gradient = evaluated(second)
    assert len(recorder._KEPT) == 1
    monkeypatch.setattr(recorder, "_MOST_VISITS_KEPT", 0)
    assert_allclose(value, evaluated(second)[0], rtol=1e-13)
    assert_allclose(gradient, evaluated(second)[1], rtol=1e-9)
