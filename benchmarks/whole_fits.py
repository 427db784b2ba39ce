"""A whole fit, from the table to the standard errors of β and θ, against its peers."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from functools import partial
from types import ModuleType

import pandas as pd

import longcov as lc
from harness import Comparison, digits, has, median_times, report, require_same
from peers import gp_boost, mmrm, nlme
from workloads import (
    BCVA,
    FEV,
    FORMULA,
    NLME_FEV,
    NLME_RACE,
    RACE,
    ROLES,
    TRIAL,
    in_centres,
    irregular,
    race,
    real,
    shared_visits,
)

CAR1 = "correlation = corCAR1(form = ~ t | id)"
NUGGET = "corExp(form = ~ t | id, nugget = TRUE)"
ARMA = "corARMA(form = ~ t | id, p = 1, q = 1)"
CENTRES = f"lme({FORMULA}, d, ~ 1 | centre, corCAR1(form = ~ t | centre/id))"


def whole(formula: str, table: pd.DataFrame, ddf: str | None = None, **options: object) -> float:
    fit = lc.fit(formula, table, **options)
    fit.theta_table()
    errors = fit.bse if ddf is None else fit.coef_table(ddf)["se"]
    if not (fit.converged and errors.to_numpy().min() > 0):
        raise SystemExit(f"{fit} did not converge, or lacks standard errors")
    return fit.llf


def against(
    peer: ModuleType, work: str, call: str, formula: str, table: pd.DataFrame, **options: object
) -> Comparison:
    ours = partial(whole, formula, table, **options)
    llf, theirs, seconds = peer.in_turns(table, call, ours)
    require_same(work, ours(), llf, 1e-3 if peer is nlme else 1e-2)  # mmrm stops sooner.
    return Comparison(work, peer.NAME, seconds, theirs)


def synthetic() -> Iterator[Comparison]:
    noisy, options = irregular(2000, 20, nugget=True), ROLES | {"cov": lc.CAR1(nugget=True)}
    if has(nlme):
        plain, gls = ROLES | {"cov": lc.CAR1()}, f"gls({FORMULA}, d, {{}})".format
        for subjects, times in ((5000, 20), (20, 500)):
            work, table = f"`CAR1`, {subjects:,} × {times} irregular", irregular(subjects, times)
            yield against(nlme, work, gls(CAR1), FORMULA, table, **plain)
        work = "`CAR1` with a nugget, 2,000 × 20"
        yield against(nlme, work, gls(NUGGET), FORMULA, noisy, **options)
        work, table = "`ARMA(1, 1)`, 1,000 × 20", shared_visits(1000, 20, 0, nugget=True)
        yield against(nlme, work, gls(ARMA), FORMULA, table, **ROLES, cov=lc.ARMA(1, 1))
        work, table = "`CAR1` in 100 centres, 2,000 × 10", in_centres(irregular(2000, 10), 100)
        plain |= {"cluster": "centre", "cluster_random": "1"}
        yield against(nlme, work, CENTRES, FORMULA, table, **plain)
    if has(gp_boost):
        work = "`CAR1` with a nugget, 2,000 × 20, by ML"
        ours = partial(whole, FORMULA, noisy, **options, method="ml")
        theirs = partial(gp_boost.fit, noisy)
        require_same(work, ours(), theirs(), 0.05)  # GPBoost's default tolerance stops this short.
        yield Comparison(work, "GPBoost", *median_times(ours, theirs, budget=4))


def differences_by_visit(fev: pd.DataFrame) -> pd.DataFrame:
    return lc.fit(FEV, fev, **TRIAL).pairwise("ARMCD", by="AVISIT", ddf="kenward-roger")


def small() -> Iterator[Comparison]:
    fev, bcva = real("fev"), real("bcva")
    if fev is None or bcva is None:
        print("Skipped the small studies, whose data may not ship: see the folder ../shared.\n")
        return
    if has(nlme):
        options = RACE | {"cov": lc.CAR1()}
        yield against(nlme, "The race, `CAR1`", NLME_RACE, "minutes ~ section", race(), **options)
        yield against(nlme, "fev, `Unstructured`", NLME_FEV, FEV, fev, **TRIAL)
        _, theirs, ours = nlme.in_turns(fev, NLME_FEV, partial(differences_by_visit, fev))
        yield Comparison("fev, with Kenward-Roger differences", "nlme's fit alone", ours, theirs)
    if has(mmrm):
        bcva = bcva.assign(USUBJID=bcva["USUBJID"].map("PT{}".format))  # mmrm needs labels.
        call = "mmrm({} + us(AVISIT | USUBJID), d{})".format
        yield against(mmrm, "fev, `Unstructured`", call(FEV, ""), FEV, fev, **TRIAL)
        yield against(mmrm, "bcva, `Unstructured`", call(BCVA, ""), BCVA, bcva, **TRIAL)
        work, theirs = "bcva, with Kenward-Roger", call(BCVA, ", method = 'Kenward-Roger'")
        yield against(mmrm, work, theirs, BCVA, bcva, ddf="kenward-roger", **TRIAL)


def draw(comparisons: list[Comparison], path: str) -> None:
    import matplotlib.pyplot as plt

    shown = comparisons[::-1]
    figure, ax = plt.subplots(figsize=(8, 0.5 * len(shown) + 1.2), layout="constrained")
    labels = [f"{each.work.replace('`', '')}\nagainst {each.against}" for each in shown]
    ratios = [each.theirs / each.ours for each in shown]
    ax.plot(ratios, labels, "o", color="#0072B2")
    for ratio, label in zip(ratios, labels, strict=True):
        ax.annotate(
            f"{digits(ratio)}×", (ratio, label), (0, 9), textcoords="offset points", ha="center"
        )
    ax.set(xscale="log", xlim=(1, 3 * max(ratios)), xlabel="Times faster, for a whole fit")
    ax.margins(y=0.06)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="OUT.png", help="also draw the ratios")
    path, comparisons = parser.parse_args().plot, [*synthetic(), *small()]
    print(report(comparisons))
    if path and comparisons:
        draw(comparisons, path)
