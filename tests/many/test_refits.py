"""A batch of refits in the core gives what fresh fits of copied rows give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from cases import drawn, fit
from longcov._many.refits import Refitter, attempt

MODELS = [
    (lc.AD(1), {}),
    (lc.CAR1(), {"method": "ml", "weights": "w", "fixed": {"sigma2": 2}}),
    (lc.CAR1(), {"random": "1", "weights": "w", "group": "g"}),
    (lc.Matern(nu=1.5), {}),
    (lc.Unstructured(), {}),
    (lc.CholeskyRegression(1), {}),
    (lc.AR1(), {"cluster": "centre"}),
    (lc.AR1(), {"cluster": "centre", "cluster_random": "1"}),
]


@pytest.mark.parametrize("changes", ["responses", "frequencies", "both"])
@pytest.mark.parametrize(("cov", "options"), MODELS, ids=repr)
def test_a_refit_is_a_fresh_fit(cov, options, changes):
    roles = {k: v for k, v in options.items() if k not in ("method", "fixed")}
    first = fit(drawn(cov, 2, 120, **roles)[0], cov, **options)._estimate
    panel, rng = first.problem.panel, np.random.default_rng(0)
    responses = panel.y.T + 0.3 * rng.normal(size=(3, panel.n_rows))
    frequencies = 1.0 * rng.poisson(1, (3, panel.unit_of_subject.max() + 1))
    given = [
        None if changes == "frequencies" else responses,
        None if changes == "responses" else frequencies,
    ]
    one, two = (Refitter(first, threads).run(*given) for threads in (1, 2))
    assert one.is_done.any()
    assert np.array_equal(one.found["point"], two.found["point"], equal_nan=True)
    for j in range(3):
        fresh = lc.Fit(attempt(lambda j=j: one.panel(j), first.problem.options))
        found = lc.Fit(one.estimate(j))
        assert found.llf == pytest.approx(fresh.llf, abs=1e-6)
        assert_allclose(found.coef_table(), fresh.coef_table(), rtol=2e-3, atol=1e-5)
        assert_allclose(found.theta, fresh.theta, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("cov", "options"), [*MODELS, (lc.Toeplitz(), {"group": "g"})], ids=repr)
def test_a_deletion_is_a_fresh_fit(cov, options):
    roles = {k: v for k, v in options.items() if k not in ("method", "fixed")}
    first = fit(drawn(cov, 2, 120, **roles)[0], cov, **options)._estimate
    panel = first.problem.panel
    unit = panel.unit_of_subject[panel.subject_of_row]
    left_out = [np.flatnonzero(np.isin(unit, each)) for each in (0, 2, 17, [5, 39], [])]
    batch = Refitter(first, 2).without(left_out)
    assert batch.is_done.all()
    assert not Refitter(first, 2).without([left_out[0][:1]]).is_done.any()
    for j, refit in enumerate(batch.results()):
        fresh = attempt(lambda j=j: batch.panel(j), first.problem.options)
        assert batch.found["llf"][j] == pytest.approx(fresh.llf, abs=1e-6)
        assert_allclose(first.problem.basis.inverse @ refit.gamma, fresh.beta[:, 0], atol=1e-5)
