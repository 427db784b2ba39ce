"""Free coordinates, all of order 1, for the parameters that are not held."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from longcov._covariance.covariance import by_domain
from longcov._covariance.domains import Logarithm, Positive
from longcov._covariance.parameters import Coupling
from longcov._likelihood.problem import Problem
from longcov._types import Flags, Floats

# With a step this small, the imaginary part of f(x + i h) / h is f'(x) to the last digit.
_COMPLEX_STEP = 1e-100


class Chart:
    """The map from free coordinates to stored values. Arrays have a leading batch axis.

    Each coordinate goes through its domain to an inner variable. That is the stored value itself,
    or an argument of a coupling. Variances are then multiplied by `scale`.
    """

    def __init__(self, problem: Problem) -> None:
        parameters = problem.covariance.parameters
        self.free, self.held = problem.free, problem.held
        self.scale: float | Floats = 1.0
        is_held = ~np.isnan(self.held)
        self.couplings = [
            (at, coupling)
            for at, coupling in problem.covariance.couplings
            if set(np.flatnonzero(is_held[at])) <= set(coupling.separable)
        ]
        domains = [parameter.domain for parameter in parameters]
        self._typical = np.array([parameter.typical for parameter in parameters])
        for at, coupling in self.couplings:
            domains[at] = coupling.domains
            self._typical[at] = [not isinstance(each, Logarithm) for each in coupling.domains]
        #: The domain of each coordinate.
        self.domains = [domains[j] for j in self.free]
        self._by_domain = by_domain(self.domains)
        self.lower, self.upper = np.reshape([each.bounds for each in self.domains], (-1, 2)).T

        self.is_variance = np.array([parameter.is_variance for parameter in parameters])
        logged = np.array([isinstance(each.domain, Logarithm) for each in parameters])
        self._multiplied, self._shifted = self.is_variance & ~logged, self.is_variance & logged
        #: The data's own starting values.
        self.start = np.array([parameter.start for parameter in parameters])
        if problem.covariance.has_responses:
            first = parameters[0].domain.report(self.start[0])
            self.start = self._scaled(self.start, 1 / float(first))
        self.start[is_held] = self.held[is_held]

    @property
    def is_scale(self) -> Flags:
        """Flags the logarithm of the only variance, if that is a coordinate by itself."""
        alone = self.is_variance & (self.is_variance.sum() == 1)
        for at, _ in self.couplings:
            alone[at] = False
        logged = np.array([isinstance(each, Positive) for each in self.domains], dtype=bool)
        return alone[self.free] & logged

    def rescaled(self, factor: float | Floats) -> Chart:
        """Return the chart with variances `factor` times these; a column has one per point."""
        chart = copy.copy(self)
        chart.scale = self.scale * factor
        return chart

    def values(self, point: Floats) -> Floats:
        """The stored values."""
        return self._stored(self._inner(point)[0])

    def pull_back(self, point: Floats, gradient: Floats) -> Floats:
        """Turn a gradient in the stored values into one in the coordinates."""
        inner, slopes = self._inner(point)
        gradient = np.where(np.isnan(self.held), gradient * self._scale_slopes, 0)
        for at, coupling in self.couplings:
            gradient[:, at] = _pull_back(coupling, inner[:, at], gradient[:, at])
        return gradient[:, self.free] * slopes

    def tangents(self, point: Floats) -> Floats:
        """The stored values' derivatives at one point: (coordinates, parameters)."""
        (inner,), (slopes,) = self._inner(point[None])
        jacobian = np.eye(len(inner))
        for at, coupling in self.couplings:
            jacobian[at, at] = _pull_back(coupling, inner[None, at], jacobian[at, at]).T
        return slopes[:, None] * jacobian[self.free] * self._scale_slopes * np.isnan(self.held)

    def coordinates(self, stored: Floats) -> Floats:
        """The coordinates of one vector of stored values; NaN if it is beyond their reach."""
        with np.errstate(all="ignore"):
            inner = self._unmixed(self._scaled(stored, 1 / self.scale))[self.free]
            for domain, at in self._by_domain.items():
                inner[at] = domain.to_free(inner[at], self._typical[self.free[at]])
        return inner.clip(self.lower, self.upper)

    def _unmixed(self, stored: Floats) -> Floats:
        inner = stored.copy()
        for at, coupling in self.couplings:
            try:
                inner[at] = coupling.unmix(stored[at])
            except np.linalg.LinAlgError:
                inner[at] = np.nan
        return inner

    @cached_property
    def _held_inner(self) -> Floats:
        if len(self.free) == len(self.held):
            return self.start
        with np.errstate(all="ignore"):
            return self._unmixed(self.start)

    def _inner(self, point: Floats) -> tuple[Floats, Floats]:
        inner = np.empty((len(point), len(self.held)))
        inner[:] = self._held_inner
        slopes = np.empty_like(point)
        for domain, at in self._by_domain.items():
            own = self.free[at]
            inner[:, own], slopes[:, at] = domain.from_free(point[:, at], self._typical[own])
        return inner, slopes

    def _stored(self, inner: Floats) -> Floats:
        for at, coupling in self.couplings:
            inner[:, at] = coupling.mix(inner[:, at])
        return np.where(np.isnan(self.held), self._scaled(inner, self.scale), self.held)

    def _scaled(self, stored: Floats, factor: float | Floats) -> Floats:
        return stored * np.where(self._multiplied, factor, 1) + np.log(factor) * self._shifted

    @property
    def _scale_slopes(self) -> Floats:
        return np.where(self._multiplied, self.scale, 1)


def _pull_back(coupling: Coupling, inner: Floats, slopes: Floats) -> Floats:
    """Turn rows of slopes in the stored values into slopes in the inner variables."""
    if coupling.pull_back is not None:
        return coupling.pull_back(inner, slopes)
    moved = coupling.mix(inner[:, None, :] + 1j * _COMPLEX_STEP * np.eye(inner.shape[1]))
    return (moved.imag @ slopes[..., None])[..., 0] / _COMPLEX_STEP
