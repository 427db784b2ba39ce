"""The coverage of the 95% band for W, and the size and power of the 5% test of stationarity.

The data are synthetic, at 11 times. Where they are stationary, every neighbour correlation is 0.9
and the rejections are the test's size. Elsewhere they are its power.
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd

import longcov as lc
from harness import markdown
from sparse_data import COLUMNS, FORMULA, RHO, draw

TIMES = np.arange(len(RHO) + 1.0)
POWER = 0.5
# For each truth: the neighbour correlations, and W.
TRUTHS = {
    "stationary": (np.full(len(RHO), 0.9), np.ones_like),
    "the paper's": (RHO, lambda t: np.log(RHO[t.astype(int)]) / np.log(RHO[0])),
    "Box-Cox, λ = 0.5": (
        0.8 ** np.diff((TIMES + 1) ** POWER / POWER),
        lambda t: (t + 1) ** (POWER - 1),
    ),
}
# The clock, the number of resamples, and the number of data sets.
STEPS, SMOOTH = (lc.StepClock(), 1000, 400), (lc.BoxCoxClock(shift=1), 200, 400)
# Subjects, the share of rows deleted, and the outcome. On complete data the outcomes agree.
DESIGNS = [(30, 0.0, "product"), (100, 0.6, "product"), (100, 0.6, "variogram")]
SCENARIOS = [
    *[(STEPS, truth, design) for design in DESIGNS for truth in ("stationary", "the paper's")],
    *[(SMOOTH, truth, DESIGNS[2]) for truth in ("stationary", "Box-Cox, λ = 0.5")],
]


def percent(flags: list[bool]) -> str:
    """A share with its Monte Carlo standard error."""
    share = np.mean(flags)
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(flags)):.1f}"


def study(number: int, sets: int | None) -> dict:
    (clock, resamples, usual), truth, (subjects, deleted, outcome) = SCENARIOS[number]
    rho, speed = TRUTHS[truth]
    rng = np.random.default_rng([2019, number])
    options = {"clock": clock, "outcome": outcome, "bootstrap": resamples, "seed": rng}
    covers, rejects, is_open, failed = [], [], [], 0
    for _ in range(sets or usual):
        result = lc.nonstationarity(
            FORMULA, draw(rng, subjects, deleted, rho), **COLUMNS, **options
        )
        band, test = result.band, result.stationarity
        true = speed(band.index.to_numpy(dtype=float))
        covers.append(((band["lower"] <= true) & (true <= band["upper"])).all())
        is_open.append(np.isinf(band["upper"]).any())
        rejects.append(test.p <= 0.05)
        failed += test.details["failed"]
    return {
        "clock": repr(clock),
        "truth": truth,
        "subjects": subjects,
        "deleted": f"{deleted:.0%}",
        "outcome": outcome,
        "sets × resamples": f"{len(covers)} × {resamples}",
        "covers, %": percent(covers),
        "rejects, %": percent(rejects),
        "no upper limit, %": f"{100 * np.mean(is_open):.0f}",
        "refits failed, %": f"{100 * failed / (len(covers) * resamples):.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two data sets per row")
    parser.add_argument("--sets", type=int, help="data sets per row, for a more precise run")
    options = parser.parse_args()
    sets = 2 if options.quick else options.sets
    print(markdown(pd.DataFrame([study(number, sets) for number in range(len(SCENARIOS))])))


if __name__ == "__main__":
    main()
