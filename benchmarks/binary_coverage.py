"""The coverage of 95% limits for a binary trial's log odds ratio at its last visit.

Two arms have four visits. Under drop-out, a subject leaves after a visit with no event more often
than after one with an event, and most often in the control arm.
"""

from __future__ import annotations

import argparse
import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import longcov as lc
from harness import markdown
from workloads import ROLES, binary_trial

VISITS, TRUTH = 4, 0.8
# In each mean, the last coefficient is the effect at the last visit.
CELLS, LINES = "y ~ 0 + C(t) + C(t):arm", "y ~ t + arm:t"
FITS = {
    "Cells, independent moments": (CELLS, {"cov": "independent", "method": "gee"}),
    "Cells, `AR1` moments": (CELLS, {"cov": "ar(1)", "method": "gee"}),
    "Cells, `AD(1)` pseudo-likelihood": (CELLS, {"cov": "ante(1)"}),
    "Lines, `AR1` moments": (LINES, {"cov": "ar(1)", "method": "gee"}),
    "Lines, `AR1` pseudo-likelihood": (LINES, {"cov": "ar(1)"}),
}
LIMITS = {"CR0": ("normal", "CR0"), "CR2": ("satterthwaite", "CR2"), "Model": ("normal", "model")}


def with_dropout(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    chance = np.where(table["y"] == 1, 0.03, np.where(table["arm"] == 0, 0.3, 0.1))
    leaves = (rng.random(len(table)) < chance).reshape(-1, VISITS)
    return table[(leaves.cumsum(axis=1) == leaves).ravel()]


def trial(subjects: int, has_dropout: bool, seed: int) -> dict[tuple[str, str], float]:
    warnings.simplefilter("ignore")
    table, found = binary_trial(subjects, VISITS, [subjects, seed]), {}
    if has_dropout:
        table = with_dropout(table, np.random.default_rng(seed))
    for name, (formula, options) in FITS.items():
        try:
            fit = lc.fit(formula, table, **ROLES, family="binomial", **options)
        except lc.DataError:  # Too few pairs are left.
            continue
        if fit.converged and np.isfinite(fit.params.iloc[-1]):
            found[name, "Bias"] = fit.params.iloc[-1] - TRUTH
            for kind, choice in LIMITS.items():
                last = fit.coef_table(*choice).iloc[-1]
                found[name, kind] = float(last["lower"] < TRUTH < last["upper"])
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    runs, rows = parser.parse_args().runs, []
    with ProcessPoolExecutor() as pool:
        for subjects, has_dropout in itertools.product((20, 200), (False, True)):
            each = pool.map(partial(trial, subjects, has_dropout), range(runs), chunksize=50)
            found = pd.DataFrame(each)
            for name in FITS:
                bias = found[name, "Bias"]
                rows.append(
                    {"Subjects": subjects, "Drop-out": "Yes" if has_dropout else "No", "Fit": name}
                    | {"Converged": f"{bias.count() / runs:.3f}"}
                    | {"Bias": f"{bias.mean():.2f} ± {bias.sem():.2f}"}
                    | {kind: f"{found[name, kind].mean():.3f}" for kind in LIMITS}
                )
    print(markdown(pd.DataFrame(rows)))
