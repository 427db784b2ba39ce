"""The size of the classical tests at the 5% level, with few subjects.

Two synthetic arms have four visits, compound symmetry and no effect of any kind. There is a second
response for the tests that take several, and a covariate that changes over time.
"""

from __future__ import annotations

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from harness import markdown, proportion
from longcov import classical

ROLES = {"subject": "id", "time": "visit"}


def rejections(subjects: int, seed: int) -> dict[str, bool]:
    warnings.simplefilter("ignore", UserWarning)
    rng = np.random.default_rng([1996, subjects, seed])
    ids, visits = np.divmod(np.arange(4 * subjects), 4)
    y, z = rng.standard_normal((2, len(ids))) + rng.standard_normal((2, subjects))[:, ids]
    x = rng.standard_normal(len(ids))
    table = pd.DataFrame({"id": ids, "visit": visits, "arm": ids % 2, "y": y, "z": z, "x": x})
    one, two = ("y ~ arm", table), ("y + z ~ arm", table)
    mardia, type_h = classical.mardia(*one, **ROLES), classical.type_h_test(*two, **ROLES)
    p = {
        "`split_plot`": classical.split_plot(*one, **ROLES).p["visit:arm"],
        "`profile_analysis`": classical.profile_analysis(*one, **ROLES).p["visit:arm"],
        "`kronecker_manova`": classical.kronecker_manova(*two, **ROLES).p["visit:arm"],
        "`sphericity`": classical.sphericity(*one, **ROLES).p,
        "`type_h_test`": type_h.p,
        "`type_h_test`, scaled": type_h.details["scaled_p"],
        "`mardia`, skewness": mardia.skewness.p,
        "`mardia`, kurtosis": mardia.kurtosis.p,
        "`covariate_tests`": classical.covariate_tests(*one, **ROLES, covariate="x").p["visit:arm"],
    }
    return {name: value < 0.05 for name, value in p.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    runs, sizes = range(parser.parse_args().runs), {}
    with ProcessPoolExecutor() as pool:
        for subjects in (10, 20, 50):
            verdicts = pd.DataFrame(pool.map(partial(rejections, subjects), runs, chunksize=50))
            sizes[f"{subjects} subjects"] = {name: proportion(verdicts[name]) for name in verdicts}
    print(markdown(pd.DataFrame(sizes).rename_axis("Test")))
    print(f"\nEach figure is from {len(runs):,} data sets.")
