"""From a panel to the outcomes R of neighbouring rows, summed for each distinct pair of times.

A subject's rows at one time are an *occasion*, two consecutive occasions are a *link*, and the
links between the same two times are a *cell*. Every row of one occasion pairs with every row of the
next, and the sum of R over those pairs needs only each occasion's Σ r and Σ r². The work is
therefore linear in the rows, however many replicates there are.

Arrays that depend on a resample have a leading axis of resamples.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from longcov._covariance.pairs import Pairs
from longcov._covariance.sample import Sample
from longcov._data.basis import orthogonalise
from longcov._data.panel import Panel
from longcov._data.sites import Sites
from longcov._errors import DataError, first_few
from longcov._types import Floats, Ints

#: The fewest rows behind a standard deviation.
LEAST_ROWS = 3
# One from k rows shrinks a correlation by up to 1 / (2 k), which is slight from here on.
_AMPLE_ROWS = 20
OUTCOMES = ("product", "variogram")
# A variance this far below the residuals' own is rounding error.
_NO_VARIANCE = 1e-16


@dataclass(frozen=True, eq=False)
class Pools:
    """Runs of neighbouring times, counted from 0."""

    of_row: Ints
    count: int
    #: Whether subjects share their times, so that only those with too few rows were pooled.
    by_time: bool
    #: The times that then joined a neighbour.
    thin: Floats


def pool_times(time: Floats, longest: int) -> Pools:
    """Pool the rows at `time`, of which no subject has more than `longest`."""
    if len(time) < LEAST_ROWS:
        raise DataError(
            f"Too few rows: a standard deviation needs {LEAST_ROWS} residuals, and the mean "
            f"leaves {len(time)}. Use a simpler mean, or more data."
        )
    times, where, counts = np.unique(time, return_inverse=True, return_counts=True)
    by_time = _are_shared(counts, longest)
    if by_time:
        full = times[counts >= LEAST_ROWS]
        pool = np.searchsorted((full[1:] + full[:-1]) / 2, times)
    else:
        # Intervals grow both fuller and narrower with more data, so both biases vanish.
        pool = _intervals(counts, max(_AMPLE_ROWS, round(len(time) ** (2 / 3))))
    return Pools(pool[where], int(pool[-1]) + 1, by_time, times[by_time & (counts < LEAST_ROWS)])


def _are_shared(counts: Ints, longest: int) -> bool:
    """Whether the times are a schedule of visits, however sparse, or are nearly all full."""

    def share_at(least: int) -> float:
        return float(counts[counts >= least].sum() / counts.sum())

    is_schedule = len(counts) <= max(3 * longest, 12) and share_at(LEAST_ROWS) >= 0.5
    return is_schedule or share_at(_AMPLE_ROWS) >= 0.9


def _intervals(counts: Ints, least: int) -> Ints:
    """Number the times by interval, closing each once it has `least` rows."""
    reached = counts.cumsum()
    opens = np.zeros(len(counts), dtype=np.intp)
    last = np.searchsorted(reached, least)
    while last < len(counts) and reached[-1] - reached[last] >= least / 2:
        opens[last + 1] = 1
        last = np.searchsorted(reached, reached[last] + least)
    return opens.cumsum()


@dataclass(frozen=True, eq=False)
class Cells:
    """What least squares needs of each cell: (resamples, cells)."""

    #: The number of pairs of rows.
    count: Floats
    #: Their mean outcome; 0 where there are none.
    mean: Floats


class Outcomes:
    """The layout of a panel's occasions, links and cells, which every resample shares."""

    def __init__(self, panel: Panel, kind: str) -> None:
        self.kind, self.n_subjects = kind, panel.n_subjects
        columns = orthogonalise(panel.x, panel.y, panel.response_names).columns(panel.x, panel.y)
        # A row that the mean fits exactly has a residual of 0, which would pass for no correlation.
        leverage = (columns[:, :-1] ** 2).sum(axis=1) / panel.n_rows
        kept = leverage < 1 - 1e-8
        self.n_fitted_exactly = int((~kept).sum())
        self._basis, self._residuals = columns[kept, :-1], columns[kept, -1]
        self._residuals /= np.sqrt(np.mean(self._residuals**2))
        self._subject, points = panel.subject_of_row[kept], Sites(panel.axis, panel.time[kept])

        follows = np.diff(self._subject, prepend=-1) == 0
        self._first_row = np.flatnonzero(~follows | (np.diff(points.time, prepend=0) != 0))
        self._size = np.diff(self._first_row, append=len(follows))
        self._owner = self._subject[self._first_row]
        self._later = np.flatnonzero(follows[self._first_row])
        self._earlier = self._later - 1
        if not len(self._later):
            raise DataError(
                f"No {panel.roles.subject!r} has residuals at two times, so there is no "
                "correlation to estimate.",
                "Check the subject and time columns, or use a simpler mean.",
            )
        self._pairs_in_link = self._size[self._earlier] * self._size[self._later]
        self.n_pairs = int(self._pairs_in_link.sum())
        #: The number of subjects with a link.
        self.n_linked = len(np.unique(self._owner[self._later]))
        #: The two times of each cell.
        self.pairs, self._cell = _distinct_pairs(points.take(self._first_row), self._later)
        self._into_cells = _summing(self._cell, len(self.pairs.distance))

        longest = int(np.bincount(self._owner).max())
        self.pools = pool_times(points.time, longest)
        self._pool = self.pools.of_row[self._first_row]
        self._into_pools = _summing(self._pool, self.pools.count)
        self._require_variance(panel, points, panel.y[kept, 0])

        everyone = np.ones((1, self.n_subjects))
        self._sums, self._squares, _ = self._standardise(self._residuals[None], everyone)
        #: The cells of the data themselves.
        self.observed = self._cells(self._residuals[None], everyone)
        scaled = np.repeat(self._sums[0] / self._size, self._size)
        #: For the clocks' starting values.
        self.sample = Sample(points, follows, scaled[:, None], longest)

    @property
    def cost(self) -> int:
        """The size of the largest array that one resample needs."""
        return max(self._basis.size, len(self._basis))

    def resampled(self, draws: Floats) -> Cells:
        """Refit the mean and the standard deviations, with each subject counted `draws` times."""
        basis = self._basis
        weighted = basis.T * draws[:, None, self._subject]
        # The ridge settles the coefficients of which a resample has no rows, and nothing else.
        gram = weighted @ basis + 1e-12 * len(basis) * np.eye(basis.shape[1])
        change = np.linalg.solve(gram, (weighted @ self._residuals)[..., None])[..., 0]
        return self._cells(self._residuals - change @ basis.T, draws)

    def influence(self, fitted: Floats, slopes: Floats) -> Floats:
        """Each subject's share of Σ slopes × (R − fitted), given by cell: (subjects, parameters).

        A subject also moves the standard deviations. That cancels much of its own products: for
        complete normal data it turns the variance 1 + ρ² into (1 − ρ²)². Its effect through the
        mean is of a lower order.
        """
        earlier, later, cell = self._earlier, self._later, self._cell
        subjects, pools, cells = self.n_subjects, self.pools.count, len(fitted)
        products, *halves = (each[0] for each in self._terms(self._sums, self._squares))
        errors = self._totals(products, *halves) - self._pairs_in_link * fitted[cell]
        own = sparse.csr_array((errors, (self._owner[later], cell)), (subjects, cells))

        # The derivatives of the outcomes in the logarithm of each pool's standard deviation.
        by_scale = sum(
            sparse.csr_array((2 * half - products, (self._pool[end], cell)), (pools, cells))
            for half, end in zip(halves, (earlier, later), strict=True)
        )
        rows = np.bincount(self.pools.of_row)[self._pool]
        shifts = (self._squares[0] - self._size) / (2 * rows)
        on_scale = sparse.csr_array((shifts, (self._owner, self._pool)), (subjects, pools))
        return own @ slopes + on_scale @ (by_scale @ slopes)

    def _cells(self, residuals: Floats, draws: Floats) -> Cells:
        sums, squares, usable = self._standardise(residuals, draws)
        weights = usable[:, self._earlier] * usable[:, self._later]
        weights = weights * draws[:, self._owner[self._later]]
        count = (weights * self._pairs_in_link) @ self._into_cells
        total = (weights * self._totals(*self._terms(sums, squares))) @ self._into_cells
        return Cells(count, total / count.clip(1))

    def _standardise(self, residuals: Floats, draws: Floats) -> tuple[Floats, Floats, Floats]:
        """Each occasion's Σ r and Σ r², and whether its pool gives a standard deviation."""
        sums, squares = residuals, residuals**2
        if len(self._size) < residuals.shape[1]:
            sums, squares = (np.add.reduceat(x, self._first_row, axis=1) for x in (sums, squares))
        weights = draws[:, self._owner]
        rows = (weights * self._size) @ self._into_pools
        variance = (weights * squares) @ self._into_pools / rows.clip(1)
        usable = (rows >= LEAST_ROWS) & (variance > _NO_VARIANCE)
        scale = (1 / np.sqrt(np.where(usable, variance, 1)))[:, self._pool]
        return sums * scale, squares * scale**2, usable[:, self._pool]

    def _terms(self, sums: Floats, squares: Floats) -> tuple[Floats, Floats, Floats]:
        """Over each link's pairs: Σ r r', then Σ r² / 2 and Σ r'² / 2 if the outcome has them."""
        earlier, later = self._earlier, self._later
        products = sums[:, earlier] * sums[:, later]
        if self.kind == "product":
            return products, np.zeros((1, 1)), np.zeros((1, 1))
        half = self._size / 2
        return products, squares[:, earlier] * half[later], squares[:, later] * half[earlier]

    def _totals(self, products: Floats, earlier: Floats, later: Floats) -> Floats:
        """Σ R over each link's pairs: r r', or 1 − (r − r')² / 2."""
        if self.kind == "product":
            return products
        return self._pairs_in_link + products - earlier - later

    def _require_variance(self, panel: Panel, points: Sites, y: Floats) -> None:
        pool = self.pools.of_row
        example = np.unique(pool, return_index=True)[1]
        constant = np.bincount(pool, y != y[example][pool]) == 0
        constant |= np.bincount(pool, self._residuals**2) <= _NO_VARIANCE * np.bincount(pool)
        if constant.any():
            times = panel.axis.labels_of(np.unique(points.positions[constant[pool]], axis=0))
            raise DataError(
                f"The response {first_few(panel.response_names)} is constant, or follows exactly "
                f"from the mean, at visit {first_few(times)}, so it cannot be standardised there. "
                "Leave the visit out, as with the baseline of a change score."
            )


def _distinct_pairs(occasions: Sites, later: Ints) -> tuple[Pairs, Ints]:
    """Return the distinct pairs of times that links join, and which of them each link is."""
    times, rank = np.unique(occasions.time, return_inverse=True)
    keys = rank[later - 1] * len(times) + rank[later]
    _, example, cell = np.unique(keys, return_index=True, return_inverse=True)
    return Pairs(occasions.take(later[example] - 1), occasions.take(later[example])), cell


def _summing(labels: Ints, count: int) -> sparse.csr_array:
    """The matrix that, on the right, adds up the columns with the same label."""
    items = len(labels)
    return sparse.csr_array((np.ones(items), labels, np.arange(items + 1)), (items, count))
