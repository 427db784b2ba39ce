"""A scan's p-values under the null hypothesis, and beside those of a refit for a strong candidate.

Subjects have five irregular rows, and random levels and slopes. Candidates are counts of an allele.
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd
from scipy import special

import longcov as lc
from harness import markdown
from workloads import ROLES, with_slopes

MODEL = {**ROLES, "random": "1 + t"}
LEVELS = (0.05, 0.001)


def null_row(subjects: int, frequency: float, runs: int, each: int = 2000) -> dict[str, object]:
    """Candidates share their table's θ, so the errors come from the spread between tables."""
    rng, found = np.random.default_rng([subjects, 1]), []
    for seed in range(runs):
        fit = lc.fit("y ~ t + x1", with_slopes(subjects, 5, seed), **MODEL)
        genes = rng.binomial(2, frequency, (subjects, each))
        p = fit.scan(genes, "1 + t", subjects=range(subjects), joint=True)["p"].dropna()
        found.append([(p < level).mean() for level in (0.5, *LEVELS)])
    means, errors = np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / np.sqrt(runs)
    return {"Subjects": f"{subjects:,}", "Allele frequency": frequency} | {
        f"p < {level}": f"{mean:.{digits}f} ± {error:.{digits}f}"
        for level, mean, error, digits in zip((0.5, *LEVELS), means, errors, (3, 4, 5), strict=True)
    }


def strong_row(subjects: int, share: float, runs: int) -> dict[str, object]:
    """The candidate explains this share of the variance of the slopes."""
    rng, found = np.random.default_rng([subjects, 2]), []
    for seed in range(runs):
        table, gene = with_slopes(subjects, 5, seed), rng.binomial(2, 0.3, subjects)
        table["g"] = gene[table["id"]]
        table["y"] += np.sqrt(0.25 * share / (1 - share) / 0.42) * table["g"] * table["t"]
        fit = lc.fit("y ~ t + x1", table, **MODEL)
        held = fit.scan(gene, "1 + t", subjects=range(subjects)).iloc[-1]
        refit = lc.fit("y ~ t + x1 + g + g:t", table, **MODEL).coef_table("normal").iloc[-1]
        powers = -(special.log_ndtr(-np.abs([held["t"], refit["t"]])) + np.log(2)) / np.log(10)
        found.append([*powers, abs(held["estimate"] - refit["estimate"]) / refit["se"]])
    held, refit, _ = np.median(found, axis=0)
    return {
        "Subjects": f"{subjects:,}",
        "Share explained": f"{share:.0%}",
        "−log₁₀ p, scan": f"{held:.2f}",
        "−log₁₀ p, refit": f"{refit:.2f}",
        "Largest move of the estimate": f"{np.max(found, axis=0)[2]:.3f} se",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="tables for each row")
    runs = parser.parse_args().runs
    cells = [(50, 0.3), (200, 0.3), (2000, 0.3), (2000, 0.01)]
    print(markdown(pd.DataFrame(null_row(*cell, runs) for cell in cells)), end="\n\n")
    cells = [(2000, 0.01), (2000, 0.03), (2000, 0.1), (2000, 0.3), (200, 0.1), (200, 0.3)]
    print(markdown(pd.DataFrame(strong_row(*cell, runs) for cell in cells)))
