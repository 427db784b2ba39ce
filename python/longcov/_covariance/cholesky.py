"""The modified Cholesky form T Σ T' = D, and the parameters of a whole matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import lapack

from longcov._covariance.domains import POSITIVE, REAL, Domain
from longcov._covariance.parameters import JointTransform, Parameter
from longcov._covariance.tracing import Traced
from longcov._types import Floats, Ints


def regressions(covariance: Floats, orders: Sequence[int] | None = None) -> tuple[Floats, Floats]:
    """Regress each visit on its last predecessors, by default all of them.

    Returns the coefficients, strictly lower triangular, and the innovation variances.
    """
    p = len(covariance)
    phi, innovations = np.zeros((p, p)), np.diag(covariance).copy()
    for v, order in enumerate(range(p) if orders is None else orders):
        before = slice(v - order, v)
        phi[v, before] = np.linalg.solve(covariance[before, before], covariance[before, v])
        innovations[v] -= phi[v, before] @ covariance[before, v]
    return phi, innovations


def from_regressions(phi: Floats, innovations: Floats) -> Floats:
    """Invert `regressions`, with leading batch axes."""
    inverse = np.linalg.inv(np.eye(phi.shape[-1]) - phi)
    return (inverse * innovations[..., None, :]) @ np.swapaxes(inverse, -1, -2)


def triangle_parameters(
    name: str, labels: list[str], start: Floats, diagonal: Domain
) -> list[Parameter]:
    """Return the parameters of a whole matrix: its lower triangle, row by row."""
    sizes = np.sqrt(np.outer(np.diag(start), np.diag(start)))
    return [
        Parameter(name, diagonal, start[a, a], (labels[a],))
        if a == b
        else Parameter(name, REAL, start[a, b], (labels[b], labels[a]), sizes[a, b])
        for a in range(len(labels))
        for b in range(a + 1)
    ]


def cholesky_transform(deviations: Floats, later: Ints, earlier: Ints) -> JointTransform:
    """Keep a whole matrix positive definite. Its parameters are the entries (later, earlier).

    The inner variables are the `regressions` of the matrix, scaled by `deviations`.
    """
    fixed = (deviations, later, earlier)
    domains = [POSITIVE if same else REAL for same in (later == earlier).tolist()]
    return JointTransform(
        domains, partial(_entries, *fixed), partial(_inner, *fixed), (0,), is_portable=True
    )


def _entries(deviations: Floats, later: Ints, earlier: Ints, inner: Traced) -> Traced:
    square = inner[symmetric(np.arange(len(later)), later, earlier)]
    matrix = square[:1, :1]
    for v in range(1, len(deviations)):
        across = square[v, :v] @ matrix
        row = np.append(across, square[v, :v] @ across + square[v, v])
        matrix = np.concatenate([np.concatenate([matrix, across[:, None]], 1), row[None]])
    return matrix[later, earlier] * (deviations[later] * deviations[earlier])


def _inner(deviations: Floats, later: Ints, earlier: Ints, entries: Floats) -> Floats:
    scaled = symmetric(entries / (deviations[later] * deviations[earlier]), later, earlier)
    # As `regressions` would give them, from one factor: T is C⁻¹ with a unit diagonal.
    factor, failed = lapack.dpotrf(scaled, lower=True)
    if failed:
        return np.full(len(entries), np.nan)
    roots = factor.diagonal()
    inner = -roots[:, None] * lapack.dtrtri(factor, lower=True)[0]
    inner.flat[:: len(inner) + 1] = roots**2
    return inner[later, earlier]


def banded_transform(deviations: Floats, later: Ints, earlier: Ints) -> JointTransform:
    """As `cholesky_transform`, for a band. The inner variables are its Cholesky factor's band."""
    fixed = (deviations, later, earlier)
    domains = [POSITIVE if same else REAL for same in later == earlier]
    return JointTransform(domains, partial(_from_band, *fixed), partial(_to_band, *fixed), (0,))


def _from_band(deviations: Floats, later: Ints, earlier: Ints, inner: Traced) -> Traced:
    places = np.full((len(deviations),) * 2, -1)
    places[earlier, later] = np.arange(len(later))
    upper = np.append(inner, 0.0)[places]
    return (
        (upper[:, later] * upper[:, earlier]).sum(axis=0) * deviations[later] * deviations[earlier]
    )


def _to_band(deviations: Floats, later: Ints, earlier: Ints, entries: Floats) -> Floats:
    matrix = np.zeros((len(deviations),) * 2)
    matrix[later, earlier] = matrix[earlier, later] = entries
    return np.linalg.cholesky(matrix / np.outer(deviations, deviations))[later, earlier]


def within_band(correlations: Floats, bands: int) -> Floats:
    """Cut a matrix down to its first bands, shrunk if need be to stay positive definite."""
    lags = np.abs(np.subtract.outer(*2 * [np.arange(len(correlations))]))
    off = correlations * ((lags > 0) & (lags < bands))
    return np.eye(len(off)) + off * 0.9 / max(-np.linalg.eigvalsh(off)[0], 0.9)


def symmetric(entries: Floats, later: Ints | None = None, earlier: Ints | None = None) -> Floats:
    """Fill symmetric matrices from their lower triangles, by default given row by row."""
    p = math.isqrt(2 * entries.shape[-1])
    if later is None:
        later, earlier = np.tril_indices(p)
    matrix = np.empty((*entries.shape[:-1], p, p), entries.dtype)
    matrix[..., later, earlier] = matrix[..., earlier, later] = entries
    return matrix
