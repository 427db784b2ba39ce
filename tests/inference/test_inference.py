import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import longcov as lc
from cases import drawn, fit, ragged
from dense import Dense, differences

MODELS = [
    (lc.SAD(variance=lc.PowerVariance()), {"weights": "w"}),
    (lc.AD(2), {}),
    (lc.Gaussian(), {"random": "1", "group": "g"}),
    (lc.CAR1(variance=lc.PolynomialVariance(1)), {}),
    (lc.AR1(), {"responses": ("y", "y2")}),
]


def dense_fit(cov, options):
    roles = {name: value for name, value in options.items() if name != "responses"}
    formula = f"{' + '.join(options.get('responses', 'y'))} ~ t + x"
    dense = Dense(cov, drawn(cov, 5, 26, formula=formula, **roles)[0], **options)
    result = lc.fit(**dense.arguments)
    assert not set(result.theta_table().note) - {"", "fixed"}
    return dense, result, result.theta[result.parameter_names].to_dict()


@pytest.mark.parametrize(("cov", "options"), MODELS, ids=repr)
def test_small_sample_methods_equal_their_dense_formulas(cov, options):
    dense, result, theta = dense_fit(cov, options)
    model = lc.Model(**dense.arguments)
    w = np.linalg.inv(-differences(lambda at: model.loglik_and_grad(at)[1], theta))
    v, x, _ = dense.system(theta)
    solved, phi = np.linalg.solve(v, x), dense.gls(theta)[1]

    def slopes(at):
        return differences(lambda inner: dense.system(inner)[0] @ solved, at, 1e-4)

    first = slopes(theta)
    p = -solved.T @ first
    q = np.einsum("ij,iab,jac->bc", w, first, np.linalg.solve(v, first))
    q -= np.einsum("ij,iab,bc,jcd->ad", w, p, phi, p)
    r = np.zeros_like(phi)
    for direction in 1e-3 * np.linalg.cholesky(w).T:
        sides = (
            dict(zip(theta, list(theta.values()) + s * direction, strict=True)) for s in (1, -1)
        )
        r += solved.T @ (sum(dense.system(side)[0] for side in sides) - 2 * v) @ solved / 1e-6
    assert_allclose(result.cov_params("kenward-roger-linear"), phi + 2 * phi @ q @ phi, rtol=1e-4)
    assert_allclose(
        result.cov_params("kenward-roger"), phi + 2 * phi @ (q - r / 4) @ phi, rtol=1e-4
    )
    gradient = np.diagonal(phi @ p @ phi, axis1=1, axis2=2)
    df = 2 * np.diag(phi) ** 2 / np.einsum("ia,ij,ja->a", gradient, w, gradient)
    assert_allclose(result.coef_table().df, df, rtol=1e-4)


@pytest.mark.parametrize(("kind", "power"), [("CR0", 0), ("CR2", -0.5), ("CR3", -1)])
@pytest.mark.parametrize(("cov", "options"), MODELS[::2], ids=repr)
def test_sandwiches_equal_dense_algebra(cov, options, kind, power):
    dense, result, theta = dense_fit(cov, options)
    (v, x, y), (beta, phi) = dense.system(theta), dense.gls(theta)
    root = np.linalg.cholesky(v)
    x, e = np.linalg.solve(root, x), np.linalg.solve(root, y - x @ beta)
    left, ids = np.eye(len(y)) - x @ phi @ x.T, np.tile(dense.table.id, len(dense.responses))
    loads = []
    for own in (ids == each for each in np.unique(ids)):
        adjust = linalg.fractional_matrix_power(left[np.ix_(own, own)], power).real
        loads.append(left[:, own] @ adjust @ x[own] @ phi)
    scores, gram = e @ np.array(loads), np.einsum("iab,jab->bij", loads, loads)
    assert_allclose(result.cov_params(vcov=kind), scores.T @ scores, rtol=1e-7)
    df = np.trace(gram, axis1=1, axis2=2) ** 2 / (gram**2).sum(axis=(1, 2))
    assert_allclose(result.coef_table(vcov=kind).df, df, rtol=1e-7)


@pytest.mark.parametrize("ddf", ["kenward-roger", "satterthwaite"])
def test_two_visits_give_the_paired_t_test(ddf):
    table = ragged(0, 11, missing=0).query("t < 3")
    wide = table.pivot(index="id", columns="t", values="y")
    exact = stats.ttest_rel(wide[2], wide[1])
    row = fit(table, "un", "y ~ C(t)").coef_table(ddf).iloc[1]
    assert [row.se, row.df, row.p] == pytest.approx(
        [stats.sem(wide[2] - wide[1]), 10, exact.pvalue], rel=1e-6
    )
    assert [row.lower, row.upper] == pytest.approx(exact.confidence_interval(), rel=1e-6)


@pytest.mark.parametrize("ddf", ["kenward-roger", "satterthwaite", "between-within"])
@pytest.mark.parametrize("kind", [2, 3])
def test_compound_symmetry_gives_the_split_plot_tests(ddf, kind):
    table = ragged(0, 12, missing=0)
    cells = table.sort_values(["g", "id", "t"]).y.to_numpy().reshape(2, 6, 5)
    subject, cell = cells.mean(2, keepdims=True), cells.mean(1, keepdims=True)
    group, visit = cell.mean(2, keepdims=True), cell.mean(0, keepdims=True)
    between = 5 * ((subject - group) ** 2).sum() / 10
    within = ((cells - subject - cell + group) ** 2).sum() / 40
    expected = [
        [30 * ((group - cells.mean()) ** 2).sum() / between, 1, 10],
        [12 * ((visit - cells.mean()) ** 2).sum() / 4 / within, 4, 40],
        [6 * ((cell - group - visit + cells.mean()) ** 2).sum() / 4 / within, 4, 40],
    ]
    assert_allclose(
        fit(table, "cs", "y ~ g * C(t)").anova(kind, ddf).iloc[:, :3], expected, rtol=1e-5
    )


def test_unstructured_cell_means_give_hotellings_test():
    table, n = ragged(0, 14, missing=0), 14
    changes = np.diff(table.pivot(index="id", columns="t", values="y"), axis=1)
    square = n * changes.mean(0) @ np.linalg.solve(np.cov(changes.T), changes.mean(0))
    result = fit(table, "un", "y ~ 0 + C(t)").test(np.diff(np.eye(5), axis=0), ddf="kenward-roger")
    expected = [square * (n - 4) / (4 * (n - 1)), 4, n - 4]
    assert [result.statistic, result.df, result.den_df] == pytest.approx(expected, rel=1e-6)


@pytest.fixture(scope="module")
def trial():
    table = ragged(2, 60)
    table["site"] = np.array(["p", "q", "r", "r"])[table.id // 2 % 4]
    return table.assign(visit=table.t.map("Week {:g}".format))


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x * visit + site * visit",
        "y ~ C(site, contr.sum) * C(visit, contr.helmert) + C(visit, contr.helmert) * x",
        "y ~ C(visit, contr.treatment('Week 4')) * (x + C(site, contr.poly))",
    ],
)
def test_order_and_coding_change_no_test_and_no_mean(trial, formula, kind):
    one, other = (fit(trial, "ar(1)", each) for each in ("y ~ site * visit + visit * x", formula))
    assert_allclose(one.anova(kind).sort_values("F"), other.anova(kind).sort_values("F"), rtol=1e-5)
    assert_allclose(one.marginal_means("site"), other.marginal_means("site"), rtol=1e-5)


def test_type_two_is_the_drop_in_the_sum_of_squares(trial):
    def squares(terms):
        return (fit(trial, lc.Independent(), f"y ~ {terms}").resid ** 2).sum()

    full = fit(trial, lc.Independent(), "y ~ site * visit + poly(x, 2)")
    drop = squares("visit + poly(x, 2)") - squares("site + visit + poly(x, 2)")
    assert full.anova(2).F["site"] == pytest.approx(drop / 2 / full.theta["sigma2"], rel=1e-7)
    assert list(full.anova().num_df) == [2, 4, 2, 8]


def test_a_coefficient_for_each_visit(trial):
    result = fit(trial, "un", "y ~ 0 + visit + visit:x")
    assert list(result.anova().num_df) == [5, 5]
    assert result.anova().F["visit:x"] == pytest.approx(result.test(np.eye(10)[5:]).statistic)


@pytest.mark.parametrize("weights", ["equal", "proportional"])
def test_marginal_means_average_predictions(trial, weights):
    result = fit(trial, "cs", "y ~ g * site + np.exp(x) + t")
    grid = pd.DataFrame({"g": "b", "site": ["p", "q", "r"], "x": trial.x.mean(), "t": 2.5})
    shares = trial.site.value_counts()[grid.site] if weights == "proportional" else None
    means = result.marginal_means("g", weights=weights, at={"t": 2.5})
    assert means.estimate["b"] == pytest.approx(np.average(result.predict(grid), weights=shares))
    assert list(result.marginal_means("g", by="t").loc["a"].index) == [1, 2, 3.5, 4, 6]


def test_adjustments(trial):
    table = trial.drop_duplicates("id")
    result = fit(table, lc.Independent(), "y ~ site")
    tukey = stats.tukey_hsd(*(rows.y for _, rows in table.groupby("site")))
    ours, plain, at = (
        result.pairwise("site", adjust="tukey"),
        result.pairwise("site"),
        ([1, 2, 2], [0, 0, 1]),
    )
    assert list(ours.index) == ["q - p", "r - p", "r - q"]
    assert_allclose(ours.p, tukey.pvalue[at], rtol=1e-5)
    assert_allclose(ours.lower, tukey.confidence_interval().low[at], rtol=1e-5)
    bonferroni = result.pairwise("site", adjust="Bonferroni")
    assert_allclose(bonferroni.p, (3 * plain.p).clip(upper=1))
    assert_allclose(bonferroni.upper, result.pairwise("site", level=1 - 0.05 / 3).upper)
    holm = np.maximum.accumulate(np.sort(plain.p) * [3, 2, 1]).clip(max=1)
    assert_allclose(result.pairwise("site", adjust="holm").p[plain.p.sort_values().index], holm)


def test_each_value_of_by_is_a_family(trial):
    result = fit(trial, "cs", "y ~ site * visit")
    plain, adjusted = (
        result.pairwise("site", "visit", adjust=each) for each in (None, "bonferroni")
    )
    assert_allclose(adjusted.p, (3 * plain.p).clip(upper=1))
    means = result.marginal_means("site", "visit").estimate
    assert plain.estimate["r - q", "Week 4"] == pytest.approx(
        means["r", "Week 4"] - means["q", "Week 4"]
    )


def test_an_empty_cell_is_nan_and_named(trial):
    result = fit(trial.query("not (g == 'b' and t == 6)"), "ar(1)", "y ~ g * visit")
    assert list(result.params.index[result.params.isna()]) == ["g[T.b]:visit[T.Week 6]"]
    assert result.coef_table("kenward-roger").isna().any(axis=1).sum() == 1
    assert "g[T.b]:visit[T.Week 6]" in result.to_dict()["notes"][0]
    with pytest.warns(UserWarning, match="Not estimable.*'b', 'Week 6'"):
        assert result.marginal_means("g", "visit").estimate.isna().sum() == 1
    with pytest.warns(UserWarning, match="Not estimable.*'g', 'visit'"):
        assert list(result.anova().num_df.fillna(0)) == [0, 0, 3]
    assert list(result.anova(2).num_df) == [1, 4, 3]
    with pytest.warns(UserWarning, match="Not estimable"):
        assert np.isnan(result.test("g[T.b]:visit[T.Week 6]").p)
    with pytest.warns(UserWarning, match="Not estimable.*row 1"):
        assert list(result.predict({"g": ["a", "b"], "visit": "Week 6"}).isna()) == [False, True]


def test_hypotheses_in_any_spelling(trial):
    result = fit(trial, "ar(1)")
    expected = result.test([0, 1, -1], 0.2)
    assert expected.statistic == pytest.approx(expected.details["t"] ** 2)
    assert result.test({"t": 1, "x": -1}, 0.2) == result.test("t - x = 0.2") == expected
    both = result.test(["t", "x"])
    assert both == result.test([[0, 1, 0], [0, 0, 1], [0, 1, 1]])
    assert both == result.test(pd.DataFrame({"x": [0, 1], "t": [1, 0]}))
    normal = result.test(["t", "x"], ddf="normal")
    assert normal.p == pytest.approx(stats.chi2.sf(2 * normal.statistic, 2))
    assert result.test("t", ddf="residual").den_df == len(trial) - 3


@pytest.mark.parametrize(
    ("question", "cause"),
    [
        (lambda result: result.coef_table("kenward-roger"), "not defined under ML"),
        (lambda result: result.coef_table("satterwaite"), "Did you mean 'satterthwaite'"),
        (lambda result: result.anova(vcov="CR1"), "Unknown vcov"),
        (lambda result: result.anova(1), "Unknown type"),
        (lambda result: result.coef_table(level=95), "between 0 and 1"),
        (lambda result: result.test([1, 0]), "3 coefficients"),
        (lambda result: result.test([0, 0, 0]), "all zeros"),
        (lambda result: result.test(["t", "t"], [0, 1]), "contradict"),
        (lambda result: result.test("tt"), "Did you mean 't'"),
        (lambda result: result.marginal_means("site"), "Unknown column"),
        (lambda result: result.marginal_means("x"), "Choose some"),
        (lambda result: result.pairwise("t", adjust="scheffe"), "Unknown adjustment"),
        (lambda result: result.residuals("studentised"), "Unknown kind"),
        (lambda result: result.random_effects, "no random effects"),
        (lambda result: result.covariance(group="a"), "no covariance groups"),
    ],
)
def test_ill_posed_questions(trial, question, cause):
    with pytest.raises(lc.ModelError, match=cause):
        question(fit(trial, "ar(1)", method="ml"))


def test_kenward_roger_takes_no_sandwich(trial):
    with pytest.raises(lc.ModelError, match="not defined with the sandwich"):
        fit(trial, "ar(1)").coef_table("kenward-roger", "CR2")


@pytest.mark.parametrize(
    ("cov", "options"),
    [(lc.LEAR(), {}), (lc.CAR1(nugget=True), {}), (lc.AR1(), {"random": "1"}), (lc.Toeplitz(), {})],
    ids=repr,
)
def test_profile_limits_invert_the_likelihood_ratio_test(cov, options):
    table, _ = drawn(cov, 0, 80, **options)
    result = fit(table, cov, **options)
    for name, row in result.theta_table("profile", 0.9).iterrows():
        assert row.lower <= row.estimate < row.upper
        for limit in (row.lower, row.upper):
            held = fit(table, cov, fixed={name: min(limit, 1e9)}, **options)
            rise, critical = 2 * (result.llf - held.llf), stats.chi2.ppf(0.9, 1)
            assert (
                rise < critical
                if limit in (0, np.inf)
                else rise == pytest.approx(critical, abs=1e-3)
            )


def test_wald_limits_stay_in_range():
    rows = fit(ragged(0, 4), lc.AR1(), "y ~ t").theta_table(level=0.9999)
    z, (variance, rho) = stats.norm.ppf(0.99995), rows.itertuples()
    assert variance.lower == pytest.approx(
        variance.estimate * np.exp(-z * variance.se / variance.estimate)
    )
    assert rho.upper == pytest.approx(
        np.tanh(np.arctanh(rho.estimate) + z * rho.se / (1 - rho.estimate**2))
    )


def test_a_profile_does_not_stop_at_the_plateau_of_no_correlation():
    table, roles = lc.datasets.load("orthodont"), {"subject": "Subject", "time": "age"}
    result = lc.fit("distance ~ Sex * age", table, **roles, cov=lc.SAD())
    upper = result.theta_table("profile").loc["rho", "upper"]
    held = lc.fit("distance ~ Sex * age", table, **roles, cov=lc.SAD(), fixed={"rho": upper})
    assert 2 * (result.llf - held.llf) == pytest.approx(3.84146, abs=1e-4)
