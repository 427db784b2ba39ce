"""Any analysis of the imputations, pooled; and the ANCOVA's scales, families and deltas."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import longcov as lc
from three_arms import LAST, ROLES, TRIAL

EFFECTS = ["Low - Placebo", "High - Placebo"]


@cache
def imputed(response="change", inference="multiple", n=8):
    setup = {"arm": "arm", "reference": "Placebo", "events": "dropout", "cov": "cs", "seed": 1}
    mean = f"{response} ~ baseline + arm * visit"
    return lc.impute(mean, TRIAL, **ROLES, **setup, inference=inference, n=n)


def at_the_end(response="change"):
    def regression(table):
        rows = table[table["visit"] == "Week 16"]
        return lc.fit(f"{response} ~ arm + baseline", rows, subject="id")

    return regression


def versus(table, response="change", **options):
    return at_the_end(response)(table).pairwise("arm", reference="Placebo", **options)


def drawn(m=6, df=30.0):
    rng = np.random.default_rng(2)
    columns = ({"estimate": rng.normal(1, 1, 3), "se": rng.uniform(1, 2, 3)} for _ in range(m))
    return [pd.DataFrame(x, list("abc")).assign(df=df + j) for j, x in enumerate(columns)]


@pytest.mark.parametrize("df", [30.0, np.inf, None])
def test_rubins_rules(df):
    tables = drawn() if df is None else drawn(df=df)
    found = lc.pool(x.drop(columns="df") if df is None else x for x in tables)
    estimates, errors = (np.array([x[name] for x in tables]) for name in ("estimate", "se"))
    between = (1 + 1 / 6) * estimates.var(axis=0, ddof=1)
    total = (errors**2).mean(axis=0) + between
    nu = 5 / (between / total) ** 2
    if df == 30:
        nu = 1 / (1 / nu + 1 / (33.5 / 35.5 * 32.5 * (1 - between / total)))
    mean, se = estimates.mean(axis=0), np.sqrt(total)
    p, half = 2 * stats.t.sf(np.abs(mean / se), nu), se * stats.t.ppf(0.975, nu)
    assert_allclose(found, np.transpose([mean, se, nu, mean / se, p, mean - half, mean + half]))


@pytest.mark.parametrize(
    "asked",
    [
        {},
        {"adjust": "hochberg", "alternative": "less", "level": 0.9},
        {"alternative": "equivalence", "margin": 5},
        {"delta": lc.Delta({"High": 2}, subjects={"S001": 3, "S002": -1})},
    ],
)
def test_a_regression_of_each_table_is_the_ancova(asked):
    expected = imputed().ancova("arm + baseline", **asked).loc["Week 16"].loc[EFFECTS]
    assert_allclose(imputed().analyse(versus, **asked), expected, 1e-4)


@pytest.mark.parametrize("y", ["log(score)", "log10(score)", "I(-100 * log(score))"])
def test_ratios_are_pooled_as_logarithms(y):
    trial = imputed(y)
    expected = trial.ancova("arm + baseline", scale="response").loc["Week 16"]
    ratios = trial.analyse(lambda table: versus(table, y), scale="response")
    means = trial.analyse(
        lambda table: at_the_end(y)(table).marginal_means("arm"), scale="response"
    )
    assert list(ratios.index) == list(expected.index[3:]) == ["Low / Placebo", "High / Placebo"]
    assert_allclose(np.vstack([means, ratios]), expected, 1e-4, 1e-12)
    assert_allclose(ratios["estimate"], means["estimate"][1:] / means["estimate"].iloc[0])
    assert 30 < means["estimate"].min() < 45
    with pytest.raises(lc.ModelError, match="already back-transformed"):
        trial.analyse(lambda table: versus(table, y, scale="response"))


def test_other_effects_after_imputation():
    trial = imputed("log(score)")
    table = trial.ancova(scale="response", effect="difference").loc["Week 16", "estimate"]
    assert_allclose(table[EFFECTS], table.iloc[1:3] - table.iloc[0])
    change = trial.ancova("log(score) - log(baseline) ~ arm", scale="response").loc["Week 16"]
    logs = trial.ancova("log(score) - log(baseline) ~ arm").loc["Week 16"]
    assert_allclose(change["upper"], np.exp(logs["upper"]))


def test_the_ancova_says_what_it_held():
    held = f"Held at baseline = {TRIAL['baseline'].mean():.6g} (its mean)."
    note = imputed().ancova("arm + baseline + sex", "equal").attrs["note"]
    assert note == f"{held}\nAveraged equally over sex."
    assert "each visit's mean" in repr(imputed().ancova("arm + off_treatment", "proportional"))
    assert "note" not in imputed().ancova().attrs


def test_one_family_after_imputation():
    trial = imputed(inference="jackknife", n=None)
    plain, is_effect = trial.ancova(), np.tile([False] * 3 + [True] * 2, 5)
    for over, count in (("by", 2), ("all", 10)):
        found = trial.ancova(adjust="bonferroni", adjust_over=over)
        assert_allclose(
            found["p"], np.where(is_effect, (count * plain["p"]).clip(0, 1), plain["p"])
        )
    joint = trial.ancova(adjust="dunnett", adjust_over="all")["p"][is_effect]
    assert (plain["p"][is_effect] <= joint).all() and (joint <= found["p"][is_effect]).all()
    assert (joint < 0.9 * found["p"][is_effect]).any()


def test_percentile_equivalence_is_two_one_sided_tests():
    trial, asked = imputed(inference="bootstrap", n=60), {"percentile": True}
    both = trial.ancova(alternative="equivalence", margin=3, **asked).loc["Week 16"].tail(2)
    above, below = (
        trial.ancova(alternative=side, margin=margin, **asked).loc["Week 16"].tail(2)
        for side, margin in (("greater", -3), ("less", 3))
    )
    assert_allclose(both["p"], np.maximum(above["p"], below["p"]))
    assert_allclose(both[["lower", "upper"]], np.transpose([above["lower"], below["upper"]]))
    with pytest.raises(lc.ModelError, match="take no adjust"):
        trial.ancova(adjust="holm", **asked)


def test_a_delta_for_each_subject():
    sizes = TRIAL.groupby("id")["baseline"].first()[::-2] / 10
    delta = lc.Delta({"Low": 1}, subjects=sizes)
    before, after = imputed().completed(), imputed().completed(delta)
    size = before["id"].map(sizes).astype(float).fillna(0) + (before["arm"] == "Low")
    assert_allclose(after["change"] - before["change"], size * before["imputed"], atol=1e-12)
    with pytest.raises(lc.DataError, match="not in the trial: 'S999'"):
        imputed().ancova(delta=lc.Delta(subjects={"S999": 1}))
    with pytest.raises(lc.ModelError, match="a subject twice"):
        lc.Delta(subjects=pd.Series([1, 2], ["S001", "S001"]))


def test_failures_are_counted():
    def fragile(table):
        number = table["imputation"].iloc[0]
        if number == 2:
            raise ZeroDivisionError("no events")
        return versus(table) * (np.nan if number == 5 else 1)

    with pytest.warns(UserWarning, match="2 of 8 analyses failed.*ZeroDivisionError: no events"):
        found = imputed().analyse(fragile)
    others = imputed().completed().query("imputation not in (2, 5)").groupby("imputation")
    assert_allclose(found, lc.pool(versus(table) for _, table in others))
    assert found.attrs["failed"] == 2
    with pytest.raises(lc.DataError, match=r"8 of 8 analyses failed.*KeyError"):
        imputed().analyse(lambda table: table["absent"])


def test_rows_are_matched_by_their_labels():
    tables = drawn()
    assert_allclose(lc.pool([tables[0], *(x[::-1] for x in tables[1:])]), lc.pool(tables))
    tidy = [x.rename_axis("term").reset_index() for x in tables]
    assert list(lc.pool(tidy).index) == list("abc")
    assert_allclose(lc.pool(x.loc["b"] for x in tables), lc.pool(tables).loc[["b"]])
    for odd in (tables[0][:2], tables[0].rename({"c": "d"})):
        with pytest.raises(lc.DataError, match=r"rows differ.*'c'"):
            lc.pool([*tables, odd])


def test_one_row_of_a_table_can_be_back_transformed():
    trial, y = imputed("log(score)"), "log(score)"
    found = trial.analyse(lambda table: versus(table, y).loc["High - Placebo"], scale="response")
    expected = trial.analyse(lambda table: versus(table, y), scale="response")
    pd.testing.assert_frame_equal(found, expected[1:], check_names=False)


def test_a_question_put_to_each_table_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="not their alternative"):
        imputed().analyse(lambda table: versus(table, alternative="less"))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: lc.pool(drawn(1)), "at least two"),
        (lambda: lc.pool(drawn()[0]), "must be a list"),
        (lambda: lc.pool([1.0, 2.0]), "estimate and se"),
        (lambda: lc.pool(x.drop(columns="se") for x in drawn()), "estimate and se"),
        (lambda: lc.pool(-x for x in drawn()), "negative se"),
        (lambda: lc.pool(drawn(), scale="response"), "do not say how"),
        (lambda: lc.pool(drawn(), adjust="dunnett"), "correlations"),
        (lambda: imputed(inference="jackknife", n=None).analyse(versus), "inference='multiple'"),
        (lambda: imputed().analyse(LAST), "function must"),
        (lambda: imputed().ancova(adjust="tukey"), "all pairs"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_joining_tables_does_not_hide_their_scale():
    fit = at_the_end("log(score)")(TRIAL)

    def both(**options):
        return pd.concat([fit.marginal_means("arm", **options), fit.pairwise("arm", **options)])

    ratios, names = fit.pairwise("arm", scale="response"), pd.DataFrame({"trial": ["A"]})
    for joined in (both(scale="response"), ratios.merge(names, how="cross")):
        with pytest.raises(ValueError, match="already back-transformed"):
            lc.pool([joined] * 2)
    with pytest.raises(ValueError, match="do not say how"):
        lc.pool([both()] * 2, "response")
    parts = [fit.pairwise("arm", reference=x).tail(1) for x in ("Placebo", "High")]
    found = lc.pool([pd.concat(parts)] * 2, "response")
    assert list(found.index) == ["High / Placebo", "Low / High"]
    assert "as if no imputed value" in repr(found)


def test_rows_are_matched_by_numbers_too():
    index = pd.MultiIndex.from_product([["a", "b"], [2, 4]], names=["contrast", "week"])
    tables = [pd.DataFrame({"estimate": np.arange(4.0) + k, "se": 1.0}, index) for k in range(3)]
    flat = [x.sample(frac=1, random_state=k).reset_index() for k, x in enumerate(tables)]
    for k, table in enumerate(flat):
        table.insert(2, "responders", np.arange(4) * k)
    found = lc.pool(flat, adjust="holm").sort_index()
    pd.testing.assert_frame_equal(found, lc.pool(tables, adjust="holm"))
    weeks = [{"week": [2, last], "estimate": [1.0, 2.0], "se": [1.0, 1.0]} for last in (4, 8)]
    with pytest.raises(ValueError, match="rows differ"):
        lc.pool(weeks)
