"""The sampler draws from the right posterior."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import longcov as lc
from dense_bayes import ROLES, covariance_of, errors_in_se, example, make_table
from longcov._bayes.blocks import Subjects
from longcov._bayes.gibbs import run_chains
from longcov._bayes.layout import Layout
from longcov._bayes.problem import pose
from longcov._data.prepare import prepare
from longcov._data.roles import Roles


@pytest.mark.parametrize(("orders", "missing"), [((0, 1, 2), 0), ((0, 1, 2, 1), 0.35)])
def test_ranks_of_the_truth_are_uniform(orders, missing):
    prior = lc.Prior(beta_mean=1, beta_sd=[2, 0.5], phi_mean=0.4, phi_sd=0.5, shape=3, rate=4)
    rng, ranks = np.random.default_rng(1), []
    for _ in range(200):
        beta, phi = rng.normal(1, [2, 0.5]), rng.normal(0.4, 0.5, sum(orders))
        innovations = 1 / rng.gamma(3, 1 / 4, len(orders))
        table = make_table(rng, 7, covariance_of(phi, innovations, orders), beta, missing)
        problem = pose(prepare("y ~ x", table, Roles(**ROLES)), orders, prior)
        draws = run_chains(problem, 380, 50, 1, rng, 1)[:, 0, ::20]
        draws[:2] = problem.beta(draws[:2])
        ranks.append((draws < np.concatenate([beta, phi, innovations])[:, None]).sum(axis=1))
    counts = np.array([np.bincount(own // 4, minlength=5) for own in np.transpose(ranks)])
    assert stats.chisquare(counts, axis=1).pvalue.min() > 0.002


def test_a_mean_per_visit_gives_the_posterior_of_separate_regressions():
    # With drop-out only, each visit's regression has the classical t and chi-square posterior.
    table = example(30)
    table = table[table["t"] <= 2 + table["id"] % 3]
    summary = lc.gibbs("y ~ C(t)", table, **ROLES, draws=5000, seed=1).summary()
    wide = table.pivot(index="id", columns="t", values="y")
    for v in range(1, 5):
        own = wide.loc[:, :v].dropna().to_numpy()
        design = np.column_stack([own[:, :-1], np.ones(len(own))])
        phi, (squares,), *_ = np.linalg.lstsq(design, own[:, -1], rcond=None)
        variance = squares / (len(own) - v - 2)
        rows = summary.loc[[*(f"phi[{u},{v}]" for u in range(1, v)), f"innovation_variance[{v}]"]]
        assert errors_in_se(rows, [*phi[:-1], variance]).max() < 4
        sd = np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
        np.testing.assert_allclose(rows["sd"].iloc[:-1], sd[:-1], rtol=0.08)


def test_gaps_agree_with_importance_sampling_of_the_observed_likelihood():
    # Patterns this common are compressed, so most gaps are drawn as one Wishart matrix.
    patterns, orders = [[0, 1, 2, 3], [0, 3], [1, 3], [0, 2]], (0, 1, 2, 1)
    wide = example(60)["y"].to_numpy(copy=True).reshape(4, 15, 4)
    for own, seen in zip(wide, patterns, strict=True):
        own[:, np.setdiff1d(range(4), seen)] = np.nan
    table = example(60).assign(y=wide.ravel())
    prior = {"phi_sd": 1, "shape": 2, "rate": 1}
    posterior = lc.gibbs("y ~ 1", table, **ROLES, order=orders, prior=prior, draws=8000, seed=1)

    # The draws only place the proposal; the weights would correct any error in them.
    draws = posterior.draws.to_numpy(copy=True)
    draws[:, 5:] = np.log(draws[:, 5:])
    proposal = stats.multivariate_t(draws.mean(axis=0), np.cov(draws.T), df=8, seed=1)
    points = proposal.rvs(60_000)
    logs, t = points[:, 5:], np.tile(np.eye(4), (len(points), 1, 1))
    t[:, [1, 2, 2, 3], [0, 0, 1, 2]] = -points[:, 1:5]
    roots = np.linalg.inv(t) * np.exp(logs / 2)[:, None]
    log_weights = -(points[:, 1:5] ** 2).sum(1) / 2 - (2 * logs + np.exp(-logs)).sum(1)
    for own, seen in zip(wide, patterns, strict=True):
        block = roots[:, seen] @ roots[:, seen].transpose(0, 2, 1)
        residuals = own[:, seen].T - points[:, :1, None]
        squares = (residuals * (np.linalg.inv(block) @ residuals)).sum(axis=(1, 2))
        log_weights -= (len(own) * np.linalg.slogdet(block)[1] + squares) / 2
    log_weights -= proposal.logpdf(points)
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(points, axis=0, weights=weights)
    sd = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.06)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.04)


@pytest.mark.parametrize("labelled", [False, True])
def test_a_known_covariance_gives_the_normal_posterior_of_the_mean(labelled):
    table, orders, phi = example(12, missing=0.25), (0, 1, 2, 2), [0.5, -0.2, 0.6, 0.1, 0.7]
    mean, cov = np.array([0.5, 1.0]), np.array([[0.04, 0.015], [0.015, 0.01]])
    names = ["Intercept", "x"]
    matrix = pd.DataFrame(cov, names, names).iloc[::-1] if labelled else cov
    known = {"phi_mean": phi, "phi_sd": 1e-7, "shape": 1e12, "rate": 2e12}
    prior = lc.Prior(beta_mean=mean, beta_cov=matrix, **known)
    posterior = lc.gibbs("y ~ x", table, **ROLES, order=2, prior=prior, draws=4000, seed=1)

    sigma, precision = covariance_of(phi, [2] * 4, orders), np.linalg.inv(cov)
    shift = precision @ mean
    for _, own in table.dropna().groupby("id"):
        x, seen = np.column_stack([np.ones(len(own)), own["x"]]), own["t"] - 1
        weighted = np.linalg.solve(sigma[np.ix_(seen, seen)], x).T
        precision, shift = precision + weighted @ x, shift + weighted @ own["y"].to_numpy()
    assert errors_in_se(posterior.summary()[:2], np.linalg.solve(precision, shift)).max() < 4
    np.testing.assert_allclose(posterior.draws[names].cov(), np.linalg.inv(precision), rtol=0.05)


@pytest.mark.parametrize("shape", [0.3, 1, 7.5])
def test_a_visit_with_no_data_draws_from_its_prior(shape):
    table = example(10, 2).assign(y=lambda own: own["y"].where(own["t"] == 1))
    prior = lc.Prior(phi_mean=0.3, phi_sd=2, shape=shape, rate=5)
    draws = lc.gibbs("y ~ 1", table, **ROLES, prior=prior, draws=5000, seed=2).draws
    assert stats.kstest(draws["phi[1,2]"], stats.norm(0.3, 2).cdf).pvalue > 0.002
    assert stats.kstest(5 / draws["innovation_variance[2]"], stats.gamma(shape).cdf).pvalue > 0.002


def test_a_seed_gives_the_same_bits_on_any_threads_and_in_any_slices(monkeypatch):
    def draws(seed=3, **options):
        table = example(missing=0.1)
        return lc.gibbs("y ~ x", table, **ROLES, draws=400, chains=3, seed=seed, **options).draws

    first = draws(threads=1)
    assert first.equals(draws(threads=2)) and first.equals(draws(threads=8))
    assert not first.equals(draws(seed=4))
    assert first.iloc[:, 0].is_unique
    monkeypatch.setattr("longcov._bayes.gibbs._SLICE_SECONDS", 0)
    assert first.equals(draws())


def test_the_work_of_an_iteration_does_not_grow_with_complete_subjects():
    def blocks(subjects, formula):
        return len(
            pose(
                prepare(formula, example(subjects), Roles(**ROLES)), None, lc.Prior()
            ).blocks.values
        )

    assert blocks(50, "y ~ t") == blocks(5000, "y ~ t") == 5
    assert blocks(50, "y ~ t + x") == blocks(5000, "y ~ t + x") == 9


@given(st.integers(1, 60), st.integers(1, 4), st.integers(1, 3), st.integers(0, 2**32))
def test_compression_keeps_each_patterns_cross_products(subjects, visits, width, seed):
    rng = np.random.default_rng(seed)
    seen = rng.random((subjects, visits)) < 0.8
    seen[~seen.any(axis=1), 0] = True
    values = rng.standard_normal((subjects, visits, width))
    values[:, :, : seed % width] = values[0, :, : seed % width]
    values *= seen[:, :, None]
    starts = np.append(0, seen.sum(axis=1).cumsum())
    blocks = Subjects(values[seen], starts, seen.nonzero()[1], visits).compressed()
    assert blocks.counts.sum() == subjects
    edges = itertools.pairwise(blocks.starts)
    for pattern, count, (first, end) in zip(blocks.seen, blocks.counts, edges, strict=True):
        whole = values[(seen == pattern).all(axis=1)].reshape(count, -1)
        few = blocks.values[first:end].reshape(end - first, -1)
        assert len(few) <= count
        np.testing.assert_allclose(few.T @ few, whole.T @ whole, atol=1e-10)


@given(st.integers(2, 8), st.integers(0, 2**32))
def test_the_model_without_some_visits_holds_the_true_marginal(visits, seed):
    rng = np.random.default_rng(seed)
    orders = np.array([rng.integers(min(v, 3) + 1) for v in range(visits)])
    attended = rng.random(visits) < 0.7
    sigma = covariance_of(rng.uniform(0.2, 0.6, orders.sum()), np.ones(visits), orders)
    layout = Layout([], np.arange(visits), orders).restricted_to(attended)
    whitener = np.linalg.inv(np.linalg.cholesky(sigma[np.ix_(attended, attended)]))
    for v, order in enumerate(layout.orders):
        np.testing.assert_allclose(whitener[v, : v - order], 0, atol=1e-10)
