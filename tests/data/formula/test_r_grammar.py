"""Formulas drawn from R's grammar give the models of R's lm, and load again without trust."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from shared_files import read_data, read_reference

TABLE, CASES = read_data("formula_table"), read_reference("formulas")


@pytest.mark.filterwarnings("ignore::UserWarning")  # Drawn terms are often aliased, or not there.
@pytest.mark.parametrize("part", range(5))
def test_rank_and_residuals_are_rs(part, tmp_path):
    for number, case in enumerate(CASES[part::5]):
        fit = lc.fit(case["formula"], TABLE, subject="id", time="t", cov="independent")
        squares = np.atleast_1d((fit.resid**2).sum())
        assert np.isfinite(fit.params.to_numpy()).sum() == case["rank"] * len(squares), case
        assert_allclose(squares, case["rss"], 1e-7, err_msg=case["formula"])
        if number % 5 == 0:
            fit.save(tmp_path / "fit")
            assert_allclose(lc.load(tmp_path / "fit").predict(TABLE[:3]), fit.fittedvalues[:3])
