"""Plots against time: the subjects with their mean, and the variance."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from longcov._data.times import format_label
from longcov._data.variable import for_pandas
from longcov._errors import ModelError, unknown
from longcov._links import IDENTITY
from longcov._options import whole_number
from longcov._results.fit import Fit
from longcov._types import Floats, Ints
from longcov.plot import _style as style
from longcov.plot._view import FEWEST, MOST_SERIES, View, means_by

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 50_000
_MOST_AUTOMATIC = 6


def profiles(
    fit: Fit,
    *,
    by: Hashable | None = "auto",
    response: str | None = None,
    subjects: int = 200,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw each subject's measurements over time, with the sample and the fitted mean.

    Both means average the same rows at each visit, or in each interval of irregular times.
    `curve` draws the fitted mean between the visits too.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    by : str or None, default "auto"
        A column of the formula, or the covariance's group, whose levels each get a colour. By
        default the group, or else the first small factor that is constant within subjects.
    response : str, optional
        One of several responses; by default, the first.
    subjects : int, default 200
        The most subjects to draw. Beyond that they are sampled; the means use them all.
        A family's response of 0s and 1s has the means alone.
    seed : int, default 0
        The seed of that sample.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    view = View(fit, response, seed=seed)
    view.require_line("profiles")
    panel, times = view.panel, view.times(intervals=12)
    by, series, names = series_of(view, by)
    ax = style.axes(ax)
    x = style.time_axis(ax, panel.axis, panel.time[:, 0])
    draw_subjects(ax, view, x, subjects, series if len(names) > 1 else None)

    fitted, model = view.fitted, view.estimate.model
    if model.link != IDENTITY and view.estimate.problem.covariance.effects:
        view.notes.append("The fitted mean is that of a subject whose random effects are 0")
    is_curve = (
        not times.exact and panel.formula and set(panel.covariates) <= {by, *panel.axis.names}
    )
    for k in range(len(names)):
        own = np.flatnonzero(series == k)
        at, sample, mean = _class_means(times.codes[own], x[own], view.y[own], fitted[own])
        ax.plot(at, sample, **style.points(k))
        if is_curve:
            at, firsts = np.unique(x[own], return_index=True)
            kept = np.linspace(0, len(at) - 1, min(len(at), 2000)).astype(int)
            at, mean = at[kept], fitted[own[firsts[kept]]]
        ax.plot(at, mean, **style.line(k, lw=2.4, zorder=2.5))
    if not times.exact:
        view.notes.append(f"{'Sample means' if is_curve else 'Means'} in {len(times)} intervals")
    style.label(ax, style.time_name(panel.axis), view.response)
    style.legend(ax, style.sample_and_fitted(names, "Sample mean", "Fitted mean"))
    style.footnote(ax, view.notes)
    return ax


def draw_subjects(
    ax: Axes, view: View, x: Floats, subjects: int, series: Ints | None, joins: bool = True
) -> None:
    """Draw at most so many subjects' responses: as lines if `joins`, and else as points."""
    panel = view.panel
    most = min(whole_number("subjects", subjects, 1), max(_MOST_ROWS // panel.sizes.max(), 1))
    if joins and not view.estimate.model.has("distribution") and np.isin(view.y, (0, 1)).all():
        return  # Lines between 0 and 1 would only hide the means.
    drawn = view.sample(panel.n_subjects, int(most), "subjects; the means use all")
    alpha = float(np.clip(2.6 / np.sqrt(len(drawn)), 0.08, 0.4)) * (1 if joins else 2)
    for first, end in zip(panel.starts[drawn], panel.starts[drawn + 1], strict=True):
        rows, shape = np.arange(first, end), ("-" if end - first > 1 else ".") if joins else "o"
        codes = np.zeros(len(rows), dtype=int) if series is None else series[rows]
        # A line has one colour, but each point has that of its own series.
        for k in codes[:1] if joins else np.unique(codes):
            own = rows if joins else rows[codes == k]
            colour = style.GREY if series is None else style.line(k)["color"]
            ax.plot(x[own], view.y[own], shape, color=colour, lw=0.7, mew=0, alpha=alpha)


def _class_means(codes: Ints, *columns: Floats) -> list[Floats]:
    """The means of each column, in the classes that have rows."""
    counts = np.bincount(codes)
    return [means_by(codes, values, len(counts))[counts > 0] for values in columns]


def series_of(view: View, by: Hashable | None) -> tuple[Hashable | None, Ints, list[str]]:
    """Resolve `by=`; also return each row's level of it, and the levels' names."""
    by = _default_by(view) if by == "auto" and by not in view.panel.covariates else by
    return by, *_series(view, by)


def _default_by(view: View) -> Hashable | None:
    panel = view.panel
    if panel.groups is not None and len(panel.groups) <= _MOST_AUTOMATIC:
        return panel.roles.group
    for name, levels in panel.design.covariates.levels.items() if panel.design else ():
        if len(levels) <= _MOST_AUTOMATIC and name not in panel.axis.names:
            codes = _series(view, name)[0]
            if not np.diff(codes)[panel.follows[1:]].any():
                return name
    return None


def _series(view: View, by: Hashable | None) -> tuple[Ints, list[str]]:
    """Each row's level of `by`, and the levels' names."""
    panel = view.panel
    if by is None:
        return np.zeros(panel.n_rows, dtype=np.intp), [""]
    if by == panel.roles.group:
        return view.groups()
    if by not in list(panel.covariates):
        raise ModelError(unknown("column of the formula", by, panel.covariates))
    codes, levels = pd.factorize(for_pandas(panel.covariates[str(by)]), sort=True)
    if len(levels) > MOST_SERIES:
        raise ModelError(
            f"{by!r} has {len(levels):,} distinct values, and a plot tells {MOST_SERIES} apart at "
            "most. Choose another column, or by=None."
        )
    return codes, [f"{by} = {format_label(level)}" for level in levels]


def variances(
    fit: Fit,
    *,
    group: Any = None,
    response: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the residuals' sample variance at each visit against the fitted one.

    The fitted variance includes random effects and measurement error, and is averaged over the
    same rows. Irregular times are cut into intervals. Weighted rows are put at weight 1.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    group : optional
        One covariance group; by default, each in its own colour.
    response : str, optional
        One of several responses; by default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    view = View(fit, response, group)
    view.require_line("variances")
    panel, times = view.panel, view.times()
    (series, names), fitted = view.groups(), view.variances
    ax = style.axes(ax)
    x = style.time_axis(ax, panel.axis, panel.time[:, 0])
    for k in range(len(names)):
        own = series == k
        codes = times.codes[own]
        at, model = _class_means(codes, x[own], fitted[own])
        by_time = pd.Series(view.weighted[own]).groupby(codes)
        ax.plot(at, by_time.var().where(by_time.size() >= FEWEST).to_numpy(), **style.points(k))
        ax.plot(at, model, **style.line(k))
    if not times.exact:
        view.notes.append(f"Times in {len(times)} intervals")
    style.start_at_zero(ax)
    style.label(ax, style.time_name(panel.axis), f"Variance of {view.subject_matter}")
    style.legend(ax, style.sample_and_fitted(names, "Sample", "Fitted"))
    style.footnote(ax, view.notes)
    return ax
