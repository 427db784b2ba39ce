"""Regression models for the Cholesky factor: each row on the subject's earlier rows.

With U_a the sum of lagᵃ × error over the earlier rows, a row's error is γ'U plus an innovation. The
binomial theorem carries U from row to row, so the state is the error and U.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from longcov._covariance.domains import REAL, Domain
from longcov._covariance.pairs import Steps
from longcov._covariance.parameters import (
    JointTransform,
    Parameter,
    linear_transform,
    orthonormalising,
)
from longcov._covariance.sample import Sample
from longcov._covariance.structure import Structure, Transition
from longcov._covariance.tracing import Traced
from longcov._covariance.variance import UnitVariance, Variance
from longcov._data.basis import independent_columns, upper_factor
from longcov._data.formula.parse import one_sided
from longcov._data.panel import runs
from longcov._data.readers import ModelMatrix, Reader
from longcov._data.sites import Sites
from longcov._errors import ModelError, first_few
from longcov._options import whole_number
from longcov._types import Floats

_LOG_SCALE = Domain(is_log=True)
_MOST_DEGREE, _MOST_ORDER = 12, 30
# The rows, and the pairs of them, that set the scale of the search.
_ROWS, _PAIRS = 4000, 200_000


@dataclass(frozen=True, repr=False)
class CholeskyRegression(Structure):
    """A joint mean and covariance model, as in R's jmcm with the modified Cholesky decomposition.

    A row's error is a weighted sum of the subject's earlier errors, plus an innovation. The weight
    is a polynomial in the time between them, with coefficients ``gamma[0]``, ``gamma[1]``, … The
    logarithm of the innovation's variance is linear, with coefficients ``innovation[...]``. Any
    values give a covariance. The sum is over observed rows, so leaving one out changes the model
    of the others.

    Parameters
    ----------
    lag : int, default 3
        The degree of the polynomial.
    innovation : str, optional
        A formula such as ``"1 + years + age"``; by default, linear in time.
    order : int, optional
        How many earlier rows count; by default, all.
    nugget : bool, default False
        Whether to add measurement error, ``tau2``.

    References
    ----------
    Pourahmadi (1999). Joint mean-covariance models with applications to longitudinal data.

    Pan and MacKenzie (2003). On modelling mean-covariance structures in longitudinal studies.
    """

    reads = "history"

    lag: int = 3
    innovation: str | None = field(default=None, metadata={"formula": True})
    order: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(lag=whole_number("lag", self.lag, 0))
        if self.order is not None:
            self._set(order=whole_number("order", self.order, 1))
        if self.lag > _MOST_DEGREE or (self.order or 0) > _MOST_ORDER:
            raise ModelError(f"lag may be at most {_MOST_DEGREE}, and order {_MOST_ORDER}.")
        if self.innovation is not None:
            one_sided(self.innovation)
        if self.variance != "constant":
            raise ModelError(
                "CholeskyRegression takes no variance function: its variances follow from the "
                "innovations'.",
                "Model those, as in innovation='1 + time + arm'.",
            )

    @property
    def variance_function(self) -> Variance:
        return UnitVariance()

    @property
    def memory(self) -> int:
        return self.order or 1

    @property
    def columns(self) -> tuple[Reader, ...]:
        return () if self.innovation is None else (ModelMatrix(self.innovation),)

    def design(self, sites: Sites) -> Floats:
        """The columns in which the logarithm of the innovation's variance is linear."""
        if self.columns:
            return sites[self.columns[0]]
        return np.column_stack([np.ones(len(sites)), sites.time])

    def _innovation(self, sample: Sample) -> tuple[list[str], Floats, Floats]:
        """The columns' names, some rows that span them, and coefficients for a constant."""
        sites = sample.sites
        names = sites.labels[self.columns[0]] if self.columns else ["Intercept", *sites.axis.names]
        z = self.design(sample.some(_ROWS))
        if not independent_columns(upper_factor(z))[0].all():
            z = self.design(sites)
        if not (kept := independent_columns(upper_factor(z))[0]).all() and "group" not in sites:
            collinear = first_few(np.array(names)[~kept])
            raise ModelError(f"In innovation, {collinear} is collinear with the rest.", "Drop it.")
        level = np.eye(len(names))[0] if names[0] == "Intercept" else np.linalg.pinv(z).sum(axis=1)
        return list(map(str, names)), z, level * np.log(sample.variance)

    def _sums(self, sample: Sample) -> Floats:
        """U at some of the sample's rows, in units of the residuals' deviation."""
        rows = np.arange(min(len(sample.follows), _ROWS))
        behind = rows - np.maximum.accumulate(rows * ~sample.follows[rows])
        behind = behind.clip(0, len(rows) if self.order is None else self.order)
        rows = rows[:: 1 + behind.sum() // _PAIRS]
        owner = np.repeat(np.arange(len(rows)), behind[rows])
        earlier = runs(rows - behind[rows], behind[rows])
        lag = sample.sites.time[rows[owner]] - sample.sites.time[earlier]
        errors = sample.residuals[earlier, 0] / np.sqrt(sample.variance)
        powers = range(self.lag + 1)
        return np.transpose([np.bincount(owner, lag**a * errors, len(rows)) for a in powers])

    def parameters(self, sample: Sample) -> list[Parameter]:
        (names, z, level), sums = self._innovation(sample), self._sums(sample)
        sizes = [1 / (np.sqrt(np.mean(each**2)) or 1) for each in (*z.T, *sums.T)]
        found = [
            Parameter("innovation", _LOG_SCALE, start, (name,), is_variance=True)
            if name == "Intercept"
            else Parameter("innovation", REAL, start, (name,), size)
            for name, start, size in zip(names, level, sizes, strict=False)
        ]
        own = enumerate(sizes[len(names) :])
        return [*found, *(Parameter("gamma", REAL, 0.0, (str(a),), size) for a, size in own)]

    def transform(self, sample: Sample) -> JointTransform:
        _, z, level = self._innovation(sample)
        matrix = linalg.block_diag(orthonormalising(z), orthonormalising(self._sums(sample)))
        offset, last = np.append(level, np.zeros(self.lag + 1)), (len(level) - 1, len(matrix) - 1)
        return linear_transform([REAL] * len(matrix), matrix, offset, separable=last)

    def transition(self, theta: Traced, steps: Steps) -> Transition:
        z, gamma = self.design(steps.later).T, list(theta[-self.lag - 1 :])
        a = self._on_last_rows(gamma, steps) if self.order else self._on_sums(gamma, steps.distance)
        q: list[list[Traced]] = np.zeros((len(a), len(a))).tolist()
        q[0][0] = np.exp(sum(theta[j] * column for j, column in enumerate(z)))
        return Transition(a, q)

    def _on_sums(self, gamma: list[Traced], gap: Floats) -> list[list[Traced]]:
        powers: list[Any] = [1.0, *(gap**a for a in range(1, len(gamma)))]
        carry = [
            [math.comb(a, b) * powers[a - b] if b <= a else 0.0 for b in range(len(gamma))]
            for a in range(len(gamma))
        ]
        top = [
            sum(g * row[b] for g, row in zip(gamma, carry, strict=True)) for b in range(len(gamma))
        ]
        # The last row joins U_0 before the sums move on.
        return [[row[0], *row] for row in (top, *carry)]

    def _on_last_rows(self, gamma: list[Traced], steps: Steps) -> list[list[Traced]]:
        """The state is then the last `order` errors themselves."""
        assert self.order
        lags = [np.nan_to_num(each) for each in steps.gaps(self.order)]
        top = [sum(g * lag**a for a, g in enumerate(gamma)) for lag in lags]
        return [top, *np.eye(self.order - 1, self.order).tolist()]
