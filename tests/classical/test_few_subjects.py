"""Tests whose large-sample p-value is too small with few subjects."""

import numpy as np
import pandas as pd
import pytest

import longcov as lc
from shared_files import shared_path


def test_boxs_second_order_p_is_given_with_a_note():
    plants = pd.read_csv(shared_path("corpus/CO2.csv"))
    result = lc.classical.sphericity("y ~ g * h", plants, subject="id", time="v")
    assert result.p == pytest.approx(0.0150, abs=2e-4)
    assert result.details["p_second_order"] == pytest.approx(0.0271, abs=2e-4)
    assert "second" in result.note


def noise(subjects, visits):
    ids, times = np.divmod(np.arange(subjects * visits), visits)
    y, z = np.random.default_rng(0).normal(size=(2, len(ids)))
    return {"id": ids, "t": times, "y": y, "z": z}


def test_large_sample_tests_say_when_the_sample_is_small():
    roles = {"subject": "id", "time": "t"}
    with pytest.warns(UserWarning, match="with 12 subjects p is too small"):
        lc.classical.covariate_tests("y ~ 1", noise(12, 4), **roles, covariate="z")
    for subjects, is_noted in ((30, True), (60, False)):
        table = lc.classical.covariate_tests("y ~ 1", noise(subjects, 4), **roles, covariate="z")
        assert ("p is too small" in table.attrs["note"]) == is_noted
    with pytest.warns(UserWarning, match="more than 60 subjects for 30 values"):
        lc.classical.mardia("y ~ 1", noise(60, 30), **roles)
    assert "the scaled p is" in lc.classical.type_h_test("y + z ~ 1", noise(6, 4), **roles).note


def test_a_kronecker_manova_keeps_the_bands_of_its_structure():
    arguments = {"subject": "id", "time": "t", "cov": "un(2)"}
    table = lc.classical.kronecker_manova("y + z ~ 1", noise(20, 4), **arguments)
    assert not np.triu(table.attrs["V"], 2).any()
    fit = lc.fit("y + z ~ C(t)", noise(20, 4), **arguments, method="ml")
    assert table.attrs["llf"] == pytest.approx(fit.llf)
