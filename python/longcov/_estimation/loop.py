"""The one loop: fit the linear problem that stands for a model, move there, and linearise again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from longcov._errors import ModelError
from longcov._estimation.estimate import Estimate, Optimization
from longcov._estimation.objective import Objective
from longcov._estimation.optimum import SAME
from longcov._estimation.parameterisation import Parameterisation
from longcov._estimation.turns import with_mean_freed, with_mean_held
from longcov._likelihood.factor import Factor
from longcov._likelihood.problem import Problem
from longcov._mean.model import MeanModel, Point
from longcov._types import Floats

#: Estimates a linear problem's covariance, first from some stored values.
Solver: TypeAlias = Callable[[Problem, Floats | None], Estimate]

_MOST_ROUNDS, _MOST_FAILURES = 200, 10
# What a round counts for. A likelihood without a bound is slow to search, and seldom recovers.
_FAILURES = {"converged": 0, "not converged": 1, "unbounded": 4}
# Changes in the fitted values, as a share of their size: at the end, and where it comes in sight.
_SETTLED, _NEAR = 1e-8, 1e-7
# Fitted values that differ by less are those of one fixed point.
_APART = 1e-5


def settle(solve: Solver, problem: Problem, near: Floats | None) -> Estimate:
    """Return the estimate of the linear problem that was made at that estimate itself."""
    if problem.model.failure:
        return concluded(_unfitted(problem))
    estimate, is_settled = _rounds(solve, _moved, problem, near)
    if estimate.converged and problem.model.has("likelihood"):
        if is_settled:
            estimate = estimate if near is not None else _higher(solve, problem, estimate)
        elif problem.options.method == "ml" and (again := _by_turns(solve, problem, near)):
            # Far from linear, θ may suit a step that the mean cannot take, and so swing for ever.
            # By turns, the way is slower but always uphill.
            is_joint = problem.panel.sites.mean is None
            if not is_joint or with_mean_held(solve, estimate.problem, None).llf < again.llf + SAME:
                estimate, is_settled = with_mean_freed(again), True
    model = estimate.model
    message = next(filter(None, (each.fault(model) for each in model.parts)), "")
    if message or (estimate.converged and not is_settled):
        message = message or model.parts[0].unsettled(model)
        record = replace(estimate.optimization, status="not converged", message=message)
        estimate = replace(estimate, optimization=record)
    return concluded(estimate)


def _rounds(
    solve: Solver,
    follow: Callable[[Problem, Estimate], Estimate],
    problem: Problem,
    near: Floats | None,
) -> tuple[Estimate, bool]:
    """Go round until the fitted values stay; return the last estimate, and whether they did."""
    share, last, records, failures, is_whole = 1.0, None, [], 0, True
    change, least_rate = 0.0, max(each.least_rate for each in problem.model.parts)
    estimate = solve(problem, near)
    for left in reversed(range(_MOST_ROUNDS)):
        records.append(estimate.optimization)
        failures += _FAILURES[estimate.optimization.status]
        if not np.isfinite(estimate.llf):
            return estimate if is_whole else solve(problem, None), False
        try:
            model, goal = estimate.model, _goal(estimate)
        except ModelError:  # The search ended at a covariance too near singular to predict effects.
            return estimate if is_whole else solve(problem, None), False
        step = goal.predictor(model.working) - model.predictor
        before, change = change, np.abs(step).max() / model.size
        rate = max(change / before, least_rate) if change < before else 1.0
        if (is_whole and change * rate < _SETTLED) or not left or failures > _MOST_FAILURES:
            break
        # Aitken's rule shortens steps that swing to and fro, and lengthens those that creep.
        if last is not None and (bend := (step - last) @ (step - last)) > 0:
            share = float(np.clip(share * (last @ (last - step)) / bend, 0.125, 1.5))
        last = step
        if (stepped := model.towards(goal, share, partial(overshoots, estimate.factor))) is None:
            break
        problem, share = estimate.problem.at(stepped[0]), stepped[1]
        # On the way, a search from an interior maximum needs no curvature and no other start.
        is_near = change < _NEAR or change * rate**2 < _SETTLED
        is_whole = is_near or not estimate.is_interior or left % 20 == 1
        estimate = solve(problem, estimate.stored) if is_whole else follow(problem, estimate)
    return replace(estimate, optimization=_in_all(records)), bool(change < 100 * _SETTLED)


def _in_all(records: list[Optimization]) -> Optimization:
    """Return the last round's record, with the searches and the effort of all the rounds."""
    methods = dict.fromkeys(x for each in records for x in each.method.split(", then "))
    return replace(
        records[-1],
        method=", then ".join(methods),
        iterations=sum(each.iterations for each in records),
        evaluations=sum(each.evaluations for each in records),
    )


def _by_turns(solve: Solver, problem: Problem, near: Floats | None) -> Estimate | None:
    """Return where the rounds settle, if they do, with the mean held while θ moves."""
    held, follow = partial(with_mean_held, solve), partial(with_mean_held, _moved)
    estimate, is_settled = _rounds(held, follow, problem, near)
    record = replace(estimate.optimization, method=estimate.optimization.method + ", by turns")
    return replace(estimate, optimization=record) if is_settled and estimate.converged else None


def _higher(solve: Solver, problem: Problem, estimate: Estimate) -> Estimate:
    """A curve whose variance reads it may have several fixed points. Turns lead to gnls's."""
    if problem.panel.sites.mean is None or problem.model.has("linear"):
        return estimate
    again = _by_turns(solve, problem, None)
    if not again or np.abs(again.fitted - estimate.fitted).max() < _APART * estimate.model.size:
        return estimate
    other, is_settled = _rounds(solve, _moved, again.problem, again.stored)
    if not (is_settled and other.converged and other.llf > estimate.llf):
        return estimate
    return replace(other, optimization=_in_all([again.optimization, other.optimization]))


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


def _moved(problem: Problem, estimate: Estimate) -> Estimate:
    """Follow a maximum to a problem near its own. Only its values are brought up to date."""
    objective = Objective(problem, estimate.parameterisation)
    at, steps = objective.quasi_newton(estimate.point, estimate.scale)
    record = replace(estimate.optimization, iterations=steps, evaluations=objective.evaluations)
    return replace(
        estimate, problem=problem, optimization=record, llf=at.llf, point=at.point, scale=at.scale
    )
