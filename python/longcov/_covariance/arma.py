"""Autoregressive moving averages by visit.

The error is y = x + θ1 x₋₁ + … + θq x₋q, where x is a pure autoregression with coefficients φ. The
state holds y and the last max(p, q) values of x.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from longcov._covariance import levinson
from longcov._covariance.domains import CORRELATION, REAL, Correlation
from longcov._covariance.pairs import Pairs, Steps
from longcov._covariance.parameters import JointTransform, Parameter
from longcov._covariance.sample import Sample
from longcov._covariance.structure import NUMBER, Structure, Transition
from longcov._covariance.tracing import Traced
from longcov._errors import ModelError, warn
from longcov._options import whole_number
from longcov._types import Floats

_MOST_TERMS = 30
# A moving average with a root on the unit circle is an ordinary model, and often the best.
_INVERTIBLE = Correlation(degenerate=False)


class _Default(int):
    """An order that was not given."""


_ONE = _Default(1)


@dataclass(frozen=True, repr=False)
class ARMA(Structure):
    """A stationary series by visit: y = φ1 y₋₁ + … + φp y₋p + e + θ1 e₋₁ + … + θq e₋q.

    The parameters ``ar[j]`` and ``ma[j]`` are φ and θ, with the signs of nlme's ``corARMA``.
    ``sigma2`` is the variance of y, not of e. ``ARMA(1, 1)`` is SAS's ``arma(1,1)``.

    Parameters
    ----------
    p, q : int, default 1
        The autoregressive and the moving-average order. Give both: in nlme the default is 0, so
        one alone draws a warning.
    variance, nugget
        As for `CAR1`. With a constant variance, a nugget is identified only if q is below p.
    """

    reads = "lag"
    spellings: ClassVar[dict[str, dict[str, Any]]] = {
        "arma(1,1)": {},
        "ar(q)": {"p": NUMBER, "q": 0},
        "corARMA": {"p": 0, "q": 0},
    }

    p: int = field(default=_ONE, metadata={"positional": True})
    q: int = field(default=_ONE, metadata={"positional": True})

    def __post_init__(self) -> None:
        super().__post_init__()
        unset = [name for name in "pq" if getattr(self, name) is _ONE]
        self._set(p=whole_number("p", self.p, 0), q=whole_number("q", self.q, 0))
        if not 0 < self.p + self.q <= _MOST_TERMS:
            raise ModelError(f"p + q must be from 1 to {_MOST_TERMS}, not {self.p + self.q}.")
        if len(unset) == 1:
            warn(
                f"This is {self!r}: {unset[0]} is 1 by default, where nlme's corARMA has 0. Give "
                f"{unset[0]}=0 for nlme's model, or {unset[0]}=1 if this one is meant."
            )

    def parameters(self, sample: Sample) -> list[Parameter]:
        rho = float(np.clip(sample.correlation, -0.95, 0.95)) or 0.1
        # The first ar and ma nearly cancel along a ridge, with a maximum on either side of it.
        firsts = {"ar": (rho, (0.9, -0.5)), "ma": (0.0 if self.p else rho / 2, (-0.6, 0.6))}
        found = []
        for name, count in (("ar", self.p), ("ma", self.q)):
            for j in range(1, count + 1):
                start, scan = firsts[name] if j == 1 else (0.0, ())
                found.append(Parameter(name, REAL, start, (str(j),), 1.0, scan if self.q else ()))
        return found

    def transform(self, sample: Sample) -> JointTransform:
        return JointTransform(
            [CORRELATION] * self.p + [_INVERTIBLE] * self.q,
            partial(_from_partials, self.p),
            partial(_to_partials, self.p),
            separable=(self.p - 1, self.p + self.q - 1),
        )

    def _moments(self, theta: Traced, lags: int) -> tuple[Traced, Traced, Traced]:
        """For unit innovations: cov(x, x₋h), cov(y, x₋h) and cov(y, y₋h), at h = 0 to `lags`."""
        phi, weights = theta[: self.p], np.append(1.0, theta[self.p :])
        of_x = levinson.autocovariances(phi, lags + self.q)
        h, back = np.arange(lags + self.q + 1), np.arange(self.q + 1)[:, None]
        between = weights @ of_x[np.abs(h - back)]
        return of_x, between, weights @ between[h[: lags + 1] + back]

    def correlation(self, theta: Traced, pairs: Pairs) -> Traced:
        of_y = self._moments(theta, int(pairs.lag.max()))[2]
        return (of_y / of_y[0])[pairs.lag]

    def transition(self, theta: Traced, steps: Steps) -> Transition:
        size = max(self.p, self.q)
        of_x, between, of_y = self._moments(theta, size)
        phi = [*theta[: self.p], *[0.0] * (size - self.p)]
        ma = [*theta[self.p :], *[0.0] * (size - self.q)]
        a = [[0.0, *(x + y for x, y in zip(phi, ma, strict=True))], [0.0, *phi]]
        a += np.eye(size - 1, size + 1, 1).tolist()
        lags = range(size)
        start = [[of_y[0], *between[:size]]]
        start += [[between[i], *(of_x[abs(i - j)] for j in lags)] for i in lags]
        # The innovation enters y and x alike.
        kind, unit = steps.first.astype(np.intp), 1 / of_y[0]
        q = [
            [np.append(unit * float(max(i, j) < 2), unit * x)[kind] for j, x in enumerate(row)]
            for i, row in enumerate(start)
        ]
        if self.q:
            return Transition(a, q)
        return Transition([row[1:] for row in a[1:]], [row[1:] for row in q[1:]])  # y is x.

    def absorbs(self, visits: int) -> set[str]:
        return {"nugget"} if self.q >= self.p and self.variance == "constant" else set()


def _from_partials(p: int, partials: Traced) -> Traced:
    return np.append(levinson.coefficients(partials[:p]), -levinson.coefficients(partials[p:]))


def _to_partials(p: int, stored: Floats) -> Floats:
    both = (levinson.partials_of_coefficients(each) for each in (stored[:p], -stored[p:]))
    return np.append(*both)
