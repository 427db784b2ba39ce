"""P-values and intervals that hold for a whole family of comparisons."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from longcov._inference.wald import MOST_DF, Question
from longcov._types import Floats

ADJUSTMENTS = ("none", "tukey", "dunnett", "bonferroni", "holm", "hochberg", "sidak", "fdr", "mvt")
#: Those that need the estimates' correlation. Dunnett's is the multivariate t of its comparisons.
BY_CORRELATION = ("dunnett", "mvt")
_DIRECTIONS, _AT_ONCE, _BINS = 2**16, 2**12, 1024


def adjustment_name(adjust: str) -> str:
    """Return it as a heading has it."""
    return {"fdr": "FDR", "mvt": "Multivariate t"}.get(adjust, adjust.title())


def adjusted(family: Floats, correlation: Floats | None, adjust: str, question: Question) -> Floats:
    """Return p, lower and upper for rows of `T_COLUMNS`. Stepwise limits are Bonferroni's."""
    estimate, se, df, t, p = family.T[:5]
    count, order, ranks = max(len(family), 1), np.argsort(p), np.arange(1, len(p) + 1)
    multiple, bound = question.multiple(df, count), p * count
    if adjust == "holm":
        bound[order] = np.maximum.accumulate(p[order] * ranks[::-1])
    elif adjust in ("hochberg", "fdr"):
        steps = p[order] * (count / ranks if adjust == "fdr" else ranks[::-1])
        bound[order] = np.fmin.accumulate(steps[::-1])[::-1]
    elif adjust == "sidak":
        with np.errstate(divide="ignore"):
            bound = -np.expm1(count * np.log1p(-p))
        multiple = question._replace(level=question.level ** (1 / count)).multiple(df)
    elif adjust != "bonferroni" and count > 1 and np.isfinite(t).all():
        if correlation is None:
            tail = _tukey_tail(int(np.ceil((1 + np.sqrt(1 + 8 * count)) / 2)), df)
        else:
            if question.within:  # Each estimate is tested against the margin on its own side.
                sides = np.where(estimate < question.null, -1, 1)
                correlation = correlation * np.outer(sides, sides)
            tail = _dunnett_tail(correlation, df, question.side)
        bound = tail(question.side * t if question.side else np.abs(t)).clip(p, bound)
        multiple = _quantile(tail, 1 - question.level, question.multiple(df), multiple)
    return np.column_stack([np.minimum(bound, 1), *question.limits(estimate, multiple * se)])


def _dunnett_tail(correlation: Floats, df: Floats, side: int) -> Callable[[Floats], Floats]:
    """Return the chance that the largest t, or |t| if either side counts, exceeds a value.

    The statistics are R u × √(k F), for a root R of their correlation and a uniform direction u in
    k dimensions. F's tail is exact, and a fixed Sobol net averages it over the directions. So the
    result is the same on every call, which SciPy's randomised one is not, and is within 2e-4.
    """
    from scipy.stats import qmc

    values, vectors = np.linalg.eigh(correlation)
    k = int(np.count_nonzero(values > 1e-10))
    # The net is most even in its first coordinates, so those get the largest axes.
    axes = (vectors * np.sqrt(values.clip(0)))[:, ::-1].T[:k]
    net = qmc.Sobol(k, scramble=False)
    each = []
    for _ in range(_DIRECTIONS // _AT_ONCE):
        u = special.ndtri(net.random(_AT_ONCE) + 0.499 / _DIRECTIONS)
        reach = u @ axes / np.linalg.norm(u, axis=1)[:, None]
        each += [reach.max(axis=1), -reach.min(axis=1)] if side else [np.abs(reach).max(axis=1)]
    largest = np.sort(np.concatenate(each)).reshape(_BINS, -1).mean(axis=1)
    df = np.minimum(df, MOST_DF)[:, None]

    def tail(t: Floats) -> Floats:
        beyond = special.fdtrc(k, df, (t[:, None] / largest) ** 2 / k)
        return np.where(
            t > 0, (beyond * (largest > 0)).mean(1), 1 - (beyond * (largest < 0)).mean(1)
        )

    return tail


def _tukey_tail(means: int, df: Floats) -> Callable[[Floats], Floats]:
    """Return the chance that the largest |t| among all pairs of means exceeds a value for each df.

    SciPy's studentized range takes a tenth of a second for each quantile. Here the range's own
    tail is tabulated once, and averaged over the standard deviation by the trapezoid rule.
    """
    from scipy.interpolate import CubicSpline

    ranges, z = np.linspace(0, 30, 1201), np.arange(-9, 24, 0.125)[:, None]
    # Given the largest mean z, the range exceeds w unless all the others lie above z − w.
    largest = np.exp((means - 1) * special.log_ndtr(z) - z**2 / 2)
    with np.errstate(divide="ignore"):
        within = (means - 1) * np.log1p(-special.ndtr(z - ranges) / special.ndtr(z))
    log_tail = CubicSpline(ranges, np.log(largest[:, 0] @ -np.expm1(within) / largest.sum()))

    half = np.minimum(df, MOST_DF)[:, None] / 2
    low, high = (np.log(f(half, 1e-16) / half) for f in (special.gammaincinv, special.gammainccinv))
    log_variance = low + (high - low) * np.linspace(0, 1, 400)
    weights = np.exp(half * (log_variance - np.expm1(log_variance)))
    weights /= weights.sum(axis=1, keepdims=True)
    scale = np.sqrt(2 * np.exp(log_variance))
    return lambda t: (weights * np.exp(log_tail((t[:, None] * scale).clip(max=30)))).sum(axis=1)


def _quantile(tail: Callable[[Floats], Floats], chance: float, low: Floats, high: Floats) -> Floats:
    """Solve tail(t) = chance for each row, by the secant method on logarithms."""
    before, now = np.log(tail(low) / chance), np.log(tail(high) / chance)
    for _ in range(12):
        moving = np.abs(now - before) > 1e-13
        step = np.divide(now * (high - low), now - before, np.zeros_like(now), where=moving)
        low, high, before = high, high - step, now
        now = np.log(tail(high) / chance)
    return high
