"""Time and peak memory from 100,000 to 10,000,000 rows, many responses, and the time to import."""

from __future__ import annotations

import subprocess
import sys
import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import longcov as lc
from harness import Comparison, best_time, duration, markdown, report, require_same
from workloads import FORMULA, RACE, ROLES, irregular, race, shared_visits

REQUIRED = "numpy, scipy, pandas, formulaic, narwhals, threadpoolctl, lazy_loader, tqdm, loky"


def growth(name: str, table: pd.DataFrame, cov: object) -> dict[str, str]:
    fit = partial(lc.fit, FORMULA, table, **ROLES, cov=cov)
    seconds = best_time(lambda: fit().bse, least=2)
    # NumPy owns every array that grows with the rows, the core's too, so this sees them all.
    tracemalloc.start()
    fit().coef_table()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "Work": name,
        "Rows": f"{len(table):,}",
        "Whole fit": duration(seconds),
        "Per row": duration(seconds / len(table)),
        "Peak memory": f"{peak / 1e6:,.0f} MB",
        "Over the design matrix": f"{peak / (len(table) * 5 * 8):.2f}×",
    }


def sizes() -> Iterator[dict[str, str]]:
    for subjects in (5000, 50_000, 500_000):
        yield growth("`CAR1`, irregular", irregular(subjects, 20), lc.CAR1())
    for subjects in (10_000, 100_000, 1_000_000):
        yield growth("`AD(1)`, 10 visits", shared_visits(subjects, 10, 0), lc.AD(1))
    yield growth("`SAD`, linear variance, irregular", irregular(500_000, 20), RACE["cov"])


def many_responses() -> Comparison:
    table = race()
    fit, names = lc.fit("minutes ~ section", table, **RACE), [f"y{j}" for j in range(1000)]
    table = table.join(pd.DataFrame({name: fit.simulate(j) for j, name in enumerate(names)}))
    found = {}

    def together() -> None:
        rows = lc.fit_many("~ section", table, responses=names, **RACE)
        found["together"] = rows.groupby("fit", sort=False)["llf"].first().to_numpy()

    def loop() -> None:
        found["loop"] = [lc.fit(f"{name} ~ section", table, **RACE).llf for name in names]

    times = best_time(together, 0, 2), best_time(loop, 0, 1)
    require_same("1,000 responses", np.abs(found["together"] - found["loop"]).max(), 0, 1e-6)
    return Comparison("`fit_many`, 1,000 responses on the race", "a loop over `fit`", *times, 5)


def imports() -> Iterator[Comparison]:
    def seconds(statement: str) -> float:
        script = (
            f"import time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
        )
        return min(float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(7))

    bare, against = seconds(f"import {REQUIRED}"), "importing the dependencies"
    yield Comparison("`import longcov`", against, seconds("import longcov"), bare, at_most=1.2)
    used = seconds(f"import {REQUIRED}, scipy.optimize, scipy.special")
    loaded = seconds("from longcov import fit")
    yield Comparison("`from longcov import fit`", "the same with SciPy's optimisers", loaded, used)


if __name__ == "__main__":
    print(markdown(pd.DataFrame(sizes())), end="\n\n")
    print(report([many_responses(), *imports()]))
