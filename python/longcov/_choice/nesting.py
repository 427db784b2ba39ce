"""Find a small model's fitted covariance within a larger model, if it is there.

The search is numerical, so it needs no table of which structure lies in which. Where it ends also
shows whether the null hypothesis is on the larger model's boundary.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from longcov._covariance.domains import Domain
from longcov._data.panel import Panel
from longcov._data.sites import Sites
from longcov._errors import ModelError
from longcov._estimation.estimate import Estimate
from longcov._estimation.parameterisation import Parameterisation
from longcov._likelihood.blocks import Entries
from longcov._likelihood.problem import Problem
from longcov._types import Floats, Ints

# The most by which two covariances, as correlations, may differ and still be the same.
_SAME = 1e-3
_MOST_SUBJECTS, _MOST_LAG, _MOST_PAIRS = 300, 60, 3000


@dataclass(frozen=True, eq=False)
class Nesting:
    """The small model's estimate as a point of the large one."""

    stored: Floats
    #: The large model's own parameters that are at the end of their range there.
    at_boundary: list[str]


def nest(small: Estimate, large: Problem, rows: Ints) -> Nesting:
    """Place `small` within `large`, or refuse. `rows` is from `matching_rows`."""
    from scipy import optimize

    misfit, free = _misfit(small, large, rows), Parameterisation(large)
    known = dict(zip(small.problem.covariance.names, small.stored, strict=True))
    by_name = [known.get(*pair) for pair in zip(large.covariance.names, free.start, strict=True)]

    def residuals(point: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return misfit(free.values(point.clip(free.lower, free.upper)[None])[0])

    for start in (np.where(np.isnan(large.held), by_name, large.held), free.start):
        point = np.nan_to_num(free.coordinates(start))
        if len(point) and np.abs(residuals(point)).max() > 1e-10:
            point = optimize.least_squares(residuals, point, gtol=1e-14, max_nfev=150).x
        if np.abs(residuals(point)).max() < _SAME:
            stored = free.values(point.clip(free.lower, free.upper)[None])[0]
            return Nesting(stored, _at_boundary(small, large, stored, misfit))
    raise ModelError(
        f"The covariances are not nested: that of ({large}) cannot reproduce that of "
        f"({small.problem}). Rank such fits with longcov.compare."
    )


def _misfit(small: Estimate, large: Problem, rows: Ints) -> Callable[[Floats], Floats]:
    """Return how far the large model's entries are from the small one's, at stored values."""
    own, other = small.problem, large.panel.sites.take(rows)
    sites, (a, b) = own.panel.sites, _some_pairs(own.panel)
    keys = np.hstack([sites.as_matrix(), other.as_matrix()])
    distinct = np.unique(np.hstack([keys[a], keys[b]]), axis=0, return_index=True)[1]
    distinct = distinct[:: 1 + len(distinct) // max(_MOST_PAIRS, 4 * len(large.free))]
    a, b = a[distinct], b[distinct]

    first, second, between = (
        Entries(own.covariance, sites, own.panel.starts, *pair)(small.stored)
        for pair in ((a, a), (b, b), (a, b))
    )
    deviations = np.sqrt(np.diag(small.response_matrix))
    between = np.append(between, _shared(own, small.stored, sites, a, b))
    target = np.outer(between, small.response_matrix)
    size = np.outer(np.tile(np.sqrt(first * second), 2), np.outer(deviations, deviations))
    entries = Entries(large.covariance, other, own.panel.starts, a, b)

    def misfit(stored: Floats) -> Floats:
        own = np.append(entries(stored), _shared(large, stored, other, a, b))
        reached = np.outer(own, large.covariance.response_matrix(stored))
        return np.nan_to_num((reached - target) / size, nan=1e3).clip(-1e6, 1e6).ravel()

    return misfit


def _shared(problem: Problem, stored: Floats, sites: Sites, a: Ints, b: Ints) -> Floats:
    """The covariance that rows like these would have in two subjects of one cluster."""
    effects = problem.covariance.effects.get("cluster_random")
    return effects.between(stored, sites.take(a), sites.take(b)) if effects else np.zeros(len(a))


def _some_pairs(panel: Panel) -> tuple[Ints, Ints]:
    """Pairs of rows, from subjects of every group and at every short lag."""
    subjects = np.unique(np.linspace(0, panel.n_subjects - 1, _MOST_SUBJECTS).astype(int))
    rows = panel.rows_of(np.union1d(subjects, panel.group_starts[:-1]))
    rows = rows[:: 1 + len(rows) // 5000]
    later, lag = np.repeat(rows, _MOST_LAG), np.tile(np.arange(_MOST_LAG), len(rows))
    within = later - lag >= panel.starts[panel.subject_of_row[later]]
    return later[within], (later - lag)[within]


def _at_boundary(
    small: Estimate, large: Problem, stored: Floats, misfit: Callable[[Floats], Floats]
) -> list[str]:
    """The parameters that only `large` estimates, and that are at an end of their range."""
    found, own = [], small.problem.covariance
    for j in large.free:
        parameter, trial = large.covariance.parameters[j], stored.copy()
        # A namesake in another structure is another parameter: Brownian motion's σ² may vanish,
        # and leave that of independent errors to the nugget.
        is_alike = type(own.structure) is type(large.covariance.structure)
        shared = [k for k in small.problem.free if is_alike or _is_kept(small, k, large, j, stored)]
        if large.covariance.shares(j, own, shared):
            continue
        for end in _ends(parameter.domain):
            with np.errstate(all="ignore"):
                trial[j] = parameter.domain.store(np.array(end))
            if np.abs(misfit(trial)).max() < _SAME:
                found.append(parameter.full_name)
                break
    return found


def _is_kept(small: Estimate, k: int, large: Problem, j: int, stored: Floats) -> bool:
    """Whether the small model's parameter k has kept its value as the large one's j."""
    before = small.problem.covariance.report(small.stored)[k]
    after = large.covariance.report(stored)[j]
    return bool(small.on_boundary[k] or np.isclose(after, before, 0.01, 0))


def _ends(domain: Domain) -> list[float]:
    """The ends of a range that starts at 0, or values so near them as to stand for them."""
    low, high = domain.limits
    return [] if low < 0 else [low and 1e-100, min(high, 1e12)]
