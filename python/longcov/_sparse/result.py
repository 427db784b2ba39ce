"""The result of `nonstationarity`, and what it says in words."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from longcov._covariance.clocks import Clock
from longcov._covariance.pairs import Pairs
from longcov._data.panel import Panel
from longcov._data.sites import Sites
from longcov._data.table import variable
from longcov._data.times import TimeAxis
from longcov._errors import first_few
from longcov._inference.test_result import TestResult
from longcov._report import Report, Summarised
from longcov._results.notes import better_unit, describe_rows, describe_times
from longcov._sparse.band import Band
from longcov._sparse.estimate import ClockEstimate
from longcov._sparse.outcomes import LEAST_ROWS, Outcomes
from longcov._types import Floats

_MOST_ROWS_SHOWN = 40
NOT_CONVERGED = "Least squares did not converge. Do not rely on this fit. Try a simpler clock."


class Nonstationarity(Summarised):
    """An estimate of the nonstationarity function W, as `nonstationarity` returns it."""

    __module__ = "longcov"

    def __init__(
        self,
        estimate: ClockEstimate,
        knots: Sites,
        band: Band | None,
        facts: dict[str, str],
        notes: list[str],
    ) -> None:
        self._estimate, self._knots, self._band = estimate, knots, band
        self._facts, self._notes = facts, notes

    @property
    def theta(self) -> pd.Series:
        """``rho``, then the clock's parameters, named as in `SAD`; NaN where unidentified."""
        return self.theta_table()["estimate"].rename("theta")

    @property
    def correlations(self) -> pd.Series:
        """The fitted correlation between neighbouring times, in order, labelled by the later."""
        return self.correlation_table()["estimate"].rename("correlation")

    @property
    def converged(self) -> bool:
        """Whether the search ended at a minimum of the sum of squares."""
        return self._estimate.converged

    @property
    def band(self) -> pd.DataFrame | None:
        """The simultaneous band for W, or None without a bootstrap.

        Its columns are ``estimate``, ``lower`` and ``upper``. A step clock has a row per step,
        labelled by the time at which it starts; any other, a row per time of a grid.
        """
        if self._band is None:
            return None
        times = self._band.times
        columns = {"lower": self._band.lower, "upper": self._band.upper}
        index = self._axis.index_of(times.positions)
        return pd.DataFrame({"estimate": self._estimate.speed(times), **columns}, index)

    @property
    def stationarity(self) -> TestResult | None:
        """The bootstrap's test that W is constant, or None without a bootstrap.

        ``p`` is the least 1 − level at which the band excludes W = 1 somewhere, with W taken
        relative to its first value. ``statistic`` is the fewest refits on one side of 1 at any
        time, ``df`` the number of times compared, and ``details["failed"]`` the refits left out.
        """
        return None if self._band is None else self._band.test

    def W(self, t: Any) -> Any:
        """Evaluate the nonstationarity function: the speed at which correlation decays.

        Parameters
        ----------
        t : scalar or array_like
            Times like those of the data: numbers, dates or visit labels. At a break, a step clock
            has the speed of the step that starts there.

        Returns
        -------
        float or numpy.ndarray
            In the shape of `t`; NaN where the data do not identify W.
        """
        flat = pd.Series(t if np.ndim(t) == 1 else np.ravel(t)).to_frame("t")
        positions = self._axis.positions_of([variable(flat, "t")])
        speed = self._estimate.speed(Sites(self._axis, positions))
        speed = np.where(np.isnan(positions[:, 0]), np.nan, speed)
        return speed.reshape(np.shape(t)) if np.ndim(t) else float(speed[0])

    def theta_table(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate `theta`, with standard errors clustered by subject.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of each interval.

        Returns
        -------
        pandas.DataFrame
            With ``estimate``, ``se``, ``lower``, ``upper``, and a ``note`` where there is no
            standard error: "boundary" or "unidentified".
        """
        return self._estimate.theta_table(level)

    def correlation_table(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate `correlations`, with standard errors clustered by subject.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of each interval.

        Returns
        -------
        pandas.DataFrame
            With the columns of `theta_table`.
        """
        visits = Sites(self._axis, self._axis.visit_positions)
        neighbours = Pairs(visits.take(slice(-1)), visits.take(slice(1, None)))
        table = self._estimate.correlation_table(neighbours, level)
        return table.set_axis(self._axis.index_of(neighbours.later.positions))

    def summary(self) -> Report:
        """Describe the data, the estimates, the band, and anything that needs attention.

        Returns
        -------
        Report
            Print it, or leave it as the last line of a notebook's cell.
        """
        tables = {"Parameters (errors clustered by subject, 95% limits)": self.theta_table()}
        if len(self._axis.visit_positions) <= _MOST_ROWS_SHOWN:
            tables["Correlation with the time before"] = self.correlation_table()
        for name, table in tables.items():
            tables[name] = table if any(table["note"]) else table.drop(columns="note")
        facts = dict(self._facts)
        if self._band is not None and (band := self.band) is not None:
            every = 1 if self._is_stepped or len(band) <= _MOST_ROWS_SHOWN else len(band) // 10
            tables[f"W, with its simultaneous {100 * self._band.level:g}% band"] = band[::every]
            facts["Bootstrap"] = f"{self._band.resamples:,} resamples, {self._band.failed:,} failed"
            facts["Stationarity"] = f"p = {self._band.test.p:.3g}"
        return Report("Nonstationarity, by least squares", facts, tables, list(self._notes))

    @property
    def _axis(self) -> TimeAxis:
        return self._knots.axis

    @property
    def _is_stepped(self) -> bool:
        return self._estimate.curve.clock.steps > 0

    def _stationary_speed(self, speed: Floats) -> float:
        return self._estimate.curve.clock.stationary_speed(speed)

    def __repr__(self) -> str:
        return f"<Nonstationarity of {self._facts['Formula']}: {self._facts['Clock']}>"


def describe(panel: Panel, clock: Clock, outcomes: Outcomes) -> dict[str, str]:
    """The facts at the head of a summary."""
    pools = outcomes.pools
    pooled = f"within {pools.count:,} intervals of time, since few rows share a time"
    return {
        "Formula": str(panel.formula),
        "Clock": repr(clock),
        "Data": describe_rows(panel, panel.roles),
        **describe_times(panel.axis),
        "Outcome": f"{outcomes.kind}, for {outcomes.n_pairs:,} pairs of neighbouring rows",
        "Standardised": "at each time" if pools.by_time else pooled,
    }


def data_notes(panel: Panel, outcomes: Outcomes) -> list[str]:
    """How the data fell short of shared, numeric times with many subjects."""
    found = []
    if not panel.axis.numeric:
        found.append("The visits are labels, so each counts as one unit of time after the last.")
    if count := outcomes.n_fitted_exactly:
        found.append(f"Rows left out because the mean fits them exactly: {count:,}.")
    if len(thin := outcomes.pools.thin):
        found.append(
            f"Times with fewer than {LEAST_ROWS} rows share the standard deviation of the nearest "
            f"fuller one: {first_few(panel.axis.labels_of(thin[:6, None]))}."
        )
    if outcomes.n_linked < 2:
        found.append("Only one subject has two times, so there are no standard errors.")
    return found


def estimate_notes(estimate: ClockEstimate) -> list[str]:
    """Parameters with no ordinary estimate."""
    names = np.array([each.full_name for each in estimate.curve.parameters])
    boundary, unidentified = estimate.parameter_flags()
    found = []
    if boundary.any():
        found.append(f"On the boundary, with no standard error: {', '.join(names[boundary])}.")
    if unidentified.any():
        found.append(f"Marked unidentified, and so NaN: {', '.join(names[unidentified])}.")
    if estimate.curve.clock.steps and len(names) > 1 and (boundary | unidentified)[0]:
        found.append(
            "W is relative to the first step, whose correlation is 0, 1 or unidentified. Read the "
            "correlations instead, or lengthen that step with StepClock(breaks)."
        )
    return found


def band_notes(band: Band | None) -> list[str]:
    """Reasons to doubt the band."""
    found = []
    if band and band.failed:
        found.append(
            f"{band.failed:,} of {band.resamples:,} refits failed, and the band leaves them out: "
            "their resamples did not identify W, or did not converge. If they are many, use fewer "
            "steps or a smooth clock."
        )
    if band and band.is_envelope:
        found.append(
            "The band reaches the most extreme refits, so it is too narrow for its level, and the "
            "test's p is too small. Raise bootstrap."
        )
    return found


def rounding_note(estimate: ClockEstimate, panel: Panel) -> str:
    """Say if a sound ρ cannot be written down in the user's unit of time."""
    if not estimate.converged or any(flags[0] for flags in estimate.parameter_flags()):
        return ""
    curve = estimate.curve
    return better_unit(curve.parameters, curve.stored(estimate.point), 0, panel.axis)
