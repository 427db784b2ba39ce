"""Exact information for models by visit, where every subject's matrix is cut from one.

With K a subject's inverse, padded with zeros, and V_i the derivative of that one matrix, each term
is a sum of Kronecker products such as K ⊗ K. So its cost does not grow with the parameters.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from longcov._covariance.cholesky import symmetric
from longcov._data.basis import row_blocks
from longcov._data.panel import Sites
from longcov._likelihood.engines import find_patterns
from longcov._likelihood.matrices import Matrices
from longcov._likelihood.problem import Problem
from longcov._types import Flags, Floats, Ints

#: The sums hold the fourth power of the visits.
MAX_VISITS = 50


@dataclass(frozen=True, eq=False)
class _Group:
    number: int
    subjects: Ints
    pattern_of: Ints
    counts: Floats
    #: (patterns, visits, visits): whether a pattern has both visits.
    seen: Flags
    whole: Matrices


def obstacle(problem: Problem) -> str | None:
    """Say what keeps `VisitInformation` from this problem, if anything does."""
    panel, structure = problem.panel, problem.covariance.structure
    if structure.reads not in ("lag", "visit"):
        return "a structure that does not go by visit"
    if panel.z is not None or panel.y.shape[1] > 1 or len(panel.repeats):
        return "random effects, several responses or replicates"
    if not problem.in_memory:
        return "a table that is not in memory"
    return f"more than {MAX_VISITS} visits" if len(panel.axis.visits) > MAX_VISITS else None


class VisitInformation:
    """The information along given `tangents`: (directions, parameters), in stored values."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        panel = problem.panel
        self.p = len(panel.axis.visits)
        self.entries = problem.covariance.structure.entries(self.p)
        self.groups = []
        for group, subjects in panel.subjects_by_group():
            pattern_of, examples = find_patterns(panel, group)
            seen = np.zeros((len(examples), self.p), dtype=bool)
            pattern = np.repeat(np.arange(len(examples)), panel.sizes[examples])
            seen[pattern, panel.visit[panel.rows_of(examples)]] = True
            both = seen[:, :, None] & seen[:, None, :]
            sites = Sites(panel.axis.visit_positions, np.full(self.p, group))
            whole = Matrices(problem.covariance, sites, np.arange(self.p)[None])
            counts = np.bincount(pattern_of)
            self.groups.append(_Group(group, subjects, pattern_of, counts, both, whole))

    def expected(self, stored: Floats, tangents: Floats) -> Floats:
        """Fisher's information, ½ Σ tr(K V_i K V_j)."""
        total = np.zeros((len(tangents), len(tangents)))
        for group in self.groups:
            inverses, slopes = self._inverses(stored, group), self._slopes(stored, tangents, group)
            total += _traces(inverses, group.counts[:, None, None] * inverses, slopes) / 2
        return total

    def observed(self, stored: Floats, tangents: Floats) -> Floats:
        """Minus the Hessian, for a structure whose parameters are the matrix's entries."""
        likelihood, p = self.problem.likelihood, self.p
        (gamma,), (phi,) = likelihood.mean(stored[None])
        # In the basis [Q R, residual], with R R' = Φ, the matrix A of the gradient is diagonal.
        rank, root = len(phi), np.linalg.cholesky(phi)
        change = np.eye(rank + 1)
        change[:rank] = np.hstack([root, likelihood.basis.least_squares - gamma])
        first = 0 if likelihood.reml else rank

        total = np.zeros((len(tangents), len(tangents)))
        gram_slopes = np.zeros((len(tangents), rank + 1 - first, rank + 1))
        for group in self.groups:
            inverses, slopes = self._inverses(stored, group), self._slopes(stored, tangents, group)
            spread = -group.counts[:, None, None] * inverses
            products = np.zeros((p * (rank + 1 - first), p * (rank + 1)))
            for pattern_of, columns in self._padded(group, change):
                solved = inverses[pattern_of] @ columns
                counted = solved[..., first:]
                np.add.at(spread, pattern_of, 2 * counted @ counted.transpose(0, 2, 1))
                products += counted.reshape(len(solved), -1).T @ solved.reshape(len(solved), -1)
            total += _traces(inverses, spread, slopes) / 2
            by_visit = products.reshape(p, -1, p, rank + 1)
            gram_slopes += np.tensordot(slopes, by_visit, axes=([1, 2], [0, 2]))

        # Profiling out the mean, and REML's determinant, each take some curvature back.
        cross = gram_slopes[:, -1, :rank]
        design = gram_slopes[:, :-1, :rank].reshape(len(tangents), -1)
        return total - cross @ cross.T - design @ design.T / 2

    def _matrix(self, stored: Floats, group: _Group) -> Floats:
        if self.entries:
            slots = self.problem.covariance.groups[group.number]
            return symmetric(
                stored[..., slots.variance.start : slots.correlation.stop], *self.entries
            )
        return group.whole(stored)[0]

    def _inverses(self, stored: Floats, group: _Group) -> Floats:
        padded = np.where(group.seen, self._matrix(stored, group), np.eye(self.p))
        return np.linalg.inv(padded) * group.seen

    def _slopes(self, stored: Floats, tangents: Floats, group: _Group) -> Floats:
        if self.entries:
            return self._matrix(tangents, group)
        step = 1e-6
        above = [self._matrix(each, group) for each in stored + step * tangents]
        below = [self._matrix(each, group) for each in stored - step * tangents]
        return (np.array(above) - np.array(below)) / (2 * step)

    def _padded(self, group: _Group, change: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Yield subjects' patterns and their columns times `change`, zero at visits missed."""
        panel = self.problem.panel
        for block in row_blocks(len(group.subjects), self.p):
            subjects = group.subjects[block]
            rows = slice(panel.starts[subjects[0]], panel.starts[subjects[-1] + 1])
            padded = np.zeros((len(subjects), self.p, len(change)))
            subject = np.repeat(np.arange(len(subjects)), panel.sizes[subjects])
            padded[subject, panel.visit[rows]] = self.problem.rows.columns(rows) @ change
            yield group.pattern_of[block], padded


def _traces(left: Floats, right: Floats, slopes: Floats) -> Floats:
    """Σ over patterns of tr(V_i left V_j right), for all i and j."""
    p = left.shape[1]
    kronecker = (left.reshape(-1, p * p).T @ right.reshape(-1, p * p)).reshape(p, p, p, p)
    flat = slopes.reshape(-1, p * p)
    return flat @ kronecker.transpose(0, 2, 1, 3).reshape(p * p, p * p) @ flat.T
