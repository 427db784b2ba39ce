"""The modified Cholesky form T Σ T' = D, and partial correlations given the visits between."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from longcov._covariance.domains import POSITIVE, REAL
from longcov._covariance.parameters import Coupling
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


def cholesky_coupling(deviations: Floats, later: Ints, earlier: Ints) -> Coupling:
    """Keep a whole matrix positive definite. Its parameters are the entries (later, earlier)."""
    fixed = (deviations, later, earlier)
    domains = [POSITIVE if same else REAL for same in later == earlier]
    return Coupling(domains, partial(_entries, *fixed), partial(_inner, *fixed), separable=(0,))


def _entries(deviations: Floats, later: Ints, earlier: Ints, inner: Floats) -> Floats:
    square = np.zeros((*inner.shape[:-1], len(deviations), len(deviations)), dtype=inner.dtype)
    square[..., later, earlier] = inner
    scaled = from_regressions(np.tril(square, -1), np.diagonal(square, axis1=-2, axis2=-1))
    return scaled[..., later, earlier] * (deviations[later] * deviations[earlier])


def _inner(deviations: Floats, later: Ints, earlier: Ints, entries: Floats) -> Floats:
    scaled = symmetric(entries / (deviations[later] * deviations[earlier]), later, earlier)
    phi, innovations = regressions(scaled)
    return (phi + np.diag(innovations))[later, earlier]


def symmetric(entries: Floats, later: Ints | None = None, earlier: Ints | None = None) -> Floats:
    """Fill symmetric matrices from their lower triangles, by default given row by row."""
    p = int(np.sqrt(2 * entries.shape[-1]))
    if later is None:
        later, earlier = np.tril_indices(p)
    matrix = np.empty((*entries.shape[:-1], p, p))
    matrix[..., later, earlier] = matrix[..., earlier, later] = entries
    return matrix


class Lattice:
    """Correlations from the partial correlations of the pairs (later, earlier); the rest are zero.

    Row v of `forward` holds the weights of visit v's standardised residual on its last k
    predecessors, and row v of `backward` those of visit v − k on the k visits after it. Each lag
    turns the two by a hyperbolic rotation, and at the last lag `forward` whitens.
    """

    def __init__(self, visits: int, later: Ints, earlier: Ints) -> None:
        self.visits, self.later, self.lag = visits, later, later - earlier
        self.lags = range(1, self.lag.max() + 1)

    def correlations(self, partials: Floats) -> Floats:
        """Return the correlation matrix, flattened."""
        factor = np.linalg.inv(self._rotate(partials)[1][-1][0])
        return (factor @ factor.T).ravel()

    def pull_back(self, partials: Floats, slopes: Floats) -> Floats:
        """Turn slopes in the correlations into slopes in the partial correlations."""
        by_lag, states = self._rotate(partials)
        factor = np.linalg.inv(states[-1][0])
        slopes = slopes.reshape(factor.shape)
        in_forward = -factor.T @ (slopes + slopes.T) @ factor @ factor.T
        in_backward = np.zeros_like(factor)
        gradient = np.zeros(by_lag.shape[:2])
        for k in reversed(self.lags):
            forward, backward = states[k]
            in_angle = -(in_forward[k:] * backward + in_backward[k:] * forward[k:]).sum(axis=1)
            gradient[k, k:] = in_angle / (1 - by_lag[k, k:, 0] ** 2)
            in_forward[k:], in_backward[k - 1 : -1] = _turn(
                in_forward[k:], in_backward[k:], by_lag[k, k:]
            )
            in_backward[-1] = 0
        return gradient[self.lag, self.later]

    def partials(self, correlation: Floats) -> Floats:
        """Invert `correlations`."""
        partials = np.empty(len(self.later))
        for j, (v, lag) in enumerate(zip(self.later, self.lag, strict=True)):
            precision = np.linalg.inv(correlation[v - lag : v + 1, v - lag : v + 1])
            partials[j] = -precision[0, -1] / np.sqrt(precision[0, 0] * precision[-1, -1])
        return partials

    def _rotate(self, partials: Floats) -> tuple[Floats, list[tuple[Floats, Floats]]]:
        by_lag = np.zeros((len(self.lags) + 1, self.visits, 1))
        by_lag[self.lag, self.later, 0] = partials
        states = [(np.eye(self.visits), np.eye(self.visits))]
        for k in self.lags:
            forward, backward = states[-1]
            turned, backward = _turn(forward[k:], backward[:-1], by_lag[k, k:])
            states.append((np.vstack([forward[:k], turned]), backward))
        return by_lag, states


def _turn(first: Floats, second: Floats, partial: Floats) -> tuple[Floats, Floats]:
    scale = 1 / np.sqrt(1 - partial**2)
    return (first - partial * second) * scale, (second - partial * first) * scale
