"""Power against the size of a study."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from longcov._errors import ModelError
from longcov._planning.power import Power
from longcov.plot import _style as style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def power(result: Power, n: Iterable[int] | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw power against the size of the study, and mark the size that was chosen.

    The curve is the formula's. A simulated power is drawn with two standard errors on each side.

    Parameters
    ----------
    result : Power
        What `longcov.power` returned.
    n : list of int, optional
        The sizes on the curve, as for `Power.curve`; by default, up to twice the chosen one.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(result, Power):
        raise ModelError(f"Expected the result of longcov.power, not a {type(result).__name__}.")
    sizes = list(n) if isinstance(n, Iterable) else []
    if n is not None and len(sizes) < 2:
        raise ModelError(f"n must list two sizes or more, such as range(10, 200), not {n!r}.")
    has_curve = n is not None or not np.isnan(result.power)
    curve = result.curve(sizes or None).sort_index() if has_curve else None

    ax = style.axes(ax)
    entries: list[tuple[str, Any]] = []
    test, alpha = result._formula.question, result._formula.alpha
    kind = "Equivalence" if test.within else "One-sided" if test.side else "Two-sided"
    notes = [f"{kind} test at level {alpha:.3g}"]
    if curve is None:
        ax.set_xlim(0, 2 * result.n)
        notes.append("No curve: cluster effects with drop-out have no formula")
    else:
        dot = style.points(0, mfc=style.COLOURS[0])
        ax.plot(curve.index, curve.to_numpy(), **style.line(0))
        ax.plot(result.n, result.power, clip_on=False, **dot)
        left = min(curve.index[0], result.n) if sizes else 0
        ax.plot([left, result.n, result.n], [result.power, result.power, 0], **style.GUIDE)
        ax.set_xlim(left, max(curve.index[-1], result.n))
        entries.append((f"Formula: {result.power:.1%} at n = {result.n:,}", dot | style.line(0)))
    if result.simulations:
        look = style.points(1)
        bars = ax.errorbar(result.n, result.simulated, 2 * result.simulated_se, capsize=3, **look)
        entries.append((f"Simulated: {result.simulated:.1%}, ± 2 SE", bars))
        failed = f", of which {result.failed:,} failed" if result.failed else ""
        notes.append(f"{result.simulations:,} simulated trials{failed}")
    ax.set_ylim(0, 1.02)
    ax.locator_params(axis="x", integer=True)
    each = result.subjects // result.n
    style.label(ax, f"n, for {each:,}n subjects in all" if each > 1 else "Subjects, n", "Power")
    is_high = np.fmax(result.power, result.simulated) > 0.4
    style.legend(ax, entries, loc="lower right" if is_high else "best", handlelength=1.8)
    style.footnote(ax, notes)
    return ax
