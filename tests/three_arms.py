"""The synthetic trial, with a few more columns, and its fits."""

from functools import cache

import pandas as pd

import longcov as lc

ARMS = ["Placebo", "Low", "High"]
TRIAL = lc.datasets.load("three_arms").assign(
    arm=lambda d: pd.Categorical(d["arm"], ARMS),
    week=lambda d: d["visit"].astype(str).str.removeprefix("Week ").astype(float),
    score=lambda d: d["baseline"] + d["change"] + 10,
)
PRIMARY = "change ~ baseline * visit + sex + arm * visit"
ROLES = {"subject": "id", "time": "visit"}
LAST = {"visit": "Week 16"}


@cache
def fitted(formula=PRIMARY, cov="un"):
    return lc.fit(formula, TRIAL, **ROLES, cov=cov)
