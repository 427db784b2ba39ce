"""Where a formula is evaluated: at pairs of one subject's rows, and at steps from row to row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from longcov._caching import cached_property
from longcov._data.panel import distances
from longcov._data.sites import Sites
from longcov._types import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of rows. On a line, `earlier` is never after `later`."""

    earlier: Sites
    later: Sites

    @cached_property
    def distance(self) -> Floats:
        """The Euclidean distance."""
        return distances(self.earlier.positions, self.later.positions)

    @cached_property
    def lag(self) -> Ints:
        """The number of visits from one to the other."""
        return self.later.visit - self.earlier.visit

    def filled(self, real: Flags) -> Pairs:
        """Replace the pairs that are not `real` by one that is, so that no formula meets them."""
        if real.all() or not real.any():
            return self
        rows = np.arange(len(real))
        rows[~real] = np.argmax(real)
        return Pairs(self.earlier.take(rows), self.later.take(rows))


@dataclass(frozen=True, eq=False)
class Steps(Pairs):
    """Each row with the one before it. A subject's first row is paired with itself."""

    first: Flags
    #: Whole subjects' sites, whether each is a subject's first, and which of them are `later`.
    series: tuple[Sites, Flags, Ints] | None = None

    @classmethod
    def at(cls, sites: Sites, is_first: Flags, rows: Ints) -> Steps:
        """Return the steps to some `rows` of whole subjects."""
        first = is_first.take(rows)
        return cls(sites.take(rows - ~first), sites.take(rows), first, (sites, is_first, rows))

    @cached_property
    def all_first(self) -> bool:
        return np.count_nonzero(self.first) == len(self.first)

    @property
    def linked(self) -> Pairs:
        """The pairs, with each first row's replaced by a real one, as in `filled`."""
        if self.series is None or self.all_first:
            return self.filled(~self.first)
        sites, _, rows = self.series
        rows = np.where(self.first, rows[self.first.argmin()], rows)
        return Pairs(sites.take(rows - 1), sites.take(rows))

    def gaps(self, count: int) -> list[Floats]:
        """The time since each of the last `count` earlier times; NaN where there is none."""
        assert self.series is not None
        sites, is_first, rows = self.series
        is_new = is_first | (np.diff(sites.time, prepend=0) != 0)
        times, subjects = sites.time[is_new], np.cumsum(is_first)[is_new]
        place, found = np.cumsum(is_new)[rows] - 1, []
        for back in range(1, count + 1):
            before = (place - back).clip(0)
            exists = (place >= back) & (subjects[before] == subjects[place])
            found.append(np.where(exists, times[place] - times[before], np.nan))
        return found
