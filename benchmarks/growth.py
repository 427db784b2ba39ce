"""Jobs whose cost must grow no faster than the job itself."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import longcov as lc
from harness import Comparison, median_times, report
from workloads import FORMULA, ROLES, irregular, shared_visits


def aliased(is_nested: bool) -> partial:
    table = shared_visits(1200, 3, 0)
    crossed = np.random.default_rng(0).integers(200, size=len(table))
    table = table.assign(clinic=table["id"] // 2, site=table["id"] // 6 if is_nested else crossed)
    return partial(lc.Model, "y ~ C(site) + C(clinic)", table, **ROLES, cov="ar(1)")


def from_history(rows: int) -> partial:
    table = irregular(1, rows)
    fit = lc.fit(FORMULA, table, **ROLES, cov="car1")
    return partial(fit.predict, table.assign(t=table["t"] + 0.25), table, "prediction")


def sandwich(rows: int) -> partial:
    table = shared_visits(rows // 5, 5, 0)
    model = lc.Model("y ~ C(id % 3) * C(t) + x1", table, **ROLES, cov="cs")
    return lambda: model.fit().predict(table, interval="confidence", vcov="CR2")


def influence(rows: int) -> partial:
    fit = lc.fit(FORMULA, irregular(1, rows, nugget=True), **ROLES, cov=lc.CAR1(nugget=True))
    return partial(fit.influence, "row")


def jackknife(subjects: int) -> Callable[[], object]:
    table = shared_visits(subjects, 6, 0.15).assign(arm=lambda rows: rows["id"] % 2)
    table["base"] = table["id"] % 17
    trial = {**ROLES, "arm": "arm", "reference": 0, "events": "dropout", "threads": 1}

    def analyse() -> object:
        imputed = lc.impute("y ~ arm * C(t) + base", table, **trial)
        return imputed.ancova("arm + base"), imputed.tipping_point("arm + base", {1: range(50)})

    return analyse


def doomed(samples: int) -> Callable[[], None]:
    table = shared_visits(10, 4, 0).assign(arm=lambda rows: rows["id"] % 2)[:-1]
    trial = {**ROLES, "arm": "arm", "strategy": "mar", "inference": "multiple", "threads": 1}

    def refused() -> None:
        with warnings.catch_warnings(), contextlib.suppress(lc.DataError):
            warnings.simplefilter("ignore")
            lc.impute("y ~ arm * C(t)", table, **trial, n=samples, max_failures=1, seed=1)

    return refused


def regression(rows: int, task: str) -> partial:
    table = irregular(1, rows)
    fit = lc.fit(FORMULA, table, **ROLES, cov=lc.CholeskyRegression(1, "1", order=2))
    if task == "influence":
        return partial(fit.influence, "row")
    return partial(fit.predict, table.assign(t=table["t"] + 0.25), table, "prediction")


def comparisons() -> Iterator[Comparison]:
    times = median_times(aliased(True), aliased(False))
    yield Comparison("800 columns, 200 of them aliased", "our 800 with none aliased", *times)
    for work, job in {
        "Prediction from one subject's history": from_history,
        "CR2 intervals for every row": sandwich,
        "Influence by row in one series": influence,
        "Prediction under `CholeskyRegression`": partial(regression, task="prediction"),
        "Influence by row under `CholeskyRegression`": partial(regression, task="influence"),
    }.items():
        times = median_times(job(50_000), job(5000))
        yield Comparison(f"{work}, 50,000 rows", "our 5,000 rows", *times)
    times = median_times(jackknife(4000), jackknife(400))
    yield Comparison("Imputation with the jackknife, 4,000 subjects", "our 400 subjects", *times)
    times = median_times(doomed(2000), doomed(200))
    yield Comparison("Refusing 2,000 samples that keep failing", "our 200 samples", *times)
    table = shared_visits(60, 4, 0.15).assign(arm=lambda rows: (rows["id"] % 10).astype(str))
    pairs = partial(lc.fit("y ~ arm + x1", table, **ROLES, cov="cs").pairwise, "arm")
    times = median_times(partial(pairs, adjust="tukey"), partial(pairs, adjust="holm"))
    yield Comparison("Tukey's adjustment of 45 pairs", "our Holm's", *times)


if __name__ == "__main__":
    print(report(comparisons()))
