"""The synthetic trial, with a few more columns, and its fits."""

from functools import cache

import numpy as np
import pandas as pd

import longcov as lc

ARMS = ["Placebo", "Low", "High"]
TRIAL = lc.datasets.load("three_arms").assign(
    arm=lambda d: pd.Categorical(d["arm"], ARMS),
    week=lambda d: d["visit"].astype(str).str.removeprefix("Week ").astype(float),
    score=lambda d: d["baseline"] + d["change"] + 10,
)
SUBJECTS = TRIAL.drop_duplicates("id")
PRIMARY = "change ~ baseline * visit + sex + arm * visit"
ROLES = {"subject": "id", "time": "visit"}
LAST = {"visit": "Week 16"}


@cache
def fitted(formula=PRIMARY, cov="un"):
    return lc.fit(formula, TRIAL, **ROLES, cov=cov)


def delta_method(fit, function):
    """A function of the coefficients, and its standard errors, by finite differences."""
    beta, steps = fit.params.to_numpy(), np.diag(1e-4 * fit.bse)
    slopes = np.array([(function(beta + h) - function(beta - h)) / (2 * h.sum()) for h in steps])
    return function(beta), np.sqrt(np.diag(slopes.T @ fit.cov_params().to_numpy() @ slopes))


def rows_at(fit, **held):
    """The design of every subject in each arm: (arms, subjects, columns)."""
    return np.array([fit.design(SUBJECTS.assign(arm=arm, **held)) for arm in ARMS])
