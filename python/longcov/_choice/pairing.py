"""Whether two models describe the same rows, and whether one's mean lies within the other's."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from longcov._data.panel import Panel
from longcov._errors import ModelError, option
from longcov._estimation.estimate import Estimate
from longcov._likelihood.problem import Problem
from longcov._mean.curve import curve_of
from longcov._mean.curve_start import least_squares, without_aliased
from longcov._mean.model import Point
from longcov._results.fit import Fit
from longcov._types import Floats, Ints

_SAME_COLUMN = 1e-5


def estimate_of(fit: Any) -> Estimate:
    """Return a fit's estimate, or refuse what is not a fit."""
    if not isinstance(fit, Fit):
        raise ModelError(f"Expected a fit, as longcov.fit returns, not a {type(fit).__name__}.")
    return fit._estimate


def require_converged(*estimates: Estimate) -> None:
    """Refuse a test on a fit that found no maximum."""
    for estimate in estimates:
        if not estimate.converged:
            raise ModelError(f"The fit of {estimate.problem} did not converge, so has no test.")


def require_likelihood(*problems: Problem) -> None:
    """Refuse to compare likelihoods where there are none."""
    for each in problems:
        remedy = "Test the mean with anova() or test(), or rank fits by moments by their QIC."
        each.model.require("likelihood", "A comparison of likelihoods", remedy)


def matching_rows(one: Problem, other: Problem) -> Ints:
    """Return the row of `other` for each of `one`'s, or refuse if their rows differ."""
    a, b = (each.all_rows("Comparing fits") and each.observed for each in (one, other))
    for order_of in (_callers_order, _canonical_order) if a.y.shape == b.y.shape else ():
        rows = np.empty(a.n_rows, dtype=int)
        rows[order_of(a)] = order_of(b)
        together = np.diff(b.subject_of_row[rows]) == 0
        same_subjects = a.n_subjects == b.n_subjects and (together == a.follows[1:]).all()
        if same_subjects and _same_responses(a, b, rows):
            return rows
    raise ModelError(
        f"The fits are to different rows, subjects or responses ({a.n_rows:,} and {b.n_rows:,} "
        "rows), so their likelihoods cannot be compared. Refit both on the same rows; a missing "
        "value in a column that only one of them uses is the usual cause."
    )


def _same_responses(a: Panel, b: Panel, rows: Ints) -> bool:
    offsets = [np.abs(each.offset).max() for each in (a, b) if each.offset is not None]
    one, other = a.with_offset(a.y), b.with_offset(b.y)[rows]
    return np.allclose(one, other, rtol=1e-12, atol=1e-12 * sum(offsets))


def _callers_order(panel: Panel) -> Ints:
    return np.argsort(panel.order)


def _canonical_order(panel: Panel) -> Ints:
    subject = pd.factorize(panel.subject_labels.map(str), sort=True)[0][panel.subject_of_row]
    return np.lexsort((*panel.y.T, subject))


def mean_is_within(small: Problem, large: Problem, rows: Ints) -> bool:
    """Whether `large`'s design spans `small`'s; `rows` is from `matching_rows`."""
    inner, outer = small.panel.x @ small.basis.inverse, large.panel.x[rows] @ large.basis.inverse
    if small.panel.offset is not None or large.panel.offset is not None:
        shift = small.panel.y[:, :1] - large.panel.y[rows, :1]
        size = np.abs(shift).max()
        inner = np.hstack([inner, shift / size]) if size > 1e-10 * small.panel.y.std() else inner
    return _spans(outer, inner)


def _spans(outer: Floats, inner: Floats) -> bool:
    left = inner - outer @ np.linalg.solve(outer.T @ outer, outer.T @ inner)
    return bool((left**2).sum() < _SAME_COLUMN**2 * len(left))


def at_null(null: Estimate, large: Problem, rows: Ints) -> Problem | None:
    """Return `large` where it has the null fit's mean, if its own mean contains that one."""
    if (curve := curve_of((model := large.model).parts)) is None:
        return large if mean_is_within(null.problem, large, rows) else None
    target, shared = np.empty((len(rows), 1)), np.empty(len(rows))
    target[rows], shared[rows] = null.fitted, null.model.at.shared
    x, start = model.rows.x, model.at.beta
    beta, squares = least_squares(curve.design, x, target, start, lambda values: values, 1e-14)
    if not squares < _SAME_COLUMN**2 * np.square(null.residuals).sum():
        return None
    large = large.at(model.moved(Point(without_aliased(x, curve.design, beta)[0], shared)))
    # There a parameter may have no effect, as k has none in a + b t^k at b = 0.
    least = np.linalg.norm(large.basis.triangle @ model.basis.inverse, -2)
    if large.basis.rank < model.basis.rank or least < _SAME_COLUMN:
        raise ModelError(
            "At the smaller fit, the larger curve has a parameter that cannot be estimated, so the "
            "test has no chi-square distribution.",
            "Rank such fits with longcov.compare.",
        )
    inner = null.problem.panel.x @ null.problem.basis.inverse
    return large if _spans(large.panel.x[rows] @ large.basis.inverse, inner) else None


def comparable_llf(estimate: Estimate, first: Estimate) -> float:
    """Return `estimate`'s log-likelihood on the footing of `first`'s, or refuse the pair."""
    own, other = estimate.problem, first.problem
    require_likelihood(own, other)
    rows = matching_rows(own, other)
    if own.options.method != other.options.method:
        raise ModelError("One fit is by ML and another by REML. Refit both by the same method.")
    if own.options.method == "ml" or estimate is first:
        return estimate.llf
    if curve_of(own.model.parts + other.model.parts):
        raise ModelError(
            "REML fits of curves cannot be compared: each likelihood is restricted by its own "
            "curve's tangent.",
            "Refit both by ML, with " + option("method", "ml") + ".",
        )
    if own.basis.rank != other.basis.rank or not mean_is_within(own, other, rows):
        raise ModelError(
            "REML fits with different means cannot be compared.",
            "Refit both by ML, with "
            + option("method", "ml")
            + "; or test the mean with anova() or test().",
        )
    # REML's likelihood holds ln|X'X|, which changes with the coding of one and the same mean.
    return estimate.llf + own.panel.y.shape[1] * (own.basis.logdet - other.basis.logdet) / 2
