"""Each unit's influence on a fit, with the names of those that have the most."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from longcov._data.times import format_label
from longcov._errors import ModelError, check_choice, first_few
from longcov._options import whole_number
from longcov._types import Floats, Ints
from longcov.plot import _style as style
from longcov.plot._text import LINE, LITERAL, Room, printable, width_of
from longcov.plot._view import require_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEASURES = {
    "cook": "Cook's distance",
    "mdffits": "MDFFITS",
    "covratio": "Covariance ratio",
    "press": "PRESS",
    "cook_theta": "Cook's distance of θ",
    "likelihood_distance": "Likelihood distance",
}
_OF_REFITS = ("cook_theta", "likelihood_distance")
_MOST_STEMS = 2000


def influence(
    table: pd.DataFrame, measure: str = "cook", *, top: int = 3, ax: Axes | None = None
) -> Axes:
    """Draw the influence of each subject, cluster or row, and name those that have the most.

    Parameters
    ----------
    table : pandas.DataFrame
        What `Fit.influence` returned. The units are drawn in its order.
    measure : str, default "cook"
        The column to draw: "cook", "mdffits", "covratio" or "press", or after refits "cook_theta"
        or "likelihood_distance". A covariance ratio stands out if it is far from 1 either way.
    top : int, default 3
        How many units to name.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_choice("measure", measure, _MEASURES)
    if measure in _OF_REFITS and "cook" in getattr(table, "columns", ()) and measure not in table:
        raise ModelError(f"{measure} needs refits.", "Use fit.influence(refit=True).")
    require_table(table, [measure], "Fit.influence")
    values, is_ratio = table[measure].to_numpy(float), measure == "covratio"
    known = np.isfinite(values)
    if not known.any():
        raise ModelError(f"No unit has a value of {measure}.")
    sizes = np.where(known, np.abs(np.log(values.clip(1e-300))) if is_ratio else values, -np.inf)
    named = np.argsort(-sizes, kind="stable")[: min(whole_number("top", top, 0), known.sum())]

    ax = style.axes(ax)
    room, x, base = Room.of(ax), np.arange(1, len(table) + 1), float(is_ratio)
    drawn = np.setdiff1d(_outline(np.where(known, values, base)), [*named, *np.flatnonzero(~known)])
    dot = float(np.clip(0.8 * room.width / len(table), 1.5, 4.5))
    for own, colour, size in ((drawn, 0, dot), (named, 1, 5 * room.scale)):
        ax.vlines(x[own], base, values[own], color=style.COLOURS[colour], lw=min(size / 3, 1.2))
        ax.plot(x[own], values[own], "o", color=style.COLOURS[colour], markersize=size, mew=0)
    ax.axhline(base, color=style.GREY, lw=0.6, zorder=1)
    notes = []
    if not known.all():
        ax.plot(x[~known], np.full((~known).sum(), base), "x", color=style.INK, clip_on=False)
        lost = first_few(_name(table.index[k]) for k in np.flatnonzero(~known))
        notes.append(f"× The model cannot be fitted without {lost}")
    low, high = min(values[known].min(), base), max(values[known].max(), base)
    space = 0.12 * (high - low or 1)
    ax.set_ylim(low - space * (low < base), high + space)
    ax.set_xlim(0.5 - 0.02 * len(x), 0.5 + 1.02 * len(x))
    unit = " and ".join(str(name) for name in table.index.names if name is not None) or "Row"
    if len(table) <= 12:
        style.name_ticks(ax.xaxis, x, [_name(label) for label in table.index])
    else:
        ax.locator_params(axis="x", integer=True)
        unit += ", by place in the table"
    style.label(ax, unit, _MEASURES[measure])
    _write_names(ax, x[named], values[named], [_name(table.index[k]) for k in named])
    style.footnote(ax, notes)
    return ax


def _name(label: Any) -> str:
    return " ".join(map(format_label, label if isinstance(label, tuple) else [label]))


def _outline(values: Floats) -> Ints:
    """The highest and lowest of each run of units too close to tell apart: they hide the rest."""
    run = -(-len(values) // _MOST_STEMS)
    runs = np.pad(values, (0, -len(values) % run), "edge").reshape(-1, run)
    firsts = run * np.arange(len(runs))
    return np.union1d(firsts + runs.argmax(axis=1), firsts + runs.argmin(axis=1))


def _write_names(ax: Axes, x: Ints, y: Floats, names: list[str]) -> None:
    """Write each name beside its point, at the nearest height that no other name has taken."""
    room = Room.of(ax)
    size, pitch = room.small, 1.15 * LINE * room.small
    places = ax.transLimits.transform(np.column_stack([x, y])) * (room.width, room.height)
    taken: list[tuple[float, float, float]] = []
    for *at, (across, up), name in zip(x, y, places, map(printable, names), strict=True):
        side = 1 if across + size + width_of(name, size) < room.width else -1
        left, right = sorted((across, across + side * (1.5 * size + width_of(name, size))))
        others = [height for a, b, height in taken if a < right and left < b]
        heights = [up, *(height + step for height in others for step in (pitch, -pitch))]
        free = [h for h in heights if all(abs(h - other) > 0.99 * pitch for other in others)]
        height = min(free, key=lambda h: (not pitch / 2 < h < room.height, abs(h - up)))
        taken.append((left, right, height))
        leader = {"arrowstyle": "-", "lw": 0.5, "color": style.GREY, "shrinkA": 0}
        ax.annotate(
            name,
            (at[0], at[1]),
            (side * size * (0.6 if height == up else 1.2), height - up),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize=size,
            bbox={"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 0.5},
            arrowprops=None if height == up else leader,
            **LITERAL,
        )
