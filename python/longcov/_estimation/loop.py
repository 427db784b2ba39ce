"""The one loop: fit the linear problem that stands for a model, move there, and linearise again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from longcov._estimation.estimate import Estimate, Optimization
from longcov._estimation.objective import Objective
from longcov._estimation.parameterisation import Parameterisation
from longcov._likelihood.factor import Factor
from longcov._likelihood.problem import Problem
from longcov._mean.model import MeanModel, Point
from longcov._types import Floats

#: Estimates a linear problem's covariance, first from some stored values.
Solver: TypeAlias = Callable[[Problem, Floats | None], Estimate]

_MOST_ROUNDS, _MOST_FAILURES = 200, 10
# Changes in the fitted values, as a share of their size: at the end, and where it comes in sight.
_SETTLED, _NEAR = 1e-8, 1e-7


def settle(solve: Solver, problem: Problem, near: Floats | None) -> Estimate:
    """Return the estimate of the linear problem that was made at that estimate itself."""
    if problem.model.failure:
        return concluded(_unfitted(problem))
    share, last, iterations, failures, is_whole = 1.0, None, 0, 0, True
    estimate = solve(problem, near)
    for left in reversed(range(_MOST_ROUNDS)):
        iterations += estimate.optimization.iterations
        failures += not estimate.converged
        if not np.isfinite(estimate.llf):
            return concluded(estimate if is_whole else solve(problem, None))
        model, goal = estimate.model, _goal(estimate)
        step = goal.predictor(model.working) - model.predictor
        change = np.abs(step).max() / model.size
        if (is_whole and change < _SETTLED) or not left or failures > _MOST_FAILURES:
            break
        # Aitken's rule shortens steps that swing to and fro, and lengthens those that creep.
        if last is not None and (bend := (step - last) @ (step - last)) > 0:
            share = float(np.clip(share * (last @ (last - step)) / bend, 0.125, 1.5))
        last = step
        if (stepped := model.towards(goal, share, partial(overshoots, estimate.factor))) is None:
            break
        problem, share = estimate.problem.at(stepped[0]), stepped[1]
        # On the way, a search from an interior maximum needs no curvature and no other start.
        is_whole = change < _NEAR or not estimate.is_interior or left % 20 == 1
        estimate = solve(problem, estimate.stored) if is_whole else _moved(estimate, problem)
    record = replace(estimate.optimization, iterations=iterations)
    message = next(filter(None, (each.fault(model) for each in model.parts)), "")
    if message or (estimate.converged and not change < 100 * _SETTLED):
        message = message or "The fitted values did not settle from one round to the next."
        record = replace(record, status="not converged", message=message)
    return concluded(replace(estimate, optimization=record))


def concluded(estimate: Estimate) -> Estimate:
    """Take from the last linear problem's estimate what is not true of its model.

    Where the loop failed, the coefficients are those of the last point and have no errors: one that
    is running off to infinity would have a small sandwich.
    """
    model = estimate.model
    is_void = not (estimate.converged or all(each.survives_failure for each in model.parts))
    return replace(
        estimate, llf=estimate.llf if model.has("likelihood") else np.nan, is_void=is_void
    )


def _unfitted(problem: Problem) -> Estimate:
    """Return the record of a model that failed at its start, with its starting values."""
    own, none = Parameterisation(problem), np.zeros(len(problem.held), dtype=bool)
    record = Optimization("not converged", problem.model.failure, "independent rows", 0, 0, np.nan)
    point = own.coordinates(own.start)
    spread = np.full((len(point), 1), np.nan), np.empty((len(point), 0))
    return Estimate(problem, record, np.nan, own, point, 1.0, *spread, none, none, none, len(point))


def overshoots(factor: Factor, before: MeanModel, after: MeanModel) -> bool:
    """Whether any part finds that a step went too far, under the covariance `before` it."""
    return any(x.overshoots(before, after, lambda r: factor.whiten(r)[0]) for x in before.parts)


def _goal(estimate: Estimate) -> Point:
    if not estimate.problem.covariance.effects:
        return Point(estimate.beta[:, 0])
    return Point(estimate.beta[:, 0], estimate.factor.by_row(estimate.effects)[:, 0])


def _moved(estimate: Estimate, problem: Problem) -> Estimate:
    """Follow a maximum to a problem near its own. Only its values are brought up to date."""
    objective = Objective(problem, estimate.parameterisation)
    at, steps = objective.quasi_newton(estimate.point, estimate.scale)
    record = replace(estimate.optimization, iterations=steps)
    return replace(
        estimate, problem=problem, optimization=record, llf=at.llf, point=at.point, scale=at.scale
    )
