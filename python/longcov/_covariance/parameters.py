"""What a structure says about its parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from longcov._covariance.domains import Domain, Logarithm
from longcov._types import Floats


@dataclass(frozen=True)
class Parameter:
    """One covariance parameter. Its numbers are stored values: see `domains`."""

    name: str
    domain: Domain
    start: float
    #: Such as the visit, for ``sigma2[VIS2]``.
    labels: tuple[str, ...] = ()
    #: The size of a change that matters; by default, that of the start.
    size: float | None = None
    #: Other starts that are worth one evaluation each.
    scan: tuple[float, ...] = ()
    #: Whether it is multiplied when the whole covariance is.
    is_variance: bool = False

    @property
    def full_name(self) -> str:
        return f"{self.name}[{','.join(self.labels)}]" if self.labels else self.name

    def reach(self, stored: float) -> float:
        """The change in a stored value over which the covariance may bend."""
        return 1.0 if isinstance(self.domain, Logarithm) else max(abs(stored), self.typical / 100)

    @property
    def typical(self) -> float:
        """What the domain measures the free coordinate against."""
        if isinstance(self.domain, Logarithm):
            return self.start
        return self.size or abs(self.start) or 1.0


@dataclass(frozen=True, eq=False)
class Coupling:
    """Better coordinates for the optimiser than a block of parameters taken one by one.

    It makes a constraint automatic, or straightens a narrow valley. The likelihood never sees it.
    """

    #: The range of each inner variable; these are all of order 1.
    domains: Sequence[Domain]
    #: From inner variables to stored values. It takes leading batch axes and complex numbers,
    #: which is how it is differentiated.
    mix: Callable[[Floats], Floats]
    #: The inverse, for one vector.
    unmix: Callable[[Floats], Floats]
    #: The parameters that depend on their own inner variable alone. Fixing any other drops the
    #: coupling.
    separable: tuple[int, ...] = ()
    #: For a large block, a quicker derivative: from rows of inner variables and of slopes in the
    #: stored values, to slopes in the inner variables.
    pull_back: Callable[[Floats, Floats], Floats] | None = None


def linear_coupling(
    domains: Sequence[Domain], matrix: Floats, offset: Floats, separable: tuple[int, ...] = ()
) -> Coupling:
    """Couple by ``stored = offset + matrix @ inner``."""
    inverse = np.linalg.inv(matrix)
    return Coupling(
        domains,
        partial(_affine, matrix, offset),
        partial(_affine, inverse, -inverse @ offset),
        separable,
    )


def _affine(matrix: Floats, offset: Floats, values: Floats) -> Floats:
    return offset + values @ matrix.T
