"""Many p-values against the uniform distribution that they have under the null hypothesis."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from longcov._data.row_values import real_numbers
from longcov._errors import DataError, ModelError, check_choice, first_few
from longcov._types import Floats
from longcov.plot import _style as style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Past so many points in a series, those that would overlap are thinned.
_MOST_POINTS, _MOST_TERMS = 2000, len(style.COLOURS)
_LEAST = np.finfo(float).tiny


def qq(p: Any, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a QQ plot of p-values, on the scale of −log₁₀ p.

    Null candidates follow the diagonal. The band holds each of their points with probability 0.95,
    if they are independent. λ is the median χ² statistic over its null value, so it should be near
    1.

    Parameters
    ----------
    p : table or array
        What `Fit.scan` or `longcov.fit_many` returned, which gives a series for each term; or
        p-values. NaN is left out, and counted.
    term : str, optional
        The one term to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    series, notes = _series(p, term)
    ax, entries = style.axes(ax, (5.0, 4.6)), []
    for k, (name, values) in enumerate(series.items()):
        ranks = _ranks(len(values))
        look = style.points(k, markersize=3.5, mew=0, mfc=style.COLOURS[k])
        ax.plot(_expected(ranks, len(values)), -np.log10(values[ranks - 1].clip(_LEAST)), **look)
        inflation = special.chdtri(1, np.median(values)) / special.chdtri(1, 0.5)
        entries.append((f"{name}{': ' * bool(name)}λ = {style.number(inflation, '.2f')}", look))
    count = max(map(len, series.values()))
    ranks = _ranks(count)
    limits = -np.log10(special.betaincinv(ranks, count + 1 - ranks, [[0.025], [0.975]]))
    band = ax.fill_between(_expected(ranks, count), *limits, color=style.GREY, alpha=0.2, lw=0)
    ax.axline((0, 0), slope=1, **style.GUIDE)
    ax.set_xlim(0, 1.05 * ax.dataLim.x1)
    style.start_at_zero(ax)
    style.label(ax, "Expected −log₁₀ p", "Observed −log₁₀ p")
    style.legend(ax, [*entries, ("95% band", band)], loc="upper left", handlelength=1.2)
    style.footnote(ax, notes)
    return ax


def _series(given: Any, term: str | None) -> tuple[dict[str, Floats], list[str]]:
    """Return each term's sorted p-values, and notes on those that cannot be drawn as they are."""
    terms = None
    if isinstance(given, pd.DataFrame):
        if "p" not in given:
            raise DataError("The table has no column 'p'.", "Pass a scan, or the p-values.")
        terms, given = given.get("term"), given["p"]
    if terms is None and isinstance(given, pd.Series) and "term" in given.index.names:
        terms = given.index.get_level_values("term")
    values = real_numbers(given, "p").ravel()
    if (wrong := (values < 0) | (values > 1)).any():
        raise DataError(f"p-values lie between 0 and 1, but these have {first_few(values[wrong])}.")
    labels = np.full(len(values), "") if terms is None else np.asarray(terms, dtype=str)
    names = pd.unique(labels[~np.isnan(values)]).tolist()
    if not names:
        raise DataError("There is no p-value to draw.")
    if term is not None:
        check_choice("term", term, [each for each in names if each])
        names = [term]
    elif len(names) > _MOST_TERMS:
        raise ModelError(
            f"There are {len(names)} terms: {first_few(names)}.", "Choose one by term=."
        )
    drawn = values[np.isin(labels, names)]
    counts = {
        "Left out as NaN": np.isnan(drawn).sum(),
        "Too small for a float, and drawn at its limit": (drawn < _LEAST).sum(),
    }
    series = {name: np.sort(values[(labels == name) & ~np.isnan(values)]) for name in names}
    return series, [f"{what}: {count:,}" for what, count in counts.items() if count]


def _ranks(count: int) -> Any:
    """Even steps along the axis keep each of the smallest p-values."""
    if count <= _MOST_POINTS:
        return np.arange(1, count + 1)
    return np.unique(np.geomspace(1, count, _MOST_POINTS).round().astype(int))


def _expected(ranks: Any, count: int) -> Floats:
    return -np.log10((ranks - 0.5) / count)
