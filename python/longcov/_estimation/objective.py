"""The likelihood in free coordinates, as an optimiser sees it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from longcov._estimation.chart import Chart
from longcov._likelihood.information import VisitInformation, obstacle
from longcov._likelihood.likelihood import Evaluation
from longcov._likelihood.problem import Problem
from longcov._types import Flags, Floats

# Central differences of the exact gradient then err by about 1e-8 from either cause.
DIFFERENCE_STEP = 1e-4
_NUMBERS_PER_BATCH = 500_000


class Objective:
    """Evaluates points, (batch, coordinates), and counts the evaluations."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.chart = Chart(problem)
        self.evaluations = 0
        self._last: tuple[object, Evaluation] | None = None
        covariance, held = problem.covariance, problem.held
        #: Whether the scale may be profiled out: not if a variance is held above zero.
        self.scale_is_free = bool(
            np.isnan(held[covariance.response]).all()
            if covariance.has_responses
            else not np.nan_to_num(covariance.report(held)[0][self.chart.is_variance]).any()
        )

    def values(self, points: Floats, profiled: bool = False) -> Floats:
        """The log-likelihoods."""
        self.evaluations += len(points)
        with np.errstate(all="ignore"):
            stored = self.chart.values(points)
        return self.problem.likelihood.evaluate(stored, False, profiled and self.scale_is_free).llf

    def slopes(self, points: Floats, profiled: bool = False) -> Evaluation:
        """The log-likelihoods, their gradients and the best scales."""
        self.evaluations += len(points)
        with np.errstate(all="ignore"):
            stored = self.chart.values(points)
            result = self.problem.likelihood.evaluate(stored, True, profiled and self.scale_is_free)
            gradient = self.chart.pull_back(points, result.gradient)
        llf = np.where(np.isfinite(gradient).all(axis=1), result.llf, -np.inf)
        return Evaluation(llf, gradient, result.scale)

    def slope(self, point: Floats, profiled: bool = False) -> tuple[float, Floats]:
        """The log-likelihood and its gradient at one point."""
        (value,), (gradient,), _ = self._at(point, profiled)
        return float(value), gradient

    def _at(self, point: Floats, profiled: bool) -> Evaluation:
        # A search mostly ends on the point that it tried last, and the next one starts there.
        key = self.chart, point.tobytes(), profiled
        if self._last is None or self._last[0] != key:
            self._last = key, self.slopes(point[None], profiled)
        return self._last[1]

    def at_best_scale(self, point: Floats) -> tuple[Floats, float, Floats]:
        """Put the profiled scale back; return the point, its value and its gradient.

        With one response it is the chart that moves, so the profiled value and gradient stand.
        """
        (value,), (gradient,), (scale,) = self._at(point, profiled=True)
        if not self.scale_is_free:
            return point, float(value), gradient
        if not np.isfinite(scale).all():
            return point, *self.slope(point)
        if len(scale) == 1:
            self.chart = self.chart.rescaled(float(scale[0, 0]))
            return point, float(value), gradient
        (stored,), response = self.chart.values(point[None]), self.problem.covariance.response
        stored[response] = scale[np.tril_indices(len(scale))]
        point = np.where(self.chart.free >= response.start, self.chart.coordinates(stored), point)
        return point, *self.slope(point)

    @cached_property
    def by_visit(self) -> VisitInformation | None:
        return None if obstacle(self.problem) else VisitInformation(self.problem)

    @property
    def has_exact_information(self) -> bool:
        """Whether `information` needs no differences."""
        structure = self.problem.covariance.structure
        return bool(structure.reads == "visit" and self.by_visit and self.by_visit.entries)

    def expected_information(self, point: Floats) -> Floats:
        """Fisher's information; only for a problem `by_visit`."""
        assert self.by_visit
        return self.by_visit.expected(self.chart.values(point[None])[0], self.chart.tangents(point))

    def information(self, point: Floats, gradient: Floats, moving: Flags) -> Floats:
        """Minus the Hessian in the `moving` coordinates."""
        if self.has_exact_information and self.by_visit:
            # The chart's own curvature is left out: it is multiplied by a gradient that vanishes.
            tangents = self.chart.tangents(point)[moving]
            return self.by_visit.observed(self.chart.values(point[None])[0], tangents)
        is_scale = self.chart.is_scale
        information = np.zeros((len(point), len(point)))
        information[moving & ~is_scale] = self._differenced(point, gradient, moving & ~is_scale)
        # Along s = ln σ² the log-likelihood is c − (dof × s + Q exp(−s)) / 2.
        information[is_scale] = information[:, is_scale].T
        dof = self.problem.likelihood.dof * self.problem.likelihood.n_responses
        information[is_scale, is_scale] = gradient[is_scale] + dof / 2
        return ((information + information.T) / 2)[moving][:, moving]

    def _differenced(self, point: Floats, gradient: Floats, rows: Flags) -> Floats:
        """Some rows of minus the Hessian."""
        steps = DIFFERENCE_STEP * np.eye(len(point))[rows]
        if not len(steps):
            return steps
        points = np.vstack([point + steps, point - steps])
        widest = max((len(each.domains) for _, each in self.chart.couplings), default=1)
        pieces = np.array_split(points, 1 + len(points) * widest**2 // _NUMBERS_PER_BATCH)
        slopes = np.vstack([self.slopes(piece).gradient for piece in pieces if len(piece)])
        above, below = np.split(slopes, 2)
        # Beside the edge of the parameter space, one side has to do.
        above = np.where(np.isfinite(above), above, 2 * gradient - below)
        below = np.where(np.isfinite(below), below, 2 * gradient - above)
        return (below - above) / (2 * DIFFERENCE_STEP)
