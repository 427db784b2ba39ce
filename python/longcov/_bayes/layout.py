"""Which visits are modelled, what each is regressed on, and the names of their parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longcov._types import Flags, Ints


@dataclass(frozen=True, eq=False)
class Layout:
    """The covariance's part of a draw: each visit's coefficients, then the variances."""

    #: The label of every declared visit.
    labels: list[str]
    #: The declared number of each modelled visit, and on how many modelled ones it is regressed.
    visits: Ints
    orders: Ints

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The later and the earlier visit of each coefficient, by their declared numbers."""
        visits = self.visits.tolist()
        return [(visits[v], u) for v, s in enumerate(self.orders) for u in visits[v - s : v]]

    @property
    def phi_names(self) -> list[str]:
        return [self.phi_name(*pair) for pair in self.pairs]

    @property
    def variance_names(self) -> list[str]:
        return [f"innovation_variance[{self.labels[v]}]" for v in self.visits]

    def phi_name(self, later: int, earlier: int) -> str:
        return f"phi[{self.labels[earlier]},{self.labels[later]}]"

    def coefficients_of(self, visit: int) -> slice:
        """Where a modelled visit's coefficients lie among `pairs`."""
        start = int(self.orders[:visit].sum())
        return slice(start, start + self.orders[visit])

    def restricted_to(self, attended: Flags) -> Layout:
        """The layout that holds once the other visits are integrated out.

        A visit that depended on a lost one now depends on all that tells of it: the lost visit's
        predecessors, and those of its other successors so far. Order 1 stays order 1.
        """
        first = np.arange(len(self.visits)) - self.orders
        for lost in np.flatnonzero(~attended):
            successors = lost + np.flatnonzero(first[lost:] <= lost)
            first[successors] = np.minimum.accumulate(first[successors])
        before = np.append(0, attended.cumsum())
        orders = before[:-1] - before[first]
        return Layout(self.labels, self.visits[attended], orders[attended])
