"""Synthetic tables, and every structure with plausible parameters."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import longcov as lc
from longcov._covariance.domains import POSITIVE
from longcov._covariance.parameters import Parameter
from longcov._covariance.variance import Variance
from longcov._data.readers import Numbers

VISITS = np.array([1.0, 2.0, 3.5, 4.0, 6.0])


def bump(t, bump):
    return 1 + bump**2 * t


def bend(t, bend):
    return t + bend**2 * t**2


def cauchy(d, width):
    return 1 / (1 + (d / width) ** 2)


@dataclass(frozen=True, repr=False)
class Saturating(Variance):
    """σ² (1 + ψ x² / (1 + x²)): all that a new variance of a covariate has to say."""

    columns = (Numbers("x"),)

    def parameters(self, sample):
        return [*super().parameters(sample), Parameter("psi1", POSITIVE, 1.0)]

    def values(self, theta, sites):
        x = sites[Numbers("x")]
        return theta[0] * (1 + theta[1] * x**2 / (1 + x**2))


BY_VISIT = [
    lc.AD(0),
    lc.AD(1),
    lc.AD(2),
    lc.AD([0, 1, 0, 1, 1]),
    lc.AD([0, 0, 2, 1, 4]),
    lc.Unstructured(),
    lc.AR1(),
    lc.Toeplitz(),
    lc.Toeplitz(bands=2),
    lc.Unstructured(bands=2),
    lc.GAR1(),
    lc.SAD(lc.StepClock()),
    lc.SAD(order=2),
    lc.SAD(lc.LogClock(), order=3),
    lc.ARMA(1, 1),
    lc.ARMA(2, 0),
    lc.ARMA(0, 2),
    lc.ARMA(2, 1),
    lc.ARMA(1, 2),
]
ANY_TIMES = [
    lc.Independent(),
    lc.CompoundSymmetry(),
    lc.CAR1(),
    lc.SAD(),
    lc.SAD(lc.BoxCoxClock(shift=1)),
    lc.SAD(lc.LogClock()),
    lc.SAD(lc.StepClock([2.5, 4.5])),
    lc.SAD(lc.CustomClock(bend, {"bend": 0.3})),
    lc.LEAR(),
    lc.LEAR(d_min=0.4, d_max=8),
    lc.DampedExponential(),
    lc.Exponential(),
    lc.Gaussian(),
    lc.Linear(),
    lc.Spherical(),
    lc.Matern(),
    *(lc.Matern(nu=nu) for nu in (0.5, 0.8, 1.5, 2.5)),
    lc.Brownian(),
    lc.IntegratedOU(origin=-1),
    lc.CholeskyRegression(2),
    lc.CholeskyRegression(1, "1 + t + x", order=2),
    lc.CustomCorrelation(cauchy, {"width": 1.0}),
]
STRUCTURES = BY_VISIT + ANY_TIMES
VARIANCES = [
    "constant",
    "visit",
    lc.PolynomialVariance(1),
    lc.PolynomialVariance(2),
    lc.PowerVariance(),
    lc.ExponentialVariance(2),
    lc.CustomVariance(bump, {"bump": 0.5}),
    lc.LevelVariance("k"),
    lc.PowerVariance(of="w", by="k"),
    lc.PolynomialVariance(2, of="w", by="g"),
    lc.ExponentialVariance(of="x"),
    lc.ConstantPowerVariance(of="x"),
    lc.LevelVariance("g") * lc.PowerVariance() * lc.ExponentialVariance(2, of="x"),
    Saturating(),
]
RANGES = {
    "sigma2": (1.5, 3),
    "psi1": (0.02, 0.2),
    "psi2": (0.002, 0.02),
    "psi3": (0.002, 0.02),
    "rho": (0.4, 0.6),
    "partial": (-0.4, 0.4),
    "cov": (0.1, 0.4),
    "lambda": (0.3, 1.5),
    "delta": (0.5, 2),
    "nu": (0.6, 1.4),
    "w": (0.5, 2),
    "range": (0.8, 1.9),
    "width": (0.4, 1),
    "bump": (0.3, 0.8),
    "bend": (0.2, 0.4),
    "ar": (0.1, 0.45),
    "ma": (0.1, 0.45),
    "alpha": (0.3, 3),
    "innovation": (-0.1, 0.3),
    "gamma": (-0.05, 0.15),
    "ratio": (0.5, 2),
    "cluster": (0.5, 1),
    "tau2": (0.2, 1),
    "random": (0.5, 1),
    "response": (1, 2),
}


def with_options(cov, variance, nugget):
    if isinstance(cov, lc.CustomCorrelation):
        return lc.CustomCorrelation(cauchy, {"width": 1.0}, variance=variance, nugget=nugget)
    variance = "constant" if isinstance(cov, lc.CholeskyRegression) else variance
    if isinstance(cov, lc.Unstructured) and cov.bands and getattr(variance, "columns", ()):
        variance = lc.PowerVariance()
    return replace(cov, variance=variance, nugget=nugget)


def plausible(names, rng):
    theta = {}
    for name in names:
        kind = name.partition("[")[0]
        is_covariance = kind in ("random", "cluster", "response") and "," in name
        is_band = name.startswith("rho[1") and name.replace("1", "2") not in names
        theta[name] = (0.6 if is_band else 1) * rng.uniform(
            *((-0.2, 0.2) if is_covariance else RANGES[kind])
        )
    return theta


def ragged(seed=0, subjects=12, irregular=False, missing=0.25):
    """Shuffled rows with a random intercept. Two subjects are complete; one has a single row."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(subjects), len(VISITS))
    t = np.tile(VISITS, subjects) + irregular * rng.uniform(-0.15, 0.15, len(ids))
    table = {"id": ids, "t": t, "g": np.array(["a", "b"])[ids % 2]}
    table["x"], table["w"] = rng.normal(size=len(ids)), rng.uniform(0.5, 2, len(ids))
    for name in ("y", "y2"):
        table[name] = 0.5 * t + rng.normal(size=subjects)[ids] + rng.normal(size=len(ids))
    table["k"] = np.array(["p", "q", "r"])[(ids + np.arange(len(ids)) // 2) % 3]
    table["centre"] = ids // 3
    kept = (rng.random(len(ids)) > missing) | (ids < 2)
    if missing:
        kept[ids == 2] = [False, True, False, False, False]
    return pd.DataFrame(table)[kept].sample(frac=1, random_state=seed)


def drawn(cov, seed=0, subjects=60, irregular=False, missing=0.25, formula="y ~ t + x", **options):
    """A table drawn from a model, and that model's parameters."""
    table = ragged(seed, subjects, irregular, missing)
    roles = dict(subject="id", time="t", cov=cov, **options)
    theta = plausible(
        lc.Model(formula, table, **roles).parameter_names, np.random.default_rng(seed)
    )
    return lc.simulate(formula, table, theta=theta, seed=seed, **roles), theta


def fit(table, cov, formula="y ~ t + x", **options):
    return lc.fit(formula, table, subject="id", time="t", cov=cov, **options)
