"""Every function that takes a formula reads it as `fit` does."""

import contextlib
import io
import json
import tempfile

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from formula_tables import ROLES, trial
from longcov._cli import main

TABLE = trial(20, complete=True).assign(
    change=lambda rows: rows.y - rows.base,
    square=lambda rows: rows.base**2,
    logged=lambda rows: np.log(rows.y),
    odd=lambda rows: 2 * (rows.id % 3) + rows.id.between(2, 4),
    gappy=lambda rows: rows.dose.mask(rows.male),
    **{"a b": lambda rows: 2 * rows.base, "a_b": lambda rows: rows.base + 40},
    band=lambda rows: pd.cut(rows.base, [0, 50, 100]),
    shifted=lambda rows: rows.base - 40,
    placebo_first=lambda rows: pd.Categorical(rows.arm, ["P", "A", "B"]),
)
CS, THETA = ROLES | {"cov": "cs"}, {"sigma2": 4, "rho": 0.5}
OUTSIDE = TABLE.base.sort_values()
# A formula, and the same model with its columns made beforehand.
PAIRS = {
    "y - base ~ arm": "change ~ arm",
    "y ~ arm + offset(base)": "change ~ arm",
    "y ~ arm + I(base^2)": "y ~ arm + square",
    "y ~ arm + cut(base, c(0, 50, 100))": "y ~ arm + band",
    "y ~ arm + center(base)": "y ~ arm + shifted",
    "y ~ relevel(factor(arm), 'P')": "y ~ placebo_first",
    "y ~ arm * male": "y ~ arm * sex",
    "log(y) ~ arm + (-1) + 1": "logged ~ arm",
    "cbind(y - base) ~ arm": "change ~ arm",
    "y ~ arm + I(`a b` - a_b)": "y ~ arm + shifted",
    "y ~ arm + I(2L * id %% 3 + (id %in% 2:4))": "y ~ arm + odd",
    "y ~ arm + is.na(gappy)": "y ~ arm + I(sex == 'M')",
    "y ~ . - (. - arm - base)": "y ~ arm + base",
}


def center(x):
    return x - 40


def on_dask(formula):
    table = dd.from_pandas(TABLE.drop(columns="band").assign(band=TABLE.base > 50), npartitions=2)
    with dask.config.set(scheduler="synchronous"):
        return lc.fit(formula, table, **CS).params


def imputed(formula, **roles):
    missed = (TABLE.week == 8) & (TABLE.id % 4 == 0)
    table = TABLE.assign(**{name: TABLE[name].mask(missed) for name in ("y", "change", "logged")})
    return lc.impute(formula, table, **roles or CS, arm="arm", strategy="mar", threads=1)


def saved(formula, **roles):
    with tempfile.TemporaryDirectory() as folder:
        lc.fit(formula, TABLE, **roles or CS).save(f"{folder}/fit")
        # The caller's center() is the only thing here that needs trust.
        return lc.load(f"{folder}/fit", trusted="center" in formula).llf


def on_command_line(formula, flags="--subject id --time week --cov cs"):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as out:
        TABLE.drop(columns="placebo_first").to_csv(path := f"{folder}/table.csv", index=False)
        assert main(["fit", path, "--formula", formula, "--json", *flags.split()]) == 0
    return json.loads(out.getvalue())["llf"]


def planned(formula, **roles):
    plan = TABLE.assign(y=1.0 + (TABLE.arm == "A"))
    return lc.power(formula, plan, **roles, theta=THETA, test="arm", n=2).power


CALLS = {
    "load": saved,
    "impute": lambda f: (
        imputed(f, **CS, inference="multiple", n=2, seed=1, max_failures=99).fit.llf
    ),
    "select_order": lambda f: lc.select_order(f, TABLE, **ROLES, max_order=1).fit.llf,
    "Model": lambda f: lc.Model(f, TABLE, **CS).loglik(THETA),
    "fit_many": lambda f: lc.fit_many(f, TABLE, **CS, threads=1).llf,
    "gibbs": lambda f: lc.gibbs(f, TABLE, **ROLES, draws=8, warmup=2, chains=1, seed=1).dic,
    "nonstationarity": lambda f: lc.nonstationarity(f, TABLE, **ROLES).theta,
    "split_plot": lambda f: lc.classical.split_plot(f, TABLE, **ROLES).F,
    "dask": on_dask,
}


@pytest.mark.filterwarnings("ignore")  # So few rows and draws draw warnings of their own.
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("formula", PAIRS)
def test_a_formula_equals_its_columns(call, formula):
    if call == "impute" and "is.na" in formula:
        with pytest.raises(lc.DataError, match="missed visits need values"):
            CALLS[call](formula)
        return
    expected = CALLS[call](PAIRS[formula])
    assert np.isfinite(expected).all()
    assert_allclose(CALLS[call](formula), expected, rtol=1e-5)


@pytest.mark.parametrize("formula", [x for x in PAIRS if "center" not in x and "relevel" not in x])
def test_the_command_line_reads_as_fit_does(formula):
    assert on_command_line(formula) == pytest.approx(lc.fit(PAIRS[formula], TABLE, **CS).llf)


# Each takes a formula and the covariance's arguments.
WITH_COVARIANCE = {
    "Model": lambda f, **roles: lc.Model(f, TABLE, **roles).loglik(THETA),
    "fit_many": lambda f, **roles: lc.fit_many(f, TABLE, **roles, threads=1).llf,
    "fit_many by": lambda f, **roles: lc.fit_many(f, TABLE, by="sex", **roles, threads=1).llf,
    "simulate": lambda f, **roles: lc.simulate(f, TABLE, **roles, theta=THETA, seed=1).y,
    "power": planned,
    "impute": lambda f, **roles: imputed(f, **{"subject": ...} | roles).ancova().estimate,
    "load": lambda f, **roles: saved(f, **{"subject": ...} | roles),
}


@pytest.mark.parametrize("call", WITH_COVARIANCE)
def test_a_term_with_a_bar_stands_for_arguments(call):
    expected = WITH_COVARIANCE[call]("y ~ arm", **ROLES, cov="ar1")
    assert_allclose(WITH_COVARIANCE[call]("y ~ ar1(week | id) + arm"), expected)


@pytest.mark.parametrize(
    "call", ["impute", "select_order", "gibbs", "nonstationarity", "split_plot"]
)
def test_random_effects_are_refused_where_there_are_none(call):
    with pytest.raises(lc.ModelError, match=r"holds the mean alone|cannot stand for random"):
        CALLS[call]("y ~ arm + (1 | id)")


def test_dask_does_without_time():
    table = dd.from_pandas(TABLE[["y", "arm", "id"]], npartitions=2)
    with dask.config.set(scheduler="synchronous"):
        found = lc.fit("y ~ arm + (1 | id)", table).llf
    assert found == pytest.approx(lc.fit("y ~ arm", TABLE, **CS).llf)


@pytest.mark.parametrize(
    ("left", "expected"),
    [("log(y)", "log({})"), ("log(each)", "log({})"), ("each - base", "{} - base"), ("y", "{}")],
)
def test_many_responses_take_the_place_of_the_left_sides(left, expected):
    rows = lc.fit_many(f"{left} ~ arm", TABLE, responses=["y", "dose"], **CS, threads=1)
    for name, own in rows.groupby("fit", observed=True):
        assert own.llf.iloc[0] == pytest.approx(
            lc.fit(f"{expected.format(name)} ~ arm", TABLE, **CS).llf
        )


def test_many_responses_refuse_a_left_side_with_no_place_for_them():
    with pytest.raises(lc.ModelError, match="not clear where"):
        lc.fit_many("y - base ~ arm", TABLE, responses=["dose", "square"], **CS)


@pytest.mark.filterwarnings("ignore:Samples are drawn within")
@pytest.mark.parametrize("inference", ["jackknife", "multiple"])
def test_the_ancova_uses_its_left_side(inference):
    options = (
        CS | {"inference": inference} | ({"n": 5, "seed": 1} if inference == "multiple" else {})
    )
    raw, change = imputed("y ~ arm + offset(base)", **options), imputed("change ~ arm", **options)
    assert_allclose(raw.ancova("y - base ~ arm"), change.ancova("change ~ arm"), 1e-5)
    deltas = {"A": [0, 2]}
    tables = (
        raw.tipping_point("y - base ~ arm", deltas, term="A"),
        change.tipping_point("arm", deltas, term="A"),
    )
    assert_allclose(*(each.estimate for each in tables), 1e-5)
    for left in ("log(y)", "dose", "base - y", "y - y^2", "y + dose"):
        with pytest.raises(lc.ModelError, match="The ANCOVA's response is the imputed 'y'"):
            raw.ancova(f"{left} ~ arm")


def test_a_computed_response_is_imputed():
    computed, by_hand = imputed("log(y) ~ arm"), imputed("logged ~ arm")
    assert_allclose(
        computed.ancova("log(y) - log(base) ~ arm"), by_hand.ancova("logged - log(base) ~ arm")
    )
    assert_allclose(computed.completed()["log(y)"], by_hand.completed().logged)


def test_simulation_adds_the_offset():
    def drawn(formula):
        return np.asarray(lc.simulate(formula, TABLE, **CS, theta=THETA, beta=[0], seed=1).y)

    assert_allclose(drawn("y ~ offset(base)") - drawn("y ~ 1"), TABLE.base)


@pytest.mark.parametrize("formula", ["y - base ~ arm", "y ~ arm + offset(base)"])
def test_power_reads_the_response_and_the_offset(formula):
    effect = 1.5 * (TABLE.arm == "A")
    plan = TABLE.assign(change=effect, y=TABLE.base + effect)

    def power(formula):
        return lc.power(formula, plan, **CS, theta=THETA, test="arm", n=2).noncentrality

    assert power(formula) == pytest.approx(power("change ~ arm"))


def test_imputation_adds_the_offset():
    missed = (TABLE.week == 8) & (TABLE.id % 4 == 0)
    table = TABLE.assign(y=TABLE.y.mask(missed), change=TABLE.change.mask(missed))

    def completed(formula):
        return lc.impute(formula, table, **CS, arm="arm", strategy="mar", threads=1).completed()

    with_offset, by_hand = completed("y ~ arm + offset(base)"), completed("change ~ arm")
    assert_allclose(with_offset.y, by_hand.change + by_hand.base, rtol=1e-7)


@pytest.mark.parametrize(
    ("term", "message"),
    [("I(OUTSIDE)", "not in memory"), ("I(base - base.mean())", "all the rows at once")],
)
def test_dask_refuses_what_no_worker_can_compute(term, message):
    with pytest.raises((lc.DataError, lc.ModelError), match=message):
        on_dask(f"y ~ {term}")
