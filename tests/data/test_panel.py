"""A panel's rows against pandas' own sort, and its independence of the caller's table."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import longcov as lc
from longcov._data.prepare import prepare
from longcov._data.roles import Roles
from longcov._data.table import variable

GROWTH = lc.datasets.load("orthodont")
ROLES = {"subject": "Subject", "time": "age", "cov": "cs"}
TEXTS = [object, "string[python]", "string[pyarrow]", "category"]


@given(
    st.lists(st.tuples(*3 * [st.integers(0, 3)]), min_size=1, max_size=12),
    st.sampled_from([int, *TEXTS]),
    st.sampled_from([[], ["id"], ["id", "t"], ["site", "id", "t"], ["t"]]),
    st.sampled_from([None, "site"]),
)
def test_rows_are_sorted_by_cluster_subject_and_time(rows, dtype, given_order, cluster):
    table = pd.DataFrame(rows, columns=["site", "id", "t"]).sort_values(given_order)
    table["id"] = table["id"].astype(str).astype(dtype)
    table["y"] = np.arange(len(table))
    keys = [cluster, "id"] if cluster else ["id"]
    expected = table.sort_values([*keys, "t", "y"])

    panel = prepare("y ~ t", table, Roles("id", "t", cluster=cluster))

    assert_array_equal(np.hstack([panel.y, panel.x[:, 1:]]), expected[["y", "t"]])
    assert_array_equal(panel.sizes, expected.groupby(keys, observed=True).size())
    assert panel.subjects[panel.subject_of_row].tolist() == expected["id"].tolist()


@pytest.mark.parametrize("dtype", TEXTS)
@pytest.mark.parametrize("count", [1, 2, 126, 127, 128, 129])
def test_labels_are_coded_alike_in_every_type_and_number(dtype, count):
    labels = [f"L{j:03}" for j in range(count)]
    pieces = [pd.Series(each, dtype=object) for each in (labels[::-1], [None, " "], labels)]
    values = pd.concat([each.astype(dtype) for each in pieces]).astype(dtype)

    found = variable(values.to_frame("x"), "x")

    assert found.levels.tolist() == labels
    assert found.values.tolist() == [*range(count)[::-1], -1, -1, *range(count)]
    assert found[count + 3 :].used().levels.tolist() == labels[1:]


@pytest.mark.parametrize("dtype", TEXTS)
def test_a_later_edit_of_the_table_changes_no_result(dtype):
    table = GROWTH.sort_values(["Subject", "age"]).astype({"Sex": dtype, "age": float})
    table["z"] = np.sin(np.arange(len(table)))
    formula = "distance ~ Sex + age + np.exp(z)"
    expected, fit = (lc.fit(formula, each, **ROLES) for each in (table.copy(), table))

    for name in table:
        table.loc[table.index[:60], name] = table[name].iloc[-1]

    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_series_equal(each.resid, expected.resid)
        means = (x.marginal_means("Sex", weights="proportional") for x in (each, expected))
        assert_frame_equal(*means)


def test_results_have_pandas_own_types_and_share_nothing():
    fit = lc.fit("distance ~ age", GROWTH, **ROLES)
    table = fit.theta_table()
    expected = pd.DataFrame(table.to_dict("list"), table.index.tolist())
    assert_frame_equal(table, expected)

    table.loc[table.index[0], ["se", "note"]] = 0.0, "edited"
    table.index.name = table.columns.name = fit.coef_table().columns.name = "edited"

    assert_frame_equal(fit.theta_table(), expected)
    assert fit.coef_table().columns.name is None
