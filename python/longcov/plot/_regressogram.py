"""The regressogram: each row's regression on the subject's earlier rows, sample against fitted.

The fitted values come from the same regression as the sample's, with each residual replaced by the
model's prediction of it from the earlier ones. Where subjects share a matrix, that gives its
modified Cholesky form exactly. Where they do not, it gives what the sample's values estimate.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from longcov._errors import DataError
from longcov._results.fit import Fit
from longcov._types import Flags, Floats, Ints
from longcov.plot import _style as style
from longcov.plot._pairs import RowPairs, distinct_lags, lag_name
from longcov.plot._text import Room
from longcov.plot._view import FEWEST, Classes, View, means_by

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VISITS = 30
# The rows in one regression by lag.
_MOST_ROWS = 30_000
# A regression for each visit must be able to use this share of the rows.
_LEAST_SHARE = 0.7


class _Series(NamedTuple):
    """One group's values. Those with two columns have the sample's, and then the fitted ones."""

    lags: Floats
    coefficients: Floats
    times: Floats
    variances: Floats


def regressogram(
    fit: Fit,
    *,
    group: Any = None,
    response: str | None = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the autoregressive coefficients by lag, and the log innovation variances by time.

    Each visit's residual is regressed on all those before it. The coefficients, and the variance
    that is left, are what `CholeskyRegression` models; every other structure implies them too. At
    irregular times, or with many missed visits, the rows share one coefficient for each interval
    of lag. The curves are what the fitted model expects of the same regressions.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    group : optional
        One covariance group; by default, each in its own colour.
    response : str, optional
        One of several responses; by default, the first.
    seed : int, default 0
        The seed with which a large table's rows are sampled, if its times are irregular.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The two panels are its ``child_axes``. They are side by side if it is wide, else stacked.

    References
    ----------
    Pourahmadi (1999). Joint mean-covariance models with applications to longitudinal data.
    """
    view = View(fit, response, group, seed)
    view.require_line("regressogram")
    view.panel.axis.require_order()
    (series, names), times = view.groups(), view.times()
    members = [series == k for k in range(len(names))]
    usable = _unbroken(view, times, members)
    found = list(
        _by_lag(view, times, members) if usable is None else _by_visit(view, times, usable)
    )
    if not any(np.isfinite(each.coefficients).any() for each in found):
        raise DataError("There are too few rows to regress each on its subject's earlier ones.")

    ax = style.axes(ax, (9.0, 3.9))
    room = Room.of(ax)
    panels = style.Panels(ax, *((1, 2) if room.width > 1.45 * room.height else (2, 1)))
    by_lag, by_time = panels.cells
    scale = Room.of(by_lag).scale
    for k, each in enumerate(found):
        dots, curve = style.points(k, markersize=5 * scale, mew=scale), style.line(k, zorder=3.5)
        _draw_coefficients(by_lag, each, dots, curve)
        x = style.time_axis(by_time, view.panel.axis, each.times)
        logs = np.log(np.where(each.variances > 0, each.variances, np.nan))
        by_time.plot(x, logs[:, 0], **dots)
        by_time.plot(x, logs[:, 1], **curve)
    by_lag.axhline(0, color=style.GREY, lw=0.6, zorder=1)
    style.tick_at_values(by_lag, np.unique(np.concatenate([each.lags for each in found])))
    is_short = Room.of(by_lag).is_cramped
    words = "Coefficient" if is_short else "Autoregressive coefficient"
    style.label(by_lag, lag_name(view.panel.axis), words)
    words = "" if is_short else f" of {view.subject_matter}"
    style.label(by_time, style.time_name(view.panel.axis), f"Log innovation variance{words}")
    entries = style.sample_and_fitted(names, "Sample", "Fitted")
    if by_lag.collections:
        entries.append(("Fitted, at each visit", _dashes(style.GREY) | {"linestyle": "none"}))
    panels.finish(view.notes, style.legend_on_top(ax, entries))
    return ax


def _dashes(colour: str) -> dict[str, Any]:
    return {"marker": "_", "color": colour}


def _draw_coefficients(
    ax: Axes, found: _Series, dots: dict[str, Any], curve: dict[str, Any]
) -> None:
    sample, fitted = found.coefficients.T
    lags, codes = np.unique(found.lags, return_inverse=True)
    mean = means_by(codes, fitted, len(lags))
    ax.plot(found.lags, sample, **dots)
    ax.plot(lags, mean, marker="_" if len(lags) == 1 else "", markersize=16, **curve)
    # Unless the structure is stationary, the coefficient at one lag differs from visit to visit.
    if (np.abs(fitted - mean[codes]) > 0.01).any():
        ax.scatter(found.lags, fitted, 70, lw=1, zorder=3.2, **_dashes(curve["color"]))


def _predictions(view: View) -> tuple[Floats, Floats]:
    """Return the residuals beside their predictions, and the variances of the differences."""
    white, variances = view.factor.whiten(view.residuals[:, None])
    variances = variances * view.root_weights**2
    predicted = view.weighted - white[:, 0] * np.sqrt(variances)
    return np.column_stack([view.weighted, predicted]), view.scale * variances


def _regress(earlier: Floats, both: Floats, fitted: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients, NaN if collinear, and each row's part in the variance left."""
    x, y = earlier - earlier.mean(axis=0), both - both.mean(axis=0)
    coefficients, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-9)
    squares = (y - x @ coefficients) ** 2 * len(y) / (len(y) - rank - 1)
    squares[:, 1] += fitted
    return coefficients * (1 if rank == x.shape[1] else np.nan), squares


def _unbroken(view: View, times: Classes, members: list[Flags]) -> list[Flags] | None:
    """Each group's rows that follow no missed visit; None if they are too few to go by visit."""
    panel = view.panel
    if not times.exact or len(times) > _MOST_VISITS or len(panel.repeats):
        return None
    place = np.arange(panel.n_rows) - panel.starts[:-1].repeat(panel.sizes)
    usable = [own & (place == times.codes) for own in members]
    for own in usable:
        counts = np.bincount(times.codes[own], minlength=len(times))
        own &= (counts >= np.arange(len(times)) + FEWEST)[times.codes]
    used = np.sum(usable)
    if used < _LEAST_SHARE * panel.n_rows or not times.codes[np.any(usable, axis=0)].any():
        return None
    if used < panel.n_rows:
        left = panel.n_rows - used
        view.notes.append(f"Without {left:,} rows that follow a gap, or whose visit has too few")
    return usable


def _by_visit(view: View, times: Classes, usable: list[Flags]) -> Iterator[_Series]:
    both, fitted = _predictions(view)
    for own in usable:
        p = times.codes[own].max(initial=-1) + 1
        coefficients, variances = np.empty((p, p, 2)), np.empty((p, 2))
        for v in range(p):
            rows = np.flatnonzero(own & (times.codes == v))
            earlier = view.weighted[rows[:, None] - v + np.arange(v)]
            coefficients[v, :v], squares = _regress(earlier, both[rows], fitted[rows])
            variances[v] = squares.mean(axis=0)
        later, before = np.tril_indices(p, -1)
        lags = distinct_lags(times.centres[later] - times.centres[before])
        yield _Series(lags, coefficients[later, before], times.centres[:p], variances)


def _by_lag(view: View, times: Classes, members: list[Flags]) -> Iterator[_Series]:
    """Regress each row on the sums of the subject's earlier residuals in each class of lag."""
    chosen: Ints = view.sample(view.panel.n_rows, _MOST_ROWS, "rows")
    pairs = RowPairs(view, chosen)
    lags, (both, fitted) = pairs.lags, _predictions(view)
    cells = np.searchsorted(chosen, pairs.later) * len(lags) + lags.codes
    sums = np.bincount(cells, view.weighted[pairs.earlier], len(chosen) * len(lags))
    view.notes.append(
        "Visits share a coefficient at each lag" if lags.exact else f"Lags in {len(lags)} intervals"
    )
    if not times.exact:
        view.notes.append(f"Times in {len(times)} intervals")
    for own in members:
        rows, earlier = chosen[own[chosen]], sums.reshape(len(chosen), -1)[own[chosen]]
        counts = np.count_nonzero(earlier, axis=0)
        if len(rows) < np.count_nonzero(counts) + FEWEST:
            yield _Series(np.empty(0), np.empty((0, 2)), np.empty(0), np.empty((0, 2)))
            continue
        coefficients, squares = _regress(earlier[:, counts > 0], both[rows], fitted[rows])
        variances = np.transpose(
            [means_by(times.codes[rows], each, len(times), FEWEST) for each in squares.T]
        )
        seen, shown = ~np.isnan(variances[:, 0]), counts >= FEWEST
        yield _Series(
            lags.centres[shown],
            coefficients[shown[counts > 0]],
            times.centres[seen],
            variances[seen],
        )
