"""The covariance matrix of every draw, a row at a time so that many visits fit in memory."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from longcov._bayes.layout import Layout
from longcov._types import Floats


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
