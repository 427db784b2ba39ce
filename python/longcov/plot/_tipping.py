"""Where an effect stops being significant, as the imputed responses are shifted."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from longcov._data.times import format_label
from longcov._errors import ModelError, first_few
from longcov._types import Floats
from longcov.plot import _style as style
from longcov.plot._text import Room
from longcov.plot._view import require_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Three blues where the effect is significant, and three oranges where it is not.
_SHADES = ("#4A98C9", "#8DBFDF", "#D0E4F2", "#FDE9D4", "#F8C595", "#EE9C5A")
_MOST_MARKED = 30


def tipping_point(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw how far the imputed responses can be shifted before a conclusion changes.

    Deltas in one arm give the estimate and its limits against the delta. Deltas in two arms give a
    map of the p-value. The boundary is where a confidence limit meets the null hypothesis, and is
    interpolated between the deltas that were tried.

    Parameters
    ----------
    table : pandas.DataFrame
        What `Imputation.tipping_point` returned. At most two arms may have several deltas.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    source = "Imputation.tipping_point"
    require_table(table, ["estimate", "se", "t", "p", "lower", "upper"], source)
    if not {"alpha", "term", "visit"} <= set(table.attrs):
        raise ModelError(f"Expected a table from {source}, with its attrs: alpha, term and visit.")
    table = table[~table.index.duplicated()]
    try:
        deltas = np.array(table.index.tolist(), dtype=float).reshape(len(table), -1)
    except (TypeError, ValueError) as error:
        raise ModelError("The table's index must hold each arm's delta.") from error
    arms, varies = np.array([*map(format_label, table.index.names)]), np.ptp(deltas, axis=0) > 0
    if not varies.any():
        raise ModelError("The table has a single delta for each arm.", "Try several in one arm.")
    if varies.sum() > 2:
        raise ModelError(
            f"A plot shows deltas in one or two arms, but they vary in {first_few(arms[varies])}.",
            "Give the other arms one delta each.",
        )
    # A plain table does not hold the margin, but its t statistics are measured from it.
    null = float((table["estimate"] - table["t"] * table["se"]).median())
    null = 0.0 if abs(null) < 1e-9 * table["se"].max() else null
    nulls = table.attrs.get("nulls", [null, null])
    notes = [
        f"Delta in {arm} is {style.number(delta, 'g')}"
        for arm, delta in zip(arms[~varies], deltas[0, ~varies], strict=True)
    ]
    names = [f"Delta in {arm}" for arm in arms[varies]]

    ax = style.axes(ax, (6.0, 4.0 if len(names) == 1 else 5.0))
    draw = _draw_curve if len(names) == 1 else _draw_map
    if not draw(ax, table, deltas[:, varies], names, nulls):
        is_clear = (table["p"] < table.attrs["alpha"]).all()
        notes.append(f"No tipping point: significant at {'every' if is_clear else 'no'} delta")
    style.footnote(ax, notes)
    return ax


def _effect(table: pd.DataFrame) -> str:
    return f"{table.attrs['term']} at {_visit(table.attrs['visit'])}"


def _visit(label: str) -> str:
    return f"visit {label}" if label.lstrip("-").replace(".", "", 1).isdigit() else label


def _finite_limits(table: pd.DataFrame, nulls: list[float]) -> list[tuple[Floats, float]]:
    """Each limit that is not open, as a one-sided ratio's 0 is, and what it is compared with."""
    limits = zip(table[["lower", "upper"]].to_numpy(float).T, nulls, strict=True)
    return [(each, null) for each, null in limits if each.any() and not np.isinf(each).any()]


def _draw_curve(
    ax: Axes, table: pd.DataFrame, deltas: Floats, names: list[str], nulls: list[float]
) -> bool:
    """Draw the estimate against one arm's delta, and return whether it tips."""
    order = np.argsort(deltas[:, 0])
    table, x = table.iloc[order], deltas[order, 0]
    estimate, limits = table["estimate"].to_numpy(float), _finite_limits(table, nulls)
    shown = np.concatenate([estimate, *(each for each, _ in limits), nulls])
    space = (0.08 if len(limits) == 2 else 0.25) * (np.nanmax(shown) - np.nanmin(shown))
    low, high = np.nanmin(shown) - space, np.nanmax(shown) + space
    look = style.line(0, marker="o" if len(x) <= _MOST_MARKED else "", markersize=4)
    ax.plot(x, estimate, **look)
    edges = table[["lower", "upper"]].to_numpy(float).T.clip(low, high)
    band = ax.fill_between(x, *edges, color=style.COLOURS[0], alpha=0.15, lw=0)
    margins = sorted(set(nulls))  # Equivalence has two, and a one-sided test of each.
    level = f"{100 * (1 - len(margins) * table.attrs['alpha']):g}% limit"
    entries = [
        ("Estimate", look),
        (f"{level}s" if len(limits) == 2 else f"One-sided {level}", band),
    ]
    for null in margins:
        ax.axhline(null, **style.GUIDE)
    if any(margins):
        entries.append((f"Margin, {' and '.join(map(style.number, margins))}", style.GUIDE))
    tips = sorted((tip, null) for each, null in limits for tip in _crossings(x, each - null))
    mark = style.line(1, linestyle="-", lw=1.3)
    for tip, null in tips:
        ax.plot([tip, tip], [low, null], **mark)
    if tips:
        entries.append((f"Tips at {' and '.join(style.number(tip) for tip, _ in tips)}", mark))
    ax.set(xlim=(x[0], x[-1]), ylim=(low, high))
    style.label(ax, names[0], _effect(table))
    style.headroom(ax, style.legend_on_top(ax, entries, handlelength=1.6))
    return bool(tips)


def _crossings(x: Floats, y: Floats) -> Floats:
    at = np.flatnonzero(np.diff(y > 0) & np.isfinite(np.diff(y)))
    return x[at] - y[at] * np.diff(x)[at] / np.diff(y)[at]


def _draw_map(
    ax: Axes, table: pd.DataFrame, deltas: Floats, names: list[str], nulls: list[float]
) -> bool:
    """Draw the p-value against two arms' deltas, and return whether it tips."""
    from matplotlib.colors import BoundaryNorm, ListedColormap

    (x, column), (y, row) = (np.unique(each, return_inverse=True) for each in deltas.T)

    def on_grid(values: Any) -> Floats:
        grid = np.full((len(y), len(x)), np.nan)
        grid[row, column] = values
        return grid

    alpha = table.attrs["alpha"]
    above = (2 * alpha, 4 * alpha) if alpha < 0.25 else np.linspace(alpha, 1, 4)[1:3]
    edges = [0, alpha / 50, alpha / 5, alpha, *above, 1]
    norm = BoundaryNorm(edges, len(_SHADES), clip=True)
    look: dict[str, Any] = {"cmap": ListedColormap(_SHADES), "norm": norm, "shading": "nearest"}
    mesh = ax.pcolormesh(x, y, on_grid(table["p"]), rasterized=len(table) > 2500, **look)
    style.title(ax, _effect(table))
    bar = style.colour_bar(ax, mesh, "p", ticks=edges, format="%.3g")
    width = 2 * Room.of(ax).scale
    bar.ax.axhline(alpha, color=style.INK, lw=width)
    grids = [on_grid(each - null) for each, null in _finite_limits(table, nulls)]
    grids = [grid for grid in grids if np.nanmin(grid) < 0 < np.nanmax(grid)]
    for grid in grids:
        ax.contour(x, y, grid, [0], colors=style.INK, linewidths=width, linestyles="solid")
    entries = [(f"Boundary, p = {alpha:g}", {"color": style.INK, "lw": width})] if grids else []
    if x[0] <= 0 <= x[-1] and y[0] <= 0 <= y[-1]:
        ax.plot(0, 0, **(dot := style.points(0, color=style.INK)))
        entries.append(("No shift", dot))
    style.label(ax, *names)
    low, high = ax.get_ylim()
    ax.spines["left"].set_bounds(low, high)
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    if entries:
        style.headroom(ax, style.legend_on_top(ax, entries, handlelength=1.6))
    return bool(grids)
