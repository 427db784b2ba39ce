"""The least-squares estimate, with standard errors clustered by subject."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from longcov._covariance.domains import DECAY, Domain
from longcov._covariance.points import Pairs, Points
from longcov._options import confidence_level
from longcov._sparse.curves import VANISHED, Curve
from longcov._sparse.outcomes import Outcomes
from longcov._sparse.squares import Information, minimise
from longcov._types import Flags, Floats


@dataclass(frozen=True, eq=False)
class Estimate:
    """A minimum of the sum of squares. Flags run over the curve's coordinates."""

    curve: Curve
    point: Floats
    converged: bool
    #: The covariance of `point`, and its degrees of freedom.
    covariance: Floats
    df: int
    #: The directions, as columns, in which `point` could move without changing the fit.
    flat: Floats
    on_boundary: Flags
    unidentified: Flags

    def parameter_flags(self) -> tuple[Flags, Flags]:
        """Which parameters are on the boundary, and which are unidentified."""
        depends = self.curve.stored_slopes(self.point) != 0
        unidentified = depends @ self.unidentified
        # A correlation of 0 or 1 throughout is that on any clock.
        unidentified[0] &= not self.on_boundary[0]
        return (depends @ self.on_boundary) & ~unidentified, unidentified

    def speed(self, times: Points) -> Floats:
        """W; NaN where the data or the clock leave it undefined."""
        theta = np.where(self.parameter_flags()[1], np.nan, self.curve.stored(self.point))
        with np.errstate(all="ignore"):
            return self.curve.clock.speed(theta[1:], times)

    def theta_table(self, level: float) -> pd.DataFrame:
        """Tabulate ρ and the clock's parameters."""
        stored, slopes = self.curve.stored(self.point), self.curve.stored_slopes(self.point)
        boundary, unidentified = self.parameter_flags()
        tables = [
            self._table(each.domain, stored[[j]], slopes[[j]], boundary[j], unidentified[j], level)
            for j, each in enumerate(self.curve.parameters)
        ]
        return pd.concat(tables).set_axis([each.full_name for each in self.curve.parameters])

    def correlation_table(self, pairs: Pairs, level: float) -> pd.DataFrame:
        """Tabulate the fitted correlation of each pair."""
        curve = self.curve.over(pairs)
        (decay,), (slopes,) = curve.decay(self.point[None]), curve.slopes(self.point[None])
        drift = np.linalg.norm(slopes @ self.flat, axis=1)
        unidentified = drift > 1e-6 * np.linalg.norm(slopes, axis=1)
        boundary = (decay == 0) | (decay > VANISHED)
        if self.on_boundary.any():
            own = np.abs(slopes) @ self.on_boundary > 0
            boundary |= own & (decay < 1e-9)
            unidentified &= ~(own & boundary)
        with np.errstate(all="ignore"):
            log_decay, slopes = np.log(decay), slopes / decay[:, None]
        return self._table(DECAY, log_decay, slopes, boundary, unidentified, level)

    def _table(
        self,
        domain: Domain,
        stored: Floats,
        slopes: Floats,
        boundary: Flags,
        unidentified: Flags,
        level: float,
    ) -> pd.DataFrame:
        """The delta method, with limits that are symmetric on a scale which covers the range."""
        quantile = special.stdtrit(self.df, (1 + confidence_level(level)) / 2)
        note = np.select([unidentified, boundary], ["unidentified", "boundary"], "")
        link, unit = domain.link(), np.ones(len(stored))
        with np.errstate(all="ignore"):
            variance = ((slopes @ self.covariance) * slopes).sum(axis=1).clip(0)
            spread = np.where(note == "", np.sqrt(variance), np.nan)
            centre = link.to_free(stored, unit)
            half = quantile * spread / link.from_free(centre, unit)[1]
            limits = link.from_free(np.array([centre - half, centre + half]), unit)[0]
            lower, upper = np.sort(domain.report(limits), axis=0)
            estimate = np.where(unidentified, np.nan, domain.report(stored))
            se = spread * np.abs(domain.report_slope(stored))
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame({**columns, "note": np.broadcast_to(note, len(stored))})


def least_squares(curve: Curve, outcomes: Outcomes) -> Estimate:
    """Fit the curve to the outcomes, and keep the best minimum that its starts lead to."""
    minima = minimise(curve, outcomes.observed, curve.starts)
    # A later start must do better by more than rounding, so that ties are settled in one way.
    handicap = 1e-12 * outcomes.n_pairs * np.arange(len(curve.starts))
    best = int(np.argmin(minima.squares + handicap))
    point, converged = minima.points[best], bool(minima.converged[best])

    information = Information.at(curve, point[None], outcomes.observed.count)
    fitted = np.exp(-curve.decay(point[None])[0])
    shares = outcomes.influence(fitted, information.slopes[0]) @ information.inverse[0]
    df = outcomes.n_linked - 1
    covariance = shares.T @ shares * ((df + 1) / df if df and converged else np.nan)
    boundary = curve.on_boundary(point)
    unidentified = information.unidentified[0] & ~boundary
    return Estimate(
        curve, point, converged, covariance, df, information.flat[0], boundary, unidentified
    )
