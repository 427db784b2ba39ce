"""Moments of the least-squares residuals, from which structures take their starting values."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from longcov._caching import cached_property
from longcov._core import core
from longcov._covariance.pairs import Pairs
from longcov._covariance.visits import MAX_PARAMETERS, SUITED, require_few_visits
from longcov._data.sites import Sites
from longcov._errors import UnsuitedError
from longcov._types import Flags, Floats, Ints

# Enough neighbours to place a start well within Newton's reach.
_NEIGHBOURS = 4000
_FOR_MANY_VISITS = "AD() of a low order, Toeplitz() and SAD() suit many visits."
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Sample:
    """One group's residuals, in order of subject and time."""

    sites: Sites
    #: Whether the row before is the same subject's.
    follows: Flags
    #: (rows, responses); several responses have been made uncorrelated, with variance 1.
    residuals: Floats
    #: The most rows that any subject has.
    longest: int
    #: What the user fixed or suggested for this group, as reported, by name.
    given: Mapping[str, float] = field(default_factory=dict)
    #: The structure, for messages.
    model: str = ""

    def allow(self, parameters: int, remedy: str = _FOR_MANY_VISITS) -> None:
        """Refuse more parameters than the limit."""
        if parameters > MAX_PARAMETERS:
            model, visits = textwrap.shorten(self.model, 100), len(self.sites.axis.visit_positions)
            raise UnsuitedError(
                f"{model} on {visits} visits has {parameters} parameters; the limit is "
                f"{MAX_PARAMETERS}, or 50 visits unstructured.",
                remedy,
            )

    @cached_property
    def visits(self) -> list[str]:
        """The labels of the visits, for parameters that grow with them."""
        require_few_visits(self.sites.axis, self.model, SUITED)
        return self.sites.axis.visits

    @property
    def squares(self) -> Floats:
        return np.einsum("ij,ij->i", self.residuals, self.residuals) / self.residuals.shape[1]

    @cached_property
    def variance(self) -> float:
        total = np.einsum("ij,ij->", self.residuals, self.residuals)
        return float(total) / self.residuals.size or 1.0

    @cached_property
    def visit_variances(self) -> Floats:
        """The variance at each visit, or the overall one where a visit says too little."""
        counts = np.bincount(self.sites.visit, minlength=len(self.visits))
        variances = np.bincount(self.sites.visit, self.squares, len(counts)) / np.maximum(counts, 1)
        variances[(counts <= 2) | ~(variances > 1e-16 * self.variance)] = self.variance
        return variances

    def some(self, count: int) -> Sites:
        """At most `count` rows, spread over the subjects and the times alike."""
        if len(self.sites) <= count:
            return self.sites
        return self.sites.take((np.arange(count) * _GOLDEN % 1 * len(self.sites)).astype(int))

    @cached_property
    def _neighbours(self) -> tuple[Ints, float]:
        return core.neighbours(self.residuals, self.follows, self.sites.positions, _NEIGHBOURS)

    @cached_property
    def neighbours(self) -> Pairs:
        """Consecutive rows of a subject, at different times."""
        later = self._neighbours[0]
        return Pairs(self.sites.take(later - 1), self.sites.take(later))

    @property
    def correlation(self) -> float:
        """The correlation between neighbours."""
        return self._neighbours[1]

    @cached_property
    def gap(self) -> float:
        """The mean distance between neighbours."""
        return float(self.neighbours.distance.mean()) if len(self._neighbours[0]) else 1.0

    def rate(self, gaps: Floats | None = None) -> float:
        """The rate at which exp(−rate × gap) matches the neighbours' correlation on average."""
        gaps = self.neighbours.distance if gaps is None else gaps
        return core.matching_rate(gaps, -math.log(max(self.correlation, 0.1)))

    @cached_property
    def visit_correlations(self) -> Floats:
        """A positive definite correlation between visits; for complete data, the sample's own."""
        variances, rows = self.visit_variances, (self.residuals, self.follows, self.sites.visit)
        products, squares, is_complete = core.visit_moments(*rows, len(variances))
        steps, deviations = np.arange(len(variances)), np.sqrt(variances)
        products = products / deviations / deviations[:, None]
        if is_complete:
            estimate, floor = products / (len(self.follows) - np.count_nonzero(self.follows)), 1e-9
        else:
            # Three subjects' worth of the neighbours' correlation steadies pairs seldom seen.
            lags, squares = abs(steps - steps[:, None]), squares / variances[:, None] + 3
            estimate = (products + 3 * self.correlation**lags) / np.sqrt(squares * squares.T)
            floor = (1 - abs(self.correlation)) / 8
        estimate.flat[:: len(steps) + 1] = 1 - floor
        is_inside = not lapack.dpotrf(estimate)[1]
        estimate.flat[:: len(steps) + 1] = 1
        if is_inside:
            return estimate
        values, vectors = np.linalg.eigh(estimate)
        estimate = (vectors * values.clip(max(floor, 1e-3))) @ vectors.T
        return estimate / np.sqrt(np.outer(np.diag(estimate), np.diag(estimate)))
