"""Binary responses under AR(1), from the table to the sandwich errors, against geepack and others.

geepack estimates the correlation in another way than SAS does, so agreement is checked on a
coefficient, to a tenth of its standard error.
"""

from __future__ import annotations

import tracemalloc
from collections.abc import Iterator
from functools import partial

import pandas as pd

import longcov as lc
from harness import Comparison, has, markdown, median_times, report, require_same
from peers import geepack, statsmodels_gee
from workloads import ROLES, binary_trial

FORMULA, TERM = "y ~ arm * t", "arm:t"
METHODS = {"gee": "moments", "reml": "pseudo-likelihood"}
IN_R = f'geeglm({FORMULA}, binomial, d, id = id, corstr = "ar1")'


def ours(table: pd.DataFrame, method: str) -> tuple[pd.Series, pd.Series]:
    fit = lc.fit(FORMULA, table, **ROLES, cov="ar(1)", family="binomial", method=method)
    return fit.params, fit.bse


def comparisons(subjects: int, visits: int) -> Iterator[Comparison]:
    table = binary_trial(subjects, visits)
    fits = [partial(ours, table, method) for method in METHODS]
    peers = {}
    if has(geepack):
        peers["geepack"] = geepack.in_turns(table, IN_R, *fits, answer=f'coef(fit)["{TERM}"]')
    if has(statsmodels_gee):
        theirs = partial(statsmodels_gee.binary_ar1, FORMULA, table)
        peers["statsmodels"] = [theirs()[0][TERM], *median_times(theirs, *fits)]
    for peer, (answer, seconds, *own) in peers.items():
        for name, fit, time in zip(METHODS.values(), fits, own, strict=True):
            params, errors = fit()
            require_same(peer, params[TERM], answer, errors[TERM] / 10)
            yield Comparison(f"{subjects:,} × {visits}, by {name}", peer, time, seconds)


def memory() -> pd.DataFrame:
    """The peak of Python's allocations in one fit, for each row."""
    found = {}
    for subjects, visits in ((20_000, 6), (200_000, 6), (200, 6_000)):
        table, found[f"{subjects:,} × {visits:,}"] = binary_trial(subjects, visits), (peaks := {})
        for method, name in METHODS.items():
            tracemalloc.start()
            ours(table, method)
            peaks[f"By {name}"] = (
                f"{tracemalloc.get_traced_memory()[1] / len(table):.0f} bytes a row"
            )
            tracemalloc.stop()
    return pd.DataFrame(found).T.rename_axis("Peak memory")


if __name__ == "__main__":
    print(report([*comparisons(2000, 6), *comparisons(200, 100)]), markdown(memory()), sep="\n\n")
