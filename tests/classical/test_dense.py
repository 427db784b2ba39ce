"""The classical tests against dense algebra, on synthetic data with unequal groups."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import longcov as lc

pytestmark = pytest.mark.filterwarnings("ignore:These are large-sample tests")

ROLES = {"subject": "id", "time": "visit"}
SEEDS = st.integers(0, 10**6)
F_COLUMNS = ["F", "num_df", "den_df", "p"]
STATISTICS = ["wilks", "pillai", "hotelling-lawley", "roy"]


def synthetic(seed, t, p=1, sizes=(9, 12, 15)):
    """Return a long table, its responses (n, t, p), and its design with sum-to-zero coding."""
    rng = np.random.default_rng(seed)
    arm = np.repeat(np.arange(len(sizes)), sizes)
    n = len(arm)
    age = rng.normal(2, 1, n)
    y = rng.normal(size=(n, t, p)).cumsum(axis=1) + 0.3 * arm[:, None, None] * rng.random((t, p))
    table = pd.DataFrame(y.reshape(n * t, p), columns=list("abc"[:p])).assign(
        id=np.arange(n).repeat(t),
        visit=np.tile(np.arange(t), n),
        arm=[f"arm {g}" for g in arm.repeat(t)],
        age=age.repeat(t),
        dose=rng.normal(size=n * t),
        load=rng.normal(size=n * t),
    )
    coding = np.vstack([np.eye(len(sizes) - 1), -np.ones(len(sizes) - 1)])
    return table, y, np.column_stack([np.ones(n), coding[arm], age])


def residuals(y, x):
    return y - x @ np.linalg.lstsq(x, y, rcond=None)[0]


def sums_of_products(y, x, columns):
    """H, as what dropping `columns` adds to the residual cross-products, and E."""
    full, reduced = residuals(y, x), residuals(y, np.delete(x, columns, axis=1))
    return reduced.T @ reduced - full.T @ full, full.T @ full


def orthonormal(t):
    return linalg.null_space(np.ones((1, t)))


def flip_flop(errors):
    n, t, p = errors.shape
    v = np.eye(t)
    for _ in range(100):
        sigma = np.einsum("nap,ab,nbq->pq", errors, np.linalg.inv(v), errors) / (n * t)
        v = np.einsum("nap,pq,nbq->ab", errors, np.linalg.inv(sigma), errors) / (n * p)
    return v, sigma


@settings(max_examples=8)
@given(SEEDS, st.integers(2, 6))
def test_split_plot_is_a_ratio_of_sums_of_squares(seed, t):
    table, y, x = synthetic(seed, t)
    found = lc.classical.split_plot("a ~ arm + age", table, **ROLES)
    means, changes = y[..., 0].mean(axis=1, keepdims=True), y[..., 0] @ orthonormal(t)
    for term, values, columns in [
        ("arm", means, [1, 2]),
        ("age", means, [3]),
        ("visit", changes, [0]),
        ("visit:arm", changes, [1, 2]),
        ("visit:age", changes, [3]),
    ]:
        h, e = sums_of_products(values, x, columns)
        df = len(e) * np.array([len(columns), 32])
        f = np.trace(h) / df[0] / (np.trace(e) / df[1])
        gg = np.trace(e) ** 2 / len(e) / np.trace(e @ e)
        hf = min((33 * len(e) * gg - 2) / len(e) / (32 - len(e) * gg), 1)
        expected = [f, *df, *(stats.f.sf(f, *(df * epsilon)) for epsilon in (1, gg, hf))]
        row = found.loc[term, [*F_COLUMNS, "p_greenhouse_geisser", "p_huynh_feldt"]]
        assert_allclose(row, expected, 1e-7)


def test_two_visits_give_the_paired_t_test_and_nothing_for_sphericity_to_reject():
    table, y, _ = synthetic(1, 2)
    row = lc.classical.split_plot("a ~ 1", table, **ROLES).loc["visit"]
    assert_allclose(row[["p", "p_huynh_feldt"]], stats.ttest_rel(*y[..., 0].T).pvalue)
    for test in (lc.classical.sphericity, lc.classical.type_h_test):
        result = test("a ~ arm", table, **ROLES)
        assert (result.statistic, result.df, result.p) == (0, 0, 1)
        assert "always holds" in result.note


@pytest.mark.parametrize("n", [2, 3, 4])
def test_split_plot_works_with_fewer_subjects_than_visits(n):
    table, _, _ = synthetic(2, 8, sizes=(n,))
    found = lc.classical.split_plot("a ~ 1", table, **ROLES)
    assert 1 / 7 - 1e-12 < found.attrs["greenhouse_geisser"] <= found.attrs["huynh_feldt"] <= 1
    assert found.notna().all(axis=None)


@settings(max_examples=10)
@given(SEEDS, st.integers(2, 4), st.integers(1, 3), st.booleans())
def test_profile_analysis_has_the_four_statistics(seed, t, p, average):
    table, y, x = synthetic(seed, t, p)
    formula = f"{' + '.join('abc'[:p])} ~ arm + age"
    found = lc.classical.profile_analysis(formula, table, **ROLES, average=average)
    for term, m, columns in [
        ("arm", np.ones((t, 1)) if average else np.eye(t), [1, 2]),
        ("visit", np.diff(np.eye(t)), [0]),
        ("visit:arm", np.diff(np.eye(t)), [1, 2]),
    ]:
        h, e = sums_of_products(y.reshape(36, -1) @ np.kron(m, np.eye(p)), x, columns)
        expected = {
            "wilks": np.linalg.det(e) / np.linalg.det(e + h),
            "pillai": np.trace(np.linalg.solve(e + h, h)),
            "hotelling_lawley": np.trace(np.linalg.solve(e, h)),
            "roy": np.linalg.eigvals(np.linalg.solve(e, h)).real.max(),
        }
        assert_allclose(found.loc[term, list(expected)], list(expected.values()), 1e-7)


@pytest.mark.parametrize("sizes", [(3, 3), (3, 4), (4, 4), (4, 5), (20, 9)])
@pytest.mark.parametrize("statistic", STATISTICS)
def test_two_groups_give_hotellings_exact_test_by_every_statistic(statistic, sizes):
    table, y, _ = synthetic(3, 4, sizes=sizes)
    one, other = np.split(y[..., 0], sizes[:1])
    n, gap = sum(sizes), one.mean(axis=0) - other.mean(axis=0)
    pooled = ((len(one) - 1) * np.cov(one.T) + (len(other) - 1) * np.cov(other.T)) / (n - 2)
    f = np.prod(sizes) / n * gap @ np.linalg.solve(pooled, gap) * (n - 5) / (4 * (n - 2))
    found = lc.classical.profile_analysis("a ~ arm", table, **ROLES, statistic=statistic)
    assert_allclose(found.loc["arm", F_COLUMNS], [f, 4, n - 5, stats.f.sf(f, 4, n - 5)], 1e-8)


def test_f_approximations_in_the_notation_of_sas():
    table, _, _ = synthetic(4, 5, sizes=(7, 8, 9, 10))
    rows = {
        name: lc.classical.profile_analysis("a ~ arm", table, **ROLES, statistic=name).loc["arm"]
        for name in STATISTICS
    }
    p, q, v = 5, 3, 30
    s, m, n = min(p, q), (abs(p - q) - 1) / 2, (v - p - 1) / 2
    trace, u, root = rows["wilks"][["pillai", "hotelling_lawley", "roy"]]
    b = (p + 2 * n) * (q + 2 * n) / (2 * (2 * n + 1) * (n - 1))
    c, d = (2 + (p * q + 2) / (b - 1)) / (2 * n), 4 + (p * q + 2) / (b - 1)
    above, below = 2 * m + s + 1, 2 * n + s + 1
    expected = {
        "pillai": [below / above * trace / (s - trace), s * above, s * below],
        "hotelling-lawley": [u / c * d / (p * q), p * q, d],
        "roy": [root * (v - p + q) / p, p, v - p + q],
    }
    for name, figures in expected.items():
        assert_allclose(rows[name][F_COLUMNS], [*figures, stats.f.sf(*figures)])


@settings(max_examples=10)
@given(SEEDS, st.integers(1, 4), st.integers(1, 2))
def test_mardia_averages_powers_of_the_distances(seed, t, p):
    table, y, x = synthetic(seed, t, p)
    errors = residuals(y.reshape(36, -1), x)
    d = errors @ np.linalg.solve(errors.T @ errors / 36, errors.T)
    found = lc.classical.mardia(f"{' + '.join('ab'[:p])} ~ arm + age", table, **ROLES)
    assert_allclose(found.skewness.details["b1"], np.mean(d**3), 1e-7)
    assert_allclose(found.kurtosis.details["b2"], np.mean(np.diag(d) ** 2))


@settings(max_examples=6)
@given(SEEDS, st.integers(3, 5), st.integers(1, 3))
def test_kronecker_tests_agree_with_alternating_estimates(seed, t, p):
    table, y, x = synthetic(seed, t, p)
    formula = f"{' + '.join('abc'[:p])} ~ arm + age"
    errors, c = residuals(y.reshape(36, -1), x).reshape(y.shape), orthonormal(t).T

    w, sigma = flip_flop(c @ errors)
    null = np.einsum("nap,naq->pq", c @ errors, c @ errors) / (36 * (t - 1))
    ratio = (t - 1) * np.log(np.linalg.det(null) / np.linalg.det(sigma))
    ratio -= p * np.log(np.linalg.det(w))
    assert_allclose(lc.classical.type_h_test(formula, table, **ROLES).statistic, 36 * ratio, 1e-6)

    w = c @ flip_flop(errors)[0] @ c.T
    h1 = np.trace(w) ** 2 / np.trace(w @ w)
    h, e = np.sum([sums_of_products(each, x, [1, 2]) for each in (c @ y).swapaxes(0, 1)], axis=0)
    wilks = np.linalg.det(e) / np.linalg.det(e + h)
    chi2 = -(32 * h1 - (p - 2 * h1 + 1) / 2) * np.log(wilks)
    row = lc.classical.kronecker_manova(formula, table, **ROLES).loc["visit:arm"]
    assert_allclose(row[["wilks", "chi2", "num_df"]], [wilks, chi2, 2 * p * h1], 1e-5)


def test_with_one_response_kronecker_manova_is_greenhouse_and_geissers_test():
    table, _, _ = synthetic(5, 4)
    expected = lc.classical.split_plot("a ~ arm * age", table, **ROLES)["p_greenhouse_geisser"]
    found = lc.classical.kronecker_manova("a ~ arm * age", table, **ROLES)["p"]
    assert_allclose(found, expected, 1e-5)


def test_kronecker_manova_reaches_the_same_maximum_as_fit():
    table, _, _ = synthetic(7, 4, 2)
    found = lc.classical.kronecker_manova("a + b ~ arm", table, **ROLES).attrs
    fit = lc.fit("a + b ~ arm * C(visit)", table, **ROLES, cov="un", method="ml")
    assert_allclose(found["llf"], fit.llf, 1e-10)
    assert_allclose(np.kron(found["V"], found["Sigma"]), fit.covariance(), atol=1e-5)


def iterated_gls(y, design):
    """Return n ln|R| at the maximum, for a design of shape (n, t, columns)."""
    inverse = np.eye(y.shape[1])
    for _ in range(60):
        weighted = design.swapaxes(1, 2) @ inverse
        beta = np.linalg.solve((weighted @ design).sum(0), (weighted @ y[..., None]).sum(0))
        errors = y - (design @ beta)[..., 0]
        inverse = np.linalg.inv(errors.T @ errors)
    return -len(y) * np.linalg.slogdet(inverse)[1]


@pytest.mark.parametrize("average", [False, True])
def test_covariate_tests_agree_with_iterated_least_squares(average):
    table, y, x = synthetic(6, 3)
    found = lc.classical.covariate_tests(
        "a ~ arm + age", table, **ROLES, covariate=["dose", "load"], average=average
    )
    varying = table[["dose", "load"]].to_numpy().reshape(36, 3, 2)
    columns = np.concatenate([x[:, None].repeat(3, axis=1), varying], axis=2)

    def deviance(restricted, allowed):
        over_time = [allowed if j in restricted else np.eye(3) for j in range(6)]
        design = np.concatenate([columns[..., [j]] * over_time[j] for j in range(6)], axis=2)
        return np.array([iterated_gls(y[..., 0], design), -design.shape[2]])

    flat, none = np.ones((3, 1)), orthonormal(3) if average else np.empty((3, 0))
    hypotheses = {
        "arm": ([1, 2], none),
        "age": ([3], none),
        "visit": ([0] if average else [0, 1, 2, 3], flat),
        "visit:arm": ([1, 2], flat),
        "visit:age": ([3], flat),
        "dose": ([4], none),
        "visit:dose": ([4], flat),
        "load": ([5], none),
        "visit:load": ([5], flat),
    }
    assert list(found.index) == list(hypotheses)
    expected = [deviance(*each) - deviance([], None) for each in hypotheses.values()]
    assert_allclose(found[["chi2", "num_df"]], expected, 1e-6, 1e-7)
    assert_allclose(found["p"], stats.chi2.sf(found["chi2"], found["num_df"]))


def test_covariate_tests_pass_over_a_lower_maximum_in_a_tiny_sample():
    table, y, x = synthetic(1, 3, sizes=(4, 5))
    found = lc.classical.covariate_tests("a ~ arm", table, **ROLES, covariate="dose")
    slopes = table["dose"].to_numpy().reshape(9, 3, 1) * np.eye(3)
    deviance = iterated_gls(y[..., 0], np.concatenate([x[:, None, :2].repeat(3, 1), slopes], 2))
    assert found.loc["visit", "llf"] > -(deviance + 27 * (1 + np.log(2 * np.pi / 9))) / 2 - 1e-6


@given(st.floats(-0.99, 0.99), st.integers(2, 12))
def test_ar1_epsilon_comes_from_the_eigenvalues_of_the_contrasts(rho, t):
    c = orthonormal(t)
    roots = np.linalg.eigvalsh(c.T @ linalg.toeplitz(rho ** np.arange(t)) @ c)
    expected = roots.sum() ** 2 / (roots**2).sum() / (t - 1)
    assert_allclose(lc.classical.ar1_epsilon(rho, t), expected, 1e-9)


def test_ar1_epsilon_tends_to_that_of_a_random_walk():
    assert_allclose(lc.classical.ar1_epsilon(1 - 1e-15, 3), 0.8, 1e-12)
