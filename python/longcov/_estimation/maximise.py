"""The plan of a fit: search, finish, and spend more starts where the evidence calls for them."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from longcov._covariance.binding import require_enough_values
from longcov._errors import ModelError, option
from longcov._estimation import starts
from longcov._estimation.estimate import Estimate, describe
from longcov._estimation.loop import settle
from longcov._estimation.moments import by_moments
from longcov._estimation.objective import Objective, Position
from longcov._estimation.optimum import SAME, Optimum, finish, in_general_position
from longcov._estimation.search import QUASI_NEWTON, check_optimizer, search
from longcov._likelihood.information import obstacle
from longcov._likelihood.problem import Problem
from longcov._process import serial_blas
from longcov._types import Floats

# Beyond this many coordinates a simplex makes no headway.
_MOST_FOR_SIMPLEX = 25
# Offsets in a kinked coordinate around a maximum, among which there may be a higher one.
_NEARBY = np.sinh(np.linspace(-5, 5, 160)) / 40
# Further starts, for a fit that shows signs of other maxima. A large fit gets as many as this many
# multiplications pay for, since its data leave fewer maxima.
_MOST_EXTRA_STARTS, _EXTRA_COST = 16, 3e7
# A coordinate with a standard error above this is known too poorly to trust one start.
_VAGUE = 0.35


@dataclass(eq=False)
class _Effort:
    """The searches made so far, and the best that they reached."""

    objective: Objective
    method: str
    methods: list[str] = field(default_factory=list)
    iterations: int = 0
    best: Optimum | None = None

    def attempt(self, start: Floats, scale: float = 1.0, method: str | None = None) -> Optimum:
        """Search from `start`, and return the best optimum so far."""
        method = method or self.method
        position, iterations = search(self.objective, method, start, scale)
        self.iterations += iterations
        # Most further starts end at the same maximum or a lower one, and need no finishing.
        if self.best and self.best.converged and not position.llf > self.best.llf + SAME:
            return self.best
        self.methods += [method] * (iterations > 0)
        return self.keep(position)

    def keep(self, position: Position, at_kink: Floats | None = None) -> Optimum:
        """Finish at `position`; return the better of that and the best so far."""
        found = finish(self.objective, position, at_kink)
        self.methods += ["newton"] * (found.steps > 0)
        self.iterations += found.steps
        if self.best is None or _merit(found) > _merit(self.best):
            self.best = found
        return self.best


def _merit(optimum: Optimum) -> float:
    """In a tie, one that converged is better."""
    return optimum.llf + 1e-6 * optimum.converged + 1e-7 * optimum.is_interior


def maximise(problem: Problem, optimizer: str = "auto", near: Floats | None = None) -> Estimate:
    """Maximise the likelihood, first from the stored values `near`. A failure is recorded."""
    method = check_optimizer(optimizer)
    require_enough_values(
        problem.options.structure, problem.panel, len(problem.free), problem.n_rows
    )
    if method == "scoring" and (reason := obstacle(problem)):
        raise ModelError(
            option("optimizer", "scoring") + f" cannot take {reason}.",
            "Use " + option("optimizer", "auto") + ".",
        )
    if problem.model.is_linear:
        return _maximise(method, problem, near)
    is_gee = problem.options.method == "gee"
    with problem.model.serial():
        return settle(by_moments if is_gee else partial(_maximise, method), problem, near)


def _maximise(method: str, problem: Problem, near: Floats | None) -> Estimate:
    objective = Objective(problem)
    if method == "auto":
        method = "scoring" if objective.has_exact_information else QUASI_NEWTON
    effort, suggested = _Effort(objective, method), starts.suggested_start(objective, near)
    with serial_blas() if objective.has_exact_information else contextlib.nullcontext():
        best = _explore(effort, suggested)
        if not best.converged and not best.runaway.any():
            effort, best = _rescue(effort, best)
        best = in_general_position(effort.objective, best)
    methods = effort.methods or ["newton"] * bool(suggested)
    objective = effort.objective
    return describe(objective.problem, best, methods, effort.iterations, objective.evaluations)


def _explore(effort: _Effort, suggested: list[Floats]) -> Optimum:
    objective = effort.objective
    parameters = objective.problem.covariance.parameters
    kinked = [parameters[j].is_kinked for j in objective.problem.free.tolist()]
    best = effort.attempt(suggested[0]) if suggested else None
    if best is None or not best.is_interior or any(kinked):
        first, *others = starts.default_starts(objective, required=best is None) or suggested
        best = effort.attempt(first)
        if _may_be_local(objective, best) or any(kinked):
            for start in [*others, *_extra_starts(objective, first, best)]:
                best = effort.attempt(start, method=QUASI_NEWTON)
    return _among_kinks(effort, best, np.array(kinked)) if any(kinked) else best


def _rescue(effort: _Effort, best: Optimum) -> tuple[_Effort, Optimum]:
    """Go on from a point that is no maximum, by other means."""
    problem, spent = effort.objective.problem, effort.objective.evaluations
    covariance = problem.covariance
    if "random" in covariance.effects and covariance.form != "dense" and not covariance.is_singular:
        objective = Objective(replace(problem, covariance=covariance.with_effects_in_state()))
        objective.evaluations, effort = spent, replace(effort, objective=objective, best=None)
        best = effort.attempt(best.point, best.scale, QUASI_NEWTON)
    if not best.converged and not best.runaway.any():
        fallback = "nelder-mead" if len(best.point) <= _MOST_FOR_SIMPLEX else "bfgs"
        fallback = "l-bfgs-b" if fallback == effort.method else fallback
        best = effort.attempt(best.point, best.scale, fallback)
    return effort, best


def _may_be_local(objective: Objective, best: Optimum) -> bool:
    """Whether there are signs of other maxima: a boundary, a plateau, or a vague parameter."""
    covariance = objective.problem.covariance
    # A regression on earlier rows can do a random effect's work, and either may have a maximum.
    if not best.is_interior or (covariance.effects and not covariance.is_pairwise):
        return True
    if len(best.point) <= 2 or covariance.structure.linear_in == "stored":
        return False
    return bool((best.root**2).sum(axis=1).max() > _VAGUE**2)


def _extra_starts(objective: Objective, first: Floats, best: Optimum) -> list[Floats]:
    """Points on the way to the best, which a long step may have leapt over, and scattered ones."""
    way = first + np.linspace(0, 1, 14)[1:-1, None] ** 2 * (best.point - first)
    found = starts.best_of(objective, way, 1) if not best.is_interior else []
    found += starts.beside_effects(objective)
    cost = objective.problem.likelihood.cost * max(len(first) / 5, 1)
    count = int(min(_EXTRA_COST / cost, _MOST_EXTRA_STARTS))
    return found + list(starts.scatter(objective, first, count, 4.5) if count else [])


def _among_kinks(effort: _Effort, best: Optimum, kinked: Floats) -> Optimum:
    """Look for a higher maximum along each kinked coordinate, and settle on a kink if it is one."""
    objective = effort.objective
    for j in np.flatnonzero(kinked).tolist() * 4:
        trials = best.point + np.outer(_NEARBY, np.arange(len(kinked)) == j)
        values = objective.values(trials, best.scale, profiled=True)
        if values.max() > best.llf + SAME:
            best = effort.attempt(trials[np.argmax(values)], best.scale, QUASI_NEWTON)
        elif kinked.sum() == 1:
            break
    if best.converged:
        return best
    best = effort.attempt(best.point, best.scale, "nelder-mead")
    held = finish(objective, best, at_kink=kinked)
    nudges = 1e-5 * np.eye(len(kinked))[kinked]
    around = objective.values(np.vstack([held.point + nudges, held.point - nudges]), held.scale)
    return (
        effort.keep(held, kinked) if around.max() < held.llf + SAME and not best.converged else best
    )
