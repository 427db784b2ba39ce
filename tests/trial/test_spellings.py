"""An imputation belongs to the trial, however its tables and formulas are written."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcov as lc

DATA, EVENTS = map(lc.datasets.load, ("three_arms", "three_arms_events"))
DATA = DATA.assign(high=DATA.baseline > 25, week=DATA.visit.str[5:].astype(int))
DATA["dose"] = DATA.arm.astype(str).map({"Placebo": 0, "Low": 1, "High": 3})


def impute(data=DATA, formula="change ~ baseline + arm * visit", **options):
    roles = {"subject": "id", "time": "visit", "arm": "arm", "reference": "Placebo"}
    return lc.impute(formula, data, **roles | {"events": EVENTS} | options)


@pytest.mark.parametrize("weights", ["equal", "proportional"])
@pytest.mark.parametrize("made", ["I(baseline > 25)", "cut(baseline, c(0, 25, 99))"])
def test_a_factor_made_in_the_ancova_is_averaged_over(made, weights):
    imputed = impute()
    found, expected = (
        imputed.ancova(f"arm * {each} + sex + baseline", weights=weights) for each in (made, "high")
    )
    assert_allclose(found, expected, atol=1e-9)


def test_a_column_that_the_arm_settles_moves_with_it():
    assert_allclose(impute(group="dose").ancova(), impute(group="arm").ancova(), atol=1e-5)
    by_dose = impute(formula="change ~ visit + arm + C(dose):week").ancova()
    assert_allclose(by_dose, impute(formula="change ~ visit + arm * week").ancova(), atol=1e-5)


def test_padded_ids_match_those_read_as_numbers():
    data = DATA.assign(id=DATA.id.str[1:].replace("003", "X03"))
    found = impute(data, events=EVENTS.assign(id=EVENTS.id.str[1:].astype(int)))
    assert_allclose(found.ancova(), impute().ancova(), atol=1e-6)


def test_completed_data_keep_the_blanks_of_other_columns():
    data = DATA.assign(flag=np.where(DATA.week == 16, "Y", None), imputed=1, imputed_=2)
    first = data.week == data.week.min()  # It keeps the subjects who have no response.
    completed = impute(data[data.change.notna() | first]).completed()
    assert (completed.flag.notna() == ((DATA.week == 16) & DATA.change.notna())).all()
    assert completed.sex.tolist() == DATA.sex.tolist()
    assert (completed.imputed_ == 2).all() and completed.imputed__.equals(DATA.change.isna())


def test_draws_from_an_unidentified_variance_are_refused():
    data = DATA.assign(change=DATA.change.mask((DATA.arm == "High") & (DATA.week == 16)))
    with pytest.raises(lc.DataError, match=r"at Week 16.*depend on .*Week 16,High"):
        impute(data, "change ~ arm * week", group="arm", strategy="mar", inference="multiple")


def test_an_event_at_a_visit_that_was_left_out_has_a_remedy():
    data = DATA[DATA.week < 16].astype({"visit": str})
    with pytest.raises(lc.DataError, match=r"'Week 16' is not one of .* drop events after"):
        impute(data)


def test_a_series_is_no_strategy_and_no_delta():
    with pytest.raises(lc.ModelError, match="name of a column"):
        impute(strategy=EVENTS["mixed"])
    with pytest.raises(lc.ModelError, match="must be a Delta"):
        impute().ancova(delta=pd.Series({"High": 2, "Low": 1}))


TWO = DATA.assign(treated=1 * (DATA.arm != "Placebo"), male=1 * (DATA.sex == "M"))
TWO = TWO.assign(sign=2 * TWO.treated - 1)


@pytest.mark.parametrize(
    "made",
    [
        "treated * week",
        "treated * baseline",
        "dose * baseline * week",
        "treated * (week > 4)",
        "treated * male",
        "sign * baseline",
    ],
)
def test_a_ready_made_product_moves_with_the_arm(made):
    data, rest = TWO.assign(product=TWO.eval(made)), "change ~ arm + visit + {} + baseline + male"
    found, expected = (impute(data, rest.format(x), cov="cs") for x in ("product", f"I({made})"))
    assert_allclose(found.completed().change, expected.completed().change, atol=1e-5)
    for weights in ("counterfactual", "equal", "proportional") if "week" not in made else ():
        tables = (
            found.ancova(f"arm + {x} + baseline + male", weights) for x in ("product", f"I({made})")
        )
        assert_allclose(*tables, atol=1e-8)


def test_a_code_may_stand_for_the_arm():
    found, expected = (
        impute(formula=f"change ~ {x} * visit", cov="cs") for x in ("C(dose)", "arm")
    )
    assert_allclose(found.ancova(), expected.ancova(), atol=1e-5)
    assert_allclose(
        found.ancova("arm + baseline + C(dose):baseline"), found.ancova("arm * baseline"), atol=1e-8
    )
    with pytest.raises(lc.DataError, match=r"confounded with the arm.*'dose'"):
        found.ancova("arm + dose")


def test_a_column_that_cannot_be_moved_is_named():
    data = TWO.assign(product=TWO.treated * TWO.baseline**2)
    with pytest.warns(UserWarning, match="'product' seems to be made from the arm"):
        imputed = impute(data, "change ~ arm * visit + baseline + product", cov="cs")
    with pytest.warns(UserWarning, match="'product' seems to be made from the arm"):
        imputed.ancova("arm + product")


@pytest.mark.parametrize("name", ["strategy", "STRATEGY", "assumption"])
def test_the_default_strategy_does_not_overrule_a_column_in_silence(name):
    events = EVENTS[["id", "visit"]].assign(**{name: EVENTS["mixed"]})
    with pytest.warns(UserWarning, match=f"Pass strategy='{name}'"):
        found = impute(events=events, cov="cs", strategy=None)
    assert_allclose(found.ancova(), impute(events=events, cov="cs", strategy="j2r").ancova())


@pytest.mark.parametrize("unused", [{"strata": "sex"}, {"max_failures": 0}])
def test_the_jackknife_names_what_it_does_not_use(unused):
    with pytest.warns(UserWarning, match=f"does not use {next(iter(unused))}"):
        impute(cov="cs", **unused)


def test_a_delta_names_each_arm_once():
    with pytest.raises(lc.ModelError, match="twice"):
        lc.Delta(pd.Series([1, 2], ["High", "High"]))
