"""What a fit says of rows that it took in one of several ways, and of its fall-backs."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import longcov as lc

GROWTH = lc.datasets.load("orthodont")
ONE_TWICE = pd.concat([GROWTH, GROWTH.iloc[[3]]])


def fit(table=GROWTH, time="age", **options):
    return lc.fit("distance ~ age", table, subject="Subject", time=time, **options)


def notes(*arguments, **options):
    return " ".join(fit(*arguments, **options).summary().notes)


def labelled(*labels):
    return GROWTH.assign(visit=GROWTH.age.map(dict(zip([8, 10, 12, 14], labels, strict=True))))


@pytest.mark.parametrize(
    ("table", "time", "first", "message"),
    [
        (ONE_TWICE, "age", "un", "Duplicate rows"),
        (labelled("base", "mid", "late", "end"), "visit", "ar(1)", "no evident order"),
        (labelled("8", "10", "12", "n.d."), "visit", "sp(pow)", "needs numeric times"),
        (GROWTH.assign(distance=GROWTH.distance * (GROWTH.age > 8)), "age", "un", "constant at"),
        (GROWTH, "age", lc.AR1(variance=lc.LevelVariance("sx")), "Unknown column"),
    ],
)
def test_a_fault_in_the_table_is_no_reason_to_fall_back(table, time, first, message):
    with pytest.raises(lc.DataError, match=message):
        fit(table, time, cov=[first, "cs"])


def test_a_structure_that_cannot_be_tried_is_passed_over_aloud():
    with pytest.warns(UserWarning, match=r"Unstructured\(\) could not be tried.*not identified"):
        assert fit(cov=["un", "ar(1)"], random="1").cov == lc.AR1()
    own_times = GROWTH.assign(age=GROWTH.age + np.arange(108) / 200)
    with pytest.warns(UserWarning, match="could not be tried.*hardly share"):
        assert fit(own_times, cov=["un", "sp(pow)"]).cov == lc.CAR1()


def test_a_stray_visit_does_not_change_the_structure_in_silence():
    stray = GROWTH.assign(age=GROWTH.age.mask(GROWTH.index == 1, 11))
    with pytest.warns(UserWarning, match=r"Unstructured\(\) was passed over.*hardly any subjects"):
        found = lc.fit("distance ~ C(age)", stray, subject="Subject", time="age", cov=["un", "cs"])
    assert found.cov == lc.CompoundSymmetry()


def test_what_no_structure_determines_is_no_reason_to_leave_the_first():
    roles = {"subject": "Subject", "time": "age", "cluster": "Sex", "cluster_random": "1"}
    found = lc.fit("distance ~ Sex + age", GROWTH, **roles, cov=["un", "ar(1)", "cs"])
    assert found.cov == lc.Unstructured()
    assert "was tried" not in " ".join(found.summary().notes)


@pytest.mark.parametrize(
    ("later", "fixed"), [(lc.AR1(variance=lc.LevelVariance("sx")), None), ("un", {"rho": 0.5})]
)
def test_a_misnamed_column_or_parameter_is_seen_though_its_structure_is_not_reached(later, fixed):
    with pytest.warns(UserWarning, match="not needed, but cannot be fitted. Unknown"):
        assert fit(cov=["cs", later], fixed=fixed).cov == lc.CompoundSymmetry()
    fit(cov=["cs", lc.AR1(variance=lc.LevelVariance("Sex"))])


def test_subjects_too_few_for_their_matrices_are_refused_before_a_search():
    row = np.arange(1200)
    table = pd.DataFrame({"Subject": row // 6, "age": row % 6, "site": row // 24})
    with pytest.raises(lc.DataError, match="1,200 rows cannot"):
        fit(table.assign(distance=np.sin(row**2)), cov="un", group="site")
    with pytest.raises(lc.DataError, match="120 rows cannot"):
        fit(pd.DataFrame({"Subject": 0, "age": row, "distance": np.sin(row**2)})[:120], cov="toep")


def test_an_empty_visit_is_named_where_there_is_no_summary():
    table = GROWTH.assign(visit=pd.Categorical(GROWTH.age, [8, 10, 11, 12, 14], ordered=True))
    model = {"subject": "Subject", "time": "visit", "cov": "ar(1)"}
    assert "at visit '11'" in repr(lc.Model("distance ~ age", table, **model))
    powers = {f"y{k}": table.distance ** (k / 4) for k in range(1, 7)}
    for many in ({"by": "Sex"}, {"responses": list(powers)}):
        with pytest.warns(UserWarning, match="have a caution.*at visit '11'"):
            rows = lc.fit_many("distance ~ age", table.assign(**powers), **model, **many)
        assert rows.message.str.contains("'11'").all()


def test_many_fits_warn_of_a_sandwich_with_few_subjects():
    model = {"subject": "Subject", "time": "age", "cov": "cs", "by": "Sex"}
    with pytest.warns(UserWarning, match="have a caution.*With 11 subjects"):
        lc.fit_many("distance ~ age", GROWTH, **model, vcov="CR0", ddf="normal")


def test_a_resample_that_leaves_the_mean_undetermined_has_failed():
    table = GROWTH[(GROWTH.age < 14) | GROWTH.Subject.isin(["M01", "M02"])]
    found = lc.fit("distance ~ C(age)", table, subject="Subject", time="age", cov="csh")
    with pytest.warns(UserWarning, match="the refit fails"):
        moves = found.influence(refit=True)
    assert set(moves.index[moves.cook.isna()]) == {"M01", "M02"}


def test_a_stray_replicate_is_named():
    assert "replicates: 1 row with the subject and time of another, 'M01 at 14'" in notes(
        ONE_TWICE, cov="cs"
    )


@pytest.mark.parametrize("cov", ["ar(1)", "toep", "arma(0,1)", "ante(1)"])
def test_an_empty_visit_that_counts_in_the_lags_is_named(cov):
    declared = GROWTH.assign(visit=pd.Categorical(GROWTH.age, [6, 8, 10, 11, 12, 14], ordered=True))
    assert "at visit '11', but it counts in the lags" in notes(declared, "visit", cov=cov)
    unanswered = GROWTH.assign(distance=GROWTH.distance.where(GROWTH.age != 10))
    assert "at visit '10', but" in notes(unanswered, cov=cov)
    assert notes(unanswered, cov="sp(pow)") == ""


def test_weights_that_look_like_a_samples_are_called_precisions():
    table = GROWTH.assign(by_child=1 + (GROWTH.Sex == "Male"), by_row=GROWTH.age)
    assert "Sampling weights" in notes(table, cov="simple", random="1", weights="by_child")
    assert notes(table, cov="simple", random="1", weights="by_row") == ""


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("role", ["random", "cluster_random"])
def test_effects_that_end_perfectly_correlated_are_said_to(role, sign):
    rng = np.random.default_rng(0)
    unit, x = np.repeat(np.arange(20), 4), np.tile([-1.5, -0.5, 0.5, 1.5], 20)
    # Errors with no level or slope within a unit leave the effects' covariance singular.
    y = rng.normal(size=20)[unit] * (2 + sign * x) + rng.normal(size=20)[unit] * (x**2 - 1.25)
    table = {"unit": unit, "row": np.arange(80), "x": x, "y": y}
    roles = {"subject": "unit"} if role == "random" else {"subject": "row", "cluster": "unit"}
    result = lc.fit("y ~ x", table, time="x", cov="simple", **roles, **{role: "1 + x"})
    assert f"the correlation of Intercept and x is {sign}." in " ".join(result.summary().notes)


def test_an_empty_visit_on_dask_is_named():
    table = dd.from_pandas(GROWTH.assign(distance=GROWTH.distance.where(GROWTH.age != 10)), 2)
    assert "at visit '10', but" in notes(table, cov="ar(1)")


def test_values_that_would_be_dropped():
    with pytest.warns(UserWarning, match="start is not used: 'rho' is fixed"):
        fit(cov="cs", fixed={"rho": 0.2}, start={"rho": 0.5})
    with pytest.raises(lc.ModelError, match="fixed names a parameter twice"):
        fit(cov="cs", fixed=pd.Series([0.2, 0.3], ["rho", "rho"]))
