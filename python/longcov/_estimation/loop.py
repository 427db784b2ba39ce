"""The one loop: fit the linear problem that stands for a model, move there, and linearise again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from longcov._estimation.estimate import Estimate
from longcov._estimation.objective import Objective
from longcov._likelihood.problem import Problem
from longcov._mean.model import MeanModel, OutsideError, Point
from longcov._types import Floats

#: Estimates a linear problem's covariance, first from some stored values.
Solver: TypeAlias = Callable[[Problem, Floats | None], Estimate]

_MOST_ROUNDS, _MOST_FAILURES, _MOST_HALVINGS = 200, 10, 30
# Changes in the fitted values, as a share of their size: at the end, and where it comes in sight.
_SETTLED, _NEAR = 1e-8, 1e-7


def settle(solve: Solver, problem: Problem, near: Floats | None) -> Estimate:
    """Return the estimate of the linear problem that was made at that estimate itself."""
    share, last, iterations, failures, is_whole = 1.0, None, 0, 0, True
    estimate = solve(problem, near)
    for left in reversed(range(_MOST_ROUNDS)):
        iterations += estimate.optimization.iterations
        failures += not estimate.converged
        if not np.isfinite(estimate.llf):
            return estimate if is_whole else solve(problem, None)
        model, goal = estimate.model, _goal(estimate)
        step = goal.predictor(model.working) - model.predictor
        change = np.abs(step).max() / min(each.size(model) for each in model.parts)
        if (is_whole and change < _SETTLED) or not left or failures > _MOST_FAILURES:
            break
        # Aitken's rule shortens steps that swing to and fro, and lengthens those that creep.
        if last is not None and (bend := (step - last) @ (step - last)) > 0:
            share = float(np.clip(share * (last @ (last - step)) / bend, 0.125, 1.5))
        last = step
        if (stepped := shortened(model, goal, share, estimate.whiten)) is None:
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
    return replace(estimate, optimization=record)


def shortened(
    model: MeanModel, goal: Point, share: float, whiten: Callable[[Floats], Floats]
) -> tuple[MeanModel, float] | None:
    """Go a share of the way to `goal`, halved while it overshoots; None if no step will do."""
    for _ in range(_MOST_HALVINGS):
        trial = model.moved(model.at.towards(goal, share))
        try:
            if trial.working and not any(x.overshoots(model, trial, whiten) for x in model.parts):
                return trial, share
        except OutsideError:
            pass
        share /= 2
    return None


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
