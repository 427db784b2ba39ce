"""The plan of a fit: search, finish, and fall back on other starts and searches if need be."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from longcov._blas import serial_blas
from longcov._errors import ModelError, check_choice
from longcov._estimation.estimate import Estimate, describe
from longcov._estimation.objective import Objective
from longcov._estimation.search import OPTIMIZERS, scipy_search, scoring_search
from longcov._estimation.starts import starting_points
from longcov._estimation.summit import Summit, climb
from longcov._likelihood.information import obstacle
from longcov._likelihood.problem import Problem
from longcov._types import Floats

# Beyond this many coordinates a simplex makes no headway.
_MOST_FOR_SIMPLEX = 25
# Offsets in ln(range) around a maximum, among which a kinked likelihood may have a higher one.
_NEARBY = np.sinh(np.linspace(-5, 5, 160)) / 40
_MOST_LOOKS, _ON_THE_WAY = 2, np.linspace(0, 1, 26)[1:-1] ** 2


@dataclass(eq=False)
class _Effort:
    """The searches made so far, and the best that they reached."""

    objective: Objective
    methods: list[str] = field(default_factory=list)
    iterations: int = 0
    best: Summit | None = None

    def attempt(self, method: str, start: Floats) -> Summit:
        """Search from `start`, a point of the objective's present chart; return the best so far."""
        point, iterations = self._search(method, start)
        summit = climb(self.objective, point)
        self.methods += [method] * (iterations > 0) + ["newton"] * (summit.steps > 0)
        self.iterations += iterations + summit.steps
        return self.keep(summit)

    def resume(self, method: str) -> Summit:
        """Search again from the best point."""
        assert self.best
        self.objective.chart = self.best.chart
        return self.attempt(method, self.best.point)

    def keep(self, summit: Summit) -> Summit:
        """Return the better of `summit` and the best so far; in a tie, one that converged."""
        if self.best is None or _merit(summit) > _merit(self.best):
            self.best = summit
        return self.best

    def _search(self, method: str, start: Floats) -> tuple[Floats, int]:
        if not len(start):
            return start, 0
        if method == "scoring":
            # Newton's method converges faster at the end, if its information is as cheap.
            enough = 1e-2 if self.objective.has_exact_information else 1e-10
            return scoring_search(self.objective, start, enough)
        return scipy_search(self.objective, start, method)


def _merit(summit: Summit) -> float:
    return summit.llf + 1e-6 * summit.converged + 1e-7 * summit.is_interior


def check_optimizer(optimizer: str) -> str:
    """Return an optimiser's name in lower case, or refuse it."""
    check_choice("optimizer", str(optimizer).lower(), OPTIMIZERS)
    return optimizer.lower()


def maximise(problem: Problem, optimizer: str = "auto", near: Floats | None = None) -> Estimate:
    """Maximise the likelihood, first from the stored values `near`. A failure is recorded."""
    method = check_optimizer(optimizer)
    if method == "scoring" and (reason := obstacle(problem)):
        raise ModelError(f"optimizer='scoring' cannot take {reason}. Use optimizer='auto'.")
    with serial_blas():
        return _maximise(problem, method, near)


def _maximise(problem: Problem, method: str, near: Floats | None) -> Estimate:
    objective = Objective(problem)
    if method == "auto":
        method = "scoring" if objective.has_exact_information else "l-bfgs-b"
    effort, chart = _Effort(objective), objective.chart
    kinked = problem.covariance.structure.kinked

    for start in starting_points(objective, near):
        objective.chart = chart
        best = effort.attempt(method, start)
        if best.curvature.flat.size and not kinked:
            best = _look_back(effort, method, start, best)
        if best.is_interior and not kinked:
            break
    if kinked:
        best = _among_kinks(effort, best)
    if not best.converged and not best.runaway.any():
        fallback = "nelder-mead" if len(best.point) <= _MOST_FOR_SIMPLEX else "bfgs"
        best = effort.resume("l-bfgs-b" if fallback == method else fallback)
    return describe(problem, best, effort.methods, effort.iterations, objective.evaluations)


def _look_back(effort: _Effort, method: str, start: Floats, best: Summit) -> Summit:
    """A long step can overshoot to a plateau, such as that of no correlation; try the way there."""
    for _ in range(_MOST_LOOKS):
        effort.objective.chart = best.chart
        trials = start + _ON_THE_WAY[:, None] * (best.point - start)
        values = effort.objective.values(trials, profiled=True)
        if not values.max() > best.llf + 1e-6:
            break
        start = trials[np.argmax(values)]
        best = effort.attempt(method, start)
        if not best.curvature.flat.size:
            break
    return best


def _among_kinks(effort: _Effort, best: Summit) -> Summit:
    """Look for a higher maximum along each range, and settle on a kink if that is where it is."""
    objective, parameters = effort.objective, effort.objective.problem.covariance.parameters
    ranges = np.array([parameters[j].name == "range" for j in best.chart.free], dtype=bool)
    for j in np.flatnonzero(ranges).tolist() * 4:
        objective.chart = best.chart
        trials = best.point + np.outer(_NEARBY, np.arange(len(ranges)) == j)
        values = objective.values(trials, profiled=True)
        if values.max() > best.llf + 1e-7:
            best = effort.attempt("l-bfgs-b", trials[np.argmax(values)])
        elif ranges.sum() == 1:
            break
    if best.converged or not ranges.any():
        return best
    best = effort.resume("nelder-mead")
    objective.chart = best.chart
    held = climb(objective, best.point, at_kink=ranges)
    nudges = 1e-5 * np.eye(len(ranges))[ranges]
    around = objective.values(np.vstack([held.point + nudges, held.point - nudges]))
    return effort.keep(held) if around.max() < held.llf + 1e-7 and not best.converged else best
