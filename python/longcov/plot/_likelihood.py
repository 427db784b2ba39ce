"""The likelihood's profile in one covariance parameter."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from longcov._covariance.domains import Domain
from longcov._errors import ModelError, unknown
from longcov._estimation.estimate import Estimate
from longcov._inference.profile import Profile, holdable
from longcov._options import confidence_level
from longcov._process import progress
from longcov._results.fit import Fit
from longcov._types import Floats
from longcov.plot import _style as style
from longcov.plot._view import estimate_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each point is a refit, so a side has few; they are denser near the top.
_STEPS = np.array([0.1, 0.25, 0.45, 0.7, 1.0])
# How far past a limit to go: the first of these that stays in the parameter's range.
_BEYOND = np.array([1.5, 1.3, 1.15, 1.05, 1.01, 0.999])


class _Scale(NamedTuple):
    name: Any
    forth: Any
    back: Any


_LINEAR, _LOGARITHMIC = _Scale("linear", np.positive, np.positive), _Scale("log", np.log, np.exp)


def likelihood_profile(
    fit: Fit, parameter: str, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw the log-likelihood against one covariance parameter, maximised over the others.

    The model is refitted about 25 times, to all its rows. The interval is that of
    ``fit.theta_table(method="profile")``.

    Parameters
    ----------
    fit : Fit
        A fit that converged.
    parameter : str
        One of ``fit.parameter_names``.
    level : float, default 0.95
        The confidence level of the interval.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from scipy.interpolate import PchipInterpolator

    estimate = estimate_of(fit)
    j = _parameter_number(estimate, parameter)
    estimate = holdable(estimate)
    z = -float(special.ndtri((1 - confidence_level(level)) / 2))
    domain, profile = estimate.problem.covariance.parameters[j].domain, Profile(estimate, j)
    with np.errstate(all="ignore"):
        best = float(domain.report(estimate.stored[j]))
        limits = np.sort(domain.report(profile.limits(z)))
    if not limits[0] < limits[1]:
        raise ModelError(f"{parameter} rounds to {best:g} throughout. Use another unit of time.")
    is_wide = not domain.contains(np.array(0.0)) and 0 < 15 * limits[0] < limits[1]
    scale = _LOGARITHMIC if is_wide else _LINEAR
    knots, heights = _trace(profile, domain, scale, best, limits)
    heights -= estimate.llf

    ax = style.axes(ax)
    fine = np.unique(np.linspace(knots[:-1], knots[1:], 21))
    x, curve, floor = scale.back(fine), PchipInterpolator(knots, heights), -1.1 * z * z
    ax.set_xscale(scale.name)
    ax.plot(x, curve(fine), **style.line(0))
    (top,) = ax.plot(best, 0, **style.points(0), clip_on=False)
    inside = x.clip(*limits)
    roof = curve(scale.forth(inside))
    band = ax.fill_between(inside, floor, roof, color=style.COLOURS[0], alpha=0.12, lw=0)
    ax.axhline(-z * z / 2, **style.GUIDE)
    ax.set(xlim=(x[0], x[-1]), ylim=(floor, max(heights.max(), 0) + 0.03 * z * z))
    # Enough digits to tell the limits apart.
    digits = 3 + max(int(np.log10(np.abs(x).max() / np.ptp(x))), 0)
    shown = [style.number(value, f".{digits}g") for value in (best, *limits)]
    entries = [
        (f"Estimate {shown[0]}", top),
        (f"{100 * level:g}% interval {shown[1]} to {shown[2]}", band),
    ]
    style.headroom(ax, style.legend_on_top(ax, entries))
    style.label(ax, parameter, f"{fit.method.upper()} log-likelihood, less its maximum")
    if estimate.model.note:
        style.footnote(ax, ["Approximate, as the variance follows the fitted mean"])
    return ax


def _parameter_number(estimate: Estimate, parameter: str) -> int:
    problem = estimate.problem
    if parameter not in problem.covariance.names:
        raise ModelError(unknown("parameter", parameter, problem.free_names))
    j = problem.covariance.names.index(parameter)
    if j not in problem.free:
        raise ModelError(f"{parameter} is fixed, so it has no profile. Fit it first.")
    if not estimate.converged:
        raise ModelError("A profile needs a fit that converged, and this one did not.")
    if estimate.unidentified[j]:
        raise ModelError(f"The data do not identify {parameter}, so its profile is flat.")
    return j


def _trace(
    profile: Profile, domain: Domain, scale: _Scale, best: float, limits: Floats
) -> tuple[Floats, Floats]:
    """Return points on `scale`, from the estimate to a little past each limit, and their llf."""
    centre = scale.forth(best)
    reaches = scale.forth(limits) - centre
    known = np.abs(reaches[np.isfinite(reaches)]).max(initial=0) or abs(centre) or 1.0
    reaches = np.where(np.isinf(reaches), np.sign(reaches) * 2 * known, reaches)
    knots = [centre]
    # An estimate on the boundary has only one side.
    for reach in reaches[np.abs(reaches) > 1e-6 * np.ptp(reaches)]:
        beyond = _BEYOND[domain.contains(scale.back(centre + reach * _BEYOND))]
        knots += list(centre + reach * np.append(_STEPS, beyond[:1]))
    heights = {}
    for knot in progress(knots, len(knots), "Profile"):
        if domain.contains(value := np.array(scale.back(knot))):
            with np.errstate(all="ignore"):
                stored = float(domain.store(value))
            heights[knot] = profile.llf(stored)
    x, y = np.array(sorted(heights.items())).T
    return x[np.isfinite(y)], y[np.isfinite(y)]
