"""A model's start: its fit with independent rows, by iteratively reweighted least squares."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from longcov._data.basis import orthogonalise
from longcov._mean.model import MeanModel, Point
from longcov._types import Floats

_MOST_STEPS = 100


def independent_fit(
    model: MeanModel,
    merit: Callable[[MeanModel], float],
    watch: Callable[[MeanModel, Floats], str],
    tolerance: float,
) -> MeanModel:
    """Raise `merit` until η moves by less than `tolerance`, or `watch` sees a fault in a step.

    The first point may be outside the design's span, by its `shared` part.
    """
    merit = lru_cache(maxsize=2)(merit)

    def falls(before: MeanModel, after: MeanModel) -> bool:
        is_inside = not np.any(before.at.shared)
        return is_inside and not merit(after) >= merit(before) - 1e-10 * abs(merit(before))

    for _ in range(_MOST_STEPS):
        goal, is_inside = _least_squares(model), not np.any(model.at.shared)
        step = goal.predictor(model.working) - model.predictor
        if is_inside and np.abs(step).max() < tolerance * model.size:
            break
        if is_inside and (failure := watch(model, step)):
            return replace(model, failure=failure)
        if (stepped := model.towards(goal, 1.0, falls)) is None:
            break
        model = stepped[0]
    if not model.residuals.any() or np.abs(model.residuals).max() < 1e-7 * model.size:
        panel = model.working  # This refuses a response that the mean leaves nothing of.
        orthogonalise(panel.x, panel.y, panel.response_names)
    return model


def _least_squares(model: MeanModel) -> Point:
    panel, basis = model.working, model.basis
    q = panel.x @ basis.inverse
    weighted = q.T * panel.sites.get("weights", 1.0)
    # Solving for the change keeps its digits, however large the mean is.
    left = weighted @ (panel.y[:, 0] - panel.x @ model.at.beta)
    change = np.linalg.lstsq(weighted @ q, left, rcond=1e-15)[0]
    return Point(model.at.beta + basis.inverse @ change)
