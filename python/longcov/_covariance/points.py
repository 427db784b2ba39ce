"""The times at which a formula is evaluated: single points, and pairs within a subject."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longcov._data.panel import distances
from longcov._data.times import TimeAxis
from longcov._errors import DataError, first_few
from longcov._types import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Points:
    """Positions on a time axis: (points, coordinates)."""

    axis: TimeAxis
    positions: Floats

    @cached_property
    def time(self) -> Floats:
        """The time, or the first of several coordinates."""
        return np.ascontiguousarray(self.positions[:, 0])

    @cached_property
    def visit(self) -> Ints:
        """The visit, counted from 0."""
        visit = self.axis.visit_of(self.positions)
        if (visit < 0).any():
            new = self.axis.labels_of(np.unique(self.positions[visit < 0], axis=0))
            raise DataError(
                f"This covariance is defined only at its visits, {first_few(self.axis.visits, 12)}"
                f", and not at {first_few(new)}. A structure in continuous time, such as SAD() "
                "or CAR1(), reaches new times."
            )
        return visit

    def take(self, rows: Ints | Flags | slice) -> Points:
        return Points(self.axis, self.positions[rows])


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of points. On a line, `earlier` is never after `later`."""

    earlier: Points
    later: Points

    @cached_property
    def distance(self) -> Floats:
        """The Euclidean distance."""
        return distances(self.earlier.positions, self.later.positions)

    @cached_property
    def lag(self) -> Ints:
        """The number of visits from one to the other."""
        return self.later.visit - self.earlier.visit

    @cached_property
    def apart(self) -> Flags:
        """Whether the two points differ."""
        return self.distance > 0

    @cached_property
    def kept_apart(self) -> Pairs:
        return self.filled(self.apart)

    def filled(self, real: Flags) -> Pairs:
        """Replace the pairs that are not `real` by one that is, so that no formula meets them."""
        if real.all() or not real.any():
            return self
        unreal, example = np.flatnonzero(~real), np.argmax(real)
        earlier, later = self.earlier.positions.copy(), self.later.positions.copy()
        earlier[unreal], later[unreal] = earlier[example], later[example]
        return Pairs(Points(self.earlier.axis, earlier), Points(self.later.axis, later))
