"""Antedependence of any order by visit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from longcov._caching import cached_property
from longcov._covariance import lattice
from longcov._covariance.cholesky import from_regressions, regressions
from longcov._covariance.domains import CORRELATION
from longcov._covariance.pairs import Pairs, Steps
from longcov._covariance.parameters import Parameter
from longcov._covariance.sample import Sample
from longcov._covariance.structure import NUMBER, Step, Structure, Transition
from longcov._covariance.tracing import Traced
from longcov._covariance.variance import Variance
from longcov._covariance.visits import SUITED, require_few_visits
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
    before; and ``partial[u,v]``, given the visits between. ``AD(1)`` is SAS's ``ante(1)``
    and mmrm's ``adh``; mmrm's ``ad`` is ``AD(1, variance="constant")``.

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
    spellings: ClassVar[dict[str, dict[str, Any]]] = {
        "ante(1)": {},
        "ante(q)": {"order": NUMBER},
        "adh": {},
    }

    order: int | Sequence[int] = field(default=1, metadata={"positional": True})
    variance: str | Variance = field(default="visit", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.order) == 1:
            each = np.asarray(self.order, dtype=object)
            self._set(order=tuple(whole_number("Each order", own, 0) for own in each))
        else:
            self._set(order=whole_number("order", self.order, 0))

    def bind(self, panel: Panel, held: Mapping[str, float]) -> Structure:
        require_few_visits(panel.axis, repr(self), SUITED)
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
    def form(self) -> str:
        return "step" if self._orders.max() <= 1 else "state"

    def parameters(self, sample: Sample) -> list[Parameter]:
        if not self._orders.any():
            return []
        sample.allow(int(self._orders.sum()))
        fitted, visits = self._fitted(sample), sample.visits
        return [
            Parameter(
                "rho" if v - u == 1 else "partial",
                CORRELATION,
                lattice.partial_correlation(fitted, u, v),
                (visits[v],) if v - u == 1 else (visits[u], visits[v]),
            )
            for v, u in zip(*self._pairs, strict=True)
        ]

    def _fitted(self, sample: Sample) -> Floats:
        """A matrix whose regressions, as far back as the orders go, are the sample's."""
        if np.diff(self._orders).max() <= 1:
            return sample.visit_correlations
        # A visit that reaches further back than the one before changes the earlier entries.
        return from_regressions(*regressions(sample.visit_correlations, self._orders.tolist()))

    def for_variance(self, sample: Sample) -> Sample:
        if np.diff(self._orders).max(initial=0) <= 1:
            return sample
        factors = np.sqrt(np.diag(self._fitted(sample)))[sample.sites.visit, None]
        return replace(sample, residuals=sample.residuals * factors)

    def step(self, theta: Traced, pairs: Pairs) -> Step:
        # The product of the ρ on the way; a visit of order 0 gives 0, and a finished pair 1.
        factors = np.append(theta, [0.0, 1.0])
        slot = np.where(self._orders == 1, self._orders.cumsum() - 1, len(theta))
        product = 1.0
        for back in range(pairs.lag.max(initial=0)):
            own = slot[(pairs.later.visit - back).clip(0)]
            product = product * factors[np.where(back < pairs.lag, own, len(theta) + 1)]
        return Step(1 - product)

    def _partials(self, theta: Traced) -> list[Traced]:
        later, earlier = self._pairs
        slots = np.full((self._orders.max(), len(self._orders)), -1)
        slots[later - earlier - 1, later] = np.arange(len(later))
        return list(np.append(theta, 0.0)[slots])

    def transition(self, theta: Traced, steps: Steps) -> Transition:
        return lattice.transition(self._partials(theta), steps)

    def correlation(self, theta: Traced, pairs: Pairs) -> Traced:
        if self.form == "step":
            return super().correlation(theta, pairs)
        return lattice.correlation(self._partials(theta), pairs)

    def orders(self, visits: int) -> tuple[int, ...]:
        return tuple(self._orders.tolist())

    def absorbs(self, visits: int) -> set[str]:
        if not self.variance_function.absorbs_constant or (self.columns and self._orders.any()):
            return set()
        if self._orders.tolist() == [*range(visits)]:
            return {"nugget", "intercept"}
        return set() if self._orders.any() else {"nugget"}
