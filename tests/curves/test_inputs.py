"""A curve that cannot be fitted is refused, or fails, with the cause."""

import numpy as np
import pytest

import longcov as lc
from dense_curves import FORMULA, PLANTS, ROLES

TOP = "height ~ top / (1 + exp((mid - day) / scale))"
ALL, START = dict.fromkeys(("top", "mid", "scale"), "1"), {"top": 60, "mid": 35, "scale": 9}
AB = {"parameters": {"a": "1", "b": "1"}, "start": {"a": 1, "b": 1}}
GIVEN = {"parameters": ALL, "start": START}


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        (TOP, {"start": START}, "must be linear.*parameters"),
        (TOP, {"parameters": ALL}, "starting value for 'top', 'mid', 'scale'"),
        (TOP, GIVEN | {"parameters": {"top": "1", "mid": "1"}}, "'scale' is neither a column nor"),
        (TOP.replace("day", "dya"), GIVEN, "'dya' is neither.*Did you mean 'day'"),
        ("height ~ a * F * day^b", AB, "'F' is neither"),
        ("height ~ a * log(dose)^b", AB, "'dose' is neither"),
        ("height ~ SSlogis(day, top, plant, s)", {}, "'plant' is both a parameter"),
        (TOP, GIVEN | {"parameters": ALL | {"rate": "1"}}, "'rate', which the curve does not read"),
        (TOP, GIVEN | {"parameters": START}, "'top' needs a linear formula.*belongs in start"),
        (TOP, GIVEN | {"parameters": "top ~ variety"}, "must be a dict"),
        (TOP, GIVEN | {"parameters": ALL | {"top": "0"}}, "formula of 'top'"),
        (TOP, GIVEN | {"parameters": ALL | {"top": "vareity"}}, "Unknown column 'vareity'"),
        (TOP, GIVEN | {"start": START | {"tpo": 1}}, "Unknown parameter 'tpo'"),
        (TOP, GIVEN | {"start": START | {"top[arm]": 1}}, r"Unknown coefficient 'top\[arm\]'"),
        (TOP, GIVEN | {"start": START | {"mid": np.nan}}, "no finite value.*mid=nan"),
        (TOP, GIVEN | {"fixed": {"top": 60}}, "Write its value in the formula"),
        ("height ~ a * log(b - day)", AB, "no finite value in row 0, 1.*b=1"),
        ("height ~ a * sqrt(day + b - 7)", AB, "no finite derivative in 'b'"),
        ("height ~ a * b * day", AB, "cannot tell 'a', 'b' apart"),
        ("height ~ a * day + b * (day > 500)", AB, "say nothing of 'b'"),
        ("height ~ a * variety + b", AB, "'variety' holds labels"),
        ("height ~ a * poly(day, 2) + b", AB, "one number from each row"),
        ("height ~ a * center(day^b)", AB, "other rows"),
        ("height ~ SSlogis(day, top, mid)", {}, r"SSlogis\(input, Asym, xmid, scal\)"),
        ("height ~ SSlogis(0 * day, top, mid, s)", {}, "several finite values"),
        ("height ~ SSlogis(day, 1, 2, 3)", {}, "no parameters"),
        ("height ~ SSweibull(day, a, b, c, d)", {}, "Unknown self-starting curve.*SSlogis"),
        ("height ~ a + SSmicmen(day, b, k)", {"parameters": {"a": "1"}}, "starting value for 'a'"),
        ("height + plant ~ SSmicmen(day, a, b)", {}, "one response"),
        ("I(0 * height) ~ SSmicmen(day, a, b)", {}, "no variance to model"),
        ("I(day / (3 + day)) ~ SSmicmen(day, a, b)", {}, "no variance to model"),
        (f"{FORMULA} + (top | plant)", {}, "added to a curve, and cannot be on 'top'"),
        (FORMULA, {"family": "gamma"}, "normal response"),
        (FORMULA, {"link": "log"}, "normal response"),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises((lc.ModelError, lc.DataError), match=cause):
        lc.fit(formula, PLANTS, **ROLES, cov=lc.CAR1(), **options)


def test_a_curve_without_a_maximum_names_its_parameters():
    table = PLANTS.assign(height=PLANTS["height"] + PLANTS["day"] ** 2 / 20)
    with pytest.warns(lc.ConvergenceWarning, match="cannot tell 'top', 'lrc' apart"):
        fit = lc.fit("height ~ SSasymp(day, top, first, lrc)", table, **ROLES, cov="independent")
    assert not fit.converged
    assert fit.bse.isna().all()
    top, first, lrc = fit.params
    reached = top + (first - top) * np.exp(-np.exp(lrc) * table["day"])
    np.testing.assert_allclose(fit.fittedvalues, reached, 1e-6)


def test_a_column_beside_a_self_starting_curve_is_warned_of():
    with pytest.warns(UserWarning, match="'plant' is added as it is"):
        lc.fit(f"{FORMULA} + plant", PLANTS, **ROLES, cov=lc.CAR1())


def test_a_function_of_ones_own_with_rs_name_is_still_a_term():
    def SSlogis(x, top, mid, width):
        return top / (1 + np.exp((mid - x) / width))

    fit = lc.fit("height ~ SSlogis(day, 1, 35, 9)", PLANTS, **ROLES, cov=lc.CAR1())
    assert list(fit.params.index) == ["Intercept", "SSlogis(day, 1, 35, 9)"]


THETA = {"cov": lc.CAR1(), "theta": {"sigma2": 1, "rho": 0.5}}


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (lc.Model, {"cov": lc.CAR1()}),
        (lc.simulate, THETA),
        (lc.power, THETA | {"test": "top", "n": 10}),
        (lc.impute, {"cov": "ar(1)", "arm": "variety", "reference": "Early", "events": "dropout"}),
        (lc.gibbs, {}),
        (lc.select_order, {}),
        (lc.select_degrees, {}),
        (lc.nonstationarity, {}),
        (lc.classical.split_plot, {}),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
@pytest.mark.parametrize("formula", [FORMULA, TOP])
def test_other_functions_refuse_a_curve(function, options, formula):
    with pytest.raises((lc.ModelError, lc.DataError), match="must be linear"):
        function(formula, PLANTS, **ROLES, **options)


def test_a_dask_table_is_refused():
    table = pytest.importorskip("dask.dataframe").from_pandas(PLANTS, npartitions=2)
    with pytest.raises(lc.ModelError, match="only a linear mean"):
        lc.fit(FORMULA, table, **ROLES, cov=lc.CAR1())
