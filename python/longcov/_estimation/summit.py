"""Finish a search with Newton's method, find the boundaries, and judge what was reached."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from longcov._estimation.chart import Chart
from longcov._estimation.curvature import Curvature
from longcov._estimation.objective import Objective
from longcov._estimation.search import line_search
from longcov._types import Flags, Floats

_MOST_STEPS = 60
# A point is a maximum if Newton's method could add less than this to the log-likelihood.
_CONVERGED_GAIN = 1e-6
# It is polished further until the gain is below the first of these, or the step below the second.
POLISHED_GAIN, _POLISHED_STEP = 1e-13, 2e-7
# A coordinate with less information than this may be on its way to a boundary.
_WEAK = 0.2
# An unbounded likelihood gains at least 1/2 for each factor of e by which a variance falls.
_UNBOUNDED_SLOPE = 0.1


@dataclass(frozen=True, eq=False)
class Summit:
    """Where a search ended."""

    chart: Chart
    point: Floats
    llf: float
    gradient: Floats
    #: The coordinates that rest on a boundary, or on a kink of the likelihood.
    resting: Flags
    at_kink: Flags
    #: Over the other coordinates.
    curvature: Curvature
    #: What a further Newton step promised.
    gain: float
    steps: int

    @property
    def moving(self) -> Flags:
        return ~(self.resting | self.at_kink)

    @property
    def runaway(self) -> Flags:
        """The coordinates along which the likelihood still rises, far out towards degeneracy."""
        degenerate = np.array([domain.degenerate for domain in self.chart.domains], dtype=bool)
        far = degenerate & (np.abs(self.point) > self.chart.upper / 2)
        steep = self.gradient * np.sign(self.point) > _UNBOUNDED_SLOPE
        return far & (steep if self._is_level else steep | self.moving)

    @property
    def _is_level(self) -> bool:
        return self.gain < _CONVERGED_GAIN and self.curvature.is_maximum

    @property
    def converged(self) -> bool:
        return bool(self._is_level and np.isfinite(self.llf) and not self.runaway.any())

    @property
    def is_interior(self) -> bool:
        """Whether it is an ordinary maximum, with every parameter identified."""
        return self.converged and not self.resting.any() and not self.curvature.flat.size


def climb(objective: Objective, point: Floats, at_kink: Flags | None = None) -> Summit:
    """Take Newton steps from `point` in the coordinates that are not `at_kink`."""
    point, value, gradient = objective.at_best_scale(point)
    chart = objective.chart
    at_kink = np.zeros(len(point), dtype=bool) if at_kink is None else at_kink
    resting = np.zeros(len(point), dtype=bool)
    noise = 1e-14 * (abs(value) + objective.problem.n_rows)
    steps, last_gain = 0, np.inf
    while True:
        outward = np.where(gradient > 0, point >= chart.upper, point <= chart.lower)
        resting |= outward
        moving = ~(resting | at_kink)
        curvature = Curvature(_information(objective, point, gradient, moving))
        step = np.zeros(len(point))
        step[moving], gain = curvature.step(gradient[moving])
        if steps >= _MOST_STEPS or not np.isfinite(value):
            break

        moved = None
        if gain < 1e-3 and (edge := _better_edge(objective, point, value, moving, curvature)):
            point = point.copy()
            point[edge[0]], resting[edge[0]] = edge[1:]
            moved = point, *objective.slope(point)
        elif not (curvature.is_maximum and _is_polished(gain, last_gain, step)):
            moved = line_search(objective, point, value, step, noise)
        if moved is None:
            break
        point, value, gradient = moved
        steps, last_gain = steps + 1, gain
    return Summit(chart, point, value, gradient, resting, at_kink, curvature, gain, steps)


def _is_polished(gain: float, last_gain: float, step: Floats) -> bool:
    if gain < POLISHED_GAIN:
        return True
    # Once a maximum is reached, a gain that stops shrinking is rounding error.
    return gain < _CONVERGED_GAIN and (np.abs(step).max() < _POLISHED_STEP or gain > last_gain / 4)


def _information(objective: Objective, point: Floats, gradient: Floats, moving: Flags) -> Floats:
    if not moving.any():
        return np.empty((0, 0))
    try:
        return objective.information(point, gradient, moving)
    except np.linalg.LinAlgError:
        return np.full((moving.sum(), moving.sum()), np.nan)


def near_an_edge(chart: Chart, point: Floats, moving: Flags, curvature: Curvature) -> list[int]:
    """The coordinates that may belong on an edge: those close to one, or hardly informed."""
    found = []
    for j, information in zip(np.flatnonzero(moving), np.abs(curvature.diagonal), strict=True):
        close = [information * (point[j] - edge) ** 2 < 1e-3 for edge in chart.domains[j].edges]
        if any(close) or (close and information < _WEAK):
            found.append(int(j))
    return found


def _better_edge(
    objective: Objective, point: Floats, value: float, moving: Flags, curvature: Curvature
) -> tuple[int, float, bool] | None:
    """Find a coordinate that is no worse at an edge of its range, or better well inside it.

    Returns it, its new value, and whether that is an edge. One that makes no difference anywhere
    is left alone: it is unidentified, not on the boundary.
    """
    tolerance = _CONVERGED_GAIN / 10
    for j in near_an_edge(objective.chart, point, moving, curvature):
        edges = objective.chart.domains[j].edges
        inside = [0.5, point[j] / 2]
        trials = np.tile(point, (len(edges) + len(inside), 1))
        trials[:, j] = [*edges, *inside]
        changes = objective.values(trials) - value
        best = int(np.argmax(changes + tolerance * (np.arange(len(trials)) < len(edges))))
        matters = changes.min() < -tolerance or changes.max() > tolerance
        if matters and changes[best] > (-tolerance if best < len(edges) else tolerance):
            return int(j), float(trials[best, j]), best < len(edges)
    return None
