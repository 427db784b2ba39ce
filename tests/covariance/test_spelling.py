"""Structures by the names that mmrm and SAS give them."""

import numpy as np
import pytest

import longcov as lc

TRIAL = lc.datasets.load("three_arms").assign(week=lambda rows: rows.visit.str[5:].astype(int))


def fit(cov, time="visit"):
    return lc.fit("change ~ baseline + arm * visit", TRIAL, subject="id", time=time, cov=cov)


@pytest.mark.parametrize(
    ("name", "llf"),  # From mmrm 0.3.18.
    [
        ("us", -1320.51349),
        ("cs", -1350.68988),
        ("csh", -1336.74694),
        ("ar1", -1340.17052),
        ("ar1h", -1325.12663),
        ("adh", -1324.40252),
        ("toep", -1336.91645),
        ("toeph", -1321.71894),
        ("sp_exp", -1337.90020),
        ("sp_gau", -1358.12736),
    ],
)
def test_mmrms_names_give_its_likelihood(name, llf):
    assert fit(name, "week" if "sp_" in name else "visit").llf == pytest.approx(llf, abs=1e-5)


def test_lower_case_ad_keeps_its_meaning_and_names_mmrms():
    with pytest.warns(UserWarning, match=r'AD\(1, variance="constant"\)'):
        assert fit("ad").llf == fit("AD").llf == fit("adh").llf
    assert fit('AD(1, variance="constant")').llf == pytest.approx(-1334.34331, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "bands", "parameters"),
    [
        ("simple", 1, 1),
        ("VC", 1, 1),
        ("toep(1)", 1, 1),
        ("TOEP(2)", 2, 2),
        ("toeph(2)", 2, 6),
        ("un(1)", 1, 5),
        ("un(3)", 3, 12),
    ],
)
def test_sas_counts_the_diagonal_among_the_bands(name, bands, parameters):
    result, lags = fit(name), np.abs(np.subtract.outer(range(5), range(5)))
    assert ((np.abs(result.covariance().to_numpy()) > 1e-10) == (lags < bands)).all()
    assert len(result.theta) == parameters


def growth(cov):
    children = lc.datasets.load("orthodont")
    return lc.fit("distance ~ age", children, subject="Subject", time="age", cov=cov)


@pytest.mark.parametrize(
    ("names", "llf"),  # From nlme's gls, with the first name.
    [
        (["corAR1()"], -228.56341),
        (["corCAR1", "corExp"], -228.56341),
        (["corCompSymm"], -223.50126),
        (["corSymm", "corNatural"], -219.66824),
        (["corARMA(p = 2)", "ar(2)"], -221.52540),
        (["corARMA(q = 1)"], -240.62070),
        (["corGaus"], -239.30670),
        (["corGaus(nugget = TRUE)"], -222.68504),
        (["corLin", "SP(LIN)"], -232.14885),
        (["corSpher", "sp(sph)"], -231.58419),
    ],
)
def test_nlmes_names_give_its_likelihood(names, llf):
    assert [growth(name).llf for name in names] == pytest.approx([llf] * len(names), abs=1e-5)


def test_other_parameters_of_one_model_are_that_model():
    meant = {"unr": lc.Unstructured(), "chol(2)": lc.Unstructured(bands=2), "ar(1)": lc.AR1()}
    meant |= {"sp(matern)": lc.Matern(), "ante(2)": lc.AD(2)}
    assert {name: growth(name).cov for name in meant} == meant


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sp(powa)", "anisotropic"),
        ("fa0(2)", "factor-analytic.*0 [+] treatment.*crossovers"),
        ("corRatio", "CustomCorrelation"),
        ("un@ar(1)", "List the responses"),
        ("sp(pow)(age)", "columns in subject and time"),
        ("us(age | Subject)", "columns in subject and time"),
        ("corAR1(form = ~ 1 | Subject)", "columns in subject and time"),
        ("corARMA(c, p=2)", "Unknown name 'c'"),
        ("corARMA(0.5, p=1)", "start or fixed"),
        ("AR1(variance=varPower())", "PowerVariance"),
        ("corAR", "Did you mean 'corAR1'"),
        ("AD(order=1, order=2)", "twice"),
    ],
)
def test_text_for_a_model_that_we_lack_suggests_no_other(text, message):
    with pytest.raises(lc.ModelError, match=message):
        growth(text)
