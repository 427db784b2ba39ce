"""The ranges of parameters.

A parameter has three faces. The user sees it *reported*. Formulas get it *stored*, which is the
same number unless that would round to 0 or 1 in an awkward unit of time. The optimiser moves a
*free* coordinate, of order 1, that covers the whole range.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from longcov._types import Flags, Floats

# A factor of e^25 from a start that came from the data is zero or infinity for any purpose.
_FAR = 25.0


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

    def contains(self, reported: Floats) -> Flags:
        return np.isfinite(reported)

    def store(self, reported: Floats) -> Floats:
        return reported

    def report(self, stored: Floats) -> Floats:
        return stored

    def report_slope(self, stored: Floats) -> Floats:
        """The derivative of `report`."""
        return np.ones_like(stored)

    def report_bend(self, stored: Floats) -> Floats:
        """The second derivative of `report`, over its first."""
        return np.zeros_like(stored)

    def from_free(self, free: Floats, typical: Floats) -> tuple[Floats, Floats]:
        """Return the stored value, and its derivative in the free coordinate."""
        return typical * free, typical * np.ones_like(free)

    def to_free(self, stored: Floats, typical: Floats) -> Floats:
        return stored / typical

    def link(self) -> Domain:
        """The domain on whose free scale a Wald interval stays in range."""
        return self


@dataclass(frozen=True)
class Positive(Domain):
    """Above zero."""

    bounds: tuple[float, float] = (-_FAR, _FAR)
    edges: tuple[float, ...] = (-_FAR, _FAR)
    text: str = "positive"
    degenerate: bool = True

    def contains(self, reported: Floats) -> Flags:
        return np.isfinite(reported) & (reported > 0)

    def from_free(self, free: Floats, typical: Floats) -> tuple[Floats, Floats]:
        stored = typical * np.exp(free)
        return stored, stored

    def to_free(self, stored: Floats, typical: Floats) -> Floats:
        return np.log(stored / typical)


@dataclass(frozen=True)
class NonNegative(Domain):
    """Zero or more. As a square, zero is an ordinary maximum that needs no constraint."""

    bounds: tuple[float, float] = (-1e5, 1e5)
    edges: tuple[float, ...] = (0.0, 1e5)
    text: str = "zero or more"

    def contains(self, reported: Floats) -> Flags:
        return np.isfinite(reported) & (reported >= 0)

    def from_free(self, free: Floats, typical: Floats) -> tuple[Floats, Floats]:
        return typical * free * free, 2 * typical * free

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

    def contains(self, reported: Floats) -> Flags:
        return (reported > self.least) & (reported < 1)

    def from_free(self, free: Floats, typical: Floats) -> tuple[Floats, Floats]:
        half = (1 - self.least) / 2
        return 1 - half + half * np.tanh(free), half / np.cosh(free) ** 2

    def to_free(self, stored: Floats, typical: Floats) -> Floats:
        return np.log((stored - self.least) / (1 - stored)) / 2


@dataclass(frozen=True)
class Logarithm(Positive):
    """Above zero, and stored as its logarithm. `typical` is a logarithm too."""

    def store(self, reported: Floats) -> Floats:
        return np.log(reported)

    def report(self, stored: Floats) -> Floats:
        return np.exp(stored)

    def report_slope(self, stored: Floats) -> Floats:
        return np.exp(stored)

    def report_bend(self, stored: Floats) -> Floats:
        return np.ones_like(stored)

    def from_free(self, free: Floats, typical: Floats) -> tuple[Floats, Floats]:
        return typical + free, np.ones_like(free)

    def to_free(self, stored: Floats, typical: Floats) -> Floats:
        return stored - typical


@dataclass(frozen=True)
class Decay(Logarithm):
    """A correlation ρ per unit of time, stored as the logarithm of its rate, ln(−ln ρ)."""

    text: str = "at least 0 and below 1"

    def contains(self, reported: Floats) -> Flags:
        return (reported >= 0) & (reported < 1)

    def store(self, reported: Floats) -> Floats:
        # ρ = 0 becomes a rate at which nothing survives any gap, but whose products are finite.
        return np.minimum(np.log(-np.log(reported)), 300.0)

    def report(self, stored: Floats) -> Floats:
        return np.exp(-np.exp(stored))

    def report_slope(self, stored: Floats) -> Floats:
        return -np.exp(stored - np.exp(stored))

    def report_bend(self, stored: Floats) -> Floats:
        return 1 - np.exp(stored)


REAL = Domain()
POSITIVE = Positive()
NON_NEGATIVE = NonNegative()
CORRELATION = Correlation()
LOGARITHM = Logarithm()
DECAY = Decay()
#: A shape parameter, searched from 0.007 to 55. Beyond that a model has all but reached its limit,
#: and its special functions overflow.
SHAPE = Positive(bounds=(-5.0, 4.0), edges=(-5.0, 4.0), degenerate=False)
