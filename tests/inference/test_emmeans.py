"""Means, ratios, slopes and adjustments, beside mmrm 0.3.18, emmeans 2.0.4 and published values."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from shared_files import read_data
from three_arms import LAST, fitted

# `emmeans.R` writes these. R's tables have the levels of `by` outermost.
IN_R = json.loads(Path(__file__).with_name("emmeans.json").read_text())
COLUMNS = ["estimate", "se", "df", "lower", "upper", "p"]
CONTROL = {"reference": "Placebo"}
LINEAR = {"ddf": "kenward-roger-linear"}
LATE = {"visit": ["Week 12", "Week 16"]}
INTERACTING = "change ~ (baseline + sex) * arm + baseline:visit + arm * visit"


def assert_as_in_r(table, name, columns=COLUMNS, atol=2e-5):
    expected = np.array(IN_R[name])
    if table.index.nlevels > 1:
        count = len(table.index.levels[0])
        expected = expected.reshape(-1, count, 6).swapaxes(0, 1).reshape(-1, 6)
    assert_allclose(table[columns], expected[:, [*map(COLUMNS.index, columns)]], 3e-4, atol)


@pytest.mark.parametrize(
    "y", ["log(score)", "log10(score)", "log2(score)", "log(score + 1)", "sqrt(score)"]
)
def test_the_response_scale(y):
    fit, asked = (
        fitted(f"{y} ~ log(baseline) + sex + arm * visit"),
        {"scale": "response", "at": LAST},
    )
    assert_as_in_r(fit.marginal_means("arm", **asked), f"{y} means")
    # After regridding, emmeans takes the least of the means' df, and we take the contrast's own.
    for effect in ("difference", "ratio"):
        table = fit.pairwise("arm", **asked, **CONTROL, effect=effect)
        assert_as_in_r(table, f"{y} {effect}", COLUMNS[:2])
    usual = fit.pairwise("arm", **asked, **CONTROL)
    if y.endswith("(score)") and "log" in y:
        assert_as_in_r(usual, f"{y} pairs")
        assert list(usual.index) == ["Low / Placebo", "High / Placebo"]
    else:
        assert_as_in_r(usual, f"{y} difference", COLUMNS[:2])


def test_slopes_through_a_spline():
    spline = "ns(baseline, knots = c(22, 27), Boundary.knots = c(15, 35))"
    fit, at = fitted(f"change ~ sex + arm * visit + arm * {spline}"), {"baseline": [20, 27, 33]}
    assert_as_in_r(fit.marginal_means("arm", "baseline", slope="baseline", at=at), "spline")
    assert_as_in_r(
        fit.pairwise("arm", slope="baseline", at={"baseline": 24}, **CONTROL), "spline pairs"
    )


def test_slopes_through_interactions():
    fit = fitted("log(score) ~ arm * log(baseline) * sex + arm * visit")
    assert_as_in_r(fit.marginal_means("arm", "sex", slope="baseline"), "slope log")
    table = fit.marginal_means("arm", "sex", slope="baseline", at=LAST, scale="response")
    assert_as_in_r(table, "slope response", COLUMNS[:2])


@pytest.mark.parametrize(
    "name",
    [
        "Asymptotic",
        "Empirical",
        "Empirical-Bias-Reduced",
        "Empirical-Jackknife",
        "Kenward-Roger-Linear",
    ],
)
def test_g_computation(name):
    fit = fitted(INTERACTING)
    asked = {"weights": "counterfactual", "ddf" if "Kenward" in name else "vcov": name}
    assert_as_in_r(fit.marginal_means("arm", at=LAST, **asked), f"g {name}")
    table = fit.pairwise("arm", "visit", **CONTROL, **asked).xs("Week 16", level="visit")
    assert_as_in_r(table, f"g pairs {name}")


def test_g_computation_in_subgroups():
    table = fitted(INTERACTING).pairwise("arm", "sex", at=LAST, weights="counterfactual", **CONTROL)
    assert_as_in_r(table, "g by")


@pytest.mark.parametrize("adjust", ["bonferroni", "holm", "hochberg", "sidak", "fdr", "mvt"])
@pytest.mark.parametrize(("alternative", "side"), [("two-sided", "="), ("less", "<")])
def test_one_family_across_visits(adjust, alternative, side):
    asked = {"adjust": adjust, "adjust_over": "all", "alternative": alternative}
    table = fitted().pairwise("arm", "visit", at=LATE, **CONTROL, **asked)
    # R's multivariate t is by Monte Carlo.
    assert_as_in_r(table, f"{adjust} {side}", ["p"], 1e-3 if adjust == "mvt" else 2e-5)
    assert_as_in_r(table, f"{adjust} {side}", COLUMNS[:5], 1e-2 if adjust == "mvt" else 2e-4)


def test_equivalence():
    fit, asked = fitted(), {"at": LATE, **CONTROL}
    table = fit.pairwise("arm", "visit", alternative="equivalence", margin=6, **asked)
    assert_as_in_r(table, "equivalence", ["estimate", "p"])
    limits = fit.pairwise("arm", "visit", level=0.9, **asked)[["lower", "upper"]]
    assert_allclose(table[["lower", "upper"]], limits)


def test_an_analysis_plan():
    fit = fitted()
    doses = {"pooled": {"Low": 0.5, "High": 0.5, "Placebo": -1}}
    pooled = fit.contrast("arm", doses, at=LAST, **LINEAR).loc["pooled", COLUMNS[:3]]
    assert_allclose(pooled, [-3.870447, 1.159162, 95.35], 1e-4)
    same = fit.pairwise(
        "arm", at=LAST, reference="High", alternative="equivalence", margin=6, **LINEAR
    )
    assert same.loc["Low - High", "p"] == pytest.approx(0.0123, abs=6e-5)
    for adjust, p, error in (
        ("hochberg", [0.3437, 0.2104, 0.9197, 0.0008], 1e-4),
        ("dunnett", [0.4660, 0.2187, 0.9999, 0.0008], 1e-3),
    ):
        asked = {"adjust": adjust, "adjust_over": "all", **CONTROL, **LINEAR}
        assert_allclose(fit.pairwise("arm", "visit", at=LATE, **asked)["p"], p, atol=error)


def on_fev(formula):
    return lc.fit(formula, read_data("fev"), subject="USUBJID", time="AVISIT", cov="un")


def test_a_change_in_the_effect():
    signs = {("TRT", "VIS4"): 1, ("PBO", "VIS4"): -1, ("TRT", "VIS1"): -1, ("PBO", "VIS1"): 1}
    fit = on_fev("FEV1 ~ FEV1_BL + RACE + SEX + ARMCD * AVISIT")
    found = fit.contrast(["ARMCD", "AVISIT"], {"change": signs}, **LINEAR).iloc[0, :3]
    assert_allclose(found, [0.4204878, 1.862737, 130.52], 3e-4)


def test_a_ratio_of_geometric_means():
    fit = on_fev("log(FEV1) ~ log(FEV1_BL) + RACE + SEX + ARMCD * AVISIT")
    found = fit.pairwise("ARMCD", "AVISIT", scale="response", **LINEAR).loc["TRT / PBO", "VIS4"]
    expected = [1.087641, 0.039369, 1.012491, 1.16837]
    assert_allclose(found[["estimate", "se", "lower", "upper"]], expected, 1e-4)


def test_a_subgroups_interaction():
    fit = on_fev("FEV1 ~ FEV1_BL + SEX + RACE * ARMCD * AVISIT")
    found = fit.anova(at={"AVISIT": "VIS4"}, **LINEAR).loc["RACE:ARMCD"]
    assert_allclose(found[:3], [1.019014, 2, 129.62], 3e-4)


@pytest.mark.parametrize(("vcov", "se"), [("model", 1.669803), ("CR0", 1.653519)])
def test_g_computation_counts_subjects_without_a_response(vcov, se):
    fit = on_fev("FEV1 ~ (FEV1_BL + RACE + SEX) * ARMCD + FEV1_BL:AVISIT + ARMCD * AVISIT")
    table = fit.pairwise("ARMCD", at={"AVISIT": "VIS4"}, weights="counterfactual", vcov=vcov)
    assert_allclose(table.iloc[0, :2], [4.379511, se], 5e-5)
    assert "200 subjects" in repr(table)


def test_the_fdas_replicate_model():
    """The EMA's data set I, by its Method C."""
    fit = lc.fit(
        "log(PK) ~ sequence + C(period) + treatment",
        read_data("replicate"),
        subject="subject",
        time="period",
        random="0 + treatment",
        cov=lc.Independent(variance=lc.LevelVariance("treatment")),
    )
    table = fit.pairwise("treatment", scale="response", alternative="equivalence", margin=1.25)
    found = 100 * table.loc["T / R", ["estimate", "lower", "upper"]]
    assert_allclose(found, [115.66, 107.10, 124.89], atol=0.006)
    assert 0.04 < table["p"].item() < 0.05
