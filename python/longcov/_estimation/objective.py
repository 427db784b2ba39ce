"""The likelihood in free coordinates, as an optimiser sees it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from longcov._estimation.chart import Chart
from longcov._likelihood.information import VisitInformation, obstacle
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

    def slopes(self, points: Floats, profiled: bool = False) -> tuple[Floats, Floats]:
        """The log-likelihoods and their gradients."""
        self.evaluations += len(points)
        with np.errstate(all="ignore"):
            stored = self.chart.values(points)
            result = self.problem.likelihood.evaluate(stored, True, profiled and self.scale_is_free)
            gradient = self.chart.pull_back(points, result.gradient)
        return np.where(np.isfinite(gradient).all(axis=1), result.llf, -np.inf), gradient

    def slope(self, point: Floats, profiled: bool = False) -> tuple[float, Floats]:
        """The log-likelihood and its gradient at one point."""
        (value,), (gradient,) = self.slopes(point[None], profiled)
        return float(value), gradient

    def with_best_scale(self, point: Floats) -> Floats:
        """Put the profiled scale back, by moving the chart or the responses' matrix."""
        if not self.scale_is_free:
            return point
        self.evaluations += 1
        (stored,) = self.chart.values(point[None])
        (scale,) = self.problem.likelihood.evaluate(stored[None], profiled=True).scale
        if not np.isfinite(scale).all():
            return point
        response = self.problem.covariance.response
        if len(scale) == 1:
            self.chart = self.chart.rescaled(float(scale[0, 0]))
            return point
        stored[response] = scale[np.tril_indices(len(scale))]
        return np.where(self.chart.free >= response.start, self.chart.coordinates(stored), point)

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
        steps = DIFFERENCE_STEP * np.eye(len(point))[moving]
        points = np.vstack([point + steps, point - steps])
        widest = max((len(each.domains) for _, each in self.chart.couplings), default=1)
        pieces = np.array_split(points, 1 + len(points) * widest**2 // _NUMBERS_PER_BATCH)
        slopes = np.vstack([self.slopes(piece)[1] for piece in pieces if len(piece)])
        above, below = np.split(slopes, 2)
        # Beside the edge of the parameter space, one side has to do.
        above = np.where(np.isfinite(above), above, 2 * gradient - below)
        below = np.where(np.isfinite(below), below, 2 * gradient - above)
        information = (below - above)[:, moving] / (2 * DIFFERENCE_STEP)
        return (information + information.T) / 2
