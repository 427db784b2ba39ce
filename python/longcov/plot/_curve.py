"""The fitted mean as a smooth curve, with its limits, over the data."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from longcov._data.panel import Panel
from longcov._data.variable import for_pandas
from longcov._errors import ModelError, unknown
from longcov._links import IDENTITY
from longcov._results.fit import Fit
from longcov._types import Floats
from longcov.plot import _style as style
from longcov.plot._time_course import draw_subjects, series_of
from longcov.plot._view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200


def curve(
    fit: Fit,
    x: str | None = None,
    *,
    by: Hashable | None = "auto",
    level: float = 0.95,
    response: str | None = None,
    subjects: int = 200,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the fitted curve and its pointwise confidence limits over the measurements.

    Other covariates are held at their means, and other factors are averaged in proportion.

    Parameters
    ----------
    fit : Fit
        The fitted model, whose mean may also be linear.
    x : str, optional
        A numeric column of the formula. By default the time, if the formula reads it, and else
        the first such column.
    by, response, subjects, seed, ax
        As for `profiles`.
    level : float, default 0.95
        The limits' confidence level.

    Returns
    -------
    matplotlib.axes.Axes
    """
    view = View(fit, response, seed=seed)
    panel, x = view.panel, _along(view.panel, x)
    by, series, names = series_of(view, by)
    if by == x:
        raise ModelError(f"x and by must name different columns, not both {x!r}.")
    values, ax = np.asarray(panel.covariates[x], dtype=float), style.axes(ax)
    places, is_time = _mark(ax, panel, x, values), (x,) == panel.axis.names
    draw_subjects(ax, view, places, subjects, series if len(names) > 1 else None, is_time)
    options: dict[str, Any] = {"weights": "proportional", "level": level}
    options["scale"] = "linear" if view.estimate.model.link is IDENTITY else "response"
    for k in range(len(names)):
        own = np.flatnonzero(series == k)
        grid = np.unique(np.linspace(values[own].min(), values[own].max(), _POINTS))
        at: dict[Any, Any] = {x: grid}
        if by in panel.covariates:
            at[by] = for_pandas(panel.covariates[str(by)][own[:1]])[0]
        table = fit.marginal_means(x, at=at, **options)
        table = table.loc[view.response] if len(panel.response_names) > 1 else table
        grid = grid + places[0] - values[0]
        colour = style.line(k)["color"]
        ax.fill_between(grid, table["lower"], table["upper"], color=colour, alpha=0.2, lw=0)
        ax.plot(grid, table["estimate"].to_numpy(), **style.line(k, lw=2.4, zorder=2.5))
    if others := [name for name in panel.covariates if name not in (x, by)]:
        view.notes.append(f"Averaged over, or at the mean of: {', '.join(others)}")
    view.notes.append(f"Shaded: {100 * level:g}% limits of the mean")
    style.label(ax, style.time_name(panel.axis) if is_time else x, view.response)
    style.legend(ax, [(name or "Fitted mean", style.line(k)) for k, name in enumerate(names)])
    style.footnote(ax, view.notes)
    return ax


def numeric_columns(panel: Panel) -> list[str]:
    """Return those that the mean reads."""
    found = panel.design.covariates if panel.design else None
    return [n for n in panel.covariates if found and n not in {*found.levels, *found.flags}]


def _along(panel: Panel, x: str | None) -> str:
    numeric = numeric_columns(panel)
    if not numeric:
        raise ModelError("The mean reads no numeric column, so it is no curve.", "Use profiles.")
    if x is not None and x not in numeric:
        raise ModelError(unknown("numeric column of the formula", x, numeric))
    return x or min(numeric, key=lambda name: name not in panel.axis.names)


def _mark(ax: Axes, panel: Panel, x: str, values: Floats) -> Floats:
    """Mark the x axis, and return where the values lie on it."""
    assert panel.design is not None
    origin = panel.design.covariates.origins.get(x)
    if origin is None:
        return values
    return style.time_axis(ax, replace(panel.axis, origin=origin), values)
