"""The likelihood in free coordinates, as an optimiser sees it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from longcov._caching import cached_property
from longcov._estimation.parameterisation import Parameterisation
from longcov._likelihood.information import VisitInformation, obstacle
from longcov._likelihood.problem import Problem
from longcov._types import Floats

# Past this many multiplications in differences, the exact information is worth a call to Python.
_COSTLY_DIFFERENCES = 2e7


@dataclass(frozen=True, eq=False)
class Position:
    """A point and its scale, with the log-likelihood and its gradient there."""

    point: Floats
    scale: float
    llf: float
    gradient: Floats


class Objective:
    """Evaluates points, and counts the evaluations."""

    def __init__(self, problem: Problem, parameterisation: Parameterisation | None = None) -> None:
        self.problem = problem
        self.parameterisation = own = parameterisation or Parameterisation(problem)
        self.native = problem.likelihood.objective(own.program, own.lower, own.upper)
        self.evaluations = 0

    def values(self, points: Floats, scale: float = 1.0, profiled: bool = False) -> Floats:
        """Return the log-likelihood at each row of `points`."""
        self.evaluations += len(points)
        profiled = profiled and self.parameterisation.scale_is_free
        return self.problem.likelihood.evaluate(self.native, points, (), scale, profiled)["llf"]

    def at(self, point: Floats, scale: float = 1.0, profiled: bool = False) -> Position:
        """Evaluate one point. If `profiled`, the value is at the best scale."""
        return self._search(point, scale, profiled, moves=False)[0]

    def quasi_newton(self, point: Floats, scale: float = 1.0) -> tuple[Position, int]:
        """Search with the scale profiled out; return the end, at its best scale, and the steps."""
        return self._search(point, scale, profiled=True, moves=True)

    def _search(self, point: Floats, scale: float, profiled: bool, moves: bool) -> Any:
        profiled = profiled and self.parameterisation.scale_is_free
        found = self.native.search(point, scale, profiled, moves)
        self.evaluations += found["evaluations"]
        position = Position(found["point"], scale, found["llf"], found["gradient"])
        if profiled and np.isfinite(position.llf):
            if self.problem.covariance.has_responses:
                position = self._at_best_responses(position)
            else:  # It is the scale that moves, so the profiled value and gradient stand.
                position = replace(position, scale=scale * found["scale"])
        return position, found["steps"]

    def _at_best_responses(self, position: Position) -> Position:
        own, response = self.parameterisation, self.problem.covariance.response
        (stored,) = own.values(position.point[None], position.scale)
        (best,) = self.problem.likelihood.at(stored[None], "scale")["scale"]
        stored[response] = best[np.tril_indices(len(best))]
        moved = own.coordinates(stored, position.scale)
        return self.at(np.where(own.free >= response.start, moved, position.point), position.scale)

    @cached_property
    def by_visit(self) -> VisitInformation:
        return VisitInformation(self.problem)

    @cached_property
    def has_exact_information(self) -> bool:
        """Whether the observed information has a closed form that is quicker than differences."""
        problem = self.problem
        is_costly = 2 * len(problem.free) * problem.likelihood.cost > _COSTLY_DIFFERENCES
        is_linear = problem.covariance.structure.linear_in == "stored"
        return is_costly and is_linear and not obstacle(problem)

    def information(self, scale: float, expected: bool, point: Floats) -> Floats:
        """Fisher's information by visit, or else the observed one; NaN if a matrix is singular."""
        own, kind = (
            self.parameterisation,
            self.by_visit.expected if expected else self.by_visit.observed,
        )
        try:
            # The transform's own curvature is left out: the gradient that it multiplies vanishes.
            return kind(own.values(point[None], scale)[0], own.tangents(point[None], scale)[0].T)
        except np.linalg.LinAlgError:
            return np.full((len(point), len(point)), np.nan)
