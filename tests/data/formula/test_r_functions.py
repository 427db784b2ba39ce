"""R's functions and operators in a formula, against R."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from formula_tables import TRIAL, fit

# One row, so that it has a single level of each factor. Its dose is beyond those of the fit.
NEW = {"arm": ["A"], "week": [8], "sex": ["M"], "male": [True], "dose": [9.5], "base": [47]}
# From lm(y ~ arm + ...) in R 4.5.3: the last coefficient and the prediction at NEW. From emmeans
# 2.0.4: the mean of arm A and its standard error, where it can evaluate the term.
IN_R = {
    "sqrt(dose)": (1.8401408, 34.289558, 32.659577, 0.78222426),
    "log(dose, base = 2)": (1.1691404, 33.93538, 32.792399, 0.78894364),
    "as.factor(week) * sex": (0.033513026, 33.607977, 32.516454, 0.84428657),
    'factor(week, levels = c("8", "4", "2", "1"))': (-1.4275187, 33.615365),
    'factor(week, labels = c("a", "a", "b", "b"))': (1.0561751, 33.122259),
    "ordered(week)": (-0.11162804, 33.615365, 32.59183, 0.79610721),
    'relevel(factor(week), ref = "4")': (1.0121876, 33.615365),
    "relevel(factor(week), 4)": (-1.0121876, 33.615365),
    'relevel(factor(male), "TRUE")': (-0.26659781, 32.65966),
    "C(ordered(week))": (-0.11162804, 33.615365, 32.59183, 0.79610721),
    "interaction(sex, week)": (1.4560849, 33.607977, 32.516454, 0.84428657),
    "as.character(week)": (1.4275187, 33.615365),
    "as.integer(dose)": (0.44500781, 34.574148, 32.349109, 0.79096981),
    "offset(log(dose)) + week": (0.23436367, 34.393482, 32.721574, 0.77937024),
    "offset(0.5 * base) + offset(dose) + base": (0.13941612, 36.580113, 32.98555, 0.42734148),
    "splines::ns(dose, 3)": (3.3749692, 35.717087, 32.432008, 1.0124508),
    "ns(dose, knots = c(3, 6), Boundary.knots = c(2, 8))": (
        1.9781855,
        35.492323,
        32.390111,
        1.0268731,
    ),
    "ns(log(dose), 2) * sex": (6.3225162, 36.439216, 32.658157, 0.95412769),
    "bs(dose, 5)": (3.4918621, 34.757116, 32.621646, 1.0971885),
    "bs(dose, knots = 4, degree = 1)": (3.6571558, 34.480009, 32.623749, 0.99113783),
    "bs(dose, df = 5, Boundary.knots = c(2, 8))": (3.4942118, 34.316679, 32.675711, 1.133008),
    "poly(dose, 3)": (2.3746852, 36.027782, 32.419754, 0.99897722),
    "poly(dose, 2, raw = T)": (0.01100322, 34.818155, 32.444921, 0.99385033),
    "scale(dose)": (1.0644141, 34.642997, 32.509611, 0.78186683),
    "scale(dose, center = FALSE)": (2.45254, 34.642997, 32.509611, 0.78186683),
    "cut(dose, c(0, 3, 6, Inf), labels = FALSE)": (1.4263403, 33.849075, 32.422735, 0.78292369),
    'ifelse(sex == "M" & week > 2 | dose < 2, base, 0)': (0.02361123, 33.27869),
    "pmin(dose, 4, week)": (0.31675851, 33.122697, 33.045907, 0.99583336),
    "I(-dose^2 + 2^week)": (0.0033211445, 33.010164, 32.427309, 0.82030938),
    "I(dose^-1)": (-4.0969559, 33.340858, 32.922873, 0.80858647),
    "I(week %/% 4 + week %% 3)": (0.51566601, 33.498785, 31.826777, 1.0342065),
    'I(dose * (!sex %in% c("F")))': (0.32050739, 34.558352),
    "male * week": (0.015301404, 33.661489, 32.540176, 0.83049264),
    "sex^2": (0.26659781, 32.65966, 32.526361, 0.82879463),
}


@pytest.mark.filterwarnings("ignore:Some values lie beyond")
@pytest.mark.parametrize("terms", IN_R)
def test_coefficients_predictions_and_means_are_rs(terms):
    result = fit(f"y ~ arm + {terms}", cov="simple")
    mean = result.marginal_means("arm").loc["A"]
    found = [result.params.iloc[-1], result.predict(NEW).iloc[0], mean.estimate, mean.se]
    assert_allclose(found[: len(IN_R[terms])], IN_R[terms], rtol=1e-7)


@pytest.mark.parametrize(
    ("term", "labels"),
    [
        ("cut(week, 2)", ["(0.993,4.5]", "(4.5,8.01]"]),
        ("cut(week, c(8, 1, 2), include.lowest = TRUE)", ["[1,2]", "(2,8]"]),
        ("cut(week, c(1, 4, 8), right = FALSE, include.lowest = TRUE)", ["[1,4)", "[4,8]"]),
        ("cut(week, c(-Inf, 2, Inf))", ["(-Inf,2]", "(2,Inf]"]),
        ("cut(week, c(0, 2, 8), c('early', 'late'))", ["early", "late"]),
    ],
)
def test_cut_has_rs_intervals(term, labels):
    result = fit(f"y ~ 0 + {term}", cov="simple")
    assert all(map(str.endswith, result.params.index, (f"[{each}]" for each in labels)))
    late = TRIAL.week > (4 if term == "cut(week, 2)" else 2)
    assert_allclose(result.params, TRIAL.y.groupby(late).mean())
    assert_allclose(result.predict({"week": [7.5]}), result.params.iloc[1])


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(male & week > 2)", TRIAL.male & (TRIAL.week > 2)),
        ("I(dose > week & base > 50)", (TRIAL.dose > TRIAL.week) & (TRIAL.base > 50)),
        ("I(!male | dose^2 > 9)", ~TRIAL.male | (TRIAL.dose > 3)),
        ("I(arm == 'A|B' | `week` == 1)", TRIAL.week == 1),
        ("I(2 * week %% 3)", 2 * (TRIAL.week % 3)),
        ("I(3 * week^2 %/% 5)", 3 * (TRIAL.week**2 // 5)),
        ("I(week %in% 2:4)", TRIAL.week.isin([2, 4])),
        ("I(-week %in% -2:0)", TRIAL.week < 3),
        ("I(dose %in% quantile(dose, c(0, 1)))", TRIAL.dose.isin(TRIAL.dose.agg(["min", "max"]))),
        ("I(dose^week^0.5)", TRIAL.dose ** np.sqrt(TRIAL.week)),
        ("I(2L * dose)", 2 * TRIAL.dose),
        ("I(male == F)", ~TRIAL.male),
        ("I(male & week - 1)", TRIAL.male & (TRIAL.week > 1)),
        ("I(week %in% (c(1, 2) * 4))", TRIAL.week > 2),
        ("asin(sqrt(dose / 10))", np.arcsin(np.sqrt(TRIAL.dose / 10))),
        ("qlogis(dose / 10)", np.log(TRIAL.dose / (10 - TRIAL.dose))),
        ("plogis(dose - 5)", 1 / (1 + np.exp(5 - TRIAL.dose))),
        ("cut(week, seq(0, 8, by = 4))", TRIAL.week > 4),
        ("I(week %in% c(2, 4))", TRIAL.week.isin([2, 4])),
        ("I(male + (week > 2))", 1 * TRIAL.male + (TRIAL.week > 2)),
        ("I(dose - mean(dose, na.rm = TRUE))", TRIAL.dose - TRIAL.dose.mean()),
        ("as.numeric(factor(week))", np.log2(TRIAL.week) + 1),
        ("as.numeric(factor(week, c(0, 1, 2, 3, 4, 8)))", TRIAL.week.map({1: 2, 2: 3, 4: 5, 8: 6})),
        ("as.numeric(cut(week, c(0, 2, 3, 9)))", 1 + 2 * (TRIAL.week > 2)),
        ("as.numeric(as.character(week * 5))", 5 * TRIAL.week),
        ("I(-male * dose)", -1 * TRIAL.male * TRIAL.dose),
        ("I(dose * (factor(sex) == 'M'))", TRIAL.dose * TRIAL.male),
        ("I(4 != factor(week))", TRIAL.week != 4),
        ("I(sex == ifelse(week > 2, as.character(sex), 'X'))", TRIAL.week > 2),
        ("I(week == factor(pmin(week, 2)))", TRIAL.week <= 2),
        ("I(cut(week, c(0, 2, 9)) == '(2,9]')", TRIAL.week > 2),
        ("relevel(cut(week, c(0, 2, 9)), '(2,9]')", TRIAL.week <= 2),
    ],
)
def test_operators_bind_as_in_r(term, values):
    result = fit(f"y ~ {term}", cov="simple")
    assert_allclose(result.params, np.polyfit(1.0 * values, TRIAL.y, 1)[::-1])
    assert_allclose(result.predict(TRIAL[:1]), result.fittedvalues[:1])


def test_an_offset_is_in_the_fitted_values_and_in_a_history():
    result, by_hand = fit("y ~ arm + offset(base)"), fit("I(y - base) ~ arm")
    past, last = TRIAL[TRIAL.week < 8], TRIAL[TRIAL.week == 8]
    assert result.llf == pytest.approx(by_hand.llf)
    assert_allclose(result.fittedvalues, by_hand.fittedvalues + TRIAL.base)
    assert_allclose(result.predict(last, past), by_hand.predict(last, past) + last.base)


def test_a_b_spline_warns_beyond_its_ends():
    with pytest.warns(UserWarning, match="beyond the ends of bs") as said:
        fit("y ~ bs(dose, 4)").predict(NEW)
    assert said[0].filename == __file__
    with pytest.raises(lc.ModelError, match="beyond"):
        fit("y ~ bs(dose, 4, extrapolation='raise')").predict(NEW)


def test_nesting_warns_where_it_adds_a_term_that_r_does_not():
    with pytest.warns(UserWarning, match="also adds the term sex"):
        alone = fit("y ~ week %in% sex")
    assert alone.llf == fit("y ~ sex + week %in% sex").llf


def test_ordered_labels_can_be_compared():
    table = TRIAL.assign(arm=pd.Categorical(TRIAL.arm, ["P", "A", "B"], ordered=True))
    result, expected = fit("y ~ I(arm > 'P')", table), fit("y ~ I(arm != 'P')")
    assert_allclose(result.predict({"arm": ["B", "P"]}), expected.predict({"arm": ["B", "P"]}))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("as.numeric(arm)", "values or their places"),
        ("relevel(arm, 'Z')", "ref must be one of 'A', 'B', 'P'"),
        ("factor(week, labels = c('a', 'b'))", "a label for each of"),
        ("arm:offset(base)", "no coefficient"),
        ("ns(week, 4)", "smaller df"),
        ("as.factr(week)", "Did you mean 'as.factor'"),
        ("sqr(week)", "Did you mean 'sqrt'"),
        ("I(2 * factor(week))", "it needs numbers"),
        ("I(factor(week) > 2)", "not supported"),
        ("ifelse(male, factor(week), 0)", "as.character"),
        ("as.numeric(as.character(arm))", "could not convert"),
        ("max(0, week - 2)", "pmax"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(lc.ModelError, match=message):
        fit(f"y ~ {term}")


def test_subtracting_a_call_that_is_no_term_warns():
    with pytest.warns(UserWarning, match="removes a term that is not there"):
        fit("y ~ arm - offset(base)")
