"""A whole fit of a logistic curve with CAR1 errors and no start, here and by nlme's gnls."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import longcov as lc
from harness import Comparison, has, report, require_same
from peers import nlme
from workloads import RHO, ROLES

FORMULA = "y ~ SSlogis(t, Asym, xmid, scal)"
GNLS = f"gnls({FORMULA}, d, correlation = corCAR1(form = ~ t | id))"


def growth(subjects: int, times: int) -> pd.DataFrame:
    """Gaps from 0.5 to 1.5, and errors of variance 1 with a correlation of 0.7 per unit of time."""
    rng = np.random.default_rng(subjects + times)
    t = rng.uniform(0.5, 1.5, (subjects, times)).cumsum(axis=1)
    table = pd.DataFrame({"id": np.arange(subjects).repeat(times), "t": t.ravel()})
    theta = {"sigma2": 1, "rho": RHO}
    errors = lc.simulate("y ~ 1", table, **ROLES, cov=lc.CAR1(), theta=theta, seed=rng)
    return table.assign(y=20 / (1 + np.exp((times / 2 - table["t"]) * 8 / times)) + errors["y"])


def ours(table: pd.DataFrame) -> float:
    fit = lc.fit(FORMULA, table, **ROLES, cov=lc.CAR1(), method="ml")
    fit.bse  # noqa: B018, since R's time includes the errors.
    return fit.llf


if __name__ == "__main__" and has(nlme):
    rows = []
    for subjects, times in ((50, 10), (2000, 20)):
        table, work = growth(subjects, times), f"{subjects:,} × {times} irregular times"
        llf, theirs, own = nlme.in_turns(table, GNLS, partial(ours, table))
        require_same(work, ours(table), llf, 0.01)
        rows.append(Comparison(work, "`nlme::gnls`", own, theirs))
    print(report(rows))
