"""Contrasts, scales, slopes, slices and G-computation, against algebra on the coefficients."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import longcov as lc
from three_arms import ARMS, LAST, PRIMARY, ROLES, SUBJECTS, TRIAL, delta_method, fitted, rows_at

INTERACTING = "(baseline + sex) * arm + arm * visit"


def fit_to(data, formula, cov="cs"):
    return lc.fit(formula, data, **ROLES, cov=cov)


def test_the_design_gives_the_predictions():
    fit, new = fitted(), TRIAL.sample(9, random_state=0)
    rows = fit.design(new)
    assert list(rows.columns) == list(fit.params.index) and rows.index.equals(new.index)
    assert_allclose(rows @ fit.params, fit.predict(new))
    assert fit.test(rows.iloc[:1]).details["estimate"] == pytest.approx(fit.predict(new).iloc[0])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(-3, 3), min_size=3, max_size=3).filter(any))
def test_a_contrast_weighs_the_means_whatever_the_coding(weights):
    fit = fitted(cov="cs")
    other = fitted(
        "change ~ 0 + C(visit, contr.sum) * (C(arm, contr.helmert) + baseline) + sex", "cs"
    )
    found = fit.contrast("arm", {"c": dict(zip(ARMS, weights, strict=True))}, "visit")
    means = fit.marginal_means("arm", "visit")["estimate"].to_numpy().reshape(3, 5)
    assert_allclose(found["estimate"], weights @ means, atol=1e-10)
    assert_allclose(other.contrast("arm", {"c": weights}, "visit"), found, 1e-4, 1e-7)


@pytest.mark.parametrize(
    "asked",
    [
        {"adjust": "dunnett", "alternative": "greater", "margin": -0.1},
        {"scale": "response", "weights": "counterfactual", "adjust": "mvt", "adjust_over": "all"},
        {"scale": "response", "effect": "difference", "vcov": "CR2"},
        {"scale": "response", "slope": "baseline", "weights": "counterfactual"},
        {"scale": "response", "alternative": "equivalence", "margin": 1.25, "adjust": "sidak"},
    ],
)
def test_pairs_are_contrasts(asked):
    fit, pairs = fitted(f"log(score) ~ {INTERACTING}", "cs"), {"a": [-1, 1, 0], "b": [-1, 0, 1]}
    expected = fit.pairwise("arm", "visit", reference="Placebo", **asked)
    assert_allclose(fit.contrast("arm", pairs, "visit", **asked), expected, 1e-7)


def test_rounded_weights_are_warned_of():
    with pytest.warns(UserWarning, match="nearly sum to 0"):
        fitted().contrast("visit", {"late": [-1, 0, 0.333, 0.333, 0.333]})


def test_a_contrast_that_cannot_be_estimated():
    fit = fit_to(TRIAL.query("arm != 'High' or week < 16"), "change ~ arm * visit")
    with pytest.warns(UserWarning, match="Not estimable.*'high'"):
        found = fit.contrast("arm", {"low": [-1, 1, 0], "high": [-1, 0, 1]}, at=LAST, adjust="holm")
    assert found.loc["high"].isna().all()
    assert_allclose(found.loc[["low"]], fit.contrast("arm", {"Low": 1, "Placebo": -1}, at=LAST))


@pytest.mark.parametrize(
    ("y", "inverse"),
    [
        ("np.log(score)", np.exp),
        ("log(score, base=3)", lambda x: 3**x),
        ("I(100 * log(score / 10) + 1)", lambda x: 10 * np.exp((x - 1) / 100)),
        ("I(-log10(score))", lambda x: 10**-x),
        ("log1p(score)", np.expm1),
        ("log(score) - log(baseline)", np.exp),
        ("log(100 - score)", lambda x: 100 - np.exp(x)),
        ("qlogis(score / 100)", lambda x: 100 / (1 + np.exp(-x))),
        ("I(score / 4)", lambda x: 4 * x),
        ("score", lambda x: x),
    ],
)
def test_transforms_are_undone(y, inverse):
    fit = fitted(f"{y} ~ arm * visit", "cs")
    asked, rows = {"at": LAST, "scale": "response"}, rows_at(fit, **LAST)[:, 0]
    means, linear = fit.marginal_means("arm", **asked), fit.marginal_means("arm", at=LAST)
    assert_allclose(
        means[["estimate", "se"]].T, delta_method(fit, lambda b: inverse(rows @ b)), 1e-6
    )
    assert_allclose(means[["lower", "upper"]], np.sort(inverse(linear[["lower", "upper"]])))
    for effect, compare in (("difference", np.subtract), ("ratio", np.divide)):
        table = fit.pairwise("arm", **asked, reference="Placebo", effect=effect)
        expected = delta_method(
            fit, lambda b, f=compare: f(inverse(rows[1:] @ b), inverse(rows[0] @ b))
        )
        assert_allclose(table[["estimate", "se"]].T, expected, 1e-6)


def test_a_margin_is_on_the_scale_shown():
    fit, asked = fitted("log2(score) ~ arm * visit", "cs"), {"alternative": "less", "at": LAST}
    for table, margin in ((fit.pairwise, 0.9), (fit.marginal_means, 38)):
        expected = table("arm", margin=np.log2(margin), **asked)
        found = table("arm", margin=margin, scale="response", **asked)
        assert_allclose(
            found[["p", "upper"]], np.transpose([expected["p"], 2 ** expected["upper"]])
        )
        assert (found["lower"] == 0).all()
    asked = {"scale": "response", "alternative": "equivalence"}
    assert_allclose(*(fit.pairwise("arm", margin=x, **asked) for x in (0.8, 1.25)))


def test_several_responses_have_their_own_transforms():
    both, asked = (
        fitted("log(score) + sqrt(score + baseline) ~ arm + week", "cs"),
        {"scale": "response"},
    )
    linear = both.marginal_means("arm", weights="counterfactual")["estimate"].to_numpy()
    found = both.marginal_means("arm", weights="counterfactual", **asked)["estimate"]
    assert_allclose(found, [*np.exp(linear[:3]), *linear[3:] ** 2])
    with pytest.raises(lc.ModelError, match="different kinds of effect"):
        both.pairwise("arm", **asked)
    assert both.report("arm", effect="ratio", **asked).shape == (10, 3)


@pytest.mark.parametrize(
    "curve",
    [
        "poly(week, 3)",
        "bs(week, df=4)",
        "log(week)",
        "(week + pmax(week - 8, 0))",
        "(week + I(week >= 8))",
    ],
)
def test_a_slope_is_the_predictions_derivative(curve):
    fit, weeks = (
        fitted(f"change ~ arm * {curve} + offset(week / 4)", "cs"),
        np.array([2, 5.5, 8, 16]),
    )
    found = fit.marginal_means("arm", "week", slope="week", at={"week": weeks})
    step = np.array([1, 1, 1, -1]) * 1e-6  # From a knot on; and up to the last week.
    ahead, here = (fit.predict({"arm": ["Low"] * 4, "week": x}) for x in (weeks + step, weeks))
    assert_allclose(found.loc["Low", "estimate"], (ahead - here) / step, 1e-4, 1e-5)


def test_a_slope_does_not_depend_on_how_the_covariate_is_written():
    data = TRIAL.assign(
        year=2000 + TRIAL["week"], square=TRIAL["week"] ** 2, high=TRIAL["arm"] == "High"
    )
    data["product"] = data["high"] * data["week"]
    expected = fit_to(data, "change ~ high * week + I(week^2)").marginal_means("high", slope="week")
    for terms, x in (
        ("high * year + I(year^2)", "year"),
        ("high + week + product + square", "week"),
    ):
        found = fit_to(data, f"change ~ {terms}").marginal_means("high", slope=x)
        assert_allclose(found, expected, 1e-4, 1e-8)


def test_slopes_on_the_response_scale():
    fit, asked = fitted("log(score) ~ arm * week", "cs"), {"slope": "week", "at": {"week": 6}}
    here, next_week = (rows_at(fit, week=x)[:, 0] for x in (6, 7))
    expected = delta_method(fit, lambda b: np.exp(here @ b) * ((next_week - here) @ b))
    found = fit.marginal_means("arm", scale="response", **asked)
    assert_allclose(found[["estimate", "se"]].T, expected, 1e-5)
    factors = fit.marginal_means("arm", scale="response", effect="ratio", **asked)
    assert_allclose(factors["upper"], np.exp(fit.marginal_means("arm", **asked)["upper"]))


def test_g_computation_adds_the_variance_of_the_subjects_contrasts():
    fit = fitted(f"change ~ {INTERACTING}", "cs")
    rows = np.mean([rows_at(fit, visit=x) for x in TRIAL["visit"].unique()], axis=0)
    each = rows[2] - rows[0]
    mean, predicted = each.mean(axis=0), each @ fit.params
    variance = mean @ fit.cov_params() @ mean + predicted.var(ddof=1) / len(each)
    found = fit.pairwise("arm", weights="counterfactual").loc["High - Placebo"]
    assert_allclose(found[:2], [predicted.mean(), np.sqrt(variance)])


def test_who_counts_in_g_computation():
    formula, asked = f"change ~ {INTERACTING}", {"weights": "counterfactual"}
    data = TRIAL.assign(change=TRIAL["change"].mask(TRIAL["id"] <= "S004"))
    expected = fit_to(data, formula).marginal_means("arm", "visit", **asked)
    assert "120 subjects" in repr(expected)
    # Missed visits have no row; those who never came have one; one was never given an arm.
    never = SUBJECTS[~SUBJECTS["id"].isin(data.dropna()["id"])].assign(change=np.nan, visit=None)
    short = pd.concat([data.dropna(), never, never[:1].assign(id="X", arm=None)])
    short = short.astype({"arm": TRIAL["arm"].dtype}).sample(frac=1, random_state=0)
    assert_allclose(fit_to(short, formula).marginal_means("arm", "visit", **asked), expected, 1e-5)
    odd = fit_to(pd.concat([short, never[:1].assign(id="Y", sex="U")]), formula)
    with pytest.warns(UserWarning, match="leaves out subject 'Y'"):
        assert_allclose(odd.marginal_means("arm", "visit", **asked), expected, 1e-5)


def test_a_covariate_that_changes_is_averaged_within_each_subject():
    data = TRIAL.dropna()
    fit = fit_to(data, "change ~ arm * off_treatment + week")
    own = fit.predict(data.assign(arm="Low", week=16)).groupby(data["id"], observed=True).mean()
    found = fit.marginal_means("arm", at={"week": 16}, weights="counterfactual")
    assert found.loc["Low", "estimate"] == pytest.approx(own.mean())


@cache
def complete():
    data = TRIAL[TRIAL.groupby("id", observed=True)["change"].transform("count") == 5]
    return data, fit_to(data, "change ~ (baseline + sex * arm) * visit", "un")


@pytest.mark.parametrize("kind", [2, 3])
def test_a_slice_of_complete_data_is_that_visits_regression(kind):
    data, fit = complete()
    alone = lc.fit("change ~ baseline + sex * arm", data.query("week == 16"), subject="id")
    expected, found = alone.anova(kind), fit.anova(kind, at=LAST)
    assert list(found.index) == list(expected.index)
    assert_allclose(found, expected, 1e-3)


def test_a_slice_at_a_covariate_is_the_test_with_it_centred():
    data = TRIAL.assign(x=TRIAL["week"] - 12, square=TRIAL["week"] ** 2)
    expected = fit_to(data, "change ~ sex + arm * (x + I(x^2))").anova().loc[["sex", "arm"]]
    for curve in ("poly(week, 2)", "(week + square)"):
        found = fit_to(data, f"change ~ sex + arm * {curve}").anova(at={"week": 12})
        assert_allclose(found, expected, 1e-4)


def test_a_slice_of_several_levels():
    found = fitted().anova(at={"arm": ["Low", "Placebo"], **LAST}).loc["arm"]
    pair = fitted().pairwise("arm", at=LAST).loc["Low - Placebo"]
    assert_allclose(found, [pair["t"] ** 2, 1, pair["df"], pair["p"]])


def test_the_multivariate_t_of_all_pairs_is_tukeys_in_a_balanced_trial():
    data = complete()[0].groupby("arm", observed=True).head(50)
    fit = fit_to(data, "change ~ arm + visit")
    assert_allclose(*(fit.pairwise("visit", adjust=x) for x in ("mvt", "tukey")), 1e-3, 3e-4)


def test_equivalence_on_opposite_sides_has_the_opposite_correlation():
    fit, asked = fitted(), {"at": LAST, "reference": "Low"}
    found = fit.pairwise("arm", alternative="equivalence", margin=5.5, adjust="dunnett", **asked)
    inward = {"a": [1, -1, 0], "b": [0, 1, -1]}
    expected = fit.contrast("arm", inward, at=LAST, alternative="less", margin=5.5, adjust="mvt")
    assert_allclose(found["p"], expected["p"], atol=2e-4)
    assert_allclose(found["p"], 2 * stats.t.cdf(found["t"], found["df"]), 0.02)


def test_a_table_says_what_was_held_and_averaged():
    table = fitted().marginal_means("arm", at=LAST)
    baseline = TRIAL.dropna()["baseline"].mean()
    note = f"Held at baseline = {baseline:.6g} (its mean), visit = Week 16."
    note += "\nAveraged equally over sex."
    assert repr(table.round(2)).endswith(note) and "over sex" in table._repr_html_()
    stored = pickle.loads(pickle.dumps(table))
    assert type(stored) is pd.DataFrame
    pd.testing.assert_frame_equal(stored, table)
    pd.testing.assert_frame_equal(table, stored)
    # What cancels in a difference is not mentioned.
    assert fitted().pairwise("arm").attrs["note"] == "Averaged equally over visit."
    assert "note" not in fitted().pairwise("arm", "visit").attrs


def test_joined_tables_keep_what_is_true_of_them_all():
    asked = {"margin": 2, "level": 0.9}
    first = fitted("change ~ arm + visit", "cs").pairwise("arm", **asked)
    others = [fitted().pairwise("arm", at={"visit": x}, **asked) for x in ("Week 2", "Week 4")]
    for tables in (others, [first, *others]):
        joined = pd.concat(tables)
        assert joined.attrs.items() >= asked.items() and "Held" not in repr(joined)
    assert "margin" not in pd.concat([first, fitted().pairwise("arm")]).attrs
    assert not pd.concat([first, first["se"]], axis=1).attrs.get("note")
    assert first.merge(TRIAL.head(2), how="cross").attrs == {}


@pytest.mark.parametrize(
    "question",
    [
        lambda x: x.contrast("week", {"bend": {2: 4 / 7, 8: -1, 16: 3 / 7}}),
        lambda x: x.contrast(["arm", "sex"], {"both": [0.1, -0.1, 0.2, -0.2, -0.3, 0.3]}),
        lambda x: x.pairwise("week", slope="week"),
        lambda x: x.pairwise("sex", slope="week", weights="counterfactual"),
    ],
)
def test_what_the_model_makes_zero_is_not_significant(question):
    found = question(fitted("change ~ arm * center(week) * baseline + sex", "cs"))
    assert not found[["estimate", "se"]].to_numpy().any() and found["p"].isna().all()


def test_what_cannot_vary_leaves_the_multivariate_t_as_it_is():
    fit, rises = fitted("change ~ week + arm", "cs"), {"a": {2: -1, 4: 1}, "b": {2: -1, 8: 1}}
    found = fit.contrast("week", rises | {"bend": {4: 1, 8: -2, 12: 1}}, adjust="mvt")
    assert_allclose(found[:2], fit.contrast("week", rises, adjust="mvt"))


def test_a_small_difference_of_slopes_is_still_tested():
    fit = fitted("change ~ week + I(week ** 2)", "cs")
    found = fit.pairwise("week", slope="week", at={"week": [8, 8.01]})
    assert_allclose(found["t"], fit.coef_table()["t"].iloc[-1], 1e-5)


@pytest.mark.parametrize(("over", "family"), [("by", "at each visit."), ("all", "all the comp")])
def test_a_report_names_the_family_that_was_adjusted(over, family):
    assert family in fitted().report("arm", "visit", adjust="holm", adjust_over=over).attrs["note"]


def test_the_reports_table():
    fit, asked = fitted(), {"reference": "Low", "adjust": "holm"}
    table = fit.report("arm", "visit", decimals=1, **asked)
    assert list(table.columns) == ARMS and all(isinstance(x, str) for x in table.to_numpy().flat)
    counts = TRIAL.dropna().query("week == 16").groupby("arm", observed=True).size()
    mean = fit.marginal_means("arm", at=LAST).loc["High"]
    effect = fit.pairwise("arm", at=LAST, **asked).loc["High - Low"]
    assert table.loc["Week 16", "High"].to_dict() == {
        "Subjects": str(counts["High"]),
        "LS mean (SE)": f"{mean.estimate:.1f} ({mean.se:.1f})",
        "Difference from Low (SE)": f"{effect.estimate:.1f} ({effect.se:.1f})",
        "95% CI": f"({effect.lower:.1f}, {effect.upper:.1f})",
        "p-value (Holm)": f"{effect.p:.4f}",
    }
    assert table.loc["Week 16", "Low"].tolist()[2:] == ["", "", ""]
    held = fit.report("arm", at=LAST | {"baseline": 25}, **asked)
    assert held.loc["Subjects"].tolist() == counts.astype(str).tolist()


def test_a_report_of_ratios_with_an_empty_cell():
    fit = fit_to(TRIAL.query("arm != 'High' or week < 16"), "log(score) ~ arm * visit")
    with pytest.warns(UserWarning, match="Not estimable"):
        table = fit.report("arm", "visit", scale="response", alternative="equivalence", margin=1.25)
    last = table.loc["Week 16"]
    assert list(last.index[1:4]) == ["Geometric mean (SE)", "Ratio to Placebo (SE)", "90% CI"]
    assert last["High"].tolist() == ["0", "NE", "NE", "NE", "NE"]


def test_an_error_that_is_not_known_has_no_df():
    fit = lc.fit("change ~ id + week", TRIAL[:40], **ROLES, cov="cs")
    table = fit.coef_table("residual")
    assert table["se"].isna().any() and table["df"].isna().equals(table["se"].isna())


def test_a_column_of_logarithms_is_not_passed_off_as_a_ratio():
    fit = fit_to(TRIAL.assign(logAUC=np.log(TRIAL["score"])), "logAUC ~ arm")
    with pytest.warns(UserWarning, match=r"write log\(\) in the formula"):
        fit.pairwise("arm", scale="response")


@pytest.mark.parametrize(
    ("formula", "question", "cause"),
    [
        (PRIMARY, lambda x: x.contrast("arm", {"c": {"Hihg": 1}}), "Did you mean 'High'"),
        (PRIMARY, lambda x: x.contrast(["arm", "sex"], {"c": {("Low",): 1}}), "level of each"),
        (PRIMARY, lambda x: x.contrast("arm", {"c": [1, -1]}), "each of the 3 means"),
        (PRIMARY, lambda x: x.contrast("arm", {"c": {"Low": np.nan}}), "finite"),
        (PRIMARY, lambda x: x.contrast("arm", {"c": {}}), "no weight"),
        (PRIMARY, lambda x: x.contrast("arm", [1, -1, 0]), "map names to weights"),
        (PRIMARY, lambda x: x.contrast("arm", {"Low": 1}, adjust="tukey"), "all pairs"),
        (PRIMARY, lambda x: x.pairwise("arm", "sex", adjust="tukey", adjust_over="all"), "mvt"),
        (PRIMARY, lambda x: x.pairwise("arm", alternative="equivalence"), "needs margin"),
        (PRIMARY, lambda x: x.pairwise("arm", effect="ratio"), "scale='response'"),
        (PRIMARY, lambda x: x.pairwise("arm", scale="response", effect="ratio"), "above 0"),
        (PRIMARY, lambda x: x.pairwise("arm", slope="sex"), "no slope"),
        (PRIMARY, lambda x: x.pairwise("arm", slope="age"), "Unknown column"),
        (PRIMARY, lambda x: x.anova(at={"baseline": [20, 30]}), "one value"),
        (PRIMARY, lambda x: x.anova(at={"visit": "Week 3"}), "no level"),
        (PRIMARY, lambda x: x.report("arm", decimals=-1), "decimals"),
        ("change ~ I(week * baseline)", lambda x: x.anova(at={"week": 2}), "held alone"),
        ("change ~ arm + I(week > 4)", lambda x: x.pairwise("arm", slope="week"), "no slope"),
        ("tanh(change) ~ arm", lambda x: x.pairwise("arm", scale="response"), "not known"),
        ("log(abs(score)) ~ arm", lambda x: x.marginal_means("arm", scale="response"), "not known"),
        ("scale(log(score)) ~ arm", lambda x: x.pairwise("arm", scale="response"), "not known"),
        ("I(1 / score) ~ arm", lambda x: x.pairwise("arm", scale="response"), "not known"),
        ("I(score * score) ~ arm", lambda x: x.pairwise("arm", scale="response"), "not known"),
        ("log(1 / score) ~ arm", lambda x: x.pairwise("arm", scale="response"), "not known"),
        ("log(score) ~ arm", lambda x: x.pairwise("arm", scale="response", margin=0), "a ratio"),
    ],
)
def test_refusals(formula, question, cause):
    with pytest.raises(ValueError, match=cause):
        question(fitted(formula, "cs"))
