"""Means and tests where columns are nested, or were made from one another."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import longcov as lc

DATA = lc.datasets.load("three_arms").astype({"visit": str})
NUMBER = DATA.id.str[1:].astype(int)
DATA = DATA.assign(
    week=DATA.visit.str[5:].astype(int),
    site=(NUMBER % 5).map("s{}".format),
    region=np.where(NUMBER % 5 < 2, "EU", "US"),
    local=(NUMBER % 5).map({0: "a", 1: "b", 2: "a", 3: "b", 4: "c"}),
    treated=1 * (DATA.arm != "Placebo"),
    dose=DATA.arm.astype(str).map({"Placebo": 0, "Low": 1, "High": 3}),
)


def fit(right, data=DATA, cov="cs", **options):
    return lc.fit(f"change ~ {right}", data, subject="id", time="week", cov=cov, **options)


@pytest.mark.parametrize("sites", ["region/site", "region/local", "site + region"])
def test_sites_are_averaged_within_regions(sites):
    """The values are those of mmrm 0.3.18 with emmeans 2.0.4."""
    result = fit(f"baseline + {sites} + arm * visit", cov="un", ddf="kenward-roger-linear")
    means = result.marginal_means("arm", at={"visit": "Week 16"}).loc[["Placebo", "Low", "High"]]
    assert_allclose(means.estimate, [-0.047813, -2.788984, -5.497792], atol=1e-4)
    assert_allclose(means.se, [0.8757098, 0.9410105, 0.9754344], atol=1e-4)
    assert result.pairwise("region").p.item() == pytest.approx(0.6655, abs=1e-3)
    if "/" in sites:
        assert result.anova().p["region"] == pytest.approx(result.pairwise("region").p.item())


@pytest.mark.parametrize("weights", ["equal", "proportional"])
def test_nested_means_average_the_sites_means(weights):
    nested, plain = fit("arm * (region/site) + week"), fit("arm * site + week")
    by_site = plain.marginal_means("site", weights=weights).estimate
    shares = DATA.dropna().site.value_counts()[by_site.index] ** (weights != "equal")
    expected = [np.average(by_site[at], weights=shares[at]) for at in (slice(2), slice(2, 5))]
    assert_allclose(nested.marginal_means("region", weights=weights).estimate, expected, rtol=1e-5)
    assert_allclose(nested.marginal_means("site", weights=weights).estimate, by_site, rtol=1e-5)


def test_every_term_over_nested_factors_has_a_test():
    result = fit("C(treated) * (region/site) + week")
    table = result.anova()
    assert table.num_df.to_dict() == {
        "C(treated)": 1, "region": 1, "week": 1, "region:site": 3,
        "C(treated):region": 1, "C(treated):region:site": 3,
    }  # fmt: skip
    assert table.F["C(treated)"] == pytest.approx(result.pairwise("treated").t.item() ** 2)


def test_an_empty_cell_or_a_confounder_is_not_taken_for_nesting():
    with pytest.warns(UserWarning, match="Not estimable.*Week 16"):
        fit("visit + visit:arm", DATA.query("week < 16 or dose > 0")).marginal_means("visit")
    for twin in ("dose", "C(dose)"):
        with pytest.warns(UserWarning, match="Not estimable"):
            assert fit(f"arm + {twin}").pairwise("arm").estimate.isna().all()


def test_proportional_weights_are_those_of_the_rows_within_at():
    result, visits = fit("arm + sex * visit"), ["Week 2", "Week 16"]
    rows = DATA.dropna().query("visit in @visits").assign(arm="Low")
    found = result.marginal_means("arm", weights="proportional", at={"visit": visits})
    assert found.estimate["Low"] == pytest.approx(result.predict(rows).mean())


def test_labels_of_visits_run_in_time_order():
    weeks = ["Week 2", "Week 4", "Week 8", "Week 12", "Week 16"]
    by_day = DATA.assign(week=7 * DATA.week + NUMBER % 19)
    for result in (fit("arm * visit"), fit("arm * C(visit)", by_day)):
        assert list(result.marginal_means("visit").index) == weeks
        assert result.pairwise("visit", adjust="dunnett").index[0] == "Week 4 - Week 2"
    chosen = DATA.assign(visit=pd.Categorical(DATA.visit, weeks[::-1]))
    assert list(fit("visit", chosen).marginal_means("visit").index) == weeks[::-1]


@pytest.mark.parametrize(
    ("made", "written", "question"),
    [
        ("treated * week", "treated:week", {"factor": "treated", "at": {"week": 16}}),
        ("treated * week", "treated:week", {"factor": "treated", "at": {"week": 10}}),
        ("treated * week", "treated:week", {"factor": "treated"}),
        ("treated * week", "treated:week", {"factor": "week"}),
        ("treated * baseline", "treated:baseline", {"factor": "treated"}),
        ("treated * (week > 8)", "I(treated * (week > 8))", {"factor": "treated", "by": "week"}),
    ],
)
def test_a_ready_made_product_follows_its_parents(made, written, question):
    data, rest = DATA.assign(product=DATA.eval(made)), "treated + week + baseline + "
    found, expected = (fit(rest + x, data).marginal_means(**question) for x in ("product", written))
    assert_allclose(found, expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("made", "at"),
    [
        ("week**2", {"week": 16}),
        ("(week - 8) ** 2", {"week": 10}),
        ("np.log(week)", {"week": 10}),
        ("np.maximum(week - 4, 0)", {"week": 10}),
        ("np.minimum(week, 8)", {"week": 6}),
        ("baseline**2", {"baseline": 40}),
        ("(baseline - 25) ** 3", {"baseline": 40}),
        ("np.sqrt(baseline)", {"baseline": [20, 40]}),
        ("age * baseline", {"baseline": 40}),
    ],
)
def test_a_ready_made_curve_follows_its_covariate(made, at):
    data = DATA.assign(age=40 + 9 * np.sin(NUMBER))
    data["curve"] = eval(made, {"np": np}, dict(data.items()))
    data["product"], rest = data.treated * data.curve, "treated + week + baseline + age + "
    expected = fit(rest + f"treated * I({made})", data).marginal_means("treated", at=at)
    for terms in ("treated * curve", "curve + product"):
        assert_allclose(fit(rest + terms, data).marginal_means("treated", at=at), expected, 1e-4)


def test_a_column_that_may_be_ready_made_is_held_and_named():
    data = DATA.assign(rain=np.sin(DATA.week))
    result = fit("arm + week + rain", data)
    with pytest.warns(UserWarning, match="'rain' follows from 'week'"):
        result.marginal_means("week")
    result.pairwise("arm", at={"week": 16})
    result.marginal_means("week", at={"rain": 0})
    with pytest.warns(UserWarning, match="'rain' follows from 'week'"):
        fit("arm * rain + week", data).pairwise("arm", at={"week": 16})


def test_type_two_hypotheses_are_those_of_least_squares():
    result, rows = fit("arm * visit", cov="ar(1)"), DATA.dropna()
    visit, arm = (pd.get_dummies(rows[name]).to_numpy(float) for name in ("visit", "arm"))
    x = np.hstack([arm[:, 1:], visit])
    # The hypothesis is that the additive model, fitted to the mean by least squares, has no arm.
    design = np.linalg.lstsq(x, result._problem.panel.x, rcond=None)[0][:2]
    assert result.anova(2).F["arm"] == pytest.approx(result.test(design).statistic)


def test_a_product_follows_the_covariate_in_it():
    data, rest = DATA.eval("product = treated * baseline"), "C(treated) + baseline + "
    found, expected = (
        fit(rest + each, data).pairwise("baseline", at={"baseline": [20.05, 30]})
        for each in ("product", "C(treated):baseline")
    )
    assert_allclose(found, expected, rtol=1e-5)


def test_the_middle_of_three_levels_is_tested_within_the_top():
    table = fit("region/site/C(ward)", DATA.assign(ward=NUMBER % 10)).anova()
    assert table.num_df.tolist() == [1, 3, 5]
    means = fit("C(ward)", DATA.assign(ward=NUMBER % 10))
    sites = np.tile(np.eye(5), 2)[:, 1:]  # Wards k and k + 5 make up site k.
    rows = np.column_stack([np.zeros(3), np.diff(sites, axis=0)[[0, 2, 3]]])
    assert table.F["region:site"] == pytest.approx(means.test(rows).statistic, rel=1e-5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(6, 15), st.sampled_from([0.15, 0.5]))
def test_covariates_of_their_own_stay_at_their_mean(seed, half, share):
    rng, ids = np.random.default_rng(seed), np.arange(2 * half).repeat(3)
    table = pd.DataFrame(
        {"id": ids, "arm": np.where(ids < half, "a", "b"), "week": [0, 1, 2] * 2 * half}
    )
    own = {"flag": 1 * (rng.random(2 * half) < share), "score": rng.integers(0, 3, 2 * half)}
    table = table.assign(**{k: v[ids] for k, v in own.items()}, change=rng.normal(size=len(ids)))
    result = fit("arm * C(week) + flag + score", table)
    held = {name: values.mean() for name, values in own.items()}
    assert result.marginal_means("arm", "week").equals(
        result.marginal_means("arm", "week", at=held)
    )


@pytest.mark.parametrize("orders", [("RT", "TR"), ("RTR", "TRT"), ("RTRT", "TRTR")])
def test_a_crossovers_sequence_does_not_follow_its_treatment(orders):
    rows = [(k, own, j, each) for k, own in enumerate(orders * 12) for j, each in enumerate(own)]
    data = pd.DataFrame(rows, columns=["id", "sequence", "period", "treatment"])
    data["y"] = np.random.default_rng(0).normal(data["id"] % 2 * 3.0)
    result = lc.fit("y ~ sequence + C(period) + treatment", data, subject="id", random="1")
    timed = lc.fit(result.to_dict()["formula"], data, subject="id", time="period", random="1")
    for asked in ({}, {"by": "period"}, {"weights": "counterfactual"}):
        for each in (result, timed):
            found = each.pairwise("treatment", **asked)["estimate"]
            assert_allclose(found, each.params["treatment[T.T]"])
