"""Moments of the least-squares residuals, from which structures take their starting values."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from longcov._covariance.pairs import Pairs
from longcov._covariance.visits import MAX_PARAMETERS, SUITED, require_few_visits
from longcov._data.sites import Sites
from longcov._errors import UnsuitedError
from longcov._types import Flags, Floats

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

    @property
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
        variances = np.bincount(self.sites.visit, self.squares, len(counts)) / counts.clip(1)
        return np.where(
            (counts > 2) & (variances > 1e-16 * self.variance), variances, self.variance
        )

    def some(self, count: int) -> Sites:
        """At most `count` rows, spread over the subjects and the times alike."""
        if len(self.sites) <= count:
            return self.sites
        return self.sites.take((np.arange(count) * _GOLDEN % 1 * len(self.sites)).astype(int))

    @cached_property
    def _later_rows(self) -> Floats:
        rows = np.flatnonzero(self.follows[: 4 * _NEIGHBOURS])[:_NEIGHBOURS]
        positions = self.sites.positions
        return rows[(positions[rows] != positions[rows - 1]).any(axis=1)]

    @cached_property
    def neighbours(self) -> Pairs:
        """Consecutive rows of a subject, at different times."""
        return Pairs(self.sites.take(self._later_rows - 1), self.sites.take(self._later_rows))

    @cached_property
    def correlation(self) -> float:
        """The correlation between neighbours."""
        before, after = (self.residuals[self._later_rows - x].ravel() for x in (1, 0))
        size = math.sqrt((before @ before) * (after @ after))
        return min(max(float(before @ after) / size, -0.9999), 0.9999) if size else 0.0

    @cached_property
    def gap(self) -> float:
        """The mean distance between neighbours."""
        return float(self.neighbours.distance.mean()) if len(self._later_rows) else 1.0

    def rate(self, gaps: Floats | None = None) -> float:
        """The rate at which exp(−rate × gap) matches the neighbours' correlation on average."""
        gaps = self.neighbours.distance if gaps is None else gaps
        if not (total := gaps.sum()) > 0:
            return 1.0
        decay = -math.log(max(self.correlation, 0.1))
        rate = decay * len(gaps) / total
        for _ in range(3):
            rate *= decay / -np.log(np.exp(-rate * gaps).sum() / len(gaps))
        return float(rate)

    @cached_property
    def visit_correlations(self) -> Floats:
        """A positive definite correlation between visits; for complete data, the sample's own."""
        deviations, cells = np.sqrt(self.visit_variances), (~self.follows).cumsum()
        shape = int(cells[-1]), len(deviations)
        cells *= shape[1]  # In place, since this is the peak of a large fit's memory.
        cells += self.sites.visit
        cells -= shape[1]
        seen, wide = np.zeros(shape, dtype=bool), np.zeros((self.residuals.shape[1], *shape))
        seen.ravel()[cells] = True
        wide.reshape(len(wide), -1)[:, cells] = self.residuals.T
        wide /= deviations
        del cells
        products = (wide.transpose(0, 2, 1) @ wide).sum(axis=0) / len(wide)
        if seen.all():
            estimate, floor = products / len(seen), 1e-9
        else:
            # Three subjects' worth of the neighbours' correlation steadies pairs seldom seen.
            lags = np.abs(np.subtract.outer(*2 * [np.arange(shape[1])]))
            squares = np.square(wide, out=wide).sum(axis=0).T @ seen / len(wide) + 3
            estimate = (products + 3 * self.correlation**lags) / np.sqrt(squares * squares.T)
            floor = (1 - abs(self.correlation)) / 8
        np.fill_diagonal(estimate, 1)
        if not lapack.dpotrf(estimate - floor * np.eye(len(estimate)))[1]:
            return estimate
        values, vectors = np.linalg.eigh(estimate)
        estimate = (vectors * values.clip(max(floor, 1e-3))) @ vectors.T
        return estimate / np.sqrt(np.outer(np.diag(estimate), np.diag(estimate)))
