import numpy as np
import pandas as pd
import pytest

import longcov as lc
from shared_files import race76, read_data

SUBJECTS = {
    "mandible": ("subject", 18),
    "orthodont": ("Subject", 27),
    "race_synthetic": ("runner", 76),
    "renin": ("subject", 16),
    "rotavirus": ("id", 32),
}


def by_section(race):
    return race.pivot(index="runner", columns="section", values="minutes").to_numpy()


@pytest.mark.parametrize("name", SUBJECTS)
def test_each_table_has_its_subjects_and_its_credit(name):
    table, (subject, count) = lc.datasets.load(name), SUBJECTS[name]
    assert table[subject].nunique() == count
    assert "(19" in table.attrs["source"]
    table[subject] = 0
    assert lc.datasets.load(name)[subject].nunique() == count


@pytest.mark.parametrize("name", ["mandible", "orthodont", "renin", "rotavirus"])
def test_shipped_tables_match_their_sources(name):
    source = read_data(name)
    pd.testing.assert_frame_equal(lc.datasets.load(name).astype(source.dtypes), source)


def test_the_plants_are_called_synthetic():
    table = lc.datasets.load("plants_synthetic")
    assert table["plant"].nunique() == 30
    assert table.attrs["source"].startswith("Synthetic")


def test_rotavirus_visits_are_ordered():
    visit = lc.datasets.load("rotavirus")["visit"]
    assert (visit.min(), visit.max(), visit.hasnans) == ("wk1", "m5", False)


def test_the_synthetic_race_has_the_real_moments_rounded_as_printed():
    synthetic, real = by_section(lc.datasets.load("race_synthetic")), by_section(race76())
    for moment in (lambda x: x.mean(0), lambda x: x.var(0, ddof=1), lambda x: np.corrcoef(x.T)):
        np.testing.assert_allclose(moment(synthetic), moment(synthetic).round(2), rtol=1e-12)
        # The paper prints .75 for the correlation of sections 3 and 5, which is just under .745.
        np.testing.assert_allclose(moment(synthetic), moment(real), rtol=0, atol=0.0055)


def test_the_synthetic_race_is_the_same_everywhere():
    race = lc.datasets.load("race_synthetic")
    assert list(race) == ["runner", "section", "minutes"]
    assert race.attrs["source"].startswith("Synthetic")
    assert race["minutes"].min() > 20
    np.testing.assert_allclose(
        race["minutes"][[0, 759]], [48.5274477328, 54.0515112921], rtol=1e-10
    )


def test_an_unknown_name():
    with pytest.raises(lc.DataError, match="Did you mean 'renin'"):
        lc.datasets.load("rennin")
