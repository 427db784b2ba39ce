"""Where to start: the user's suggestion, the data's moments, and points around them."""

from __future__ import annotations

import itertools

import numpy as np

from longcov._covariance.binding import lay_out
from longcov._errors import ModelError, about, option
from longcov._estimation.objective import Objective
from longcov._types import Floats

_MOST_STARTS = 3


def suggested_start(objective: Objective, near: Floats | None) -> list[Floats]:
    """Return the point of stored values `near`, or of the user's start, if it is of any use."""
    problem, own = objective.problem, objective.parameterisation
    if near is None and problem.options.start:
        near = problem.stored_values(problem.options.start, "start")
    if near is None:
        return []
    stored = np.where(np.isnan(near) | ~np.isnan(problem.held), own.start, near)
    return best_of(objective, own.coordinates(stored)[None], 1)


def default_starts(objective: Objective, required: bool) -> list[Floats]:
    """Return the best few of the structure's own starts that are inside the parameter space."""
    problem, candidates = objective.problem, scan(objective)
    if (
        len(candidates) == 1
        and problem.covariance.is_plain_markov
        and len(problem.free) == len(problem.held)
    ):
        return list(candidates)  # Always inside, so it needs no evaluation.
    points = best_of(objective, candidates, _MOST_STARTS)
    if not points:  # A held value has put the start outside.
        weaker = np.outer(np.linspace(0, 1, 5), np.nan_to_num(candidates[0]))
        candidates = np.vstack([weaker, scatter(objective, candidates[0], 300, 5.0)])
        points = best_of(objective, candidates, _MOST_STARTS)
    if not points and required:
        fixed = problem.options.fixed
        held = " with " + option("fixed", fixed) if fixed else ""
        raise ModelError(
            f"No parameters were found at which {problem.options.structure!r} is positive definite"
            + held
            + ".",
            "Check the values that are fixed, or suggest others with "
            + about("start", "start=")
            + ".",
        )
    return points


def scan(objective: Objective) -> Floats:
    """The start, then each combination of alternatives; groups take theirs together."""
    problem, own = objective.problem, objective.parameterisation
    parameters = problem.covariance.parameters
    by_name: dict[str, list[int]] = {}
    for j in problem.free.tolist():
        if parameters[j].scan:
            by_name.setdefault(parameters[j].name, []).append(j)
    if not by_name:
        return own.coordinates(own.start)[None]
    choices = [
        [own.start[at], *np.transpose([parameters[j].scan for j in at])] for at in by_name.values()
    ]
    rows = []
    for choice in itertools.product(*choices):
        rows.append(own.start.copy())
        for at, values in zip(by_name.values(), choice, strict=True):
            rows[-1][at] = values
    return own.coordinates(np.array(rows))


def beside_effects(objective: Objective) -> list[Floats]:
    """Return a start in which random effects, and not the structure, hold a subject together.

    The usual start gives Σ the residuals' whole correlation, and from there effects can vanish.
    """
    problem, own = objective.problem, objective.parameterisation
    covariance, panel = problem.covariance, problem.panel
    if not covariance.effects or covariance.has_responses or not problem.in_memory:
        return []
    residuals = problem.basis.columns(panel.x, panel.y)[:, -1:]
    means = np.add.reduceat(residuals, panel.starts[:-1]) / panel.sizes[:, None]
    within = panel.weighted(residuals - means.repeat(panel.sizes, axis=0))
    if not within.std() > 1e-8 * residuals.std():
        return []
    parameters = lay_out(covariance.structure, panel, within, {}, set()).parameters
    stored = np.where(np.isnan(problem.held), [each.start for each in parameters], problem.held)
    for effects in covariance.effects.values():
        stored[effects.slots] = own.start[effects.slots]
    return best_of(objective, own.coordinates(stored)[None], 1)


def scatter(objective: Objective, centre: Floats, count: int, reach: float) -> Floats:
    """Return seeded points ever further from `centre`, or from the middle of each range."""
    own, rng = objective.parameterisation, np.random.default_rng(0)
    points = np.nan_to_num(centre) * (rng.random((count, 1)) < 0.75)
    points = points + np.geomspace(0.5, reach, count)[:, None] * rng.standard_normal(points.shape)
    return points.clip(own.lower, own.upper)


def best_of(objective: Objective, points: Floats, count: int) -> list[Floats]:
    """The best few points that are inside the parameter space and not next to each other."""
    values = objective.values(points, profiled=True)
    chosen: list[Floats] = []
    for j in np.argsort(-values, kind="stable"):
        if len(chosen) == count or not np.isfinite(values[j]):
            break
        if all(np.abs(points[j] - other).max(initial=0) > 0.3 for other in chosen):
            chosen.append(points[j])
    return chosen
