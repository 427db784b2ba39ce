"""The ranges of parameters.

A parameter has three faces. The user sees it *reported*. Formulas get it *stored*, which is the
same number unless that would round to 0 or 1 in an awkward unit of time. The optimiser moves a
*free* coordinate, of order 1, that covers the whole range.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from longcov._covariance.tracing import Traced
from longcov._types import Flags, Floats, Ints

# A factor of e^25 from a start that came from the data is zero or infinity for any purpose.
_FAR = 25.0
_UNIT = np.ones(1)
_LARGEST, _BELOW_ONE = sys.float_info.max, math.nextafter(1, 0)


@dataclass(frozen=True)
class Domain:
    """Any real number. Subclasses narrow the range."""

    #: Limits of the free coordinate, which keep the arithmetic finite.
    bounds: tuple[float, float] = (-1e8, 1e8)
    #: Free coordinates that stand for the boundary of the range.
    edges: tuple[float, ...] = ()
    text: str = "a finite number"
    #: Whether the bounds stand for a degenerate matrix, so that a likelihood which still rises
    #: there has no maximum.
    degenerate: bool = False
    #: Whether it is stored as a logarithm, to which a factor on the variances is added.
    is_log: bool = False

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest reported value."""
        return -_LARGEST, _LARGEST

    def contains(self, reported: Floats) -> Flags:
        return (self.limits[0] <= reported) & (reported <= self.limits[1])

    def store(self, reported: Floats) -> Floats:
        return reported

    def report(self, stored: Floats) -> Floats:
        return stored

    def report_slope(self, stored: Floats) -> Floats:
        """The derivative of `report`."""
        return np.ones_like(stored)

    def log_report_slope(self, stored: Traced) -> Traced:
        """The logarithm of that derivative's size, which holds where the derivative underflows."""
        return 0.0

    def report_bend(self, stored: Floats) -> Floats:
        """The second derivative of `report`, over its first."""
        return np.zeros_like(stored)

    def from_free(self, free: Traced, typical: Floats) -> Traced:
        return typical + free if self.is_log else typical * free

    def free_slope(self, free: Floats, typical: Floats) -> Floats:
        """The derivative of `from_free`, by a complex step."""
        return self.from_free(free + 1e-100j, typical).imag * 1e100

    def to_free(self, stored: Floats, typical: Floats) -> Floats:
        return stored - typical if self.is_log else stored / typical

    def link(self) -> Domain:
        """The domain whose free coordinate maps one to one onto the inside of the range."""
        return self


@dataclass(frozen=True)
class Positive(Domain):
    """Above zero."""

    bounds: tuple[float, float] = (-_FAR, _FAR)
    edges: tuple[float, ...] = (-_FAR, _FAR)
    text: str = "positive"
    degenerate: bool = True

    @property
    def limits(self) -> tuple[float, float]:
        return math.ulp(0), _LARGEST

    def from_free(self, free: Traced, typical: Floats) -> Traced:
        return typical * np.exp(free)

    def to_free(self, stored: Floats, typical: Floats) -> Floats:
        return np.log(stored / typical)


@dataclass(frozen=True)
class NonNegative(Domain):
    """Zero or more. As a square, zero is an ordinary maximum that needs no constraint."""

    bounds: tuple[float, float] = (-1e5, 1e5)
    edges: tuple[float, ...] = (0.0, 1e5)
    text: str = "zero or more"

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, _LARGEST

    def from_free(self, free: Traced, typical: Floats) -> Traced:
        return typical * free * free

    def to_free(self, stored: Floats, typical: Floats) -> Floats:
        return np.sqrt(stored / typical)

    def link(self) -> Domain:
        return POSITIVE


@dataclass(frozen=True)
class Correlation(Domain):
    """Between `least` and 1, both excluded."""

    bounds: tuple[float, float] = (-12.0, 12.0)
    edges: tuple[float, ...] = (-12.0, 12.0)
    text: str = "a correlation that keeps the matrix positive definite"
    degenerate: bool = True
    least: float = -1.0

    @property
    def limits(self) -> tuple[float, float]:
        return math.nextafter(self.least, 1), _BELOW_ONE

    def from_free(self, free: Traced, typical: Floats) -> Traced:
        half = (1 - self.least) / 2
        return 1 - half + half * np.tanh(free)

    def to_free(self, stored: Floats, typical: Floats) -> Floats:
        return np.log((stored - self.least) / (1 - stored)) / 2


@dataclass(frozen=True)
class Logarithm(Positive):
    """Above zero, and stored as its logarithm. `typical` is a logarithm too."""

    is_log: bool = True

    def store(self, reported: Floats) -> Floats:
        return np.log(reported)

    def report(self, stored: Floats) -> Floats:
        return np.exp(stored)

    def report_slope(self, stored: Floats) -> Floats:
        return np.exp(stored)

    def log_report_slope(self, stored: Floats) -> Floats:
        return stored

    def report_bend(self, stored: Floats) -> Floats:
        return np.ones_like(stored)

    def from_free(self, free: Traced, typical: Floats) -> Traced:
        return typical + free

    def to_free(self, stored: Floats, typical: Floats) -> Floats:
        return stored - typical


@dataclass(frozen=True)
class Decay(Logarithm):
    """A correlation ρ per unit of time, stored as the logarithm of its rate, ln(−ln ρ)."""

    text: str = "at least 0 and below 1"

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, _BELOW_ONE

    def store(self, reported: Floats) -> Floats:
        # ρ = 0 becomes a rate at which nothing survives any gap, but whose products are finite.
        return np.log(np.minimum(-np.log(reported), 1e130))

    def report(self, stored: Floats) -> Floats:
        return np.exp(-np.exp(stored))

    def report_slope(self, stored: Floats) -> Floats:
        return -np.exp(self.log_report_slope(stored))

    def log_report_slope(self, stored: Floats) -> Floats:
        return stored - np.exp(stored)

    def report_bend(self, stored: Floats) -> Floats:
        return 1 - np.exp(stored)


@dataclass(frozen=True)
class Root(Domain):
    """The root of a variance. It may take either sign, and zero is the boundary."""

    edges: tuple[float, ...] = (0.0,)

    def link(self) -> Domain:
        return POSITIVE


def wald_limits(domain: Domain, stored: Floats, reach: Floats) -> Floats:
    """Return the stored lower and upper limits, symmetric on a scale that covers the range."""
    link = domain.link()
    if type(link) is Domain or link.is_log:
        return np.array([stored - reach, stored + reach])
    with np.errstate(all="ignore"):
        centre = link.to_free(stored, _UNIT)
        half = reach / link.free_slope(centre, _UNIT)
        return link.from_free(np.array([centre - half, centre + half]), _UNIT)


def by_domain(domains: Sequence[Domain]) -> dict[Domain, Ints]:
    """Group positions by their domain."""
    found: dict[Domain, list[int]] = {}
    for j, domain in enumerate(domains):
        found.setdefault(domain, []).append(j)
    return {domain: np.array(at) for domain, at in found.items()}


REAL = Domain()
POSITIVE = Positive()
NON_NEGATIVE = NonNegative()
CORRELATION = Correlation()
LOGARITHM = Logarithm()
DECAY = Decay()
#: A shape parameter, searched from 0.007 to 55. Beyond that a model has all but reached its limit,
#: and its special functions overflow.
SHAPE = Positive(bounds=(-5.0, 4.0), edges=(-5.0, 4.0), degenerate=False)
