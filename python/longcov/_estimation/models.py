"""What is fitted: one linear problem, or a model that holds one and reweights it until it settles.

All else in a fit works on the last linear problem, and asks the model only where that is not all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

import numpy as np

from longcov._covariance.structure import Structure
from longcov._data.panel import Panel
from longcov._data.readers import FITTED
from longcov._data.sites import Sites
from longcov._errors import ModelError
from longcov._estimation.estimate import Estimate
from longcov._estimation.objective import Objective
from longcov._likelihood.factor import Factor
from longcov._likelihood.layouts import Layouts
from longcov._likelihood.problem import Problem
from longcov._types import Floats, Ints

#: Maximises a linear problem's likelihood, first from some stored values.
Maximiser: TypeAlias = Callable[[Problem, Floats | None], Estimate]

_MOST_ROUNDS, _MOST_FAILURES = 200, 10
# Changes in the fitted values, as a share of their size: at the end, and where it comes in sight.
_SETTLED, _NEAR = 1e-8, 1e-7


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A model whose covariance does not depend on its mean."""

    linear: Problem
    #: Whether the linear problem is the whole model, so that the core can refit it alone.
    is_linear: ClassVar[bool] = True
    #: What a reader of its likelihood should know.
    note: ClassVar[str] = ""

    def maximise(self, maximiser: Maximiser, near: Floats | None) -> Estimate:
        return maximiser(self.linear, near)

    def given_history(
        self, stored: Floats, past: Panel, residuals: Floats, new: Sites, units: dict[str, Ints]
    ) -> tuple[Panel, Sites]:
        """Return a history and new rows, of these `units` in it, as their covariance sees them."""
        return past, new


class ReweightedModel(LinearModel):
    """A variance that depends on the fitted mean, found as nlme finds it.

    Freeze the fitted values, maximise the likelihood, work them out again, and repeat. The end is
    a fixed point of that cycle, and not a joint maximum.
    """

    is_linear = False
    note = (
        "The variance depends on the fitted mean, so the likelihood is at a fixed point and not at "
        "a joint maximum. Likelihood-ratio tests and criteria are approximate."
    )

    def maximise(self, maximiser: Maximiser, near: Floats | None) -> Estimate:
        """Return the estimate whose frozen fitted values are its own."""
        share, last, iterations, failures = 1.0, None, 0, 0
        problem, is_whole = self.linear, True
        estimate = maximiser(problem, near)
        for left in reversed(range(_MOST_ROUNDS)):
            iterations += estimate.optimization.iterations
            failures += not estimate.converged
            if not np.isfinite(estimate.llf):
                return estimate if is_whole else maximiser(problem, None)
            frozen, fitted = problem.panel.sites[FITTED], estimate.fitted_with_effects[:, 0]
            change = np.abs(fitted - frozen).max() / np.abs(fitted).max()
            if (is_whole and change < _SETTLED) or not left or failures > _MOST_FAILURES:
                break
            # Aitken's rule shortens steps that swing to and fro, and lengthens those that creep.
            step = fitted - frozen
            if last is not None and (bend := (step - last) @ (step - last)) > 0:
                share = float(np.clip(share * (last @ (last - step)) / bend, 0.125, 1.5))
            last = step
            sites = problem.panel.sites.at_mean(frozen + share * step)
            problem = estimate.problem.refilled(replace(problem.panel, sites=sites))
            # On the way, a search from an interior maximum needs no curvature and no other start.
            is_whole = change < _NEAR or not estimate.is_interior or left % 20 == 1
            estimate = (
                maximiser(problem, estimate.stored) if is_whole else _moved(estimate, problem)
            )
        record = replace(estimate.optimization, iterations=iterations)
        if estimate.converged and not change < 100 * _SETTLED:
            message = "The fitted values that the variance depends on did not settle."
            record = replace(record, status="not converged", message=message)
        return replace(estimate, optimization=record)

    def given_history(
        self, stored: Floats, past: Panel, residuals: Floats, new: Sites, units: dict[str, Ints]
    ) -> tuple[Panel, Sites]:
        mean = fitted = past.with_offset(past.y - residuals)[:, 0]
        for _ in range(_MOST_ROUNDS):
            past, before = replace(past, sites=past.sites.at_mean(fitted)), fitted
            factor = Factor(Layouts.of(self.linear.covariance, past), stored)
            effects = factor.effects(residuals)
            fitted = mean + factor.by_row(effects)[:, 0]
            if np.allclose(fitted, before, rtol=1e-10, atol=0):
                break
        return past, new.at_mean(new.mean + factor.by_row(effects, new, units)[:, 0])


def model_of(problem: Problem) -> LinearModel:
    """Return the model that a problem is part of."""
    is_linear = FITTED not in problem.covariance.structure.columns
    return (LinearModel if is_linear else ReweightedModel)(problem)


def require_linear(structure: Structure, purpose: str) -> None:
    """Refuse a model that is more than one linear problem."""
    if FITTED in structure.columns:
        raise ModelError(
            f"{purpose} takes no variance of the fitted mean, which is fitted as a fixed point.",
            "Add a fit's fitted values to the table, and name that column in of=.",
        )


def _moved(estimate: Estimate, problem: Problem) -> Estimate:
    """Follow a maximum to a problem near its own. Only its values are brought up to date."""
    objective = Objective(problem, estimate.parameterisation)
    at, steps = objective.quasi_newton(estimate.point, estimate.scale)
    record = replace(estimate.optimization, iterations=steps)
    return replace(
        estimate, problem=problem, optimization=record, llf=at.llf, point=at.point, scale=at.scale
    )
