"""Which rows share a standard deviation: those at one time, or those in an interval of time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from longcov._errors import DataError
from longcov._types import Floats, Ints

#: The fewest rows behind a standard deviation.
LEAST_ROWS = 3
# One from k rows shrinks a correlation by up to 1 / (2 k), which is slight from here on.
_AMPLE_ROWS = 20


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
