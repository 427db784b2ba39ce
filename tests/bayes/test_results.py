"""What a posterior reports, against dense algebra and ArviZ."""

import pickle
import warnings

import numpy as np
import pytest
from scipy.special import logsumexp

import longcov as lc
from dense_bayes import ROLES, covariance_of, example, log_densities
from longcov._bayes.diagnostics import diagnose

ORDERS = (0, 1, 0, 3, 2)
TABLE = example(30, 5, missing=0.15)


@pytest.fixture(scope="module")
def posterior():
    return lc.gibbs("y ~ x", TABLE, **ROLES, order=ORDERS, draws=300, chains=2, seed=1)


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version.
        return pytest.importorskip("arviz")


def dense_log_densities(draw):
    return log_densities(TABLE, draw[:2], covariance_of(draw[2:8], draw[8:], ORDERS))


def test_the_summary_describes_the_draws(posterior):
    summary, draws = posterior.summary(level=0.8), posterior.draws
    phi = [f"phi[{pair}]" for pair in ("1,2", "1,4", "2,4", "3,4", "3,5", "4,5")]
    names = ["Intercept", "x", *phi, *(f"innovation_variance[{v}]" for v in range(1, 6))]
    assert list(summary.index) == list(draws.columns) == names
    assert list(summary.columns) == ["mean", "sd", "lower", "upper", "ess", "r_hat"]
    assert draws.index.names == ["chain", "draw"] and draws.index[-1] == (1, 299)
    expected = [draws.mean(), draws.std(), draws.quantile(0.1), draws.quantile(0.9)]
    np.testing.assert_allclose(summary.iloc[:, :4].T, expected, rtol=1e-12)


def test_covariance_and_correlation_summarise_each_draws_matrix(posterior):
    sigmas = np.array([covariance_of(d[2:8], d[8:], ORDERS) for d in posterior.draws.to_numpy()])
    sd = np.sqrt(np.einsum("dii->di", sigmas))
    correlations = sigmas / sd[:, None] / sd[:, :, None]
    for method, each in ((posterior.covariance, sigmas), (posterior.correlation, correlations)):
        assert list(method().index) == list(method().columns) == [1, 2, 3, 4, 5]
        np.testing.assert_allclose(method(), each.mean(axis=0), atol=1e-12)
        np.testing.assert_allclose(method("sd"), each.std(axis=0, ddof=1), atol=1e-12)
        limits = [method("lower", 0.5), method("upper", 0.5)]
        np.testing.assert_allclose(limits, np.quantile(each, [0.25, 0.75], axis=0), atol=1e-12)
    with pytest.raises(lc.ModelError, match="Did you mean 'lower'"):
        posterior.covariance("low")
    with pytest.raises(lc.ModelError, match="level"):
        posterior.correlation(level=95)


@pytest.mark.parametrize("operations", [3e7, 300])
def test_dic_and_waic_use_the_density_of_the_observed_rows(monkeypatch, operations):
    monkeypatch.setattr("longcov._bayes.diagnostics._OPERATIONS", operations)
    with pytest.warns(lc.ConvergenceWarning):
        short = lc.gibbs("y ~ x", TABLE, **ROLES, order=ORDERS, draws=6, chains=2, seed=1)
    draws = short.draws.to_numpy()
    each = np.array([dense_log_densities(draw) for draw in draws])
    at_mean = dense_log_densities(draws.mean(axis=0)).sum()
    assert short.dic == pytest.approx(2 * at_mean - 4 * each.sum(axis=1).mean(), rel=1e-11)
    predictive = logsumexp(each, axis=0, b=1 / len(each)) - each.var(axis=0, ddof=1)
    assert short.waic == pytest.approx(-2 * predictive.sum(), rel=1e-11)


def test_the_criteria_choose_the_true_order():
    table = example(150, 6, missing=0.1)
    fits = [lc.gibbs("y ~ x", table, **ROLES, order=s, draws=300, seed=1) for s in (0, 1, None)]
    assert np.argmin([each.dic for each in fits]) == np.argmin([each.waic for each in fits]) == 1


def test_arviz_gets_the_draws_and_the_densities(posterior, arviz):
    data = posterior.to_arviz(log_likelihood=True)
    draws = posterior.draws.loc[1]
    own = data.posterior.sel(chain=1)
    np.testing.assert_array_equal(own["beta"].sel(coefficient="x"), draws["x"])
    np.testing.assert_array_equal(own["phi"].sel(visits="2,4"), draws["phi[2,4]"])
    expected = dense_log_densities(draws.loc[7].to_numpy())
    np.testing.assert_allclose(data.log_likelihood["y"][1, 7], expected, rtol=1e-11)
    table = arviz.summary(data, kind="diagnostics", round_to="none")
    np.testing.assert_allclose(posterior.summary()["ess"], table["ess_bulk"], rtol=0.01)
    # The two draws beside the median tie once folded, and ArviZ lets rounding rank them.
    np.testing.assert_allclose(posterior.summary()["r_hat"], table["r_hat"], atol=0.25 / 600)
    assert not hasattr(posterior.to_arviz(), "log_likelihood")


def test_diagnostics_know_an_autoregression_and_chains_that_differ():
    noise = np.random.default_rng(1).standard_normal((4, 10_001))
    slow = noise.copy()
    for i in range(1, slow.shape[1]):
        slow[:, i] += 0.8 * slow[:, i - 1]
    last = np.array([[0], [0], [0], [1]])
    shifted, stretched = noise + last, noise * (1 + 3 * last)
    ess, r_hat = diagnose(np.array([noise, slow, shifted, stretched]))
    np.testing.assert_allclose(ess[:2], [40_000, 40_000 * 0.2 / 1.8], rtol=0.1)
    assert r_hat[:2].max() < 1.005 and r_hat[2:].min() > 1.05


def test_chains_that_disagree_are_reported(posterior):
    with pytest.warns(lc.ConvergenceWarning, match="chains disagree.*more draws") as caught:
        short = lc.gibbs("y ~ x", TABLE, **ROLES, order=1, draws=8, warmup=0, seed=1)
    assert caught[0].filename == __file__
    assert not short.converged and "chains disagree" in repr(short)
    assert posterior.converged and "chains disagree" not in repr(posterior)


def test_a_posterior_pickles_and_cannot_be_changed_through_its_tables(posterior):
    copy = pickle.loads(pickle.dumps(posterior))
    for table in (copy.draws, copy.summary()):
        table.iloc[:] = 0.0
    assert copy.summary().equals(posterior.summary()) and copy.waic == posterior.waic


def test_the_report_states_the_facts_and_escapes_labels():
    table = TABLE.assign(arm=np.where(TABLE["id"] % 2, "<b>", "<a>"))
    posterior = lc.gibbs("y ~ arm", table, **ROLES, order=1, prior={"phi_sd": 2}, draws=400, seed=1)
    dropped = TABLE["y"].isna().sum()
    assert (posterior.nobs, posterior.n_subjects) == (150 - dropped, 30)
    assert f"{dropped} rows dropped" in repr(posterior) and "Prior(phi_sd=2.0)" in repr(posterior)
    assert "&lt;b&gt;" in posterior._repr_html_() and "<b>" not in posterior._repr_html_()
