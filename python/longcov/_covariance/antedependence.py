"""Antedependence of any order by visit, and its limit, the unstructured matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from longcov._covariance.cholesky import Lattice, cholesky_coupling, from_regressions, regressions
from longcov._covariance.domains import CORRELATION, REAL
from longcov._covariance.parameters import Coupling, Parameter
from longcov._covariance.points import Pairs
from longcov._covariance.sample import Sample
from longcov._covariance.structure import Step, Structure
from longcov._covariance.tracing import Traced, append, tabulate
from longcov._covariance.variance import Variance
from longcov._data.panel import Panel
from longcov._errors import ModelError
from longcov._options import whole_number
from longcov._types import Floats, Ints


def orders_by_visit(order: int | Sequence[int], visits: Sequence[str]) -> tuple[int, ...]:
    """Return how many predecessors each visit depends on."""
    if not isinstance(order, Sequence):
        return tuple(min(order, v) for v in range(len(visits)))
    if len(order) != len(visits):
        raise ModelError(f"There are {len(visits)} visits, but {len(order)} orders: give one each.")
    for v, (visit, own) in enumerate(zip(visits, order, strict=True)):
        if own > v:
            raise ModelError(
                f"Visit {visit} has {v} visits before it, so its order cannot be {own}."
            )
    return tuple(order)


@dataclass(frozen=True, repr=False)
class AD(Structure):
    """Antedependence: given its last few predecessors, a visit is independent of earlier ones.

    Its parameters are the variances; ``rho[v]``, the correlation between visit v and the one
    before; and ``partial[u,v]``, given the visits between. ``AD(1)`` is SAS's ``ante(1)``.

    Parameters
    ----------
    order : int or sequence of int, default 1
        The number of predecessors, or one number per visit.
    variance : str or variance function, default "visit"
        How the variance changes over time.
    nugget : bool, default False
        Whether to add measurement error, ``tau2``.
    """

    reads = "lag"
    spellings: ClassVar[dict[str, dict[str, Any]]] = {"ante(1)": {}}

    order: int | Sequence[int] = field(default=1, metadata={"positional": True})
    variance: str | Variance = field(default="visit", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.order) == 1:
            each = np.asarray(self.order, dtype=object)
            self._set(order=tuple(whole_number("Each order", own, 0) for own in each))
        else:
            self._set(order=whole_number("order", self.order, 0))

    def bind(self, panel: Panel) -> Structure:
        return replace(self, order=orders_by_visit(self.order, panel.axis.visits))

    @property
    def _orders(self) -> Ints:
        """The order of each visit, once bound."""
        return np.atleast_1d(self.order)

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints]:
        """The later and the earlier visit of each parameter: neighbours first."""
        pairs = [(v, u) for v, order in enumerate(self._orders) for u in range(v - order, v)]
        pairs.sort(key=lambda pair: pair[0] - pair[1] > 1)
        later, earlier = np.array(pairs, dtype=int).reshape(-1, 2).T
        return later, earlier

    @property
    def is_markov(self) -> bool:
        return bool(self._orders.max() <= 1)

    def _regressed(self, sample: Sample) -> Floats:
        """The closed form for complete data with a mean per visit, in standardised units."""
        return from_regressions(*regressions(sample.visit_correlations, self._orders.tolist()))

    def variance_parameters(self, sample: Sample) -> list[Parameter]:
        own = super().variance_parameters(sample)
        if self.variance != "visit" or np.diff(self._orders).max(initial=0) <= 1:
            return own
        # A visit that reaches further back than the one before does not keep its sample variance.
        factors = np.diag(self._regressed(sample))
        return [replace(each, start=each.start * f) for each, f in zip(own, factors, strict=True)]

    def parameters(self, sample: Sample) -> list[Parameter]:
        if not self._orders.any():
            return []
        fitted = self._regressed(sample)
        starts = Lattice(len(fitted), *self._pairs).partials(fitted)
        visits = sample.visits
        return [
            Parameter("rho", CORRELATION, start, (visits[v],))
            if v - u == 1
            else Parameter("partial", CORRELATION, start, (visits[u], visits[v]))
            for start, v, u in zip(starts, *self._pairs, strict=True)
        ]

    def step(self, theta: Traced, pairs: Pairs) -> Step:
        # The product of the ρ on the way; a visit of order 0 gives 0, and a finished pair 1.
        factors = append(theta, 0.0, 1.0)
        slot = np.where(self._orders == 1, self._orders.cumsum() - 1, len(theta))
        product = 1.0
        for back in range(pairs.lag.max(initial=0)):
            own = slot[(pairs.later.visit - back).clip(0)]
            product = product * factors[np.where(back < pairs.lag, own, len(theta) + 1)]
        return Step(1 - product)

    def correlation(self, theta: Traced, pairs: Pairs) -> Traced:
        if self.is_markov:
            return super().correlation(theta, pairs)
        p = len(self._orders)
        lattice = Lattice(p, *self._pairs)
        table = tabulate(lattice.correlations, theta, p * p, lattice.pull_back)
        return table[pairs.later.visit * p + pairs.earlier.visit]

    def orders(self, visits: int) -> tuple[int, ...]:
        return tuple(self._orders.tolist())

    def size(self, visits: int) -> int:
        orders = self.order if np.ndim(self.order) else np.minimum(self.order, range(visits))
        return max(int(np.sum(orders)), 1)

    def absorbs_nugget(self, visits: int) -> bool:
        if not self._orders.any():
            return self.variance_function.absorbs_constant
        return self.absorbs_intercept(visits)

    def absorbs_intercept(self, visits: int) -> bool:
        return self.variance_function.absorbs_constant and self._orders.tolist() == [*range(visits)]


@dataclass(frozen=True, repr=False)
class Unstructured(Structure):
    """A covariance of its own, ``cov[u,v]``, for each pair of visits. SAS's ``un``.

    Parameters
    ----------
    variance : str or variance function, default "visit"
        How the variance changes over time.
    nugget : bool, default False
        A nugget is identified only beside a power, exponential or custom variance.
    """

    reads = "visit"
    spellings: ClassVar[dict[str, dict[str, Any]]] = {"un": {}}

    variance: str | Variance = field(default="visit", kw_only=True)

    def parameters(self, sample: Sample) -> list[Parameter]:
        visits, correlations = sample.visits, sample.visit_correlations
        sizes = np.full(correlations.shape, sample.variance)
        if self.variance == "visit":
            sizes = np.sqrt(np.outer(sample.visit_variances, sample.visit_variances))
        starts = sizes * correlations
        return [
            Parameter("cov", REAL, starts[v, u], (visits[u], visits[v]), sizes[v, u], (), True)
            for v, u in zip(*np.tril_indices(len(visits), -1), strict=True)
        ]

    def coupling(self, sample: Sample) -> Coupling | None:
        entries = self.entries(len(sample.visits))
        return cholesky_coupling(np.sqrt(sample.visit_variances), *entries) if entries else None

    def orders(self, visits: int) -> tuple[int, ...]:
        return tuple(range(visits))

    def entries(self, visits: int) -> tuple[Ints, Ints] | None:
        if self.variance != "visit":
            return None
        later, earlier = (np.append(np.arange(visits), at) for at in np.tril_indices(visits, -1))
        return later, earlier

    def covariance(self, theta: Traced, pairs: Pairs, deviations: Traced) -> Traced:
        later = pairs.later.visit
        return theta[later * (later - 1) // 2 + pairs.earlier.visit]

    def size(self, visits: int) -> int:
        return max(visits * (visits - 1) // 2, 1)

    def absorbs_nugget(self, visits: int) -> bool:
        return self.variance_function.absorbs_constant

    def absorbs_intercept(self, visits: int) -> bool:
        return self.variance_function.absorbs_constant
