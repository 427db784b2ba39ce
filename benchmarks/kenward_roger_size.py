"""The size of 5% tests in a small trial with drop-out, under each choice of degrees of freedom.

Two synthetic arms of 10 have four visits and no treatment effect. After each visit, a subject with
a high response is the more likely to leave; 30% are gone by the last. The fit is `Unstructured`.
"""

from __future__ import annotations

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.special import expit

import longcov as lc
from harness import markdown, proportion

DDF = ("kenward-roger", "kenward-roger-linear", "satterthwaite", "between-within", "normal")
SD, VISITS = np.array([1, 1.2, 1.5, 1.8]), np.arange(4)
FACTOR = np.linalg.cholesky(0.7 ** np.abs(VISITS - VISITS[:, None]))


def draw(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng([1997, seed])
    z = rng.standard_normal((20, 4)) @ FACTOR.T
    stays = np.cumprod(rng.random((20, 3)) > expit(z[:, :3] - 2.3), axis=1)
    y = np.where(np.column_stack([np.ones(20), stays]), z * SD, np.nan)
    ids = np.arange(20).repeat(4)
    return pd.DataFrame({"id": ids, "arm": ids % 2, "visit": np.tile(VISITS, 20), "y": y.ravel()})


def rejections(seed: int) -> dict[tuple[str, str], bool]:
    """Each test's verdict, or nothing if the fit failed or an arm is empty at the last visit."""
    warnings.simplefilter("ignore", lc.ConvergenceWarning)
    fit = lc.fit(
        "y ~ 0 + C(visit) + C(visit):arm", draw(seed), subject="id", time="visit", cov="un"
    )
    if not fit.converged or fit.params.isna().any():
        return {}
    tests = {
        "Arms differ at the last visit": np.eye(8)[-1],
        "Arms differ at any visit": np.eye(8)[4:],
    }
    return {(ddf, name): fit.test(L, ddf=ddf).p < 0.05 for ddf in DDF for name, L in tests.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4000)
    runs = parser.parse_args().runs
    with ProcessPoolExecutor() as pool:
        verdicts = pd.DataFrame(filter(None, pool.map(rejections, range(runs), chunksize=50)))
    sizes = pd.Series({key: proportion(verdicts[key]) for key in verdicts}).unstack().loc[list(DDF)]
    print(markdown(sizes.rename_axis("ddf")))
    print(f"\n{len(verdicts):,} of {runs:,} data sets gave a fit.")
