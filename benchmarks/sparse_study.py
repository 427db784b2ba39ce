"""Cheruvu and Albert's (2019) sparse study: least squares against maximum likelihood.

Both fit a mean and a variance per time and ten neighbour correlations, as in the paper, whose ML
fit was SAS's PROC MIXED. It converged on 279 of 300 sets of 30 subjects with 60% of rows deleted
(189 in the paper's second table), on almost none with 75% or 90% deleted, and on all 300 sets of
100 subjects with up to 75% deleted.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd

import longcov as lc
from harness import markdown
from sparse_data import COLUMNS, FORMULA, RHO, draw

# Subjects, the share of rows deleted, and the number of data sets.
SCENARIOS = [(30, 0.0, 300), (30, 0.6, 300), (30, 0.75, 40), (100, 0.6, 60), (100, 0.75, 60)]
METHODS = ("product", "variogram", "ML")


def has_no_maximum(data: pd.DataFrame) -> bool:
    """Whether some neighbouring times share just one or two subjects.

    A line then passes through their points exactly, so the likelihood grows without limit as that
    correlation goes to ±1. A fit that converges has found a local maximum.
    """
    seen = data["y"].notna().to_numpy().reshape(-1, len(RHO) + 1)
    return bool(np.isin((seen[:, 1:] & seen[:, :-1]).sum(axis=0), (1, 2)).any())


def estimate(method: str, data: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """Return the verdict, and the table of the ten correlations."""
    if method == "ML":
        fit = lc.fit(FORMULA, data, **COLUMNS, cov=lc.AD(1), method="ml")
        return fit.optimization.status, fit.theta_table().filter(like="rho", axis=0)
    result = lc.nonstationarity(FORMULA, data, **COLUMNS, outcome=method)
    return "converged" if result.converged else "not converged", result.correlation_table()


def study(method: str, sets: list[pd.DataFrame]) -> tuple[dict, dict]:
    """Return a method's row of verdicts, and its row of accuracy over the fits that converged."""
    verdicts, tables = zip(*(estimate(method, data) for data in sets), strict=True)
    converged = np.array(verdicts) == "converged"
    counts = {name: verdicts.count(name) for name in ("converged", "unbounded", "not converged")}
    if method == "ML":
        local = converged & [has_no_maximum(data) for data in sets]
        counts["converged, but only locally"] = str(local.sum())
    if converged.sum() < 2:
        return counts, {}
    values, lower, upper = (
        pd.DataFrame([table[name].to_numpy() for table in tables])[converged]
        for name in ("estimate", "lower", "upper")
    )
    errors, has_interval = values - RHO, lower.notna().to_numpy()
    covered = ((lower <= RHO) & (upper >= RHO)).to_numpy()
    return counts, {
        "bias": f"{errors.mean().mean():+.4f}",
        "absolute bias, %": f"{100 * (errors.mean() / RHO).abs().mean():.2f}",
        "MSE": f"{(errors**2).mean().mean():.4f}",
        "with an interval, %": f"{100 * has_interval.mean():.0f}",
        "of which cover, %": f"{100 * covered[has_interval].mean():.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few data sets only")
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore", lc.ConvergenceWarning)
    verdicts, accuracy = [], []
    for number, (subjects, deleted, count) in enumerate(SCENARIOS):
        rng = np.random.default_rng([2019, number])
        sets = [draw(rng, subjects, deleted) for _ in range(3 if quick else count)]
        for method in METHODS:
            label = {"subjects": subjects, "deleted": f"{deleted:.0%}", "method": method}
            counts, errors = study(method, sets)
            verdicts.append(label | {"data sets": len(sets)} | counts)
            accuracy.append(label | errors)
    print("Convergence. With 30 subjects and 60% deleted, SAS's ML converged in 279 of 300.\n")
    print(markdown(pd.DataFrame(verdicts).fillna("")))
    print("\nThe ten correlations, on average, over the fits that converged; 95% intervals.\n")
    print(markdown(pd.DataFrame(accuracy).fillna("")))


if __name__ == "__main__":
    main()
