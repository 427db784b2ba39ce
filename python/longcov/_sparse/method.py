"""The entry point: check the request, then estimate and resample."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from longcov._covariance.clocks import GRID, Clock, StepClock
from longcov._covariance.visits import MAX_VISITS
from longcov._data.panel import Panel
from longcov._data.prepare import prepare
from longcov._data.roles import Roles
from longcov._errors import ConvergenceWarning, DataError, ModelError, check_choice, warn
from longcov._options import confidence_level, generator, whole_number
from longcov._sparse.band import bootstrap_band
from longcov._sparse.curves import curve_of
from longcov._sparse.estimate import least_squares
from longcov._sparse.outcomes import OUTCOMES, Outcomes
from longcov._sparse.result import (
    NOT_CONVERGED,
    Nonstationarity,
    band_notes,
    data_notes,
    describe,
    estimate_notes,
    rounding_note,
)

# The most numbers in any one array: 400 MB.
_MOST_NUMBERS = 50_000_000


def nonstationarity(
    formula: str,
    data: Any,
    *,
    subject: Hashable,
    time: Hashable,
    clock: Clock = StepClock(),  # noqa: B008 - it is immutable
    outcome: str = "product",
    bootstrap: int = 0,
    level: float = 0.95,
    seed: int | np.random.Generator | None = None,
) -> Nonstationarity:
    """Estimate how the correlation changes over time, by least squares, even in sparse data.

    The correlation between times s and t is ρ^(∫ W), integrated from s to t, so a constant W is
    stationary. No distribution is assumed, but rows must be missing completely at random.

    Parameters
    ----------
    formula : str
        The mean, such as ``"y ~ C(week)"``, which is fitted by ordinary least squares.
    data : table
        A pandas, Polars or Arrow table with a row per measurement. It is not changed. A subject
        may have several rows at one time.
    subject, time : str
        The columns that identify subjects, and that hold times, dates or visit labels.
    clock : clock, default StepClock()
        The form of W: `StepClock`, `BoxCoxClock`, `LogClock` or `CustomClock`. On irregular
        times, a step clock needs ``breaks``.
    outcome : {"product", "variogram"}, default "product"
        What is fitted for neighbouring standardised residuals: r r', or 1 − (r − r')² / 2. The
        variogram is the more precise where correlations are high and rows are missing.
    bootstrap : int, default 0
        The number of resamples of subjects, such as 2000, for the band and the test.
    level : float, default 0.95
        The band's confidence level.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same band.

    Returns
    -------
    Nonstationarity

    Raises
    ------
    DataError, ModelError
        If the table or the model cannot be used, with the cause and the remedy.

    Warns
    -----
    ConvergenceWarning
        If no minimum was found.

    References
    ----------
    Cheruvu and Albert (2019). Continuous time nonstationary correlation models for sparse
    longitudinal data.

    Examples
    --------
    >>> import longcov as lc
    >>> teeth = lc.datasets.load("orthodont")
    >>> result = lc.nonstationarity("distance ~ C(age)", teeth, subject="Subject", time="age")
    >>> result.correlations.round(3).tolist()
    [0.626, 0.635, 0.795]
    """
    if not isinstance(clock, Clock):
        raise ModelError(f"clock must be a clock such as StepClock(), not {clock!r}.")
    check_choice("outcome", outcome, OUTCOMES)
    resamples = whole_number("bootstrap", bootstrap, 0)
    level, rng = confidence_level(level), generator(seed)
    if level != 0.95 and not resamples:
        warn("level is the band's, and with bootstrap=0 there is none. The tables take their own.")
    panel = prepare(formula, data, Roles(subject, time))
    bound = _bind(clock, panel)
    knots = bound.knots(panel)
    times = knots.take(slice(-1)) if bound.steps else knots
    outcomes = Outcomes(panel, outcome)
    _require_room(bound, outcomes)
    _require_resampling(outcomes, resamples, len(times.time))

    estimate = least_squares(curve_of(bound, outcomes.sample, outcomes.pairs), outcomes)
    found = []
    if not estimate.converged:
        found.append(NOT_CONVERGED)
        warn(NOT_CONVERGED, ConvergenceWarning)
    if rounding := rounding_note(estimate, panel):
        found.append(rounding)
        warn(rounding)
    band = bootstrap_band(estimate, outcomes, times, resamples, level, rng) if resamples else None
    found += data_notes(panel, outcomes) + estimate_notes(estimate)
    found += band_notes(band)
    return Nonstationarity(estimate, knots, band, describe(panel, clock, outcomes), found)


def _bind(clock: Clock, panel: Panel) -> Clock:
    """Refuse responses and times that the clock cannot take, and fit it to the rest."""
    panel.require_one_response("nonstationarity")
    if len(panel.axis.names) > 1:
        raise ModelError(f"nonstationarity takes one time column, not {list(panel.axis.names)}.")
    panel.axis.require_order()
    if clock != StepClock():
        panel.axis.require_numbers(repr(clock))
    return clock.bind(panel)


def _require_room(clock: Clock, outcomes: Outcomes) -> None:
    steps = clock.steps
    longest = max(outcomes.observed.count.size, outcomes.n_subjects)
    if steps > (most := max(min(MAX_VISITS, _MOST_NUMBERS // longest), 2)):
        raise DataError(
            f"The clock has {steps:,} steps; for these data the limit is {most}. Give fewer "
            "breaks, round the times, or use a smooth clock such as BoxCoxClock()."
        )


def _require_resampling(outcomes: Outcomes, resamples: int, times: int) -> None:
    if resamples and outcomes.n_linked < 2:
        raise DataError(
            "The bootstrap resamples subjects, but only one has rows at two times. Use bootstrap=0."
        )
    if resamples > (most := _MOST_NUMBERS // max(times, GRID)):
        raise ModelError(f"bootstrap is {resamples:,}; the limit is {most:,} resamples.")
