"""Table IV of Simpson and others (2010): the size of a 5% likelihood-ratio test of one group.

There are four groups of 25 subjects, with gaps of 2, ρ = 0.8 and d_min = 1, fitted by ML. The true
correlation is τ × LEAR + (1 − τ) × damped exponential.
"""

from __future__ import annotations

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import longcov as lc
from harness import markdown, proportion

RHO = 0.8
# δ / (d_max − d_min) for LEAR, and ν for the damped exponential.
DECAYS = {"none": (0, 0), "slow": (0.25, 0.5), "AR(1)": (1, 1), "fast": (1.5, 1.2)}
# The decay, τ, and the printed sizes in thousandths of LEAR, DE and AR(1) fits, at 5 and 20 visits.
PRINTED = [
    ("none", 1, (58, 58, 97), (60, 60, 235)),
    ("slow", 0, (51, 51, 68), (74, 58, 163)),
    ("slow", 0.25, (62, 61, 81), (66, 51, 159)),
    ("slow", 0.5, (52, 52, 68), (63, 54, 148)),
    ("slow", 0.75, (52, 51, 70), (60, 51, 144)),
    ("slow", 1, (60, 60, 76), (57, 45, 127)),
    ("AR(1)", 1, (62, 61, 62), (54, 53, 54)),
    ("fast", 0, (58, 59, 52), (48, 53, 38)),
    ("fast", 0.25, (57, 57, 51), (49, 53, 41)),
    ("fast", 0.5, (57, 56, 49), (48, 49, 40)),
    ("fast", 0.75, (56, 56, 50), (48, 51, 41)),
    ("fast", 1, (54, 54, 47), (49, 51, 40)),
]
FITTED = {"LEAR": lc.LEAR(d_min=1), "DE": lc.DampedExponential(), "AR(1)": lc.CAR1()}
PRINTED_RUNS = 5000


def draw(visits: int, line: int, runs: int) -> pd.DataFrame:
    """Return the design, with a numbered column per run."""
    decay, tau, *_ = PRINTED[line]
    (slope, nu), t = DECAYS[decay], 2.0 * np.arange(visits)
    d = np.abs(t - t[:, None])
    truth = tau * RHO ** (1 + slope * (d - 1)) + (1 - tau) * RHO ** (d**nu)
    np.fill_diagonal(truth, 1)
    noise = np.random.default_rng([visits, line]).standard_normal((100, visits, runs))
    ids = np.arange(100).repeat(visits)
    design = {"id": ids, "t": np.tile(t, 100)} | {f"g{g}": 1.0 * (ids % 4 == g) for g in (1, 2, 3)}
    mean = 1 + design["g1"] + design["g2"]
    responses = mean[:, None] + (np.linalg.cholesky(truth) @ noise).reshape(-1, runs)
    return pd.DataFrame(responses).join(pd.DataFrame(design))


def study(runs: int, visits: int, line: int) -> dict[str, object]:
    warnings.simplefilter("ignore", lc.ConvergenceWarning)
    table, (decay, tau, *printed) = draw(visits, line, runs), PRINTED[line]
    options = {"subject": "id", "time": "t", "method": "ml", "ddf": "normal", "threads": 1}
    row: dict[str, object] = {"Visits": visits, "Decay": decay, "τ": f"{tau:g}"}
    failed, gaps = 0, []
    for (name, cov), thousandths in zip(FITTED.items(), printed[visits > 5], strict=True):
        null, full = (
            lc.fit_many(mean, table, responses=range(runs), cov=cov, start={"rho": RHO}, **options)
            .groupby("fit")
            .first()
            for mean in ("~ g1 + g2", "~ g1 + g2 + g3")
        )
        sound = null["converged"] & full["converged"]
        rejects = 2 * (full["llf"] - null["llf"])[sound] > stats.chi2.isf(0.05, 1)
        size, failed = thousandths / 1000, failed + (~sound).sum()
        row |= {name: proportion(rejects), f"{name}, printed": f"{size:.3f}"}
        error = np.sqrt(size * (1 - size) * (1 / len(rejects) + 1 / PRINTED_RUNS))
        gaps.append((rejects.mean() - size) / error)
    return row | {"Largest gap, in s.e.": f"{max(gaps, key=abs):+.1f}", "Failed": failed}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000, help="per cell")
    runs = parser.parse_args().runs
    cells = [(visits, line) for visits in (5, 20) for line in range(len(PRINTED))]
    with ProcessPoolExecutor() as pool:
        print(markdown(pd.DataFrame(pool.map(partial(study, runs), *zip(*cells, strict=True)))))
