"""lme4's and mmrm's terms with a bar give their likelihood, and stand for our arguments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcov as lc

ORTHODONT = lc.datasets.load("orthodont").assign(pair=lambda rows: rows.Subject.str[1:])
TRIAL = lc.datasets.load("three_arms")


@pytest.mark.parametrize(
    ("term", "llf"),  # From lme4 2.0.6.
    [
        ("(1 | Subject)", -223.501258),
        ("(1 | factor(`Subject`))", -223.501258),
        ("(age | Subject)", -221.318343),
        ("(age || Subject)", -221.657290),
        ("(1 | Subject) + (0 + age | Subject)", -221.657290),
        ("(age - 1 | Subject) + (1 | Subject)", -221.657290),
        ("(0 + age | Subject)", -222.542842),
        ("(1 | pair/Subject)", -223.501258),
    ],
)
def test_lme4s_terms(term, llf):
    assert lc.fit(f"distance ~ age + {term}", ORTHODONT).llf == pytest.approx(llf, abs=1e-5)


@pytest.mark.parametrize(
    ("term", "llf"),  # From mmrm 0.3.18.
    [
        ("us(visit | id)", -1320.51349),
        ("ad(visit | id)", -1334.34331),
        ("us(visit | arm / id)", -1256.71538),
    ],
)
def test_mmrms_terms(term, llf):
    result = lc.fit(f"change ~ baseline + {term} + arm * visit", TRIAL)
    assert result.llf == pytest.approx(llf, abs=1e-4)
    assert result.to_dict()["formula"] == "change ~ baseline + arm * visit"


NESTED = {"cluster": "Sex", "cluster_random": "1", "random": "1", "cov": "simple"}


@pytest.mark.parametrize(
    ("terms", "given", "arguments"),
    [
        ("(1 | Sex / Subject)", {}, NESTED),
        ("(1 | Sex / pair)", {}, NESTED),
        ("(1 | Subject) + (1 | Sex)", {}, NESTED),
        ("(1 | Sex) + (1 | pair:Sex)", {}, NESTED),
        ("(1 | Sex)", {"cluster": "Sex", "subject": "Subject", "random": "1"}, NESTED),
        ("ar1(age | Subject) + (1 | Sex)", {}, NESTED | {"random": None, "cov": "ar1"}),
        ("(1 | Subject)", {"time": "age", "cov": "ar1"}, {"random": "1", "cov": "ar1"}),
        ("(age | Subject)", {"random": "1 + age"}, {"random": "age", "cov": "simple"}),
        ("us(age | Subject)", {"cov": ["un", "cs"], "time": "age"}, {"cov": "un"}),
        ("sp_exp(age | Subject)", {}, {"cov": "sp(exp)"}),
        ("1", {"subject": "Subject", "cov": "cs"}, {"cov": "cs"}),
    ],
)
def test_terms_and_arguments_make_one_model(terms, given, arguments, tmp_path):
    expected = lc.fit("distance ~ age", ORTHODONT, subject="Subject", time="age", **arguments)
    lc.fit(f"distance ~ age + {terms}", ORTHODONT, **given).save(tmp_path / "fit")
    result, past, last = (
        lc.load(tmp_path / "fit"),
        *(x for _, x in ORTHODONT.groupby(ORTHODONT.age > 12)),
    )
    assert result.llf == pytest.approx(expected.llf, abs=1e-7)
    assert_allclose(result.coef_table(), expected.coef_table(), 1e-4, 1e-9)
    assert_allclose(*(x.predict(last, past, "prediction") for x in (result, expected)), 1e-4)


@pytest.mark.parametrize(
    ("terms", "given", "message"),
    [
        ("(1 | Subject) + (1 | age)", {}, "are crossed"),
        ("(1 | pair) + (1 | Sex)", {}, "are crossed"),
        ("(1 | Sex / pair / Subject)", {}, "third level"),
        ("(1 | pair:Sex)", {}, "cluster='Sex'"),
        ("(age | Subject) + (1 | Subject)", {}, "all correlated"),
        ("(Sex || pair)", {}, "lme4 would leave"),
        ("us(age | Sex) + (1 | Subject)", {}, "parts of 'Sex'"),
        ("us(age | Subject) + cs(age | Subject)", {}, "one covariance structure"),
        ("ar1(0 + age | Subject)", {}, "glmmTMB"),
        ("Sex:(1 | Subject)", {}, "too many parts"),
        ("(1 | Subject)", {"subject": "pair"}, "stands for subject='Subject', but subject='pair'"),
        ("(1 | Subject)", {"random": "age"}, "stands for random='1'"),
        ("(age || Subject)", {"random": "age"}, "stands for random=Diagonal"),
        ("us(age | Subject)", {"cov": "cs"}, "stands for cov='us'"),
        ("us(age | Sex / Subject)", {"group": "pair"}, "stands for group='Sex'"),
        ("(1 | Subject)", {"cov": "ar1"}, "depends on time"),
        ("1", {"subject": "Subject", "cov": "csh"}, "depends on time"),
        ("1", {"subject": "Subject", "time": "age"}, "several rows, so cov must"),
        ("1", {"time": "age", "cov": "cs"}, "Name the column of subjects"),
    ],
)
def test_refusals(terms, given, message):
    with pytest.raises(lc.ModelError, match=message):
        lc.fit(f"distance ~ age + {terms}", ORTHODONT, **given)


def test_one_row_for_each_subject_needs_no_time_and_no_structure():
    rows = ORTHODONT[ORTHODONT.age == 8]
    result = lc.fit("distance ~ 0 + Sex", rows, subject="Subject")
    assert_allclose(result.params, rows.groupby("Sex").distance.mean())
    assert "(none)" not in str(result.summary())


def test_a_single_series_needs_no_subject():
    series = pd.DataFrame({"year": range(50), "y": np.random.default_rng(0).normal(size=50)})
    alone = lc.fit("y ~ year", series, subject=None, time="year", cov="ar1")
    named = lc.fit("y ~ year", series.assign(id=1), subject="id", time="year", cov="ar1")
    assert alone.llf == named.llf
    assert "(none)" not in str(alone.summary())
    ahead = alone.predict({"year": [49]}, series[:49])
    assert_allclose(ahead, named.predict({"year": [49], "id": [1]}, series[:49].assign(id=1)))
