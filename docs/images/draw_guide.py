"""Draw the pictures of the guide's pages: python docs/images/draw_guide.py."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import longcov as lc

FOLDER = Path(__file__).parent


def draw_race() -> None:
    """Draw the variances and correlations of the synthetic race."""
    race = lc.datasets.load("race_synthetic")
    fit = lc.fit("minutes ~ C(section)", race, subject="runner", time="section", cov="un")
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    lc.plot.variances(fit, ax=left)
    lc.plot.correlations(fit, ax=right)
    figure.savefig(FOLDER / "choosing.png", dpi=100)


def draw_curve() -> None:
    """Draw the synthetic plants' growth."""
    fit = lc.fit(
        "height ~ SSlogis(day, top, mid, width)",
        lc.datasets.load("plants_synthetic"),
        subject="plant",
        time="day",
        cov=lc.CAR1(variance=lc.PowerVariance()),
        method="ml",
        parameters={"top": "variety", "mid": "variety"},
    )
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    lc.plot.curve(fit, ax=figure.subplots())
    figure.savefig(FOLDER / "curve.png", dpi=100)


def draw_trial() -> None:
    """Draw the synthetic trial's effects by strategy and by sex, and its tipping point."""
    trial = lc.datasets.load("three_arms")
    trial["arm"] = pd.Categorical(trial["arm"], ["Placebo", "Low", "High"])
    mean, analysis = "change ~ baseline * visit + sex + arm * visit", "arm + baseline + sex"
    setup = {"subject": "id", "time": "visit", "arm": "arm", "reference": "Placebo"}
    setup["events"] = lc.datasets.load("three_arms_events")

    tables = {
        strategy.upper(): lc.impute(mean, trial, **setup, strategy=strategy).ancova(analysis)
        for strategy in ("mar", "cir", "cr", "j2r")
    }
    figure = Figure(figsize=(7, 4), layout="constrained")
    lc.plot.forest(tables, ax=figure.subplots())
    figure.savefig(FOLDER / "trial-forest.png", dpi=100)

    anchored = lc.impute(mean, trial, **setup, strategy="j2r", inference="anchored")
    grid = anchored.tipping_point(analysis, {"High": range(11), "Placebo": range(-5, 6)})
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    lc.plot.tipping_point(grid, ax=figure.subplots())
    figure.savefig(FOLDER / "trial-tipping.png", dpi=100)

    options = {"subject": "id", "time": "visit", "cov": "un", "ddf": "kenward-roger"}
    effects = {"reference": "Placebo", "at": {"visit": "Week 16"}}
    by_sex = lc.fit("change ~ baseline * visit + sex * arm * visit", trial, **options)
    tables = {
        "All subjects": lc.fit(mean, trial, **options).pairwise("arm", **effects),
        "Sex": by_sex.pairwise("arm", by="sex", **effects),
    }
    figure = Figure(figsize=(7, 2.8), layout="constrained")
    lc.plot.forest(tables, term="High - Placebo", ax=figure.subplots())
    figure.savefig(FOLDER / "trial-subgroups.png", dpi=100)


def draw_scan() -> None:
    """Draw the p-values of synthetic variants in the synthetic race."""
    race = lc.datasets.load("race_synthetic")
    cov = lc.SAD(variance=lc.PolynomialVariance(1))
    fit = lc.fit("minutes ~ section", race, subject="runner", time="section", cov=cov)
    slowing = race.groupby("runner", sort=False)["minutes"].agg(lambda x: x.iloc[-1] - x.iloc[0])
    variants = np.random.default_rng(1).binomial(2, 0.3, (len(slowing), 5000))
    variants[:, -1] = slowing > slowing.median()
    figure = Figure(figsize=(5, 4.6), layout="constrained")
    lc.plot.qq(fit.scan(variants, "1 + section", subjects=slowing.index), ax=figure.subplots())
    figure.savefig(FOLDER / "scan.png", dpi=100)


if __name__ == "__main__":
    draw_race()
    draw_curve()
    draw_trial()
    draw_scan()
