"""Pairs of one subject's rows, with their sample and fitted moments."""

from __future__ import annotations

import numpy as np

from longcov._caching import cached_property
from longcov._data.panel import runs
from longcov._data.times import TimeAxis
from longcov._errors import DataError
from longcov._types import Floats, Ints
from longcov.plot._view import FEWEST, Classes, View, classify, means_by

_MOST_PAIRS = 300_000
# In a long series nearly all pairs are far apart, where they say nothing of the correlation.
_FARTHEST = 60


def distinct_lags(lags: Floats) -> Floats:
    """Round lags, as rounding error must not part 0.3 − 0.2 from 0.2 − 0.1."""
    return lags.round(8 - int(np.log10(lags.max(initial=0) or 1)))


def lag_name(axis: TimeAxis) -> str:
    """What to write under an axis of lags."""
    if len(axis.names) > 1:
        return f"Distance in {', '.join(map(str, axis.names))}"
    if axis.in_days or not axis.numeric:
        return f"Lag in {'days' if axis.in_days else 'visits'}"
    return f"Lag in {axis.names[0]}"


class RowPairs:
    """Every pair of rows within a subject, or a sample of them.

    Given `later` rows, it has each of their pairs with an earlier row.
    """

    def __init__(self, view: View, later: Ints | None = None) -> None:
        self._view, panel = view, view.panel
        before = np.arange(panel.n_rows) - np.repeat(panel.starts[:-1], panel.sizes)
        if not before.any():
            raise DataError("This plot needs a subject with two rows, and each has only one.")
        if before.max() > _FARTHEST and len(panel.axis.names) == 1:
            before = before.clip(max=_FARTHEST)
            view.notes.append(f"Pairs at most {_FARTHEST} rows apart")
        if later is not None:
            self.later = later.repeat(before[later])
            self.earlier = runs(later - before[later], before[later])
            return
        ends = before.cumsum()
        chosen = view.sample(int(ends[-1]), _MOST_PAIRS, "pairs of rows")
        self.later = np.searchsorted(ends, chosen, side="right")
        self.earlier = self.later - (ends[self.later] - chosen)

    @cached_property
    def lags(self) -> Classes:
        """The pairs by their distance in time; for labels, in visits."""
        panel = self._view.panel
        panel.axis.require_order()
        lags = np.linalg.norm(panel.time[self.later] - panel.time[self.earlier], axis=1)
        return classify(distinct_lags(lags), _FARTHEST, 15)

    @cached_property
    def fitted(self) -> tuple[Floats, Floats, Floats]:
        """Each pair's fitted covariance, and the variances of its two rows."""
        a, b, view = self.earlier, self.later, self._view
        return view.covariance(a, b), view.variances[a], view.variances[b]

    def fitted_correlations(self, codes: Ints, size: int) -> Floats:
        """The mean fitted correlation in each class of pairs."""
        across, one, other = self.fitted
        return means_by(codes, across / np.sqrt(one) / np.sqrt(other), size)

    def sample_correlations(self, values: Floats, codes: Ints, size: int) -> Floats:
        """Pearson's correlation of the rows' `values` in each class of pairs."""
        a, b = values[self.earlier], values[self.later]
        known = ~np.isnan(a + b)
        codes = codes[known]
        a, b = (each[known] - means_by(codes, each[known], size)[codes] for each in (a, b))
        across, one, other = (means_by(codes, p, size, FEWEST) for p in (a * b, a * a, b * b))
        return across / np.sqrt(np.where(one * other > 0, one * other, np.nan))
