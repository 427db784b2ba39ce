"""Checks of the whitened residuals, which a sound model leaves independent and standard normal."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from longcov._results.fit import Fit
from longcov._types import Floats, Ints
from longcov.plot import _style as style
from longcov.plot._text import Room
from longcov.plot._view import FEWEST, View, classify, means_by

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 2500
_MOST_LAGS = 10
_REFERENCE: dict[str, Any] = {"color": style.INK, "lw": 0.8, "zorder": 1}


def diagnostics(
    fit: Fit, *, response: str | None = None, seed: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw four checks of the whitened residuals.

    They are plotted against the fitted mean, against time, and against normal quantiles; the last
    panel has the correlation that is left between a subject's rows.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    response : str, optional
        One of several responses; by default, the first.
    seed : int, default 0
        The seed with which a large table's rows are sampled. All else uses every row.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The panels are its ``child_axes``, row by row.
    """
    view = View(fit, response, seed=seed)
    panel = view.panel
    white = view.estimate.whiten(view.residuals[:, None])[:, 0] / np.sqrt(view.scale)
    drawn = view.sample(len(white), _MOST_POINTS, "rows in the upper panels; the rest uses all")
    if not view.estimate.model.has("distribution"):
        view.notes.append("With a family, sound residuals need not be normal")
    ax = style.axes(ax, (8.0, 6.4))
    panels = style.Panels(ax, 2, 2)
    by_mean, by_time, quantiles, lags = panels.cells
    _draw_against(by_mean, view.fitted, white, drawn)
    _draw_against(by_time, style.time_axis(by_time, panel.axis, panel.time[:, 0]), white, drawn)
    _draw_quantiles(quantiles, white)
    _draw_lags(lags, white, panel.subject_of_row)
    is_cramped = Room.of(lags).is_cramped
    name = "Residual" if is_cramped else "Whitened residual"
    style.label(by_mean, "Fitted mean" + ("" if is_cramped else f" of {view.response}"), name)
    style.label(by_time, style.time_name(panel.axis), name)
    style.label(quantiles, "Normal quantile", name)
    panels.finish(view.notes)
    return ax


def _dots(ax: Axes, count: int) -> dict[str, Any]:
    alpha = float(np.clip(9 / np.sqrt(count), 0.2, 0.7))
    return {
        "color": style.COLOURS[0],
        "markersize": 3.5 * Room.of(ax).scale,
        "mew": 0,
        "alpha": alpha,
    }


def _draw_against(ax: Axes, x: Floats, white: Floats, drawn: Ints) -> None:
    # Rows with one fitted mean differ by rounding error.
    x = x if np.ptp(x) > 1e-10 * np.abs(x).max() else np.full(len(x), x[0])
    classes = classify(((x - x.min()) / (np.ptp(x) or 1)).round(9), 20, 12)
    at, mean = (means_by(classes.codes, each, len(classes)) for each in (x, white))
    spread = np.sqrt(means_by(classes.codes, (white - mean[classes.codes]) ** 2, len(at), FEWEST))
    ax.plot(x[drawn], white[drawn], "o", **_dots(ax, len(drawn)))
    ax.axhline(0, **_REFERENCE)
    ax.locator_params(axis="y", integer=True)
    trend = style.line(1, linestyle="-", lw=1.6)
    ax.plot(at, mean, **trend)
    band = ax.fill_between(at, mean - spread, mean + spread, color=trend["color"], alpha=0.15, lw=0)
    if Room.of(ax).is_cramped:
        return
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.1 * (high - low))  # Room for the legend.
    style.legend(ax, [("Mean", trend), ("± SD", band)], loc="upper right", ncols=2, borderpad=0)


def _draw_quantiles(ax: Axes, white: Floats) -> None:
    n = len(white)
    normal = special.ndtri((np.arange(n) + 0.625) / (n + 0.25))  # Blom's positions.
    # Even steps along the axis keep each point in the tails, and thin only those that overlap.
    steps = np.searchsorted(normal, np.linspace(normal[0], normal[-1], 600)).clip(max=n - 1)
    kept = np.arange(n) if n <= _MOST_POINTS else np.unique(steps)
    ax.plot(normal[kept], np.sort(white)[kept], "o", **_dots(ax, 1))
    ax.axline((0, 0), slope=1, **_REFERENCE)
    ax.locator_params(integer=True)


def _draw_lags(ax: Axes, white: Floats, subject: Ints) -> None:
    found = []
    for lag in range(1, _MOST_LAGS + 1):
        same = subject[lag:] == subject[:-lag]
        a, b = white[lag:][same], white[:-lag][same]
        if len(a) >= FEWEST and (size := np.sqrt((a @ a) * (b @ b))):
            found.append((lag, a @ b / size, min(special.ndtri(0.975) / np.sqrt(len(a)), 1)))
    lags, correlation, limit = np.reshape(found, (-1, 3)).T
    band = ax.bar(lags, 2 * limit, 1, -limit, color=style.GREY, alpha=0.2, lw=0)
    ax.vlines(lags, 0, correlation, color=style.COLOURS[0])
    ax.plot(lags, correlation, "o", color=style.COLOURS[0], markersize=5 * Room.of(ax).scale)
    ax.axhline(0, **_REFERENCE)
    reach = 1.35 * np.abs([correlation, limit]).max(initial=0.05)
    is_cramped = Room.of(ax).is_cramped
    ax.set(xticks=lags[:: 2 if is_cramped and len(lags) > 5 else 1], ylim=(-reach, reach))
    if is_cramped:
        return style.label(ax, "Rows apart", "Correlation")
    style.label(ax, "Rows apart within a subject", "Correlation left")
    if found:
        style.legend(ax, [("95% limits under the model", band)], loc="upper right", borderpad=0)
