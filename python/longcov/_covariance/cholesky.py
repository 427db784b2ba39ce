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
    return _recomposed(phi, innovations)[1]


def _recomposed(phi: Floats, innovations: Floats) -> tuple[Floats, Floats]:
    """Return T⁻¹ and Σ, with leading batch axes."""
    inverse = np.linalg.inv(np.eye(phi.shape[-1]) - phi)
    return inverse, (inverse * innovations[..., None, :]) @ np.swapaxes(inverse, -1, -2)


def cholesky_coupling(deviations: Floats, later: Ints, earlier: Ints) -> Coupling:
    """Keep a whole matrix positive definite. Its parameters are the entries (later, earlier)."""
    fixed = (deviations, later, earlier)
    domains = [POSITIVE if same else REAL for same in later == earlier]
    mix, unmix, pull_back = (partial(each, *fixed) for each in (_entries, _inner, _pull_back))
    return Coupling(domains, mix, unmix, (0,), pull_back)


def _square(entries: Floats, later: Ints, earlier: Ints) -> Floats:
    p = later.max() + 1
    square = np.zeros((*entries.shape[:-1], p, p))
    square[..., later, earlier] = entries
    return square


def _factors(inner: Floats, later: Ints, earlier: Ints) -> tuple[Floats, Floats]:
    phi = _square(inner * (later != earlier), later, earlier)
    return _recomposed(phi, inner[..., later == earlier])


def _entries(deviations: Floats, later: Ints, earlier: Ints, inner: Floats) -> Floats:
    scaled = _factors(inner, later, earlier)[1]
    return scaled[..., later, earlier] * (deviations[later] * deviations[earlier])


def _pull_back(
    deviations: Floats, later: Ints, earlier: Ints, inner: Floats, slopes: Floats
) -> Floats:
    # dΣ = T⁻¹ dφ Σ + its transpose + T⁻¹ dD T⁻ᵀ.
    inverse, scaled = _factors(inner, later, earlier)
    lower = _square(slopes * (deviations[later] * deviations[earlier]), later, earlier)
    left = np.swapaxes(inverse, -1, -2) @ (lower + np.swapaxes(lower, -1, -2))
    in_phi, in_innovations = left @ scaled, left @ inverse / 2
    return np.where(
        later == earlier, in_innovations[..., later, later], in_phi[..., later, earlier]
    )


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
        """Return the correlation matrix, flattened. Leading axes are a batch, here and below."""
        factor = np.linalg.inv(self._rotate(partials)[1][-1][0])
        return (factor @ np.swapaxes(factor, -1, -2)).reshape(*partials.shape[:-1], -1)

    def pull_back(self, partials: Floats, slopes: Floats) -> Floats:
        """Turn slopes in the correlations into slopes in the partial correlations."""
        by_lag, states = self._rotate(partials)
        factor = np.linalg.inv(states[-1][0])
        slopes, transposed = slopes.reshape(factor.shape), np.swapaxes(factor, -1, -2)
        in_forward = -transposed @ (slopes + np.swapaxes(slopes, -1, -2)) @ factor @ transposed
        in_backward, gradient = np.zeros_like(factor), np.zeros(by_lag.shape[:-1])
        for k in reversed(self.lags):
            (forward, backward), own = states[k], by_lag[..., k, k:, :]
            ahead, behind = in_forward[..., k:, :], in_backward[..., k:, :]
            in_angle = -(ahead * backward + behind * forward[..., k:, :]).sum(axis=-1)
            gradient[..., k, k:] = in_angle / (1 - own[..., 0] ** 2)
            ahead[:], in_backward[..., k - 1 : -1, :] = _turn(ahead, behind, own)
            in_backward[..., -1, :] = 0
        return gradient[..., self.lag, self.later]

    def partials(self, correlation: Floats) -> Floats:
        """Invert `correlations`."""
        partials = np.empty(len(self.later))
        for j, (v, lag) in enumerate(zip(self.later, self.lag, strict=True)):
            precision = np.linalg.inv(correlation[v - lag : v + 1, v - lag : v + 1])
            partials[j] = -precision[0, -1] / np.sqrt(precision[0, 0] * precision[-1, -1])
        return partials

    def _rotate(self, partials: Floats) -> tuple[Floats, list[tuple[Floats, Floats]]]:
        batch, p = partials.shape[:-1], self.visits
        by_lag = np.zeros((*batch, len(self.lags) + 1, p, 1))
        by_lag[..., self.lag, self.later, 0] = partials
        identity = np.broadcast_to(np.eye(p), (*batch, p, p))
        states = [(identity, identity)]
        for k in self.lags:
            forward, backward = states[-1]
            turned, backward = _turn(
                forward[..., k:, :], backward[..., :-1, :], by_lag[..., k, k:, :]
            )
            states.append((np.concatenate([forward[..., :k, :], turned], axis=-2), backward))
        return by_lag, states


def _turn(first: Floats, second: Floats, partial: Floats) -> tuple[Floats, Floats]:
    scale = 1 / np.sqrt(1 - partial**2)
    return (first - partial * second) * scale, (second - partial * first) * scale
