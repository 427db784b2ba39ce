"""`lc.gibbs` against a plain NumPy sampler, and its cost as the subjects grow. One thread."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import longcov as lc
from harness import duration, markdown, median_time, median_times, require_same
from longcov._bayes.diagnostics import diagnose
from longcov._bayes.gibbs import run_chains
from longcov._bayes.problem import pose
from longcov._data.prepare import prepare
from longcov._data.roles import Roles

RACE = Path(__file__).resolve().parents[2] / "shared" / "data" / "race.csv"
CUBIC = "minutes ~ section + I(section**2) + I(section**3)"
ROLES = {"subject": "runner", "time": "section"}
CHAINS = 4


def numpy_chain(y: np.ndarray, x: np.ndarray, sweeps: int, rng: np.random.Generator) -> np.ndarray:
    """Draw β under flat priors at full order; y is (subjects, visits), x is (visits, columns)."""
    m, p = y.shape
    t, variances = np.eye(p), y.var(axis=0)
    draws = np.empty((sweeps, x.shape[1]))

    def normal(precision: np.ndarray, shift: np.ndarray) -> np.ndarray:
        noise = np.linalg.cholesky(precision) @ rng.standard_normal(len(shift))
        return np.linalg.solve(precision, shift + noise)

    for i in range(sweeps):
        weighted = x.T @ (t.T / variances) @ t
        draws[i] = normal(m * weighted @ x, weighted @ y.sum(axis=0))
        e = y - x @ draws[i]
        for j in range(1, p):
            earlier = e[:, :j]
            t[j, :j] = -normal(
                earlier.T @ earlier / variances[j], earlier.T @ e[:, j] / variances[j]
            )
        variances = ((e @ t.T) ** 2).sum(axis=0) / 2 / rng.gamma(m / 2, size=p)
    return draws


def against_numpy(race: pd.DataFrame, draws: int, warmup: int, repeats: int) -> pd.DataFrame:
    """Time whole calls: longcov's includes the formula, the checks and every diagnostic."""
    y = race.pivot(index="runner", columns="section", values="minutes").to_numpy()
    x = np.vander(np.arange(1.0, 11), 4, increasing=True)
    results = {}

    def ours() -> None:
        options = {"draws": draws, "warmup": warmup, "chains": CHAINS, "seed": 1, "threads": 1}
        results["lc.gibbs"] = lc.gibbs(CUBIC, race, **ROLES, **options)

    def theirs() -> None:
        rng = np.random.default_rng(1)
        results["NumPy"] = [numpy_chain(y, x, warmup + draws, rng)[warmup:] for _ in range(CHAINS)]

    seconds = [median_time(theirs, 0, repeats), median_time(ours, 0, 3 * repeats)]
    betas = [np.vstack(results["NumPy"]).T, results["lc.gibbs"].draws.to_numpy().T[:4]]
    ess = np.array([diagnose(beta.reshape(4, CHAINS, draws))[0].min() for beta in betas])
    for plain, fast in zip(*betas, strict=True):
        error = fast.std() * np.sqrt((1 / ess).sum())
        require_same("posterior mean", fast.mean(), plain.mean(), 4 * error)
    rates = ess / seconds
    return pd.DataFrame(
        {
            "time": [duration(each) for each in seconds],
            "effective draws, slowest coefficient": ess.round().astype(int),
            "a second": rates.round().astype(int),
            "ratio": (rates / rates[0]).round(1),
        },
        pd.Index(["NumPy", "lc.gibbs"], name="sampler"),
    )


def synthetic(subjects: int, rng: np.random.Generator) -> pd.DataFrame:
    """Random walks over ten sections, with an age for each runner."""
    walks = rng.standard_normal((subjects, 10)).cumsum(axis=1)
    return pd.DataFrame(
        {
            "runner": np.repeat(np.arange(subjects), 10),
            "section": np.tile(np.arange(1, 11), subjects),
            "age": np.repeat(rng.uniform(20, 60, subjects), 10),
            "minutes": walks.ravel(),
        }
    )


def costs(tables: list[pd.DataFrame], sweeps: int) -> dict[str, list[str]]:
    """The time to lay each table out, which is paid once, and that of an iteration."""

    def lay_out(table: pd.DataFrame) -> object:
        return pose(prepare(f"{CUBIC} + age", table, Roles(**ROLES)), None, lc.Prior())

    rng = np.random.default_rng(1)
    runs = [partial(run_chains, lay_out(table), sweeps, 0, 1, rng, 1) for table in tables]
    return {
        "set-up": [duration(median_time(partial(lay_out, table), 0, 3)) for table in tables],
        "iteration": [duration(seconds / sweeps) for seconds in median_times(*runs)],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run for a few seconds")
    quick = parser.parse_args().quick

    race = pd.read_csv(RACE) if RACE.exists() else lc.datasets.load("race_synthetic")
    draws, warmup = (1000, 100) if quick else (5000, 500)
    print(
        f"The {'race' if RACE.exists() else 'synthetic race'}, with a cubic mean at full order: "
        f"{CHAINS} chains of {draws:,} draws after {warmup} of warm-up.\n"
    )
    print(markdown(against_numpy(race, draws, warmup, 1 if quick else 3)))

    rng = np.random.default_rng(2)
    sizes = [100, 10_000] if quick else [100, 1000, 10_000, 100_000]
    columns = costs([synthetic(n, rng) for n in sizes], 2 * draws)
    print("\nComplete synthetic data, ten visits at full order, with a cubic mean and an age.\n")
    print(markdown(pd.DataFrame({"subjects": [f"{n:,}" for n in sizes]} | columns)))


if __name__ == "__main__":
    main()
