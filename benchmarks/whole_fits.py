"""A whole fit, from the table to the standard errors of β and θ, against nlme and GPBoost."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from functools import partial

import pandas as pd

import longcov as lc
from harness import Comparison, best_time, best_times, digits, has, report, require_same
from peers import gp_boost, nlme
from workloads import FORMULA, ROLES, irregular, real

TRIAL = {"subject": "USUBJID", "time": "AVISIT", "cov": lc.Unstructured()}
FEV, BCVA = "FEV1 ~ RACE + SEX + ARMCD * AVISIT", "BCVA_CHG ~ RACE + BCVA_BL + ARMCD * AVISIT"
CAR1 = f"{FORMULA}, correlation = corCAR1(form = ~ t | id)"
NUGGET = f"{FORMULA}, correlation = corExp(form = ~ t | id, nugget = TRUE)"
UNSTRUCTURED = (
    f"{FEV}, correlation = corSymm(form = ~ VISITN | USUBJID), "
    "weights = varIdent(form = ~ 1 | AVISIT), na.action = na.omit"
)


def whole(formula: str, table: pd.DataFrame, ddf: str | None = None, **options: object) -> float:
    fit = lc.fit(formula, table, **options)
    fit.theta_table()
    errors = fit.bse if ddf is None else fit.coef_table(ddf)["se"]
    if not (fit.converged and errors.to_numpy().min() > 0):
        raise SystemExit(f"{fit} did not converge, or lacks standard errors")
    return fit.llf


def against_nlme(
    work: str, faster: float, arguments: str, formula: str, table: pd.DataFrame, **options: object
) -> Comparison:
    ours = partial(whole, formula, table, **options)
    before = best_time(ours)
    llf, seconds = nlme.gls(table, arguments)
    require_same(work, ours(), llf, 1e-3)
    return Comparison(work, "nlme", min(before, best_time(ours)), seconds, faster)


def synthetic() -> Iterator[Comparison]:
    noisy, options = irregular(2000, 20, nugget=True), ROLES | {"cov": lc.CAR1(nugget=True)}
    if has(nlme):
        for subjects, times, faster in ((5000, 20, 250), (20, 500, 5000)):
            work, table = f"`CAR1`, {subjects:,} × {times} irregular", irregular(subjects, times)
            yield against_nlme(work, faster, CAR1, FORMULA, table, **ROLES, cov=lc.CAR1())
        work = "`CAR1` with a nugget, 2,000 × 20"
        yield against_nlme(work, 150, NUGGET, FORMULA, noisy, **options)
    if has(gp_boost):
        work = "`CAR1` with a nugget, 2,000 × 20, by ML"
        ours, theirs = (
            partial(whole, FORMULA, noisy, **options, method="ml"),
            partial(gp_boost.fit, noisy),
        )
        require_same(work, ours(), theirs(), 0.05)  # GPBoost's default tolerance stops this short.
        yield Comparison(work, "GPBoost", *best_times(ours, theirs, budget=4), 15)


def trials() -> Iterator[Comparison]:
    fev, bcva = real("fev"), real("bcva")
    if fev is None or bcva is None:
        print("Skipped the two trials, whose data may not ship: see the folder ../shared.\n")
    elif has(nlme):
        small = against_nlme("fev, `Unstructured`", 20, UNSTRUCTURED, FEV, fev, **TRIAL)
        yield small
        for work, ddf, most in (("", None, 0.25), (", Kenward-Roger table", "kenward-roger", 1)):
            ours = best_time(partial(whole, BCVA, bcva, ddf, **TRIAL), 3)
            yield Comparison(
                f"bcva, `Unstructured`{work}", "nlme on fev", ours, small.theirs, None, most
            )


def draw(comparisons: list[Comparison], path: str) -> None:
    import matplotlib.pyplot as plt

    shown = [each for each in reversed(comparisons) if each.faster]
    figure, ax = plt.subplots(figsize=(8, 0.5 * len(shown) + 1.2), layout="constrained")
    labels = [f"{each.work.replace('`', '')}\nagainst {each.against}" for each in shown]
    ratios = [each.theirs / each.ours for each in shown]
    ax.plot([each.faster for each in shown], labels, "|", color="0.3", ms=16, label="Target")
    ax.plot(ratios, labels, "o", color="#0072B2", label="Measured")
    for ratio, label in zip(ratios, labels, strict=True):
        ax.annotate(
            f"{digits(ratio)}×", (ratio, label), (0, 9), textcoords="offset points", ha="center"
        )
    ax.set(xscale="log", xlim=(1, 3 * max(ratios)), xlabel="Times faster, for a whole fit")
    ax.margins(y=0.15)
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside upper right", ncols=2)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="OUT.png", help="also draw the ratios")
    path, comparisons = parser.parse_args().plot, [*synthetic(), *trials()]
    print(report(comparisons))
    if path and comparisons:
        draw(comparisons, path)
