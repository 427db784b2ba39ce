"""Joint tests with a sandwich, and the warnings of tests that reject too often."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import longcov as lc
from cases import drawn
from dense import Dense


def synthetic(n, visits=4):
    rng, ids = np.random.default_rng(3), np.arange(n).repeat(visits)
    y = rng.normal(size=(n, visits)) + rng.normal(size=(n, 1))
    return pd.DataFrame({"id": ids, "arm": ids % 2, "t": np.tile(range(visits), n), "y": y.ravel()})


def fit(table, cov, formula="y ~ C(arm) * C(t)", **options):
    return lc.fit(formula, table, subject="id", time="t", cov=cov, **options)


def test_cr2_gives_hotellings_test_in_balanced_data():
    table, n = synthetic(10, 6), 10
    changes = np.diff(table.y.to_numpy().reshape(n, 6))
    square = n * changes.mean(0) @ np.linalg.solve(np.cov(changes.T), changes.mean(0))
    row = fit(table, "cs", "y ~ C(t)").anova(vcov="CR2").iloc[0]
    assert list(row[:3]) == pytest.approx([square * (n - 5) / (5 * (n - 1)), 5, n - 5])


@pytest.mark.parametrize("responses", [("y",), ("y", "y2")])
def test_cr2_joint_df_equal_dense_algebra(responses):
    table = drawn(lc.AR1(), 5, 26, formula=f"{' + '.join(responses)} ~ t + x")[0]
    dense = Dense(lc.AR1(), table, responses=responses)
    result = lc.fit(**dense.arguments)
    v, x, _ = dense.system(result.theta[result.parameter_names].to_dict())
    x = np.linalg.solve(np.linalg.cholesky(v), x)
    phi, rows = np.linalg.inv(x.T @ x), np.eye(x.shape[1])[1:]
    left, ids = np.eye(len(x)) - x @ phi @ x.T, np.tile(dense.table.id, len(responses))
    loads = []
    for own in (ids == each for each in np.unique(ids)):
        adjust = linalg.fractional_matrix_power(left[np.ix_(own, own)], -0.5).real
        loads.append(left[:, own] @ adjust @ x[own] @ phi @ rows.T)
    loads = loads @ np.linalg.inv(linalg.sqrtm(rows @ phi @ rows.T))
    p, m = np.einsum("ias,jat->ijst", loads, loads), len(rows)
    eta = m * (m + 1) / (np.einsum("ijst,ijts->", p, p) + np.einsum("ijss,ijtt->", p, p))
    found = result.test(rows, vcov="CR2")
    beta = rows @ result.params.to_numpy().ravel("F")
    square = beta @ np.linalg.solve(rows @ result.cov_params(vcov="CR2").to_numpy() @ rows.T, beta)
    assert found.den_df == pytest.approx(eta - m + 1)
    assert found.statistic == pytest.approx(square * (eta - m + 1) / (eta * m))


@pytest.mark.parametrize(
    ("cov", "ddf", "vcov", "remedy"),
    [
        ("un", "satterthwaite", "model", "kenward-roger"),
        ("un", "between-within", "model", "kenward-roger"),
        ("cs", "normal", "model", "kenward-roger"),
        ("cs", "satterthwaite", "CR0", "CR2"),
        ("cs", "satterthwaite", "CR3", "CR2"),
        ("cs", "residual", "CR2", "satterthwaite"),
        ("un", "satterthwaite", "CR2", "simpler structure"),
    ],
)
def test_a_test_that_rejects_too_often_says_so(cov, ddf, vcov, remedy):
    with pytest.warns(UserWarning, match=f"With 10 subjects, .* true hypotheses.*{remedy}"):
        fit(synthetic(10), cov).anova(3, ddf, vcov)
    fit(synthetic(100), cov).anova(3, ddf, vcov)


def test_the_size_in_the_warning_is_that_of_the_exact_test():
    """Satterthwaite's F on 3 and 9 df is 9/7 of Hotelling's on 3 and 7, so has size 0.105."""
    result = fit(synthetic(10), "un", "y ~ C(t)")
    with pytest.warns(UserWarning, match="3 contrasts .* about 10% of"):
        result.anova()
    result.anova(ddf="kenward-roger")
    fit(synthetic(10), "cs").anova()


def test_a_lack_of_clusters_is_blamed_on_the_clusters():
    result = fit(synthetic(40).eval("site = id // 20"), "cs", cluster="site")
    with pytest.warns(UserWarning, match="clusters") as said:
        result.anova(vcov="CR0")
    assert all("clusters" in str(each.message) for each in said)


def test_likelihood_ratios_warn_of_few_subjects():
    def means(table):
        return (fit(table, "un", f"y ~ C(t) {x} C(arm)", method="ml") for x in "+*")

    with pytest.warns(UserWarning, match="With 10 subjects.*kenward-roger"):
        lc.lr_test(*means(synthetic(10)))
    with pytest.warns(UserWarning, match="With 10 subjects.*simulate"):
        lc.lr_test(fit(synthetic(10), "cs"), fit(synthetic(10), "un"))
    lc.lr_test(*means(synthetic(60)))
    series = synthetic(1, 80)
    lc.lr_test(*(fit(series, cov, "y ~ t", method="ml") for cov in ("ar(1)", lc.ARMA(2, 0))))
    lc.lr_test(*(fit(series, "ar(1)", mean, method="ml") for mean in ("y ~ 1", "y ~ t")))


def test_two_right_sides_are_not_added_in_silence():
    with pytest.warns(UserWarning, match="value is added"):
        fit(synthetic(40), "cs", "y ~ t").test("t = 1", 2)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (("KR", "Asymptotic"), ("kenward-roger", "model")),
        (("kr(firstorder)", None), ("kenward-roger-linear", None)),
        (("betwithin", "Empirical"), ("between-within", "CR0")),
        (("asymptotic", "Empirical-Bias-Reduced"), ("normal", "CR2")),
    ],
)
def test_other_programs_names_for_df_and_errors(theirs, ours):
    result = fit(synthetic(100), "ar(1)")
    assert result.coef_table(*theirs).equals(result.coef_table(*ours))


def test_differences_are_counted_before_they_are_made():
    result = fit(synthetic(40), "cs", "y ~ t + arm + id")
    with pytest.raises(lc.ModelError, match="27,000,000,000 rows"):
        result.marginal_means(["t", "arm", "id"], at=dict.fromkeys(["t", "arm", "id"], range(3000)))
    with pytest.raises(lc.ModelError, match="infinite"):
        result.marginal_means("t", at={"id": np.inf})
    with pytest.raises(lc.ModelError, match="199,990,000 differences"):
        result.pairwise("t", at={"t": np.arange(20_000)})
