"""A formula means what its author meant, or is refused."""

import math
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from formula_tables import TRIAL, fit
from longcov._data.formula.parse import read_formula


def assert_same(result, expected):
    assert result.nobs == expected.nobs
    assert result.llf == pytest.approx(expected.llf, abs=1e-7)
    assert_allclose(result.params, expected.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("left", "values"),
    [
        ("y - base", TRIAL.y - TRIAL.base),
        ("log(y) - log(base)", np.log(TRIAL.y / TRIAL.base)),
        ("100 * (y - base) / base", 100 * (TRIAL.y / TRIAL.base - 1)),
        ("y^2", TRIAL.y**2),
    ],
)
def test_arithmetic_left_of_the_tilde_is_computed(left, values):
    assert_same(fit(f"{left} ~ arm"), fit("y ~ arm", TRIAL.assign(y=values)))


def test_a_caret_is_a_power_also_of_a_column_that_is_a_factor_elsewhere():
    table = TRIAL.assign(square=TRIAL.week**2)
    assert_same(fit("y ~ C(week) + dose:I(week^2)"), fit("y ~ C(week) + dose:square", table))


def test_a_caret_between_true_and_false_is_exclusive_or():
    table = TRIAL.assign(late=TRIAL.week > 2, differ=TRIAL.male != (TRIAL.week > 2))
    assert_same(fit("y ~ I(male ^ late)", table), fit("y ~ differ", table))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ dose^2", r"write I\(dose\^2\)"),
        ("y ~ arm + log( dose )**2", "crosses log"),
        ("y + dose - base ~ arm", "could mean two things"),
        ("y ~ lag(y)", "groupby"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(lc.ModelError, match=message):
        fit(formula)


def test_subtracting_a_term_that_is_not_there_warns():
    with pytest.warns(UserWarning, match="removes a term that is not there"):
        assert_same(fit("y ~ dose - base"), fit("y ~ dose"))


def test_lag_is_not_offered():
    with pytest.raises(lc.ModelError, match="Unknown function") as caught:
        fit("y ~ lagg(dose)")
    assert "'lag'" not in str(caught.value)


@pytest.mark.parametrize("name", ["C", "body.mass", "scale", "c", "T"])
def test_a_column_may_have_any_name(name):
    result = fit(f"y ~ {name} + log({name}) + C(week)", TRIAL.rename(columns={"base": name}))
    assert_same(result, fit("y ~ base + log(base) + C(week)"))


def test_a_level_may_start_with_two_underscores():
    table = TRIAL.assign(arm=TRIAL.arm.replace({"P": "__other__"}))
    assert_same(fit("y ~ arm + I(dose)", table), fit("y ~ arm + dose"))


@pytest.mark.parametrize("term", ["pd.cut(base, [40, 50, 60])", "cut(base, c(40, 50, 60))"])
def test_a_row_without_a_level_is_left_out(term):
    table = TRIAL.assign(band=pd.cut(TRIAL.base, [40, 50, 60]))
    result = fit(f"y ~ {term}")
    assert result.nobs < len(TRIAL)
    assert_same(result, fit("y ~ band", table))
    assert result.predict(TRIAL).isna().equals(table.band.isna())


def test_the_callers_function_wins_over_ours():
    def center(x):
        return x - 40

    assert_same(fit_here("y ~ center(base)", center=center), fit("y ~ I(base - 40)"))


def fit_here(formula, table=TRIAL, **names):
    """Fit from a caller that has these variables."""
    call = "lc.fit(formula, table, subject='id', time='week', cov='cs')"
    return eval(call, {"lc": lc, "formula": formula, "table": table, **names})


@pytest.mark.parametrize(
    "outside", [TRIAL.dose.sort_index(), TRIAL.dose.to_numpy(), TRIAL.dose.tolist()], ids=type
)
def test_the_callers_values_line_up_with_the_rows(outside):
    table = TRIAL.assign(y=TRIAL.y.mask(TRIAL.id == 3))
    result = fit_here("y ~ I(outside)", table, outside=outside)
    assert_same(result, fit("y ~ dose", table))
    assert_allclose(result.predict(table).dropna()[result.resid.index], result.fittedvalues)
    with pytest.raises(lc.DataError, match="from outside the table"):
        result.predict(table[::-1])


def test_the_callers_series_may_have_more_rows_than_the_table():
    assert_same(fit_here("y ~ I(whole)", TRIAL[20:], whole=TRIAL.dose), fit("y ~ dose", TRIAL[20:]))


def test_the_callers_matrix_lines_up_with_the_rows():
    table, matrix = TRIAL.assign(y=TRIAL.y.mask(TRIAL.id == 3)), TRIAL[["dose", "base"]].to_numpy()
    result = fit_here("y ~ I(matrix)", table, matrix=matrix)
    assert_same(result, fit("y ~ dose + base", table))
    with pytest.raises(lc.DataError, match="from outside the table"):
        result.predict(table[:5])


@pytest.mark.parametrize(
    "term",
    [
        "I(dose - np.mean(whole.dose))",
        "bs(dose, knots=np.quantile(whole['dose'], [0.3, 0.6]))",
        "np.interp(dose, np.sort(whole.dose), np.sort(whole.base))",
        "C(dose > 4, levels=sorted(set(whole.male)))",
    ],
)
def test_a_summary_of_the_callers_column_holds_at_new_rows(term):
    result = fit_here(f"y ~ {term}", whole=TRIAL, np=np)
    assert_allclose(result.predict({"dose": list(TRIAL.dose[:3])}), result.fittedvalues[:3])


def test_a_series_with_another_index_is_refused():
    with pytest.raises(lc.DataError, match="cannot be matched"):
        fit_here("y ~ I(outside)", outside=TRIAL.dose.rename(lambda row: row + 1000))


@pytest.mark.parametrize(
    "term", ["I(base - base.mean())", "I((base - mean(base)) / sd(base))", "standard(base)"]
)
def test_centring_by_hand_uses_the_fits_rows(term):
    result = fit_here(f"y ~ {term} + arm", standard=lambda x: (x - x.mean()) / x.std())
    expected, new = fit("y ~ base + arm"), {"base": [31.0], "arm": ["B"]}
    assert_allclose(result.predict(new), expected.predict(new), rtol=1e-6)
    assert_allclose(result.marginal_means("arm"), expected.marginal_means("arm"), 1e-4, 1e-9)


@pytest.mark.parametrize("term", ["I(dose.rank())", "I(dose.groupby(id).transform('mean'))"])
def test_another_term_that_reads_other_rows_predicts_only_the_fits_own(term):
    result = fit(f"y ~ {term}")
    assert_allclose(result.predict(TRIAL), result.fittedvalues)
    assert_allclose(result.predict(TRIAL[:3]), result.fittedvalues[:3])
    with pytest.raises(lc.ModelError, match="depends on other rows"):
        result.predict({"id": [0], "dose": [3.333]})


def test_a_fit_with_rs_functions_pickles():
    result = fit("y ~ relevel(factor(week), '4') + ns(dose, 2) + I(base - mean(base))")
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(TRIAL[:1]), result.fittedvalues[:1])


@pytest.mark.parametrize(
    ("terms", "names"),  # As R's terms() has them.
    [
        ("dose + (-1)", "dose"),
        ("(0 + dose) + base", "dose base"),
        ("dose - (base - 1) + base - 1 + (1)", "Intercept dose base"),
        ("(week - 1):dose", "week:dose"),
        ("week * (1 + dose)", "Intercept week dose week:dose"),
        ("(week + dose + base)^2 - week:dose - 0", "Intercept week dose base week:base dose:base"),
        ("(week + base) / dose", "Intercept week base week:base:dose"),
        ("week:dose * base - base", "Intercept week:dose week:dose:base"),
        (". - id - arm - sex - male", "Intercept week base dose"),
        ("(. - id - arm - sex - male - week)^2", "Intercept base dose base:dose"),
    ],
)
def test_terms_are_rs(terms, names, tmp_path):
    fit(f"y ~ {terms}").save(tmp_path / "fit")
    assert list(lc.load(tmp_path / "fit").params.index) == names.split()


def test_a_one_in_a_product_is_no_term_and_is_warned_of():
    with pytest.warns(UserWarning, match="adds no term to the product"):
        assert_same(fit("y ~ sex:(1 + dose)"), fit("y ~ sex:dose"))


def test_each_argument_of_cbind_is_computed():
    table = TRIAL.assign(a=TRIAL.y - TRIAL.base, b=np.maximum(TRIAL.dose, 2) + TRIAL.base)
    assert_same(fit("cbind(y - base, pmax(dose, 2) + base) ~ 1"), fit("a + b ~ 1", table))


def test_similar_names_are_different_columns():
    table = TRIAL.rename(columns={"dose": "a b", "base": "a_b", "sex": "a.b"})
    assert_same(fit("y ~ I(`a b` + a_b * (a.b == 'M'))", table), fit("y ~ I(dose + base * male)"))


@pytest.mark.parametrize("name", ["2x", "1e3", "class", "lambda", "not", "x.1", "µg", "a:b", "T"])
def test_a_bare_column_may_be_named_as_no_variable_could(name):
    typed = f"`{name}`" if ":" in name else name
    assert_same(
        fit(f"y ~ {typed} * sex", TRIAL.rename(columns={"base": name})), fit("y ~ base * sex")
    )


def test_is_na_keeps_the_rows_that_it_asks_about(tmp_path):
    table = TRIAL.assign(dose=TRIAL.dose.mask(TRIAL.week == 2))
    fit("y ~ is.na(dose)", table).save(tmp_path / "fit")
    result = lc.load(tmp_path / "fit")
    assert_same(result, fit("y ~ I(week == 2)"))
    assert_allclose(result.predict(table), result.fittedvalues)
    with pytest.warns(UserWarning, match="the rows that lack it are left out"):
        fit("y ~ ifelse(is.na(dose), 0, dose)", table)


@pytest.mark.parametrize(
    "term",
    [
        "np.maximum(dose - knots[0], 0)",
        "bs(dose, knots=knots)",
        "I(dose * week.map(lambda w: knots[0] > w))",
        "I(dose * sex.map(sizes).astype(float))",
    ],
)
def test_a_later_edit_of_the_callers_values_changes_nothing(term):
    knots, sizes = [4.0], {"F": 1, "M": 2}
    result = fit_here(f"y ~ {term}", knots=knots, sizes=sizes)
    knots[0], sizes["F"] = 6.0, 5
    assert_allclose(result.predict(TRIAL), result.fittedvalues)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        (
            "dose.map(lambda v, k=2: v^k if v > 3 else -v)",
            np.where(TRIAL.dose > 3, TRIAL.dose**2, -TRIAL.dose),
        ),
        (
            "I([a %% 3 + b for a, b in zip(week, dose) if a is not None])",
            TRIAL.week % 3 + TRIAL.dose,
        ),
        ("I(np.array([log(dose) for dose in dose]))", np.log(TRIAL.dose)),
        ("week.map({1: 0, 2: 0, 4: 1, 8: 5})", TRIAL.week.map({1: 0, 2: 0, 4: 1, 8: 5})),
        ("week.map({k: k * k for k in range(9)})", TRIAL.week**2),
        ("pmax(*[dose, week], **{})", np.maximum(TRIAL.dose, TRIAL.week)),
        ("I(poly(dose, 2, raw=True)[:, -1])", TRIAL.dose**2),
        (r"I(arm.astype(str).str.contains(r'[^\dP]'))", TRIAL.arm != "P"),
        ("I(arm.map(lambda a: f'{a}!' in ('A!',)).astype(bool))", TRIAL.arm == "A"),
        ("I(np.column_stack([dose, week]) @ [1, 2])", TRIAL.dose + 2 * TRIAL.week),
        ("I(dose.pipe(lambda s: (s > 2) + (s > 5)))", 1 * (TRIAL.dose > 2) + (TRIAL.dose > 5)),
        ("{dose / dose.std()}", TRIAL.dose / TRIAL.dose.std()),
        ("I(dose / scale(dose).std())", TRIAL.dose / np.sqrt(1 - 1 / len(TRIAL))),
        ("I(male | (week > 2) == False)", ~(TRIAL.male | (TRIAL.week > 2))),
        ("I(~male & (week > 1) ^ (dose > 5))", ~TRIAL.male & (TRIAL.week > 1) ^ (TRIAL.dose > 5)),
    ],
)
def test_a_users_own_python(term, values):
    result = pickle.loads(pickle.dumps(fit(f"y ~ {term}", cov="simple")))
    assert_allclose(result.params, np.polyfit(1.0 * values, TRIAL.y, 1)[::-1])
    assert_allclose(result.predict(TRIAL[:3]), result.fittedvalues[:3])


def test_a_namesake_that_takes_no_column_is_passed_over(tmp_path):
    fit_here("y ~ log(dose)", log=math.log).save(tmp_path / "fit")
    assert_same(lc.load(tmp_path / "fit"), fit("y ~ log(dose)"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ arm + * dose", r"character 11, after 'y ~ arm \+', it has '\*' where a name"),
        ("y ~ arm dose", "character 9, after 'y ~ arm', it has 'dose' where an operator"),
        ("y ~ log(dose", r"character 13, .* it ends where '\)' should come"),
        ("y ~ I(arm == 'A)", "character 14, .* never closed"),
        ("y ~ arm ~ dose", "character 9, .* more than one '~'"),
        ("y ~ 2 * dose", "'2' is not a term. The mean must be linear"),
        ("y ~ 1 / dose", r"I\(2 \* x\)"),
        ("y ~ A / (1 + exp((m - week) / s))", "'A'.* must be linear"),
        ("y ~ a + b * week^k", "must be linear"),
        ("y ~ log(.)", r"Unknown column '\.'"),
        ("y ~ C(arm, 3)", "contrasts such as contr.sum"),
    ],
)
def test_an_error_points_at_its_place(formula, message):
    with pytest.raises((lc.DataError, lc.ModelError), match=message):
        fit(formula)


@pytest.mark.parametrize(
    "options",
    [
        *({"formula": f"y ~ {f}(t, 2001)"} for f in ("poly", "ns", "bs", "cr", "cc")),
        {"formula": "poly(y, 2001) ~ t"},
        {"formula": "y ~ np.abs(bs(t, knots=np.linspace(0, 1, 3000)))"},
        {"random": "C(id)"},
        {"random": "poly(t, 1000)"},
        {"random": "0 + poly(t, 19):poly(y, 19)"},
        {"cluster": "half", "cluster_random": lc.Diagonal("C(id, Sum)")},
        {"cov": "CholeskyRegression(innovation='ns(t, 2001)')"},
    ],
    ids=str,
)
def test_columns_are_counted_before_they_are_made(options):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(5000) // 5, "t": rng.random(5000), "y": rng.random(5000)})
    call = {"formula": "y ~ t", "data": table.assign(half=table.id % 2), "cov": "CAR1"} | options
    lc.fit("y ~ t", table, subject="id", time="t", cov="cs")  # It imports what a fit needs.
    tracemalloc.start()
    try:
        with pytest.raises(lc.ModelError, match=r"limit is 2000|1 to 20 terms"):
            lc.fit(**call, subject="id", time="t")
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("left", ["100 * y^2", "np.log(y + 1)", "`y`", "y.clip(0)", "Q('y')"])
def test_the_names_left_of_the_tilde(left):
    assert read_formula(f"{left} ~ dose").left_names == ["y"]


@pytest.mark.parametrize(("given", "advice"), [({"p": 2}, "q=0"), ({"q": 1}, "p=0")])
def test_arma_with_one_order_warns(given, advice):
    with pytest.warns(UserWarning, match=advice):
        assert lc.ARMA(**given) == lc.ARMA(**{"p": 1, "q": 1} | given)
