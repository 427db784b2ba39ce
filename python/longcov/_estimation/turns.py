"""A round by turns: the covariance is estimated with the mean held, as nlme's gnls does it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from longcov._data.basis import Basis
from longcov._estimation.estimate import Estimate
from longcov._likelihood.factor import Factor
from longcov._likelihood.problem import Problem
from longcov._mean.model import Point
from longcov._types import Floats

# Of a central difference: in standard errors of the mean, and in the search's coordinates.
_STEP = 1e-5


def with_mean_held(solve: Callable[..., Estimate], problem: Problem, start: Any) -> Estimate:
    """Estimate the covariance from the residuals at the model's point, as if that were known."""
    panel, none = problem.panel, np.empty((0, 0))
    residuals = panel.y - panel.x @ problem.model.at.beta[:, None]
    no_mean = Basis(np.empty(0, dtype=bool), none, none, np.empty((0, 1)))
    own = problem.refilled(replace(panel, x=panel.x[:, :0], y=residuals), no_mean)
    return replace(solve(own, start), problem=problem)


def with_mean_freed(estimate: Estimate) -> Estimate:
    """Widen the errors of such an estimate to those of the joint observed information.

    With the mean profiled out, the information on θ is I_θθ − I_θβ I_ββ⁻¹ I_βθ. In the coordinates
    of `root`, I_θθ is the identity. The other two are differences of the mean's score.
    """
    problem, model, root = estimate.problem, estimate.model, estimate.root
    if not root.size or not problem.basis.rank:
        return estimate
    sizes, axes = np.linalg.eigh(estimate.phi)
    directions = problem.basis.inverse @ axes * np.sqrt(sizes.clip(0))

    def score(factor: Factor, move: Any = 0.0) -> Floats:
        panel = model.moved(Point(beta := model.at.beta + move)).working
        return factor.solve(panel.y - panel.x @ beta[:, None])[0][:, 0] @ panel.x @ directions

    factor, (steps, lengths) = estimate.factor, estimate.steps(_STEP)
    own = np.array([score(factor, -h) - score(factor, h) for h in _STEP * directions.T])
    above, below = (
        np.array([score(problem.factor(each)) for each in estimate.values(estimate.point + h)])
        for h in (steps, -steps)
    )
    mixed = (above - below) * lengths[:, None] / 2
    left = np.eye(len(mixed)) - mixed @ np.linalg.solve((own + own.T) / (4 * _STEP), mixed.T)
    sizes, axes = np.linalg.eigh(left)
    return replace(estimate, root=root @ axes / np.sqrt(np.where(sizes > 0, sizes, np.nan)))
