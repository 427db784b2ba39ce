"""Finish a search with Newton's method, find the boundaries, and judge what was reached."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from longcov._estimation.objective import Objective, Position
from longcov._estimation.parameterisation import Parameterisation
from longcov._types import Flags, Floats

_POLISHED_GAIN, _MOST_STEPS = 1e-13, 60
# Log-likelihoods that differ by less are the same.
SAME = 1e-7
# A coordinate with less information than this may be on its way to a boundary.
_WEAK = 0.2
# Beyond this, a coordinate makes the matrix so nearly singular that rounding can move it this much.
_FAR, _FAR_NOISE = 8.0, 1e-3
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
    #: Over the other coordinates: the information's diagonal; R, with R R' its inverse over the
    #: directions that are not flat; and those that are, as columns.
    diagonal: Floats
    root: Floats
    flat: Floats
    steps: int

    @property
    def moving(self) -> Flags:
        return ~(self.resting | self.at_kink)

    @cached_property
    def runaway(self) -> Flags:
        """The coordinates along which the likelihood still rises, far out towards degeneracy."""
        own = self.parameterisation
        far = np.abs(self.point) > own.upper / 2
        if not far.any():
            return far
        far &= np.array([domain.degenerate for domain in own.domains])
        steep = self.gradient * np.sign(self.point) > _UNBOUNDED_SLOPE
        return far & (steep if self.is_level else steep | self.moving)

    @property
    def converged(self) -> bool:
        return bool(self.is_level and np.isfinite(self.llf) and not self.runaway.any())

    @property
    def is_interior(self) -> bool:
        """Whether it is an ordinary maximum, with every parameter identified."""
        return self.converged and not self.resting.any() and not self.flat.size


def newton(
    objective: Objective,
    at: Position,
    resting: Flags,
    at_kink: Flags,
    scoring: float | None = None,
) -> Optimum:
    """Take Newton's steps; or Fisher's, until one would gain less than `scoring`."""
    own, information = objective.parameterisation, None
    if scoring is not None or objective.has_exact_information:
        information = partial(objective.information, at.scale, scoring is not None)
    found = objective.native.newton(
        *(at.point, at.scale, at.llf, at.gradient, ~(resting | at_kink), own.log_scale),
        *(information, scoring or _POLISHED_GAIN, _MOST_STEPS if scoring is None else 200),
    )
    objective.evaluations += found["evaluations"]
    return Optimum(
        *(found["point"], at.scale, found["llf"], found["gradient"]),
        *(own, ~(found["moving"] | at_kink), at_kink, found["is_level"]),
        *(found["diagonal"], found["root"], found["flat"], found["steps"]),
    )


def finish(objective: Objective, at: Position, at_kink: Flags | None = None) -> Optimum:
    """Reach the maximum near `at`, with any coordinate that belongs on a boundary put there."""
    resting = np.zeros(len(at.point), dtype=bool)
    at_kink, steps = resting if at_kink is None else at_kink, 0
    for _ in range(2 * len(resting) + 3):
        best = newton(objective, at, resting, at_kink)
        steps += best.steps
        if not np.isfinite(best.llf) or not (edge := _better_edge(objective, best)):
            break
        point, resting = best.point.copy(), best.resting.copy()
        point[edge[0]], resting[edge[0]] = edge[1:]
        at, steps = objective.at(point, best.scale), steps + 1
    return best if steps == best.steps else replace(best, steps=steps)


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


def near_an_edge(own: Parameterisation, points: Floats, information: Floats) -> Flags:
    """Flag the coordinates that may belong on an edge: those close to one, or hardly informed."""
    edges = own.edges
    close = np.abs(information[..., None]) * (points[..., None] - edges) ** 2 < 1e-3
    return close.any(axis=-1) | (~np.isnan(edges[:, 0]) & (np.abs(information) < _WEAK))


def _better_edge(objective: Objective, at: Optimum) -> tuple[int, float, bool] | None:
    """Find a coordinate that is no worse at an edge of its range, or better well inside it.

    Returns it, its new value, and whether that is an edge. One that makes no difference anywhere
    is unidentified, not on the boundary. It is left alone, or brought in from far out.
    """
    information = np.full(len(at.point), np.nan)
    information[at.moving] = at.diagonal
    for j in np.flatnonzero(near_an_edge(at.parameterisation, at.point, information)):
        edges = at.parameterisation.domains[j].edges
        trials = np.tile(at.point, (len(edges) + 3, 1))
        trials[:, j] = [*edges, 0.5, at.point[j] / 2, -1.5]
        changes = objective.values(trials, at.scale) - at.llf
        is_edge = np.arange(len(trials)) < len(edges)
        noise = np.where(np.abs([*trials[:, j], at.point[j]]) > _FAR, _FAR_NOISE, SAME)
        if (np.abs(changes) < np.maximum(noise[:-1], noise[-1])).all():
            if abs(at.point[j]) > _FAR and abs(changes[-1] - changes[-3]) < SAME:
                return int(j), 0.5, False
            continue
        best = int(np.argmax((changes + SAME * is_edge)[:-1]))
        if changes[best] > (-SAME if is_edge[best] else SAME):
            return int(j), float(trials[best, j]), bool(is_edge[best])
    return None
