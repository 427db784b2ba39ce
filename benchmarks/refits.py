"""Analyses that fit one model many times, against one fit by a peer."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import longcov as lc
from harness import Comparison, has, median_time, median_times, report, require_same
from peers import mmrm, nlme
from workloads import (
    FEV,
    NLME_FEV,
    NLME_RACE,
    RACE,
    ROLES,
    TRIAL,
    planned_trial,
    race,
    real,
    shared_visits,
)

ANCOVA, RETENTION = "THERAPY + BASVAL", np.array([1, 0.9, 0.8, 0.7])
NUGGET = {"cov": lc.CAR1(nugget=True)}


def many_responses() -> Iterator[Comparison]:
    table, options = race(), RACE | {"cov": lc.CAR1()}
    fit, names = lc.fit("minutes ~ section", table, **options), [f"y{j}" for j in range(5000)]
    table = table.join(pd.DataFrame({name: fit.simulate(j) for j, name in enumerate(names)}))
    ours = partial(lc.fit_many, "~ section", table, responses=names, **options)
    llf, theirs, seconds = nlme.in_turns(race().assign(minutes=table[names[-1]]), NLME_RACE, ours)
    require_same("The last response", ours()["llf"].iloc[-1], llf, 1e-3)
    work = "One of 5,000 responses on the race's design, `CAR1`"
    yield Comparison(work, "nlme's fit", seconds / 5000, theirs)


def hard_responses() -> Iterator[Comparison]:
    """Responses whose variance often ends on its boundary, or that each lack other rows."""
    table, names = shared_visits(60, 5, 0)[["id", "t"]], [f"y{j}" for j in range(1000)]
    slopes = {"cov": lc.Independent(), "random": "1 + t"}
    effects = {"sigma2": 1, "random[Intercept]": 1, "random[Intercept,t]": 0}
    cases = {
        "random slopes, whose variance is 0": (slopes, effects | {"random[t]": 0}, 0),
        "random slopes, 3% missing": (slopes, effects | {"random[t]": 0.25}, 0.03),
        "a nugget, whose variance is 0": (NUGGET, {"sigma2": 2, "rho": 0.7, "tau2": 0}, 0),
        "a nugget, 3% missing": (NUGGET, {"sigma2": 2, "rho": 0.7, "tau2": 0.5}, 0.03),
    }
    rng, tables = np.random.default_rng(0), {}
    plan = pd.concat(
        [table.assign(id=table["id"] + 60 * j) for j in range(1000)], ignore_index=True
    )
    for work, (model, theta, share) in cases.items():
        y = lc.simulate("y ~ t", plan, **ROLES, **model, theta=theta, seed=rng)["y"].to_numpy()
        y = np.where(rng.random(len(y)) < share, np.nan, y).reshape(1000, -1)
        tables[work] = table.join(pd.DataFrame(y.T, columns=names))
    one = tables["random slopes, 3% missing"][["id", "t", "y999"]].dropna()
    for work, (model, _, _) in cases.items():
        ours = partial(lc.fit_many, "~ t", tables[work], responses=names, **ROLES, **model)
        llf, theirs, seconds = nlme.in_turns(one, "lme(y999 ~ t, d, ~ t | id)", ours)
        require_same("Random slopes", lc.fit("y999 ~ t", one, **ROLES, **slopes).llf, llf, 1e-3)
        alone = lc.fit("y999 ~ t", tables[work], **ROLES, **model)
        require_same(work, ours()["llf"].iloc[-1], alone.llf, 1e-5)
        work = f"One of 1,000 responses on 60 × 5: {work}"
        yield Comparison(work, "nlme's fit of the slopes", seconds / 1000, theirs)


def jump_to_reference(table: pd.DataFrame, events: pd.DataFrame) -> lc.Imputation:
    formula, roles = (
        "CHANGE ~ (BASVAL + THERAPY) * C(VISIT)",
        {"subject": "PATIENT", "time": "VISIT"},
    )
    return lc.impute(formula, table, **roles, arm="THERAPY", reference="PLACEBO", events=events)


def trials() -> Iterator[Comparison]:
    fev, *tables = map(real, ("fev", "antidepressant", "antidepressant_events"))
    if fev is None:
        print("Skipped the trials, whose data may not ship: see the folder ../shared.\n")
        return
    fit = lc.fit(FEV, fev, **TRIAL)
    llf, seconds, ours = nlme.in_turns(fev, NLME_FEV, partial(lc.bootstrap, fit, 1000, seed=0))
    require_same("fev", fit.llf, llf, 1e-3)
    yield Comparison("One of 1,000 bootstrap refits of fev", "nlme's fit", ours / 1000, seconds)

    def analysis(tables: list[pd.DataFrame]) -> float:
        return jump_to_reference(*tables).ancova(ANCOVA)["se"].iloc[-1]

    require_same("rbmi's standard error", analysis(tables), 0.858, 1e-3)
    deltas = dict.fromkeys(("DRUG", "PLACEBO"), np.linspace(-10, 10, 50))
    grid = partial(jump_to_reference(*tables).tipping_point, ANCOVA, deltas)
    ours, grid = median_times(partial(analysis, tables), grid)
    work = "The antidepressant trial: jump to reference, jackknife, ANCOVA"
    yield Comparison(work, "nlme's fit of fev", ours, seconds)
    yield Comparison("A 50 × 50 tipping grid", "our imputation", grid, ours)
    tenfold = [pd.concat(x.assign(PATIENT=10 * x.PATIENT + k) for k in range(10)) for x in tables]
    larger = median_time(partial(analysis, tenfold))
    yield Comparison("Ten times the subjects, and so the refits", "our imputation", larger, ours)


def simulated_trials() -> Iterator[Comparison]:
    model, rng = planned_trial(), np.random.default_rng(0)
    plan, theta = model.pop("data"), model.pop("theta")
    table = pd.concat(plan.assign(id=plan["id"] + 2 * k) for k in range(100))
    table = table[rng.random(200)[table["id"]] < RETENTION[table["visit"]]]
    table = lc.simulate(data=table.reset_index(drop=True), theta=theta, seed=rng, **model)
    call = "mmrm(y ~ 0 + visit + visit:arm + us(visit | id), d)"
    options = {"test": "C(visit)[3]:arm", "n": 100, "retention": RETENTION, "seed": 0}
    ours = partial(lc.power, data=plan, theta=theta, **model, **options, simulations=10_000)
    labelled = table.assign(id=table.id.map("s{}".format), visit=table.visit.map("v{}".format))
    llf, theirs, seconds = mmrm.in_turns(labelled, call, ours)
    require_same("A simulated trial", lc.fit(data=table, **model).llf, llf, 1e-3)
    work = "One of 10,000 simulated trials: drawn, fitted and tested"
    yield Comparison(work, "mmrm's fit", seconds / 10_000, theirs)


if __name__ == "__main__":
    rows = [*many_responses(), *hard_responses(), *trials()] if has(nlme) else []
    print(report([*rows, *(simulated_trials() if has(mmrm) else ())]))
