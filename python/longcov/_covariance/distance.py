"""Correlations that are functions of distance and need a dense factorisation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from longcov._covariance.custom import UserFunction
from longcov._covariance.domains import DECAY, LOGARITHM, NON_NEGATIVE, POSITIVE
from longcov._covariance.pairs import Pairs
from longcov._covariance.parameters import JointTransform, Parameter, linear_transform
from longcov._covariance.sample import Sample
from longcov._covariance.structure import Structure
from longcov._covariance.tracing import Traced, numerically
from longcov._covariance.variance import Variance


def _range(sample: Sample, points: int, is_kinked: bool = False) -> Parameter:
    """A range, with starts from under the shortest gap to far beyond the data."""
    reach = max(1 / sample.rate(), sample.gap * sample.longest)
    least = sample.neighbours.distance.min(initial=sample.gap)
    scan = np.geomspace(max(least / 2, 1e-6 * reach), 4 * reach, points)
    return Parameter("range", POSITIVE, sample.gap, scan=tuple(scan), is_kinked=is_kinked)


@dataclass(frozen=True, repr=False)
class Gaussian(Structure):
    """The correlation exp(−d² / range²) at distance d. SAS's ``sp(gau)``, mmrm's ``sp_gau``.

    Parameters
    ----------
    variance, nugget
        As for `CAR1`. Without a nugget, close times make the matrix nearly singular.
    """

    spellings: ClassVar[dict[str, dict[str, Any]]] = {"sp(gau)": {}, "sp_gau": {}, "corGaus": {}}

    def parameters(self, sample: Sample) -> list[Parameter]:
        return [_range(sample, 12)]

    def correlation(self, theta: Traced, pairs: Pairs) -> Traced:
        return np.exp(-1 / theta[0] ** 2 * pairs.distance**2)


@dataclass(frozen=True, repr=False)
class Linear(Structure):
    """The correlation max(0, 1 − d / range) at distance d. SAS's ``sp(lin)``, whose ρ is 1 / range.

    Parameters
    ----------
    variance, nugget
        As for `CAR1`.
    """

    spellings: ClassVar[dict[str, dict[str, Any]]] = {"sp(lin)": {}, "corLin": {}}

    def parameters(self, sample: Sample) -> list[Parameter]:
        return [_range(sample, 80, is_kinked=True)]

    def correlation(self, theta: Traced, pairs: Pairs) -> Traced:
        return 1 - np.minimum(pairs.distance / theta[0], 1)


@dataclass(frozen=True, repr=False)
class Spherical(Structure):
    """The correlation 1 − 1.5 x + 0.5 x³ at x = distance / range below 1, and 0 beyond.

    Parameters
    ----------
    variance, nugget
        As for `CAR1`.
    """

    spellings: ClassVar[dict[str, dict[str, Any]]] = {"sp(sph)": {}, "corSpher": {}}

    def parameters(self, sample: Sample) -> list[Parameter]:
        return [_range(sample, 80, is_kinked=True)]

    def correlation(self, theta: Traced, pairs: Pairs) -> Traced:
        x = np.minimum(pairs.distance / theta[0], 1)
        return 1 - x * (1.5 - 0.5 * x**2)


@dataclass(frozen=True, repr=False)
class DampedExponential(Structure):
    """The correlation ρ^(d^ν) at distance d: compound symmetry at ν = 0, `CAR1` at ν = 1.

    Parameters
    ----------
    variance, nugget
        As for `CAR1`.
    """

    def parameters(self, sample: Sample) -> list[Parameter]:
        nu = sample.given.get("nu", 1.0)
        log_rate = np.log(sample.rate()) + (1 - nu) * np.log(sample.gap)
        # At a large ν the correlation drops at once, and each distance for that has a maximum.
        drops = np.geomspace(1, max(sample.longest - 1, 1), 9)[1:] if nu > 2 else np.empty(0)
        scan = tuple(log_rate - nu * np.log(drops))
        rho = Parameter("rho", DECAY, log_rate, scan=scan, has_exponent=True)
        return [rho, Parameter("nu", NON_NEGATIVE, nu, size=1.0)]

    def transform(self, sample: Sample) -> JointTransform:
        # The first inner variable is the decay over a typical gap, whatever ν.
        matrix = np.array([[1, -np.log(sample.gap)], [0, 1]])
        offset = np.array([np.log(sample.rate() * sample.gap), 0])
        return linear_transform([LOGARITHM, NON_NEGATIVE], matrix, offset, separable=(1,))

    def correlation(self, theta: Traced, pairs: Pairs) -> Traced:
        return np.exp(-np.exp(theta[0] + theta[1] * np.log(pairs.distance)))


@dataclass(frozen=True, repr=False, init=False)
class CustomCorrelation(Structure):
    """A correlation function of your own.

    Parameters
    ----------
    function : callable
        ``function(d, **parameters)`` for an array of positive distances. Parameters at which the
        matrix is not positive definite are outside the parameter space.
    start : dict
        The name and starting value of each parameter.
    variance, nugget
        As for `CAR1`.
    """

    user: UserFunction

    def __init__(
        self,
        function: Callable[..., Any],
        start: Mapping[str, float],
        *,
        variance: str | Variance = "constant",
        nugget: bool = False,
    ) -> None:
        self._set(user=UserFunction.checked(function, start), variance=variance, nugget=nugget)
        self.__post_init__()

    def parameters(self, sample: Sample) -> list[Parameter]:
        return self.user.parameters(sample.given)

    def correlation(self, theta: Traced, pairs: Pairs) -> Traced:
        return numerically(self.user, theta, pairs.distance, self.user.size)
