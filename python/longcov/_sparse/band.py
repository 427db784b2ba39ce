"""The bootstrap of W, its simultaneous band, and the test of stationarity that the band implies."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from longcov._data.sites import Sites
from longcov._inference.test_result import TestResult
from longcov._many.resampling import bootstrap_frequencies
from longcov._many.runner import cut, run_batches
from longcov._sparse.estimate import ClockEstimate
from longcov._sparse.outcomes import Outcomes
from longcov._sparse.squares import Information, minimise
from longcov._types import Floats, Ints

# Resamples are refitted together, in batches whose arrays hold about this many numbers.
_BATCH_NUMBERS, _MOST_IN_BATCH = 500_000, 250


@dataclass(frozen=True, eq=False)
class Band:
    """Limits for W at some times; NaN where W has no estimate, or if every refit failed."""

    times: Sites
    level: float
    lower: Floats
    upper: Floats
    resamples: int
    failed: int
    #: Whether a limit is the most extreme curve, for want of resamples.
    is_envelope: bool
    test: TestResult


def bootstrap_band(
    estimate: ClockEstimate,
    outcomes: Outcomes,
    times: Sites,
    resamples: int,
    level: float,
    rng: np.random.Generator,
) -> Band:
    """Resample subjects, refit, and rank the curves."""
    speed = estimate.speed(times)
    known = ~np.isnan(speed)
    start = estimate.curve.restart(estimate.point)
    cost = max(outcomes.cost, len(start) * max(outcomes.observed.count.size, len(start)))
    batches = cut(resamples, int(np.clip(_BATCH_NUMBERS // cost, 1, _MOST_IN_BATCH)))
    job = partial(_refits, estimate, outcomes, times.take(known), start)
    # Each batch draws from the one generator in turn, so all run in this process.
    curves = np.array(run_batches(job, [rng] * resamples, batches, None, 1, "Bootstrap"))
    curves = curves[~np.isnan(curves).any(axis=1)]
    limits, ranks = np.full((2, len(speed)), np.nan), (0, 0)
    if curves.size:
        limits[:, known], ranks = simultaneous_limits(curves, level)
    # A custom clock's speed has any scale, so stationarity is W equal to its first proper value.
    first = np.flatnonzero(np.isfinite(speed[known]) & (speed[known] > 0))[:1]
    with np.errstate(all="ignore"):
        relative = np.delete(curves / curves[:, first], first, axis=1) if len(first) else curves
    failed = resamples - len(curves)
    test = stationarity_test(relative, failed)
    return Band(times, level, limits[0], limits[1], resamples, failed, 1 in ranks, test)


def _refits(
    estimate: ClockEstimate, outcomes: Outcomes, times: Sites, start: Floats, rngs: list[Any]
) -> list[Floats]:
    """Return each resample's W: NaN if the search fails, or loses a parameter of the data's."""
    curve, draws = estimate.curve, bootstrap_frequencies([np.arange(outcomes.n_subjects)], rngs)
    cells = outcomes.resampled(draws)
    minima = minimise(curve, cells, np.tile(start, (len(draws), 1)))
    lost = Information.at(curve, minima.points, cells.count).unidentified & ~estimate.unidentified
    for k in np.flatnonzero(lost.any(axis=1)):
        lost[k] &= ~curve.on_boundary(minima.points[k])
    with np.errstate(all="ignore"):
        speeds = [curve.clock.speed(x[1:], times) for x in curve.stored(minima.points)]
    return list(np.where((minima.converged & ~lost.any(axis=1))[:, None], speeds, np.nan))


def simultaneous_limits(curves: Floats, level: float) -> tuple[Floats, tuple[int, int]]:
    """Return the lower and upper limits for (curves, times), and their ranks from each end.

    They are the narrowest that at most (1 − level) / 2 of the whole curves cross on each side.
    """
    allowed = math.floor((1 - level) / 2 * len(curves) + 1e-9)
    low, high = (int(np.sort(_depths(side, side))[allowed]) for side in (curves, -curves))
    return np.sort(curves, axis=0)[[low - 1, -high]], (low, high)


def stationarity_test(curves: Floats, failed: int) -> TestResult:
    """Test W = 1 by the least 1 − level at which the band of `curves` excludes it somewhere."""
    name = "Bootstrap test of stationarity, by the rank of W = 1"
    details = {"resamples": len(curves) + failed, "failed": failed}
    if not curves.size:
        note = "No test: the refits give no two speeds to compare."
        return TestResult(name, math.nan, 0, math.inf, math.nan, details, note)
    flat = np.ones((1, curves.shape[1]))
    ranks, beyond = [], []
    for sign in (1, -1):
        ranks.append(_depths(sign * flat, sign * curves)[0])
        beyond.append(np.count_nonzero(_depths(sign * curves, sign * curves) <= ranks[-1]))
    p = float(np.clip(2 * min(beyond), 1, len(curves)) / len(curves))
    note = "" if min(beyond) else "W = 1 lies beyond every refit, so p is the least possible."
    return TestResult(name, float(min(ranks)), curves.shape[1], math.inf, p, details, note)


def _depths(of: Floats, among: Floats) -> Ints:
    """For each curve, the fewest of `among` that lie at or below it at any one time."""
    columns = zip(np.sort(among, axis=0).T, of.T, strict=True)
    return np.min([np.searchsorted(ranked, own, side="right") for ranked, own in columns], axis=0)
