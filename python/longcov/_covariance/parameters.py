"""What a structure says about its parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from longcov._covariance.domains import Domain
from longcov._covariance.tracing import Traced
from longcov._data.basis import independent_columns, upper_factor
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
    #: Whether the likelihood has kinks along it, and so local maxima.
    is_kinked: bool = False
    #: For a rate of decay, whether it multiplies time raised to the next parameter.
    has_exponent: bool = False

    @property
    def full_name(self) -> str:
        return f"{self.name}[{','.join(self.labels)}]" if self.labels else self.name

    def reach(self, stored: float) -> float:
        """The change in a stored value over which the covariance may bend."""
        return 1.0 if self.domain.is_log else max(abs(stored), self.typical / 100)

    @property
    def typical(self) -> float:
        """What the domain measures the free coordinate against."""
        if self.domain.is_log:
            return self.start
        return self.size or abs(self.start) or 1.0


@dataclass(frozen=True, eq=False)
class JointTransform:
    """Better coordinates for the optimiser than a block of parameters taken one by one.

    It makes a constraint automatic, or straightens a narrow valley. The likelihood never sees it.
    """

    #: The range of each inner variable; these are all of order 1.
    domains: Sequence[Domain]
    #: From inner variables to stored values: a formula, as `tracing` describes.
    forward: Callable[[Traced], Traced]
    inverse: Callable[[Floats], Floats]
    #: The parameters that depend on their own inner variable alone. Fixing any other drops the
    #: transform.
    separable: tuple[int, ...] = ()
    #: For a block that keeps its digits only in another basis than the user's: the matrix from its
    #: stored values to the reported ones, and the inverse.
    basis: tuple[Floats, Floats] | None = None
    #: For a sampler, if some inner variables give no covariance under this transform: one under
    #: which all do.
    onto: JointTransform | None = None
    #: Given the place and the stored value of one parameter that is held but not separable: the
    #: transform of the others.
    holding: Callable[[int, float], JointTransform] | None = None
    #: How many parameters follow the block within its structure.
    followed_by: int = 0
    #: Whether `forward` is a partial whose first argument holds all that it knows of the data, and
    #: may be traced too. Its recording then serves any table.
    is_portable: bool = False


def linear_transform(
    domains: Sequence[Domain], matrix: Floats, offset: Floats, separable: tuple[int, ...] = ()
) -> JointTransform:
    """Return the transform ``stored = offset + matrix @ inner``."""
    inverse = np.linalg.inv(matrix)
    return JointTransform(
        domains,
        partial(_affine, matrix, offset),
        partial(_inverse_affine, inverse, offset),
        separable,
    )


def _affine(matrix: Floats, offset: Floats, values: Traced) -> Traced:
    return offset + values @ matrix.T


def _inverse_affine(inverse: Floats, offset: Floats, stored: Floats) -> Floats:
    return inverse @ (stored - offset)


def orthonormalising(columns: Floats) -> Floats:
    """Return an upper triangle M for which `columns` M has a mean square of 1, and no correlation.

    A column that the earlier ones span is only scaled.
    """
    kept, factor = independent_columns(upper_factor(columns / np.sqrt(len(columns))))
    sizes = np.sqrt((columns**2).mean(axis=0))
    matrix = np.diag(1 / np.where(sizes > 0, sizes, 1))
    own = factor[:, kept]
    matrix[np.ix_(kept, kept)] = np.linalg.inv(own * np.sign(np.diag(own))[:, None])
    return matrix
