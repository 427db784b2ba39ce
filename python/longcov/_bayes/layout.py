"""Which visits are modelled, what each is regressed on, and the covariance that a draw implies."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from longcov._caching import cached_property
from longcov._types import Flags, Floats, Ints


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


def covariance_rows(layout: Layout, phi: Floats, innovations: Floats) -> Iterator[Floats]:
    """Yield each visit's covariances with the earlier ones and itself: (visits so far, draws)."""
    visits, draws = innovations.shape
    first = np.arange(visits) - layout.orders
    needed: dict[int, Floats] = {}
    for v in range(visits):
        regression = list(zip(range(first[v], v), phi[layout.coefficients_of(v)], strict=True))
        row = np.zeros((visits, draws))
        for u, coefficient in regression:
            row[:v] += coefficient * needed[u][:v]
        row[v] = innovations[v] + sum(coefficient * row[u] for u, coefficient in regression)
        yield row[: v + 1]
        for u, earlier in needed.items():
            earlier[v] = row[u]
        needed[v] = row
        oldest = first[v + 1 :].min(initial=visits)
        needed = {u: each for u, each in needed.items() if u >= oldest}


def correlation_rows(layout: Layout, phi: Floats, innovations: Floats) -> Iterator[Floats]:
    """As `covariance_rows`, for the correlations."""
    sd = np.empty_like(innovations)
    for v, row in enumerate(covariance_rows(layout, phi, innovations)):
        sd[v] = np.sqrt(row[v])
        correlations = row / (sd[v] * sd[: v + 1])
        correlations[v] = 1
        yield correlations
