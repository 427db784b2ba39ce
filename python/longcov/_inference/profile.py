"""The likelihood's profile in one covariance parameter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from longcov._covariance.domains import NonNegative
from longcov._errors import ConvergenceWarning, ModelError, warn
from longcov._estimation.estimate import Estimate
from longcov._estimation.maximise import maximise
from longcov._likelihood.problem import pose
from longcov._types import Floats

# Stands for the root of the deviance outside the parameter space.
_OUTSIDE = 10.0


def holdable(estimate: Estimate) -> Estimate:
    """Restate a fit that stores some parameters in another basis, so that one can be held."""
    problem = estimate.problem
    problem.model.require("likelihood", "A profile", "Use longcov.bootstrap for intervals.")
    if not problem.covariance.bases:
        return estimate
    options = replace(problem.options, as_reported=tuple(problem.covariance.names))
    problem.all_rows("A profile of these parameters")
    plain = pose(problem.observed, options, problem.basis)
    return maximise(plain, near=problem.covariance.rebased(estimate.stored))


def profile_limits(estimate: Estimate, z: float) -> Floats:
    """Return the reported limits, (parameters, 2), at which the deviance has risen by z²."""
    wanted = np.isnan(estimate.problem.held) & ~estimate.unidentified
    estimate, limits = holdable(estimate), np.full((2, len(wanted)), np.nan)
    for j in np.flatnonzero(wanted):
        limits[:, j] = Profile(estimate, int(j)).limits(z)
    return np.sort(estimate.problem.covariance.report(limits), axis=0).T


class Profile:
    """Holds the parameter at values of its own free coordinate, and maximises over the rest."""

    def __init__(self, estimate: Estimate, parameter: int) -> None:
        self._estimate, self._parameter = estimate, parameter
        own = estimate.problem.covariance.parameters[parameter]
        self._name, self._domain, self._typical = own.full_name, own.domain, np.array(own.typical)
        self._centre = float(self._domain.to_free(estimate.stored[parameter], self._typical))
        self._nearest = {self._centre: estimate.stored}
        self._roots = {self._centre: 0.0}

    def llf(self, stored: float) -> float:
        """The highest log-likelihood with the parameter at a stored value."""
        free = float(self._domain.to_free(np.array(stored), self._typical))
        # A refit from further out may have strayed, so only those towards the estimate are starts.
        low, high = sorted((self._centre, free))
        inner = (tried for tried in self._nearest if low <= tried <= high)
        near = self._nearest[min(inner, key=lambda tried: abs(tried - free), default=self._centre)]
        try:
            best = maximise(self._estimate.problem.holding(self._parameter, stored), near=near)
        except ModelError:
            return -np.inf
        self._nearest[free] = best.stored
        return best.llf

    def limits(self, z: float) -> Floats:
        """The stored values, on either side, at which the deviance has risen by z²."""
        limits = [self._stored(self._crossing(side, z)) for side in (-1, 1)]
        if min(self._roots.values()) < -0.01:
            warn(
                f"The profile of {self._name} rose above the fit's likelihood, so the fit is a "
                "local maximum. Refit with start=.",
                ConvergenceWarning,
            )
        return np.array(limits)

    def _stored(self, free: float) -> float:
        with np.errstate(all="ignore"):
            return float(self._domain.from_free(np.array(free), self._typical))

    def _root(self, free: float) -> float:
        """The root of the deviance, which is nearly linear; negative if the fit is beaten."""
        if free not in self._roots:
            deviance = 2 * (self._estimate.llf - self.llf(self._stored(free)))
            self._roots[free] = min(np.copysign(np.sqrt(abs(deviance)), deviance), _OUTSIDE)
        return self._roots[free]

    def _crossing(self, side: int, z: float) -> float:
        """The free coordinate of a limit: the end of the range, if the profile stays high."""
        from scipy import optimize

        is_square = isinstance(self._domain, NonNegative)
        end = 0.0 if is_square and side < 0 else side * np.inf
        reach = self._domain.bounds[side > 0] if end else end
        reach = (
            side * max(side * reach, side * self._centre + 5)
            if end and not self._estimate.on_boundary[self._parameter]
            else reach
        )
        inside, step = self._centre, self._first_step(z)
        while side * (reach - inside) > 0:
            trial = side * min(side * inside + step, side * reach)
            if self._root(trial) >= z:
                return optimize.brentq(
                    lambda free: self._root(free) - z, inside, trial, xtol=1e-6 * step
                )
            inside, step = trial, 2 * step
        return end

    def _first_step(self, z: float) -> float:
        spread = np.linalg.norm(self._estimate.stored_root[self._parameter])
        slope = abs(self._domain.free_slope(np.array(self._centre), self._typical))
        return float(min(z * spread / slope, 2.0)) if spread > 0 and slope > 0 else 0.25
