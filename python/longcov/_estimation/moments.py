"""Moment estimates of a working correlation, as SAS's GENMOD has them (Liang and Zeger 1986).

With Pearson residuals e, N rows and p coefficients, φ = Σ e² / (N − p). Each correlation is
Σ e_u e_v / ((pairs − p) φ), over the observed pairs of rows that it applies to.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from longcov._covariance.lagged import AR1, CompoundSymmetry, Independent, Toeplitz
from longcov._covariance.unstructured import Unstructured
from longcov._covariance.visits import MAX_VISITS
from longcov._data.roles import Roles
from longcov._errors import ModelError, UnsuitedError, first_few, option
from longcov._estimation.estimate import Estimate, Optimization
from longcov._likelihood.problem import Options, Problem
from longcov._mean.families import family_of
from longcov._types import Flags, Floats, Ints

_INSTEAD = "Pseudo-likelihood takes every covariance: use " + option("method", "reml") + "."
_SHRINKINGS = (*(0.8**k for k in range(20)), 0.0)


class MomentEstimate(Estimate):
    """Its point is the stored values themselves, which have no standard errors."""

    is_interior = False

    @classmethod
    def of(
        cls, problem: Problem, record: Optimization, stored: Floats, unseen: Flags
    ) -> MomentEstimate:
        none = np.zeros(len(stored), dtype=bool)
        own: Any = None
        spread = np.full((len(stored), 1), np.nan), np.eye(len(stored))[:, unseen]
        count = len(problem.free) - int(unseen.sum())
        return cls(problem, record, 0.0, own, stored, 1.0, *spread, none, none, unseen, count)

    def values(self, points: Floats) -> Floats:
        return points

    @property
    def tangents(self) -> Floats:
        return np.eye(len(self.point))


def require_moments(options: Options, roles: Roles) -> None:
    """Refuse a covariance that has no moment estimates."""
    structure, method = options.structure, option("method", "gee")
    is_known = type(structure) in (Independent, CompoundSymmetry, AR1, Toeplitz, Unstructured)
    variance = "visit" if isinstance(structure, Unstructured) else "constant"
    if not is_known or structure.nugget or structure.variance not in ("constant", variance):
        raise ModelError(
            method + " takes Independent, CompoundSymmetry, AR1, Toeplitz or Unstructured, with "
            f"no variance function or nugget, and not {structure!r}.",
            _INSTEAD,
        )
    for name in ("random", "cluster_random", "group"):
        if getattr(roles, name) is not None:
            raise ModelError(method + " has no estimates with " + option(name) + ".", _INSTEAD)


def by_moments(problem: Problem, near: Floats | None = None) -> Estimate:
    """Estimate the covariance from the residuals at the model's point, and the mean given that."""
    covariance, (slots,), p = problem.covariance, problem.covariance.groups, problem.basis.rank
    e, is_free = problem.model.residuals, np.isnan(problem.held)
    phi, given = (
        dispersion(problem),
        problem.held if is_free.all() else covariance.report(problem.held),
    )
    sums, pairs, deviations = _products(problem, e, np.where(is_free, phi, given)[slots.variance])
    unseen = np.zeros(len(is_free), dtype=bool)
    unseen[slots.correlation] = pairs == 0
    if (few := is_free[slots.correlation] & (pairs > 0) & (pairs <= p)).any():
        names = first_few(np.array(covariance.names)[slots.correlation][few])
        raise UnsuitedError(
            f"A moment estimate needs more pairs of rows than the mean's {p} coefficients, but "
            f"{names} has only {pairs[few][0]:g}.",
            "Use a simpler structure. " + _INSTEAD,
        )
    values, correlations = np.full(len(is_free), phi), sums / (np.maximum(pairs - p, 1) * phi)
    record = Optimization("converged", "The estimates settled.", "moments", 1, 1, np.nan)
    # A later round may mend a matrix that is not positive definite, so shrink it and go on.
    for shrunk in _SHRINKINGS:
        values[slots.correlation] = shrunk * correlations * deviations
        reported = np.where(is_free, values, given)
        if _is_definite(problem, reported, unseen):
            stored = np.where(is_free, covariance.store(reported), problem.held)
            estimate = MomentEstimate.of(problem, record, stored, unseen & is_free)
            if np.isfinite(estimate.phi).all():
                return estimate
        message = "The moment estimate of the correlation is not positive definite. " + _INSTEAD
        record = Optimization("not converged", message, "moments", 1, 1, np.nan)
    if is_free[slots.correlation].all():  # Not even independent rows: the weights are too uneven.
        return replace(estimate, optimization=record, llf=np.nan)
    raise ModelError(option("fixed", problem.options.fixed) + " is not positive definite.")


def dispersion(problem: Problem) -> float:
    """Return φ, whether or not the fit holds its variance."""
    e = problem.model.residuals
    return float(e @ e) / (problem.n_rows - problem.basis.rank)


def qic(estimate: Estimate, sandwich: Floats) -> float:
    """Return Pan's (2001) criterion, given the CR0 covariance of the basis's coefficients."""
    problem, model = estimate.problem, estimate.model
    family = family_of(model.parts)
    assert family is not None
    q = problem.panel.weighted(problem.panel.x @ problem.basis.inverse)
    penalty = float(np.sum((q.T @ q) * sandwich))
    return float(2 * (penalty - family.total(model)) / family.scale(dispersion(problem)))


def _products(problem: Problem, e: Floats, variances: Floats) -> tuple[Floats, Floats, Any]:
    """For each correlation: Σ e_u e_v, its pairs, and the factor that makes it the parameter."""
    panel, structure = problem.observed, problem.covariance.structure
    if isinstance(structure, Independent):
        return np.empty(0), np.empty(0), 1.0
    if isinstance(structure, CompoundSymmetry):
        totals, sizes = np.add.reduceat(e, panel.starts[:-1]), panel.sizes
        return np.array([totals @ totals - e @ e]) / 2, np.array([sizes @ (sizes - 1)]) / 2, 1.0
    visit, count = panel.visit, len(problem.held) - len(variances)
    if isinstance(structure, Unstructured):
        later, earlier = _entries(problem)
        wide = np.zeros((2, panel.n_subjects, len(panel.axis.visits)))
        wide[:, panel.subject_of_row, visit] = e, np.ones(len(e))
        sums, pairs = (wide.transpose(0, 2, 1) @ wide)[:, later, earlier]
        roots = np.broadcast_to(np.sqrt(variances), wide.shape[2])
        return sums, pairs, roots[later] * roots[earlier]
    if count == 1:
        is_next = panel.follows[1:] & (visit[1:] - visit[:-1] == 1)
        return np.array([e[1:] @ (e[:-1] * is_next)]), np.array([np.count_nonzero(is_next)]), 1.0
    sums, pairs, together = np.zeros(count), np.zeros(count), panel.follows[1:]
    # Rows that are `apart` in a subject are at least so many visits apart.
    for apart in range(1, min(count + 1, panel.sizes.max())):
        lag = np.minimum((visit[apart:] - visit[:-apart]) * together, count + 1)
        sums += np.bincount(lag, e[apart:] * e[:-apart], count + 2)[1:-1]
        pairs += np.bincount(lag, None, count + 2)[1:-1]
        together = together[:-1] & panel.follows[apart + 1 :]
    return sums, pairs, 1.0


def _entries(problem: Problem) -> tuple[Ints, Ints]:
    """The later and the earlier visit of each of an unstructured matrix's covariances."""
    covariance, place = problem.covariance, {x: j for j, x in enumerate(problem.panel.axis.visits)}
    own = covariance.parameters[covariance.groups[0].correlation]
    earlier, later = (
        np.array([[place[x] for x in each.labels] for each in own], int).reshape(-1, 2).T
    )
    return later, earlier


def _is_definite(problem: Problem, reported: Floats, unseen: Flags) -> bool:
    """Whether each value is in its range, and the matrix of all visits is positive definite."""
    covariance, visits = problem.covariance, len(problem.panel.axis.visit_positions)
    if not all(domain.contains(reported[at]).all() for domain, at in covariance.domains.items()):
        return False
    variances, rest = reported[(own := covariance.groups[0]).variance], reported[own.correlation]
    # Otherwise, the likelihood checks each subject's own matrix.
    if len(rest) < 2 or unseen.any() or visits > MAX_VISITS:
        return True
    if isinstance(covariance.structure, Toeplitz):
        matrix = linalg.toeplitz(np.concatenate([[1], rest, np.zeros(visits - 1 - len(rest))]))
    else:
        matrix = np.eye(visits) * variances
        matrix[_entries(problem)] = rest
    return not linalg.lapack.dpotrf(matrix, lower=True)[1]
