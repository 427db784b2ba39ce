"""Columns and arguments that could be misread, or read and then dropped."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import longcov as lc

GROWTH = lc.datasets.load("orthodont")
CODES = GROWTH.Subject.factorize()[0].tolist()
ROLES = {"subject": "Subject", "time": "age"}
WIDE = pd.DataFrame({"id": [7, 8], "a": [1, 2], "b": [3, 4]})


def llf(table=GROWTH, **options):
    return lc.fit("distance ~ age", table, **(ROLES | {"cov": "ar(1)"} | options)).llf


def labelled(labels):
    return GROWTH.assign(visit=pd.Series(labels).take((GROWTH.age - 8) // 2).array)


@pytest.mark.parametrize("offset", [0, 2**100])
def test_polars_128_bit_ids(offset):
    ids = pl.Series([offset + each for each in CODES], dtype=pl.Int128)
    assert llf(pl.from_pandas(GROWTH).with_columns(Subject=ids)) == pytest.approx(llf())


def test_a_column_that_pandas_cannot_hold_matters_only_if_it_is_read():
    visits = labelled(pd.Categorical(list("dcab"), list("dcab"), ordered=True))
    union = pa.UnionArray.from_sparse(pa.array([0] * 108, pa.int8()), [pa.array(CODES)])
    table = pa.table(visits).append_column("union", union)
    assert llf(table, time="visit") == pytest.approx(llf())
    with pytest.raises(lc.DataError, match="'union'"):
        llf(table, time="union")
    nested = pl.Series([[1]] * 108, dtype=pl.List(pl.Int128))
    assert llf(pl.from_pandas(GROWTH).with_columns(key=nested)) == pytest.approx(llf())
    with pytest.raises(lc.DataError, match="several columns of one name"):
        llf(table.append_column("age", table["age"]))


@pytest.mark.parametrize(
    "labels",
    [
        pd.period_range("2020-11", periods=4, freq="M"),
        pd.period_range("2020-12-14", periods=4, freq="W").astype("category"),
        pd.interval_range(8, periods=4),
        [datetime.time(9, 30), datetime.time(10), datetime.time(10, 45), datetime.time(12)],
        ["2020-11", "2020-12", "2021-01", "2021-02"],
        ["2020Q3", "2020Q4", "2021Q1", "2021Q2"],
        ["0.25 h", "0.5 h", "1 h", "2 h"],
    ],
)
def test_labels_with_an_order_of_their_own(labels):
    assert llf(labelled(labels).iloc[::-1], time="visit") == pytest.approx(llf())


@pytest.mark.filterwarnings("ignore:Labels of the type Period")
def test_periods_keep_their_order_in_a_saved_fit(tmp_path):
    table = labelled(pd.period_range("2020-12-14", periods=4, freq="W"))
    lc.fit("distance ~ age", table, subject="Subject", time="visit", cov="ar(1)").save(
        tmp_path / "a"
    )
    assert lc.load(tmp_path / "a").llf == pytest.approx(llf())
    with pytest.raises(lc.DataError, match="to_timestamp"):
        llf(table, time="visit", cov="sp(pow)")


@pytest.mark.parametrize(
    "labels",
    [
        ["V1.2", "V1.3", "V1.9", "V1.10"],
        ["Day −7", "Day −3", "Day −2", "Day −1"],
        ["0,25 h", "0,5 h", "0,75 h", "0,9 h"],
    ],
)
def test_labels_that_have_two_orders_are_warned_of(labels):
    with pytest.warns(UserWarning, match="can be read in two ways"):
        llf(labelled(labels), time="visit")
    assert llf(labelled(pd.Categorical(labels, labels, True)), time="visit") == pytest.approx(llf())


def test_an_id_that_is_both_a_number_and_text_is_warned_of():
    mixed = [str(code) if age > 10 else code for code, age in zip(CODES, GROWTH.age, strict=True)]
    with pytest.warns(UserWarning, match="both as a number and as text"):
        llf(GROWTH.assign(Subject=mixed))


def test_a_coordinate_is_listed_once():
    with pytest.raises(lc.ModelError, match="twice"):
        llf(time=["age", "age"], cov="sp(exp)")


def from_arrays(**changes):
    arrays = {"y": GROWTH.distance, "X": np.ones((108, 1)), "subject": CODES, "time": GROWTH.age}
    return lc.Model.from_arrays(**(arrays | changes), cov="cs")


@pytest.mark.parametrize(
    "changes",
    [
        {"y": GROWTH.distance.mask(GROWTH.index == 5)},
        {"X": np.ma.masked_array(np.ones(108), np.arange(108) == 5)},
        {"subject": [None if j == 5 else 2**60 + code for j, code in enumerate(CODES)]},
    ],
)
def test_arrays_lose_no_row_in_silence(changes):
    with pytest.warns(UserWarning, match="Left out 1 of the arrays' 108 rows.* rows 5,"):
        assert from_arrays(**changes).fit().n_subjects == 27


def test_series_in_different_orders_are_warned_of():
    with pytest.warns(UserWarning, match="y and time have the same row labels"):
        from_arrays(y=GROWTH.distance.sort_values())


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_times_may_be_given_by_column(kind):
    long = lc.to_long(WIDE, ["a", "b"], subject="id", times=kind({"b": 9, "a": 5}))
    assert long[["visit", "value"]].to_numpy().tolist() == [[5, 1], [9, 3], [5, 2], [9, 4]]


@pytest.mark.parametrize(
    ("times", "message"), [({5, 9}, "no order"), ({"a": 5}, "differ in 'b'"), ("59", "1 values")]
)
def test_times_that_do_not_match_the_columns_are_refused(times, message):
    with pytest.raises(lc.DataError, match=message):
        lc.to_long(WIDE, ["a", "b"], times=times)


def test_to_long_says_what_it_does_not_use():
    with pytest.warns(UserWarning, match="index 'id' is left out"):
        lc.to_long(WIDE.set_index("id"), ["a", "b"])
    with pytest.warns(UserWarning, match="value='z' is not used"):
        lc.to_long(WIDE, {"y": ["a", "b"]}, value="z")
    with pytest.warns(UserWarning, match="not read as a minus"):
        lc.to_long(WIDE.rename(columns={"a": "day-7", "b": "day-1"}), "day")


def test_priors_and_levels_that_do_nothing_are_warned_of():
    short = ROLES | {"seed": 1, "draws": 300}
    with pytest.warns(UserWarning, match="phi_sd is not used"):
        lc.gibbs("distance ~ age", GROWTH, order=0, prior={"phi_sd": 1}, **short)
    with pytest.warns(UserWarning, match="'twice' is not used"):
        prior = {"beta_sd": {"twice": 1}}
        lc.gibbs("distance ~ age + twice", GROWTH.eval("twice = 2 * age"), prior=prior, **short)
    with pytest.warns(UserWarning, match="with bootstrap=0 there is none"):
        lc.nonstationarity("distance ~ age", GROWTH, **ROLES, level=0.9)


@pytest.mark.parametrize(
    ("sd", "rho", "message"),
    [
        (np.ones((30_000, 1, 30)), np.zeros((1, 30_000, 29)), "the limit"),
        (np.ma.masked_array([1, 2], [False, True]), 0.5, "no mask"),
        ([1e-200, 1e-200], 0.5, "between 1e-154"),
    ],
)
def test_kernels_refuse_what_they_could_not_finish(sd, rho, message):
    with pytest.raises(lc.DataError, match=message):
        lc.linalg.ad1_logdet(sd, rho)


def test_a_model_counts_the_rows_that_it_drops():
    table = GROWTH.assign(distance=GROWTH.distance.mask(GROWTH.age == 8))
    assert "81 rows; 27 dropped" in repr(lc.Model("distance ~ age", table, **ROLES, cov="cs"))


def test_rows_in_no_data_set_are_warned_of():
    table = GROWTH.assign(Sex=GROWTH.Sex.mask(GROWTH.index < 8))
    with pytest.warns(UserWarning, match="Left out 8 of 108 rows, in which 'Sex' is missing"):
        lc.fit_many("distance ~ age", table, **ROLES, cov="cs", by="Sex", threads=1)
