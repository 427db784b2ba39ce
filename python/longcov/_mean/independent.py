"""A model's start: its fit with independent rows, by iteratively reweighted least squares."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from longcov._data.basis import orthogonalise
from longcov._mean.model import MeanModel, Point
from longcov._types import Floats

_MOST_STEPS = 100
# A step is taken on trust if it is this short, and this share of the one before. Under separation
# steps do not shrink.
_SHORT, _SHRUNK = 0.5, 0.25
_UNEVEN = 1e-5


def independent_fit(
    model: MeanModel,
    merit: Callable[[MeanModel], float],
    watch: Callable[[MeanModel, Floats], str],
    tolerance: float,
) -> MeanModel:
    """Raise `merit` until η moves by less than `tolerance`, or `watch` sees a fault in a step.

    The first point may be outside the design's span, by its `shared` part.
    """
    merit, last, x, q = lru_cache(maxsize=2)(merit), 0.0, None, np.empty(0)

    def falls(before: MeanModel, after: MeanModel) -> bool:
        return not merit(after) >= merit(before) - 1e-10 * abs(merit(before))

    for _ in range(_MOST_STEPS):
        if (panel := model.working).x is not x:
            x, q = panel.x, model.basis.inverse.T @ panel.x.T
        goal, is_inside = _least_squares(model, q), not np.any(model.at.shared)
        step = goal.predictor(panel) - model.predictor
        length = np.abs(step).max() / model.size
        is_safe = length < max(min(_SHORT, _SHRUNK * last), 1e-9)
        if is_inside and not is_safe and (failure := watch(model, step)):
            return replace(model, failure=failure)
        stepped = model.towards(goal, 1.0, falls if is_inside and not is_safe else _never)
        model, last = stepped[0] if stepped else model, length
        if not stepped or (is_inside and is_safe and length < tolerance):
            break
    return _balanced(model)


def _balanced(model: MeanModel) -> MeanModel:
    """If the weights differ vastly, make the basis orthogonal under them, to keep its digits."""
    panel = model.working
    if (weights := panel.weights) is None or weights.min() > _UNEVEN * weights.max():
        return model
    x = panel.weighted(panel.x) / np.sqrt(weights.mean())
    span = orthogonalise(x, x[:, :0], [])
    return replace(model, span=span) if (span.kept == model.basis.kept).all() else model


def _never(before: MeanModel, after: MeanModel) -> bool:
    return False


def _least_squares(model: MeanModel, q: Floats) -> Point:
    """`q` has the columns of the model's basis, as its rows."""
    panel = model.working
    weighted = q * panel.sites.get("weights", 1.0)
    # Solving for the change keeps its digits, however large the mean is.
    left = weighted @ (panel.y[:, 0] - panel.x @ model.at.beta)
    information = weighted @ q.T
    _, change, is_singular = lapack.dposv(information, left) if len(left) else (None, left, False)
    if is_singular:  # Some rows' weights have vanished.
        change = np.linalg.lstsq(information, left, rcond=1e-15)[0]
    return Point(model.at.beta + model.basis.inverse @ change)
