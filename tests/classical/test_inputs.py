"""What the classical tests do with untidy, incomplete and unsuitable tables."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from longcov import classical

pytestmark = pytest.mark.filterwarnings("ignore:These are large-sample tests")

ROLES = {"subject": "id", "time": "visit"}
covariate_tests = partial(classical.covariate_tests, covariate="dose")
TABLES = [
    classical.split_plot,
    classical.profile_analysis,
    classical.kronecker_manova,
    covariate_tests,
]
TESTS = [*TABLES, classical.sphericity, classical.type_h_test, classical.mardia]


def each_of(tests):
    return pytest.mark.parametrize("test", tests, ids=lambda f: getattr(f, "func", f).__name__)


def trial(n=24, t=3):
    """A synthetic trial with three arms."""
    rng = np.random.default_rng(0)
    ids = np.arange(n).repeat(t)
    return pd.DataFrame(
        {
            "id": ids,
            "visit": np.tile(np.arange(t), n),
            "arm": np.array(["a", "b", "c", "c"])[ids % 4],
            "site": np.array(["north", "south"])[ids // 4 % 2],
            "y": rng.normal(size=(n, t)).cumsum(axis=1).ravel(),
            "other": rng.normal(size=n * t),
            "dose": rng.normal(size=n * t),
        }
    )


def figures(result):
    if isinstance(result, pd.DataFrame):
        return result[["F", "num_df", "den_df", "p"]].to_numpy()
    tests = result if isinstance(result, tuple) else [result]
    return np.array([[test.statistic, test.df, test.p] for test in tests])


def note(result):
    if isinstance(result, pd.DataFrame):
        return result.attrs["note"]
    return (result[0] if isinstance(result, tuple) else result).note


@each_of(TESTS)
def test_an_untidy_table_gives_the_same_answer_and_is_not_changed(test):
    clean = trial()
    weeks = np.array(["Week 2", "Week 8", "Week 12"])
    untidy = clean.assign(
        id=clean["id"].map("s{}".format),
        visit=weeks[clean["visit"]],
        arm=pd.Categorical(clean["arm"], ["c", "unused", "a", "b"]),
        y=clean["y"].astype("Float64"),
    ).sample(frac=1, random_state=0)
    untidy.index = np.zeros(len(untidy), dtype=int)
    before = untidy.copy()
    expected = figures(test("y ~ arm", clean, **ROLES))
    assert_allclose(figures(test("y ~ arm", untidy, **ROLES)), expected, 1e-6)
    pd.testing.assert_frame_equal(untidy, before)


@each_of(TESTS)
def test_units_and_coding_change_nothing(test):
    table = trial()
    expected = figures(test("y ~ arm", table, **ROLES))
    for formula, changed in [
        ("y ~ C(arm, contr.helmert)", table.assign(y=table["y"] * 1e8, dose=table["dose"] * 1e-8)),
        ("y ~ 0 + arm", table.assign(y=table["y"] * 1e-8, dose=table["dose"] * 1e8)),
        ("y ~ arm", table.assign(y=table["y"] + 1e8)),
    ]:
        assert_allclose(figures(test(formula, changed, **ROLES)), expected, 1e-5)


def test_polars_tables_and_dates():
    pl = pytest.importorskip("polars")
    table = trial().drop(index=4)
    dated = table.assign(visit=pd.Timestamp("2020-03-01") + pd.to_timedelta(table["visit"], "D"))
    with pytest.warns(UserWarning, match="1 of 24"):
        found = classical.split_plot("y ~ arm", pl.from_pandas(dated), **ROLES)
    assert_allclose(found, classical.split_plot("y ~ arm", table.query("id != 1"), **ROLES))


@each_of(TESTS)
def test_incomplete_subjects_are_left_out_and_counted(test):
    table = trial()
    table.loc[table["id"] == 0, "arm"] = "rare"
    table.loc[(table["id"] == 2) | (table.index == 4), "y"] = np.nan
    with pytest.warns(UserWarning, match=r"left out 3 of 24 subjects.*longcov\.fit") as caught:
        result = test("y ~ arm", table.drop(index=1), **ROLES)
    assert {each.filename for each in caught} == {__file__}
    whole = test("y ~ arm", table.query("id > 2"), **ROLES)
    assert_allclose(figures(result), figures(whole))
    assert note(result) == f"{note(whole)} {caught[-1].message}".strip()


def test_a_missing_covariate_makes_a_subject_incomplete():
    table = trial()
    table.loc[4, "dose"] = np.nan
    with pytest.warns(UserWarning, match="left out 1 of 24"):
        found = covariate_tests("y ~ arm", table, **ROLES)
    assert (found.attrs["n_subjects"], found.attrs["n_left_out"]) == (23, 1)


@each_of(TESTS)
def test_a_visit_that_nobody_attended_is_passed_over(test):
    table = trial(t=4)
    result = test("y ~ arm", table.assign(y=table["y"].where(table["visit"] != 1)), **ROLES)
    expected = test("y ~ arm", table.query("visit != 1"), **ROLES)
    assert_allclose(figures(result), figures(expected), 1e-5)
    assert "Nobody attended '1'" in note(result)


def test_lags_keep_their_spacing_across_a_visit_that_nobody_attended():
    table = trial(t=4)
    table.loc[table["visit"] == 1, "y"] = np.nan
    v = classical.kronecker_manova("y + other ~ arm", table, **ROLES, cov="ar(1)").attrs["V"]
    assert_allclose(v[0][1], v[1][2] ** 2)


@each_of(TESTS)
def test_results_pickle_and_show_in_a_notebook(test):
    result = test("y ~ arm", trial(), **ROLES)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert "<table" in result._repr_html_()
    if isinstance(result, pd.DataFrame):
        assert list(result.columns[:4]) == ["F", "num_df", "den_df", "p"]
        assert list(result.index[:3]) == ["arm", "visit", "visit:arm"]
        assert pd.concat([result, result.copy()]).attrs == result.attrs


@each_of(TABLES)
def test_an_empty_cell_leaves_the_interaction_and_marks_the_rest(test):
    table = trial(48).query("not (arm == 'a' and site == 'north')")
    with pytest.warns(UserWarning, match="Not estimable.*'arm', 'site'"):
        found = test("y ~ arm * site", table, **ROLES)
    assert found.loc[["arm", "site", "visit:arm"]].isna().all(axis=None)
    assert found.loc[["arm:site", "visit:arm:site"]].notna().all(axis=None)
    assert "Not estimable" in found.attrs["note"]


@each_of(TESTS)
@pytest.mark.parametrize(
    ("formula", "table", "message"),
    [
        ("y ~ arm * C(visit)", trial(), r"'C\(visit\)' varies within.*Leave 'visit' out"),
        ("y ~ arm + other", trial(), "'other' varies within.*covariate_tests"),
        ("y ~ 0 + id", trial(), "no intercept"),
        ("y ~ 0", trial(), "no intercept"),
        ("y ~ arms", trial(), "Did you mean 'arm'"),
        ("y ~ arm", trial().eval("id = id // 2"), "Duplicate rows"),
        ("y ~ arm", trial().query("id % 3 != visit"), "none of the 24.*longcov.fit"),
        ("y ~ arm", trial().eval("visit = dose"), "hardly share"),
        ("y ~ 1", trial(2, 501), "limit is 500"),
        ("y ~ arm", trial(3), "Too few subjects"),
        ("y ~ arm", trial().assign(y=1.0), "constant"),
        ("y ~ arm", trial().eval("y = 0.1 * visit"), "constant"),
    ],
)
def test_refusals_name_the_cause(test, formula, table, message):
    with pytest.raises((lc.DataError, lc.ModelError), match=message):
        test(formula, table, **ROLES)


@each_of(TESTS[:-1])
def test_one_visit_or_a_response_that_never_changes_is_refused(test):
    with pytest.raises(lc.DataError, match="at least 2 visits"):
        test("y ~ arm", trial(t=1), **ROLES)
    with pytest.raises(lc.DataError, match="same for every subject"):
        test("y ~ arm", trial().eval("y = id ** 0.5"), **ROLES)


@each_of(TESTS[1:])
@pytest.mark.filterwarnings("ignore:Both tests need more")
def test_too_few_subjects_for_a_covariance_says_how_many_will_do(test):
    with pytest.raises(lc.DataError, match=r"needs at least \d+") as caught:
        test("y ~ arm", trial(6, 5), **ROLES)
    needed = int(str(caught.value).partition("at least ")[2].split()[0])
    assert np.isfinite(figures(test("y ~ arm", trial(needed, 5), **ROLES))[:, -1]).all()


@each_of([classical.profile_analysis, classical.kronecker_manova, classical.mardia])
def test_the_baseline_of_a_change_score_is_named(test):
    table = trial()
    table.loc[table["visit"] == 0, "y"] = 0.0
    with pytest.raises(lc.DataError, match=r"constant.* at visit '0'"):
        test("y ~ arm", table, **ROLES)
    assert classical.split_plot("y ~ arm", table, **ROLES).notna().all(axis=None)


@each_of([classical.kronecker_manova, classical.type_h_test])
def test_a_visit_that_copies_another_is_refused(test):
    table = trial()
    columns = ["y", "other"]
    table.loc[table["visit"] == 2, columns] = table.loc[table["visit"] == 1, columns].to_numpy()
    with pytest.raises(lc.DataError, match="follow"):
        test("y + other ~ arm", table, **ROLES)


@each_of([classical.split_plot, classical.sphericity, covariate_tests])
def test_univariate_tests_refuse_several_responses(test):
    with pytest.raises(lc.DataError, match="one response"):
        test("y + other ~ arm", trial(), **ROLES)


def test_a_covariate_that_is_zero_at_baseline_has_no_slope_there():
    table = trial().eval("dose = dose * (visit > 0)")
    with pytest.warns(UserWarning, match="Not estimable"):
        assert np.isnan(covariate_tests("y ~ arm", table, **ROLES, average=True).loc["dose", "p"])
    found = covariate_tests("y ~ arm", table, **ROLES)
    assert found["num_df"].tolist() == [6, 6, 4, 2, 1]
    assert np.isnan(found.attrs["coefficients"]["dose"]["0"])


def test_a_covariate_may_be_a_factor_with_any_name():
    table = trial(40)
    table["taken with"] = np.where(table["dose"] > 0, "food", "water")
    found = covariate_tests("y ~ arm", table, **ROLES, covariate="taken with")
    expected = covariate_tests("y ~ arm", table.eval("dose = 1.0 * (dose <= 0)"), **ROLES)
    assert_allclose(found, expected, 1e-6)
    assert found.index[-1] == "visit:taken with"


@pytest.mark.parametrize(
    ("covariate", "message"),
    [
        ("visit", "At visit 1, the covariate 'visit' is constant"),
        ("earlier", "gives away the response"),
        ("doses", "Did you mean 'dose'"),
        ([], "must name a column"),
        (None, "must name a column"),
    ],
)
def test_unsuitable_covariates_are_refused(covariate, message):
    table = trial()
    table["earlier"] = table.groupby("id")["y"].shift(fill_value=0.0)
    with pytest.raises((lc.DataError, lc.ModelError), match=message):
        covariate_tests("y ~ arm", table, **ROLES, covariate=covariate)


def test_unknown_options_are_refused():
    with pytest.raises(lc.ModelError, match="Did you mean 'pillai'"):
        classical.profile_analysis("y ~ arm", trial(), **ROLES, statistic="pilai")
    with pytest.raises(lc.ModelError, match="Unknown covariance structure"):
        classical.kronecker_manova("y ~ arm", trial(), **ROLES, cov="banded")
    with pytest.raises(lc.ModelError, match="one time column"):
        classical.split_plot("y ~ arm", trial(), subject="id", time=["visit", "dose"])


@pytest.mark.parametrize(
    ("rho", "visits"),
    [(1, 4), (-1.0, 4), (np.nan, 4), ("0.5", 4), (0.5, 1), (0.5, 2.5), (0.5, 501)],
)
def test_ar1_epsilon_refuses_values_out_of_range(rho, visits):
    with pytest.raises(lc.ModelError, match=r"rho must|visits"):
        classical.ar1_epsilon(rho, visits)


def test_the_module_exposes_only_its_functions():
    assert [name for name in dir(classical) if not name.startswith("_")] == classical.__all__
