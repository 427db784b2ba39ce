"""Marginal means with their intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from longcov._data.panel import Panel
from longcov._data.times import format_label
from longcov._errors import ModelError
from longcov._links import IDENTITY, Link
from longcov._results.fit import Fit
from longcov._types import Floats
from longcov.plot import _style as style
from longcov.plot._view import MOST_SERIES, estimate_of, response_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def marginal_means(
    fit: Fit,
    factor: str,
    by: str | Sequence[str] | None = None,
    *,
    weights: str = "equal",
    at: Mapping[str, Any] | None = None,
    slope: str | None = None,
    scale: str = "linear",
    ddf: str | None = None,
    vcov: str | None = None,
    level: float = 0.95,
    response: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the marginal means of a factor, with their confidence intervals.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    factor : str
        The column of the formula that runs along the x axis.
    by : str or list of str, optional
        Columns whose every combination gets a colour.
    weights, at, slope, scale, ddf, vcov, level
        As for `Fit.marginal_means`.
    response : str, optional
        One of several responses; by default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    estimate = estimate_of(fit)
    panel = estimate.problem.panel
    column = response_number(panel.response_names, response)
    if not isinstance(factor, str):
        raise ModelError(f"factor must name one column, not {factor!r}. Give the others as by=.")
    asked: dict[str, Any] = {"weights": weights, "at": at, "slope": slope, "scale": scale}
    table = fit.marginal_means(factor, by, **asked, ddf=ddf, vcov=vcov, level=level)
    if len(panel.response_names) > 1:
        table = table.iloc[np.split(np.arange(len(table)), len(panel.response_names))[column]]
        table = table.droplevel(0)
    values = table.index.get_level_values(0).unique()
    count = len(table) // len(values)
    if count > MOST_SERIES:
        raise ModelError(
            f"by makes {count} series, and a plot tells {MOST_SERIES} apart at most. Choose some "
            "of its values with at=."
        )

    ax = style.axes(ax)
    x, is_scale = _place(ax, panel, factor, values)
    order, entries = np.argsort(x), []
    gap = np.diff(x[order]).min() if len(x) > 1 else 1.0
    for k in range(count):
        mean, lower, upper = table[["estimate", "lower", "upper"]].to_numpy()[k::count][order].T
        shift = gap * min(0.1, 0.5 / count) * (k - (count - 1) / 2)
        look = style.points(k) | (style.line(k, lw=1.4) if is_scale else {})
        errors = [mean - lower, upper - mean]
        ax.errorbar(x[order] + shift, mean, errors, capsize=3, elinewidth=1.2, **look)
        if count > 1:
            keys = zip(table.index.names[1:], table.index[k][1:], strict=True)
            entries.append((", ".join(f"{name} = {format_label(v)}" for name, v in keys), look))
    name = style.time_name(panel.axis) if (factor,) == panel.axis.names else factor
    what = _name(panel.response_names[column], estimate.model.link, "effect" in table.attrs)
    what = f"Mean {what}" if slope is None else f"Slope of {what} in {slope}"
    style.label(ax, name, f"{what}, with {100 * level:g}% limits")
    if entries:
        style.legend(ax, entries)
    style.footnote(ax, [] if estimate.converged else ["The fit did not converge"])
    return ax


def _name(response: str, link: Link, is_undone: bool) -> str:
    """Name the response, on the scale that is drawn."""
    if link is not IDENTITY:
        return response if is_undone else f"{response} on the {link.name} scale"
    return f"back-transformed {response}" if is_undone and "(" in response else response


def _place(ax: Axes, panel: Panel, factor: str, values: pd.Index) -> tuple[Floats, bool]:
    """Mark the x axis; return where the values lie, and whether lines may join them."""
    assert panel.design is not None
    if factor not in panel.design.covariates.labelled and values.dtype.kind in "iuf":
        x = values.to_numpy(dtype=float)
        if factor in panel.design.covariates.origins:
            axis = replace(panel.axis, origin=panel.design.covariates.origins[factor])
            return style.time_axis(ax, axis, x), True
        style.tick_at_values(ax, np.sort(x))
        return x, factor in panel.axis.names or factor not in panel.design.covariates.levels
    x = np.arange(len(values), dtype=float)
    style.name_ticks(ax.xaxis, x, [format_label(value) for value in values])
    ax.set_xlim(-0.5, len(x) - 0.5)
    return x, factor in panel.axis.names and panel.axis.ordered
