"""A logistic curve with CAR(1) errors whose variance is a power of time, by dense algebra."""

import numpy as np
from scipy import linalg, optimize

import longcov as lc

PLANTS = lc.datasets.load("plants_synthetic")
FORMULA = "height ~ SSlogis(day, top, mid, width)"
ROLES = {"subject": "plant", "time": "day"}
MODEL = ROLES | {"cov": lc.CAR1(variance=lc.PowerVariance())}
MODEL |= {"parameters": {"top": "variety", "mid": "variety"}}


def fit(table=PLANTS, formula=FORMULA, **changes):
    return lc.fit(formula, table, **MODEL | {"method": "ml"} | changes)


def mean(beta, table=PLANTS):
    top, more, mid, later, width = np.asarray(beta)
    tall, day = np.asarray(table["variety"] == "Tall"), np.asarray(table["day"])
    return (top + more * tall) / (1 + np.exp((mid + later * tall - day) / width))


def slopes(function, at):
    at = np.asarray(at)
    return (
        np.transpose([function(at + h) - function(at - h) for h in 1e-5 * np.eye(len(at))]) / 2e-5
    )


def design(beta, table=PLANTS):
    return slopes(lambda at: mean(at, table), beta)


def covariance(theta, table=PLANTS):
    sigma2, power, rho = np.asarray(theta)
    day, plant = table["day"].to_numpy(float), table["plant"].to_numpy()
    within = rho ** abs(day[:, None] - day) * (plant[:, None] == plant)
    return sigma2 * np.outer(day, day) ** (power / 2) * within


def density(residuals, v):
    root = np.linalg.cholesky(v)
    white = linalg.solve_triangular(root, np.asarray(residuals), lower=True)
    return -(white @ white + len(v) * np.log(2 * np.pi)) / 2 - np.log(np.diag(root)).sum()


def loglik(beta, theta, table=PLANTS):
    return density(table["height"] - mean(beta, table), covariance(theta, table))


def least_squares(function, y, v, start):
    """The coefficients that minimise r' V⁻¹ r."""
    whitener = np.linalg.inv(np.linalg.cholesky(v))
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "jac": "3-point"}
    return optimize.least_squares(lambda at: whitener @ (y - function(at)), start, **tight).x
