"""Finish a search with Newton's method, find the boundaries, and judge what was reached."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from longcov._caching import cached_property
from longcov._estimation.objective import Objective, Position
from longcov._estimation.parameterisation import Parameterisation
from longcov._types import Flags, Floats

_POLISHED_GAIN, _MOST_STEPS = 1e-13, 60
# Log-likelihoods that differ by less are the same.
SAME = 1e-7
# An unbounded likelihood gains at least 1/2 for each factor of e by which a variance falls.
_UNBOUNDED_SLOPE = 0.1


@dataclass(frozen=True, eq=False)
class Optimum(Position):
    """Where Newton's method ended."""

    parameterisation: Parameterisation
    #: The coordinates that rest on a boundary, or on a kink of the likelihood.
    resting: Flags
    at_kink: Flags
    #: Whether a further step would gain next to nothing, and no direction curves upwards.
    is_level: bool
    #: Over the other coordinates: R, with R R' the information's inverse over the directions that
    #: are not flat; and those that are, as columns.
    root: Floats
    flat: Floats
    steps: int
    #: The basis's coefficients less their least-squares values, and their covariance.
    mean: tuple[Floats, Floats] | None = None

    @property
    def moving(self) -> Flags:
        return ~(self.resting | self.at_kink)

    @cached_property
    def runaway(self) -> Flags:
        """The coordinates along which the likelihood still rises, far out towards degeneracy."""
        own = self.parameterisation
        far = np.abs(self.point) > own.upper / 2
        if not np.count_nonzero(far):
            return far
        far &= np.array([domain.degenerate for domain in own.domains])
        steep = self.gradient * np.sign(self.point) > _UNBOUNDED_SLOPE
        return far & (steep if self.is_level else steep | self.moving)

    @cached_property
    def converged(self) -> bool:
        return bool(
            self.is_level and math.isfinite(self.llf) and not np.count_nonzero(self.runaway)
        )

    @cached_property
    def is_interior(self) -> bool:
        """Whether it is an ordinary maximum, with every parameter identified."""
        return self.converged and not np.count_nonzero(self.resting) and not self.flat.size


def newton(
    objective: Objective,
    at: Position,
    resting: Flags,
    at_kink: Flags,
    scoring: float | None = None,
) -> Optimum:
    """Take Newton's steps; or Fisher's, until one would gain less than `scoring`.

    Newton's also put any coordinate that belongs on a boundary there.
    """
    own, information = objective.parameterisation, None
    if scoring is not None or objective.has_exact_information:
        information = partial(objective.information, at.scale, scoring is not None)
    found = objective.native.newton(
        *(at.point, at.scale, at.llf, at.gradient, ~(resting | at_kink), own.log_scale),
        *(information, scoring or _POLISHED_GAIN, _MOST_STEPS if scoring is None else 200),
        own.edges if scoring is None else None,
    )
    objective.evaluations += found["evaluations"]
    return Optimum(
        *(found["point"], at.scale, found["llf"], found["gradient"]),
        *(own, ~(found["moving"] | at_kink), at_kink, found["is_level"]),
        *(found["root"], found["flat"], found["steps"]),
        (found["mean"], found["covariance"]) if scoring is None else None,
    )


def finish(objective: Objective, at: Position, at_kink: Flags | None = None) -> Optimum:
    """Reach the maximum near `at`, with any coordinate that belongs on a boundary put there."""
    resting = np.zeros(len(at.point), dtype=bool)
    return newton(objective, at, resting, resting if at_kink is None else at_kink)


def in_general_position(objective: Objective, at: Optimum) -> Optimum:
    """Move a little along the directions that are flat, if the likelihood stays as it is.

    A search leaves such a coordinate at its start, often 0. What depends on its square has no slope
    there, and would pass for identified.
    """
    if not (at.converged and at.flat.size):
        return at
    point, weights = at.point.copy(), 1 / np.sqrt(np.arange(at.flat.shape[1]) + 20)
    point[at.moving] += np.linalg.qr(at.flat)[0] @ weights
    if not abs((there := objective.at(point, at.scale)).llf - at.llf) < SAME:
        return at
    moved = newton(objective, there, at.resting, at.at_kink)
    return moved if moved.converged and moved.flat.shape == at.flat.shape else at
