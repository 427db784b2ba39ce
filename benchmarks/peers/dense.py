"""Dense algebra in NumPy and SciPy, as one would write it without longcov."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack


def reml(logdet: float, gram: np.ndarray, rows: int) -> float:
    """The restricted log-likelihood, from Σ ln|V| and the whitened cross-products of [X, y]."""
    diagonal = lapack.dpotrf(gram)[0].diagonal()
    constant = (rows - len(gram) + 1) * np.log(2 * np.pi)
    return -(constant + logdet + 2 * np.log(diagonal[:-1]).sum() + diagonal[-1] ** 2) / 2


def _sad_factor(theta: np.ndarray, t: np.ndarray) -> np.ndarray:
    sigma2, psi1, rho, power = theta
    clock, sd = t**power / power, np.sqrt(sigma2 * (1 + psi1 * t))
    return lapack.dpotrf(rho ** np.abs(clock - clock[:, None]) * sd * sd[:, None], lower=1)[0]


def shared_sad_density(theta: np.ndarray, t: np.ndarray, y: np.ndarray, mean: np.ndarray) -> float:
    """The density of the race's model at any mean. y and mean: (subjects, times)."""
    factor = _sad_factor(theta, t)
    squares = (lapack.dtrtrs(factor, (y - mean).T, lower=1)[0] ** 2).sum()
    logdet = 2 * len(y) * np.log(factor.diagonal()).sum()
    return -(y.size * np.log(2 * np.pi) + logdet + squares) / 2


def shared_sad(theta: np.ndarray, t: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    """REML for the race's model, with one factor per call. x: (times, q); y: (subjects, times)."""
    factor = _sad_factor(theta, t)
    white_x, white_y = (lapack.dtrtrs(factor, each, lower=1)[0] for each in (x, y.T))
    gram = np.empty((x.shape[1] + 1,) * 2)
    gram[:-1, :-1] = len(y) * white_x.T @ white_x
    gram[:-1, -1] = gram[-1, :-1] = white_y.sum(axis=1) @ white_x
    gram[-1, -1] = (white_y**2).sum()
    return reml(2 * len(y) * np.log(factor.diagonal()).sum(), gram, y.size)
