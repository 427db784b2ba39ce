"""A message names the true cause, in the user's words."""

import warnings

import numpy as np
import pytest

import longcov as lc
from formula_tables import ROLES, TRIAL, fit, trial


def test_a_baseline_that_is_also_the_first_response_is_not_called_sparse_data():
    table = trial(complete=True).sort_values("week")
    table["base"] = table.groupby("id").y.transform("first")
    with warnings.catch_warnings(), pytest.raises((lc.DataError, UserWarning)) as caught:
        warnings.simplefilter("error")
        fit("y ~ base + arm * C(week)", table, cov="un")
    assert "base" in str(caught.value)
    assert "too sparse" not in str(caught.value)


def test_a_search_that_starts_at_the_maximum_is_no_closed_form():
    first = fit("y ~ base", cov="car1")
    assert fit("y ~ base", cov="car1", start=dict(first.theta)).optimization.method != "closed form"


def test_no_time_is_not_looked_for_in_the_index():
    with pytest.raises((lc.DataError, lc.ModelError), match="depends on time") as caught:
        fit("y ~ arm", time=None, cov="ar1")
    assert "reset_index" not in str(caught.value)


@pytest.mark.filterwarnings("ignore")
def test_many_fits_name_the_response_that_failed():
    table = TRIAL.assign(gene=np.nan)
    rows = lc.fit_many("~ arm", table, responses=["y", "gene"], **ROLES, cov="cs", threads=1)
    assert "'gene'" in rows.query("fit == 'gene'").message.iloc[0]


def test_a_guess_does_not_hide_the_choices():
    with pytest.raises(lc.ModelError, match=r"Did you mean 'dunnett'.*'tukey'"):
        fit("y ~ arm").pairwise("arm", adjust="dunet")
