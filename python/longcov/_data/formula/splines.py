"""Functions that make several columns of one: polynomials, and the splines of R and formulaic."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, basis_spline

from longcov._data.formula.guards import size_of
from longcov._data.formula.state import State, stateful
from longcov._errors import warn
from longcov._types import Floats

_HIGHEST_DEGREE = 30


def _quantile_knots(x: Floats, count: int, low: float, high: float) -> Floats:
    return np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])


@stateful
def natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: State,
) -> dict[int, Floats]:
    """R's ``ns``: cubic B-splines, constrained to be straight beyond the end knots."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, dtype=float)
    if not _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            knots = _quantile_knots(x, max((df or 1) - intercept - 1, 0), low, high)
        if not (low < np.min(knots, initial=high) and np.max(knots, initial=low) < high):
            raise ValueError("a knot lies at or beyond an end of the data: use a smaller df")
        _state["knots"] = np.sort(np.r_[[low] * 4, knots, [high] * 4])
    knots = _state["knots"]
    splines = BSpline(knots, np.eye(len(knots) - 4)[:, not intercept :], 3)
    inside = x.clip(knots[0], knots[-1])
    values = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    straight = np.linalg.qr(splines(knots[[0, -1]], 2).T, "complete")[0][:, 2:]
    return dict(enumerate((values @ straight).T, 1))


@stateful
def b_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: Any = None,
    *,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: State,
) -> Any:
    """Call formulaic's ``bs`` with its arguments or R's. By default, extrapolate as R does."""
    x, intercept = np.asarray(x, dtype=float), intercept or include_intercept
    if degree > _HIGHEST_DEGREE:
        raise ValueError(f"its degree may be at most {_HIGHEST_DEGREE}")
    if Boundary_knots is not None:
        lower_bound, upper_bound = sorted(Boundary_knots)
    low = _state.get("lower_bound", np.nanmin(x) if lower_bound is None else lower_bound)
    high = _state.get("upper_bound", np.nanmax(x) if upper_bound is None else upper_bound)
    if extrapolation is None and ((x < low) | (x > high)).any():
        warn(
            f"Some values lie beyond the ends of bs(), {low:g} and {high:g}, where its end pieces "
            "are extended and may swing widely. ns() goes on in a straight line."
        )
        extrapolation = "extend"
        if df and not _state:
            knots, df = _quantile_knots(x, df - degree - intercept, low, high), None
    knots = None if knots is None else np.sort(np.atleast_1d(knots))
    extrapolation = extrapolation or "raise"
    return basis_spline(x, df, knots, degree, intercept, low, high, extrapolation, _state=_state)


BASES: dict[str, Callable[..., Any]] = {"ns": natural_spline, "bs": b_spline}
BASES |= {name: TRANSFORMS[name] for name in ("poly", "cr", "cs", "cc")}


def least_width(
    x: Any, df: Any = None, knots: Any = None, *others: Any, degree: Any = None, **options: Any
) -> Any:
    """Return at least how many columns one of `BASES` would make of these arguments."""
    if len(getattr(x, "shape", ())) != 1 and np.ndim(np.asarray(x, dtype=float)) != 1:
        raise ValueError("it takes one column")
    return max(df or 1, size_of(knots) - 2, degree or 1)
