"""Variances that depend on the time, on another column, or on the fitted mean."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from longcov._covariance import polynomials
from longcov._covariance.custom import UserFunction
from longcov._covariance.domains import LOGARITHM, NON_NEGATIVE, POSITIVE, REAL
from longcov._covariance.parameters import JointTransform, Parameter, linear_transform
from longcov._covariance.sample import Sample
from longcov._covariance.tracing import Traced, numerically
from longcov._covariance.variance import Variance, VarianceFunction
from longcov._data.readers import FITTED, Labels, Numbers, Reader
from longcov._data.sites import Sites
from longcov._data.times import format_label
from longcov._errors import DataError, ModelError
from longcov._options import whole_number
from longcov._types import Floats

_MOST_DEGREE = 30
_FEWER_LEVELS = "Each level has its own: is that column an ID, or a measurement?"


def _require_name(what: str, name: object) -> None:
    if not isinstance(name, Hashable):
        raise ModelError(f"{what} must be the name of one column, not a {type(name).__name__}.")


@dataclass(frozen=True, repr=False)
class LevelVariance(VarianceFunction):
    """A variance for each level of a column, with one correlation for all: nlme's ``varIdent``.

    ``sigma2`` is the first level's, and ``ratio[level]`` multiplies it; nlme prints the ratio's
    root. The level may change within a subject. For a correlation of its own too, use ``group=``.

    Parameters
    ----------
    column : str
        The column of levels.
    """

    absorbs_constant = True

    column: Hashable = field(metadata={"positional": True})

    def __post_init__(self) -> None:
        _require_name("column", self.column)

    @property
    def columns(self) -> tuple[Reader, ...]:
        return (Labels(self.column),)

    def count(self, sites: Sites) -> int:
        return len(sites.labels[self.columns[0]]) - 1

    def own_parameters(self, sample: Sample) -> list[Parameter]:
        sample.allow(self.count(sample.sites), _FEWER_LEVELS)
        codes, levels = sample.sites[self.columns[0]], sample.sites.labels[self.columns[0]]
        # A row's worth of the overall variance steadies a rare level.
        sums = np.bincount(codes, sample.squares, len(levels)) + sample.variance
        logs = np.log(sums / (np.bincount(codes, None, len(levels)) + 1))
        return [
            Parameter("ratio", LOGARITHM, start - logs[0], (format_label(level),))
            for level, start in zip(levels[1:], logs[1:], strict=True)
        ]

    def log_shape(self, own: Traced, sites: Sites) -> Traced:
        return np.append(0.0, own)[sites[self.columns[0]]]


@dataclass(frozen=True, repr=False)
class _OfColumn(VarianceFunction):
    """A function of v, which is the time unless `of` names it, with ψ for each level of `by`."""

    of: Hashable | None = field(default=None, kw_only=True)
    by: Hashable | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _require_name("of", self.of)
        _require_name("by", self.by)

    def _psis(self, v: Floats) -> list[Parameter]:
        """The parameters of one level."""
        raise NotImplementedError

    def _log_g(self, psis: list[Traced], v: Floats) -> Traced:
        raise NotImplementedError

    @property
    def uses_time(self) -> bool:
        return self.of is None

    @property
    def columns(self) -> tuple[Reader, ...]:
        of = [] if self.of is None else [FITTED if self.of == FITTED else Numbers(self.of)]
        return (*of, *([] if self.by is None else [Labels(self.by)]))

    def _v(self, sites: Sites) -> Floats:
        return sites.time if self.of is None else sites[self.columns[0]]

    def _levels(self, sites: Sites) -> list[tuple[str, ...]]:
        if self.by is None:
            return [()]
        return [(format_label(level),) for level in sites.labels[Labels(self.by)]]

    def count(self, sites: Sites) -> int:
        return len(self._psis(np.ones(1))) * len(self._levels(sites))

    def own_parameters(self, sample: Sample) -> list[Parameter]:
        sample.allow(self.count(sample.sites), _FEWER_LEVELS)
        psis, levels = self._psis(self._v(sample.sites)), self._levels(sample.sites)
        return [replace(each, labels=level) for each in psis for level in levels]

    def _by_row(self, own: Traced, sites: Sites) -> list[Traced]:
        if self.by is None:
            return list(own)
        codes, levels = sites[Labels(self.by)], len(sites.labels[Labels(self.by)])
        return [own[first + codes] for first in range(0, len(own), levels)]

    def log_shape(self, own: Traced, sites: Sites) -> Traced:
        return self._log_g(self._by_row(own, sites), self._v(sites))


@dataclass(frozen=True, repr=False)
class _WithDegree(_OfColumn):
    degree: int = field(default=1, metadata={"positional": True})

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(degree=whole_number("degree", self.degree, 1))
        if self.degree > _MOST_DEGREE:
            raise ModelError(f"degree is {self.degree:,}; the limit is {_MOST_DEGREE}.")

    def _psis(self, v: Floats) -> list[Parameter]:
        return _coefficients(v, self.degree)


@dataclass(frozen=True, repr=False)
class PolynomialVariance(_WithDegree):
    """The variance σ² (1 + ψ1 v + ψ2 v² + …), which must be positive in every row.

    Parameters
    ----------
    degree : int, default 1
        The number of coefficients ``psi1``, ``psi2``, …
    of : str or FITTED, optional
        The numeric column v; by default, the time. `FITTED` is the fitted mean.
    by : str, optional
        A column for each level of which ψ has values of its own.
    """

    absorbs_constant = True
    advice = (
        "sigma2 is the variance at time 0, far from the data: move the origin of time near them, "
        "for example by subtracting the first time."
    )

    def _log_g(self, psis: list[Traced], v: Floats) -> Traced:
        return np.log1p(_without_constant(psis, v))

    # By itself, it keeps σ² as it is, so that σ² can rest at 0.

    def parameters(self, sample: Sample) -> list[Parameter]:
        return [*Variance().parameters(sample), *self.own_parameters(sample)]

    def values(self, theta: Traced, sites: Sites) -> Traced:
        return theta[0] * (1 + _without_constant(self._by_row(theta[1:], sites), self._v(sites)))

    def transform(self, sample: Sample) -> JointTransform | None:
        span, levels = _span(self._v(sample.sites)), len(self._levels(sample.sites))
        onto = polynomials.always_positive(span, self.degree, levels, sample.variance)
        if self.by is None:
            return replace(polynomials.by_values(span, self.degree, sample.variance), onto=onto)
        own = self.parameters(sample)
        sizes = np.diag([each.typical for each in own])
        plain = linear_transform([each.domain for each in own], sizes, np.zeros(len(own)), (0,))
        return replace(plain, onto=onto)


@dataclass(frozen=True, repr=False)
class ExponentialVariance(_WithDegree):
    """The variance σ² exp(ψ1 v + ψ2 v² + …). At degree 1 it is nlme's ``varExp``, with ψ1 / 2.

    Parameters
    ----------
    degree, of, by
        As for `PolynomialVariance`.
    """

    def _log_g(self, psis: list[Traced], v: Floats) -> Traced:
        return _without_constant(psis, v)

    def transform(self, sample: Sample) -> JointTransform | None:
        if self.by is not None:
            return super().transform(sample)
        # Powers of calendar years are too alike to be told apart by differences.
        low, high = _span(self._v(sample.sites))
        line, size = np.array([-(low + high), 2]) / (high - low), self.degree + 1
        matrix = np.zeros((size, size))
        for j in range(size):
            matrix[: j + 1, j] = polynomial.polypow(line, j)
        offset = np.log(sample.variance) * np.eye(size)[0]
        return linear_transform([LOGARITHM, *[REAL] * self.degree], matrix, offset, (self.degree,))


@dataclass(frozen=True, repr=False)
class PowerVariance(_OfColumn):
    """The variance σ² |v|^ψ1, where v is never 0. It is nlme's ``varPower``, with ψ1 / 2.

    Parameters
    ----------
    of, by
        As for `PolynomialVariance`.
    """

    def _v(self, sites: Sites) -> Floats:
        v = np.abs(super()._v(sites))
        if v.min(initial=1) > 0:
            return v
        if self.of is None:
            raise DataError(
                f"PowerVariance needs positive times, but {sites.axis.names[0]!r} goes down to "
                f"{sites.time.min():g}.",
                "Move the origin of time, or use ExponentialVariance.",
            )
        raise DataError(
            f"{self!r} gives no variance to a row in which {self.of!r} is 0.",
            "Use ConstantPowerVariance or ExponentialVariance.",
        )

    def _psis(self, v: Floats) -> list[Parameter]:
        return _coefficients(np.log(v), 1)

    def _log_g(self, psis: list[Traced], v: Floats) -> Traced:
        return psis[0] * np.log(v)


@dataclass(frozen=True, repr=False)
class ConstantPowerVariance(_OfColumn):
    """The variance σ² (c + |v|^δ)²: nlme's ``varConstPower``. c is ``psi1``, and δ is ``psi2``.

    Parameters
    ----------
    of, by
        As for `PolynomialVariance`.
    """

    def _psis(self, v: Floats) -> list[Parameter]:
        sizes = np.abs(v[v != 0])
        middle = float(np.sqrt(sizes).mean()) if len(sizes) else 1.0
        return [
            Parameter("psi1", NON_NEGATIVE, middle),
            Parameter("psi2", REAL, 0.5, size=1.0, scan=(-0.5, 1.5) if v.all() else (1.5,)),
        ]

    def _log_g(self, psis: list[Traced], v: Floats) -> Traced:
        return 2 * np.log(psis[0] + np.abs(v) ** psis[1])


@dataclass(frozen=True, repr=False, init=False)
class CustomVariance(VarianceFunction):
    """The variance σ² g(t), for a function of your own.

    Parameters
    ----------
    g : callable
        ``g(t, **parameters)`` for an array of times; positive at every time observed.
    start : dict
        The name and starting value of each parameter.
    """

    uses_time = True

    user: UserFunction

    def __init__(self, g: Callable[..., Any], start: Mapping[str, float]) -> None:
        self._set(user=UserFunction.checked(g, start))

    def count(self, sites: Sites) -> int:
        return len(self.user.start)

    def own_parameters(self, sample: Sample) -> list[Parameter]:
        own = self.user.parameters(sample.given)
        shape = self.user(np.array([each.start for each in own]), sample.sites.time)
        positive = np.isfinite(shape) & (shape > 0)
        if not positive.all():
            raise DataError(
                f"The variance function {self.user.name} must be positive at every time, but at "
                f"its start is not at {sample.sites.time[~positive][0]:g}."
            )
        return own

    def log_shape(self, own: Traced, sites: Sites) -> Traced:
        return np.log(numerically(self.user, own, sites.time, self.user.size))

    def parameters(self, sample: Sample) -> list[Parameter]:
        own = self.own_parameters(sample)
        shape = self.user(np.array([each.start for each in own]), sample.sites.time)
        start = float((sample.squares / shape).mean()) or 1.0
        return [Parameter("sigma2", POSITIVE, start, is_variance=True), *own]

    def transform(self, sample: Sample) -> None:
        return None

    def values(self, theta: Traced, sites: Sites) -> Traced:
        return theta[0] * numerically(self.user, theta[1:], sites.time, self.user.size)


def _span(values: Floats) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    return low, high if high > low else low + max(abs(low), 1)


def _coefficients(v: Floats, degree: int) -> list[Parameter]:
    reach = float(np.abs(v).max()) or 1.0
    return [Parameter(f"psi{j}", REAL, 0.0, size=reach**-j) for j in range(1, degree + 1)]


def _without_constant(coefficients: list[Traced], v: Floats) -> Traced:
    """Evaluate c1 v + c2 v² + … by Horner's rule."""
    total = 0.0
    for coefficient in reversed(coefficients):
        total = (total + coefficient) * v
    return total
