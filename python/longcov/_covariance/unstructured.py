"""A covariance of its own for each pair of visits, or for each pair within a band."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from longcov._covariance.antedependence import AD
from longcov._covariance.cholesky import banded_transform, cholesky_transform, within_band
from longcov._covariance.domains import REAL
from longcov._covariance.pairs import Pairs
from longcov._covariance.parameters import JointTransform, Parameter
from longcov._covariance.sample import Sample
from longcov._covariance.structure import NUMBER, Structure
from longcov._covariance.tracing import Traced
from longcov._covariance.variance import Variance
from longcov._data.panel import Panel
from longcov._errors import ModelError
from longcov._options import whole_number
from longcov._types import Ints


@dataclass(frozen=True, repr=False)
class Unstructured(Structure):
    """A covariance of its own, ``cov[u,v]``, for each pair of visits. SAS's ``un``, mmrm's ``us``.

    Parameters
    ----------
    variance : str or variance function, default "visit"
        How the variance changes over time. If it reads another column, subjects share their
        correlations instead, which are reported as those of `AD` at its highest order.
    nugget : bool, default False
        A nugget is identified only beside a power, exponential or custom variance.
    bands : int, optional
        Visits this many or more apart are uncorrelated, as in SAS's ``un(q)``.
    """

    spellings: ClassVar[dict[str, dict[str, Any]]] = {
        "un": {},
        "us": {},
        "un(q)": {"bands": NUMBER},
        "unr": {},
        "unr(q)": {"bands": NUMBER},
        "chol": {},
        "chol(q)": {"bands": NUMBER},
        "corSymm": {"variance": "constant"},
        "corNatural": {"variance": "constant"},
    }

    variance: str | Variance = field(default="visit", kw_only=True)
    bands: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bands is not None:
            self._set(bands=whole_number("bands", self.bands, 1))
            if self.columns:
                raise ModelError("A banded Unstructured takes no variance of another column.")

    @property
    def reads(self) -> str:
        return "lag" if (self.bands or 0) > 1 else "visit"

    def bind(self, panel: Panel, held: Mapping[str, float]) -> Structure:
        if not self.columns:
            return self
        # Subjects then share correlations, and not covariances.
        order = len(panel.axis.visit_positions)
        return AD(order, variance=self.variance, nugget=self.nugget).bind(panel, held)

    def parameters(self, sample: Sample) -> list[Parameter]:
        visits = sample.visits
        later, earlier = _pairs(len(visits), self.bands)
        sample.allow(len(visits) + len(later))
        correlations = sample.visit_correlations
        correlations = within_band(correlations, self.bands) if self.bands else correlations
        deviations = np.full(len(visits), sample.variance**0.5)
        if self.variance == "visit":
            deviations = np.sqrt(sample.visit_variances)
        sizes = deviations[later] * deviations[earlier]
        columns = (later, earlier, sizes * correlations[later, earlier], sizes)
        return [
            Parameter("cov", REAL, start, (visits[u], visits[v]), size, (), True)
            for v, u, start, size in zip(*(each.tolist() for each in columns), strict=True)
        ]

    def transform(self, sample: Sample) -> JointTransform | None:
        if self.variance != "visit":
            return None
        visits = len(sample.visits)
        entries = (np.concatenate([np.arange(visits), at]) for at in _pairs(visits, self.bands))
        make = banded_transform if self.bands else cholesky_transform
        return make(np.sqrt(sample.visit_variances), *entries)

    def orders(self, visits: int) -> tuple[int, ...] | None:
        return None if self.bands else tuple(range(visits))

    @property
    def linear_in(self) -> str:
        return "stored" if self.variance == "visit" else ""

    def covariance(self, theta: Traced, pairs: Pairs, deviations: Traced) -> Traced:
        visits = len(pairs.later.axis.visit_positions)
        places = np.full((visits, visits), -1)
        places[_pairs(visits, self.bands)] = np.arange(len(theta))
        return np.append(theta, 0.0)[places[pairs.later.visit, pairs.earlier.visit]]

    def absorbs(self, visits: int) -> set[str]:
        if not self.variance_function.absorbs_constant:
            return set()
        return {"nugget", "intercept"} if (self.bands or visits) >= visits else {"nugget"}


@lru_cache(maxsize=16)
def _pairs(visits: int, bands: int | None) -> tuple[Ints, Ints]:
    """The later and the earlier visit of each parameter."""
    lags = np.subtract.outer(*2 * [np.arange(visits)])
    later, earlier = np.nonzero((lags > 0) & (lags < (bands or visits)))
    return later, earlier
