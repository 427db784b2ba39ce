"""Fit many responses on one design together.

For a small problem an evaluation costs less than the Python around it. So all responses take their
Newton steps at once, from one reference fit, on engines that share a layout. Any that does not end
at a plainly interior maximum is left to `maximise`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from longcov._estimation.chart import Chart
from longcov._estimation.curvature import LONGEST_STEP, Curvature
from longcov._estimation.estimate import Estimate, describe
from longcov._estimation.objective import DIFFERENCE_STEP, Objective
from longcov._estimation.summit import POLISHED_GAIN, Summit, near_an_edge
from longcov._likelihood.likelihood import Likelihood
from longcov._likelihood.problem import Problem
from longcov._types import Floats, Ints

_MOST_STEPS = 40
# Beyond these, differences for every step cost more than the Python that they save.
_MOST_COORDINATES, _MOST_COST = 25, 1e7


def suits(reference: Estimate) -> bool:
    """Whether lockstep from this fit pays, and has no second maximum to fear."""
    problem, k = reference.problem, len(reference.point)
    covariance = problem.covariance
    if covariance.has_responses or covariance.has_random or not reference.converged:
        return False
    # A fit scans for its start where there may be several maxima, unless the user suggests one.
    scans = any(covariance.parameters[j].scan for j in problem.free) and not problem.options.start
    several_maxima = scans or covariance.structure.kinked
    is_small = 0 < k <= _MOST_COORDINATES and k * problem.likelihood.cost < _MOST_COST
    return is_small and not several_maxima and Objective(problem).scale_is_free


def maximise_together(reference: Estimate, responses: Floats) -> list[Estimate | None]:
    """Return an estimate, or None, for each row of `responses`, which are in the panel's order."""
    problems, factors = _problems(reference.problem, responses)
    surface = _Surface(reference, problems, factors)
    points = np.tile(reference.point, (len(problems), 1))
    steps, values = np.zeros_like(points), np.full(len(points), -np.inf)
    estimates: list[Estimate | None] = [None] * len(problems)
    # A response that the mean explains to rounding error is for `maximise` to refuse.
    active = np.flatnonzero(factors > 0)
    for iteration in range(_MOST_STEPS):
        if not len(active):
            break
        trials = (points + steps)[active].clip(reference.chart.lower, reference.chart.upper)
        value, gradient, information = surface.expand(active, trials)
        better = value > values[active] - 1e-14 * (np.abs(value) + reference.problem.n_rows)
        steps[active[~better]] *= 0.3
        moved, gradient, information = active[better], gradient[better], information[better]
        points[moved], values[moved] = trials[better], value[better]
        steps[moved], gains = _newton(gradient, information)
        for j in np.flatnonzero(gains < POLISHED_GAIN):
            at, none = moved[j], np.zeros(points.shape[1], dtype=bool)
            chart, curvature = reference.chart.rescaled(factors[at]), Curvature(information[j])
            summit = Summit(
                chart,
                points[at].copy(),
                float(values[at]),
                gradient[j],
                none,
                none,
                curvature,
                gains[j],
                iteration,
            )
            if summit.is_interior and not near_an_edge(chart, summit.point, ~none, curvature):
                evaluations = (iteration + 1) * (2 * len(none) + 1)
                estimates[at] = describe(problems[at], summit, ["newton"], iteration, evaluations)
        active = np.setdiff1d(active, moved[gains < POLISHED_GAIN])
        active = active[np.isfinite(values[active])]
    return estimates


def _problems(first: Problem, responses: Floats) -> tuple[list[Problem], Floats]:
    """Each response's problem, and the ratio of its residual variance to `first`'s."""
    q, plans = first.panel.x @ first.basis.inverse, list(first.plans())
    least_squares = np.linalg.solve(q.T @ q, (responses @ q).T).T
    variances = ((responses - least_squares @ q.T) ** 2).mean(axis=1)
    variances[variances < 1e-20 * (responses**2).mean(axis=1)] = 0
    problems = []
    for y, own in zip(responses, least_squares, strict=True):
        panel, basis = (
            replace(first.panel, y=y[:, None]),
            replace(first.basis, least_squares=own[:, None]),
        )
        problem = replace(first, panel=panel, basis=basis)
        problems.append(problem.using([plan(problem.rows) for plan in plans]))
    return problems, variances / ((first.panel.y - q @ first.basis.least_squares) ** 2).mean()


def _newton(gradient: Floats, information: Floats) -> tuple[Floats, Floats]:
    """Uphill steps, and what each would gain."""
    values, vectors = np.linalg.eigh(information)
    lengths = (gradient[:, None] @ vectors)[:, 0] / np.abs(values).clip(1e-6)
    steps = (vectors @ lengths[..., None])[..., 0]
    longest = np.abs(steps).max(axis=1, keepdims=True, initial=0)
    return steps / (longest / LONGEST_STEP).clip(1), (steps * gradient).sum(axis=1) / 2


@dataclass(frozen=True, eq=False)
class _Stack:
    """A `Summand` for several likelihoods. A last column of the values says whose each row is."""

    likelihoods: Sequence[Likelihood]

    @property
    def cost(self) -> float:
        return self.likelihoods[0].cost

    def sums(self, stored: Floats, threads: int) -> tuple[Floats, Floats]:
        logdets, grams = zip(
            *(own.sums(stored[rows, :-1]) for own, rows in self._runs(stored)), strict=True
        )
        return np.concatenate(logdets), np.concatenate(grams)

    def gradient(self, stored: Floats, weight: float, a: Floats, threads: int) -> Floats:
        gradient = np.zeros_like(stored)
        for own, rows in self._runs(stored):
            gradient[rows, :-1] = own.slopes_of_sums(stored[rows, :-1], weight, a[rows])
        return gradient

    def _runs(self, stored: Floats) -> list[tuple[Likelihood, slice]]:
        owners, firsts = np.unique(stored[:, -1].astype(int), return_index=True)
        runs = map(slice, firsts, [*firsts[1:], len(stored)])
        return [(self.likelihoods[j], rows) for j, rows in zip(owners, runs, strict=True)]


class _Surface:
    """The responses' likelihoods, in the reference's coordinates rescaled for each."""

    def __init__(self, reference: Estimate, problems: list[Problem], factors: Floats) -> None:
        self._chart: Chart = reference.chart
        self._factors = factors
        stack = _Stack([each.likelihood for each in problems])
        self._likelihood = replace(reference.problem.likelihood, parts=[stack])

    def expand(self, owners: Ints, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the value, gradient and information at each owner's point."""
        k = points.shape[1]
        offsets = DIFFERENCE_STEP * np.vstack([np.zeros(k), np.eye(k), -np.eye(k)])
        around, owner = (points[:, None] + offsets).reshape(-1, k), owners.repeat(len(offsets))
        chart = self._chart.rescaled(self._factors[owner, None])
        with np.errstate(all="ignore"):
            llf, slopes, _ = self._likelihood.evaluate(
                np.column_stack([chart.values(around), owner]), True
            )
            slopes = chart.pull_back(around, slopes[:, :-1]).reshape(len(points), -1, k)
        information = (slopes[:, k + 1 :] - slopes[:, 1 : k + 1]) / (2 * DIFFERENCE_STEP)
        value = np.where(np.isfinite(slopes).all(axis=(1, 2)), llf[:: len(offsets)], np.nan)
        return value, slopes[:, 0], (information + information.transpose(0, 2, 1)) / 2
