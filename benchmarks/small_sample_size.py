"""The size of each 5% test with 10 and with 20 subjects, and whether it comes with a warning.

Two synthetic arms have four visits, equal variances, a correlation of 0.5 and no treatment effect.
A fifth of the subjects, chosen at random, miss the last visit.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import longcov as lc
from harness import markdown

ROLES, MEAN = {"subject": "id", "time": "visit"}, "y ~ 0 + C(visit) + C(visit):arm"
HYPOTHESES = {"t": np.eye(8)[-1], "F": np.eye(8)[4:]}
CHOICES = [
    *(
        (x, "model")
        for x in ("satterthwaite", "kenward-roger", "between-within", "residual", "normal")
    ),
    *(("satterthwaite", x) for x in ("CR0", "CR2", "CR3")),
    *(("normal", x) for x in ("CR0", "CR2", "CR3")),
]


def draw(n: int, seed: int) -> pd.DataFrame:
    rng, ids = np.random.default_rng([2018, n, seed]), np.arange(n).repeat(4)
    y = rng.standard_normal((n, 4)) + rng.standard_normal((n, 1))
    y[rng.choice(n, n // 5, replace=False), 3] = np.nan
    return pd.DataFrame({"id": ids, "arm": ids % 2, "visit": np.tile(range(4), n), "y": y.ravel()})


def tests(table: pd.DataFrame, seed: int) -> dict[tuple[str, str], Callable[[], float]]:
    """Each test, by its method and its hypothesis."""

    def fit(cov: str, method: str = "reml", mean: str = MEAN, **options: object) -> lc.Fit:
        return lc.fit(mean, table, **ROLES, cov=cov, method=method, **options)

    def wald(own: lc.Fit, rows: np.ndarray, ddf: str, vcov: str) -> float:
        return own.test(rows, ddf=ddf, vcov=vcov).p if own.converged else np.nan

    def ratio(small: lc.Fit, large: lc.Fit) -> float:
        return lc.lr_test(small, large).p

    def imputed(inference: str) -> float:
        n = {"bootstrap": 200, "multiple": 50}.get(inference)
        how = {"strategy": "mar", "inference": inference, "n": n, "seed": seed, "threads": 1}
        how |= {"max_failures": n} if n else {}
        result = lc.impute(MEAN, table, **ROLES, arm="arm", cov="cs", **how)
        return result.ancova()["p"].iloc[-1]

    found, fits = {}, {(c, m): fit(c, m) for c in ("cs", "un") for m in ("reml", "ml")}
    for (cov, method), own in fits.items():
        for ddf, vcov in CHOICES if method == "reml" else CHOICES[:1]:
            label = f"{ddf}{', ' + vcov if vcov != 'model' else ''}{', by ML' * (method == 'ml')}"
            for name, rows in HYPOTHESES.items():
                found[label, f"{name}, {cov}"] = partial(wald, own, rows, ddf, vcov)
    for cov in ("cs", "un"):
        for name, rest in {
            "t": " + I(arm * (visit == 0)) + I(arm * (visit == 1)) + I(arm * (visit == 2))",
            "F": "",
        }.items():
            small = fit(cov, "ml", "y ~ C(visit)" + rest)
            found["`lr_test` of the mean", f"{name}, {cov}"] = partial(
                ratio, small, fits[cov, "ml"]
            )
    for inference in ("jackknife", "bootstrap", "multiple"):
        found[f"`ancova`, {inference}", "t, cs"] = partial(imputed, inference)
    for method in ("reml", "ml"):
        found[f"`lr_test` of cs against un, {method.upper()}", "F, un"] = partial(
            ratio, fits["cs", method], fits["un", method]
        )
    brownian = fit(lc.Brownian(origin=-1, nugget=True), random="1")
    found["`lr_test` of a variance at 0", "t, cs"] = partial(
        ratio, fit("independent", random="1"), brownian
    )
    return found


def verdicts(n: int, seed: int) -> list[tuple[str, str, int, bool, bool]]:
    """Whether each test that gave a p-value rejected, and whether it warned."""
    found = []
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for key, test in tests(draw(n, seed), seed).items():
            said.clear()
            try:
                p = test()
            except (lc.DataError, lc.ModelError):
                continue
            if not np.isnan(p):
                found.append((*key, n, p < 0.05, bool(said)))
    return found


def cell(runs: pd.DataFrame) -> str:
    """The size at each n, starred if most runs warned."""
    each = runs.groupby("n")[["rejected", "warned"]].mean()
    return " / ".join(
        f"{size:.3f}" + "\\*" * (warned > 0.5) for size, warned in each.to_numpy().tolist()
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    runs = parser.parse_args().runs
    with ProcessPoolExecutor() as pool:
        each = pool.map(verdicts, [10, 20] * runs, np.arange(runs).repeat(2).tolist(), chunksize=20)
        found = pd.DataFrame([row for own in each for row in own])
    found.columns = ["Test", "hypothesis", "n", "rejected", "warned"]
    groups = found.groupby(["Test", "hypothesis"], sort=False)
    table = pd.Series({key: cell(own) for key, own in groups}).unstack(fill_value="")
    print(
        markdown(
            table.loc[found["Test"].unique(), found["hypothesis"].unique()].rename_axis("Test")
        )
    )
    fewest = found.groupby(["Test", "hypothesis", "n"]).size().min()
    print(
        f"\nEach figure rests on at least {fewest:,} of {runs:,} data sets: the others gave no p."
    )
