"""Where to start: the user's suggestion, the data's moments, and a scan around them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from longcov._errors import ModelError
from longcov._estimation.objective import Objective
from longcov._types import Floats

_MOST_STARTS = 3


def starting_points(objective: Objective, near: Floats | None = None) -> Iterator[Floats]:
    """Yield points inside the parameter space, in the order in which to try them."""
    problem, chart = objective.problem, objective.chart
    if near is None and problem.options.start:
        near = problem.stored_values(problem.options.start, "start")
    suggested = []
    if near is not None:
        stored = np.where(np.isnan(near) | ~np.isnan(problem.held), chart.start, near)
        suggested = _best_of(objective, chart.coordinates(stored)[None])
        yield from suggested
        objective.chart = chart

    candidates = np.array([chart.coordinates(stored) for stored in _scan(objective)])
    if len(candidates) == 1 and problem.covariance.is_plain_markov and np.isnan(problem.held).all():
        points = list(candidates)  # Always inside, so it needs no evaluation.
    else:
        points = _best_of(objective, candidates)
    points = points or _best_of(objective, _scatter(candidates[0], objective))
    if not points and not suggested:
        held = f" with fixed={problem.options.fixed}" if problem.options.fixed else ""
        raise ModelError(
            f"No parameters were found at which {problem.options.structure!r} is positive "
            f"definite{held}. Check the values that are fixed, or suggest others with start=."
        )
    yield from points


def _scan(objective: Objective) -> list[Floats]:
    """The start, then each combination of alternatives; groups take theirs together."""
    problem, start = objective.problem, objective.chart.start
    parameters = problem.covariance.parameters
    by_name: dict[str, list[int]] = {}
    for j in problem.free:
        if parameters[j].scan:
            by_name.setdefault(parameters[j].name, []).append(j)
    choices = [
        [start[at], *np.transpose([parameters[j].scan for j in at])] for at in by_name.values()
    ]
    rows = []
    for choice in itertools.product(*choices):
        rows.append(start.copy())
        for at, values in zip(by_name.values(), choice, strict=True):
            rows[-1][at] = values
    return rows


def _scatter(centre: Floats, objective: Objective) -> Floats:
    """Seeded points ever further from a start that a fixed value has put outside."""
    rng = np.random.default_rng(0)
    spread = np.geomspace(0.2, 5, 300)[:, None]
    points = np.nan_to_num(centre) * rng.integers(0, 2, (300, 1))
    points = points + spread * rng.standard_normal(points.shape)
    return points.clip(objective.chart.lower, objective.chart.upper)


def _best_of(objective: Objective, points: Floats) -> list[Floats]:
    """The best few points that are inside the parameter space and not next to each other."""
    points = points[np.isfinite(points).all(axis=1)]
    values = objective.values(points, profiled=True)
    chosen: list[Floats] = []
    for j in np.argsort(-values, kind="stable"):
        apart = all(np.abs(points[j] - other).max(initial=0) > 0.3 for other in chosen)
        if np.isfinite(values[j]) and apart and len(chosen) < _MOST_STARTS:
            chosen.append(points[j])
    return chosen
