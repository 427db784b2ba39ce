"""Exact information for models by visit, where every subject's matrix is cut from one.

With K a subject's inverse, padded with zeros, and V_i the derivative of that one matrix, each term
is a sum of Kronecker products such as K ⊗ K. So its cost does not grow with the parameters.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from longcov._core import core
from longcov._covariance.cholesky import symmetric
from longcov._covariance.pairs import Pairs
from longcov._data.basis import row_blocks
from longcov._data.sites import Sites
from longcov._likelihood.problem import Problem
from longcov._likelihood.recording import compile_formula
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
    #: The program from stored values to the lower triangle of the one matrix.
    whole: Any


def obstacle(problem: Problem) -> str | None:
    """Say what keeps `VisitInformation` from this problem, if anything does."""
    panel, structure = problem.panel, problem.covariance.structure
    if structure.reads not in ("lag", "visit"):
        return "a structure that does not go by visit"
    if problem.covariance.effects or panel.y.shape[1] > 1 or len(panel.repeats):
        return "random effects, several responses or replicates"
    if structure.columns:
        return "a variance that depends on more than the visit"
    if not problem.in_memory:
        return "a table that is not in memory"
    return f"more than {MAX_VISITS} visits" if len(panel.axis.visits) > MAX_VISITS else None


class VisitInformation:
    """The information along given `tangents`: (directions, parameters), in stored values."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        panel = problem.panel
        self.p = len(panel.axis.visits)
        visits, (later, earlier) = (
            Sites(panel.axis, panel.axis.visit_positions),
            np.tril_indices(self.p),
        )
        pairs, covariance = Pairs(visits.take(earlier), visits.take(later)), problem.covariance
        self.groups = []
        for group, subjects in panel.subjects_by_group():
            own = covariance.view(panel.sites).take(panel.group_rows(group))
            pattern_of, examples = core.find_patterns(
                own.as_matrix(), panel.starts[subjects[0] : subjects[-1] + 2]
            )
            examples = subjects[examples]
            seen = np.zeros((len(examples), self.p), dtype=bool)
            pattern = np.repeat(np.arange(len(examples)), panel.sizes[examples])
            seen[pattern, panel.visit[panel.rows_of(examples)]] = True
            both = seen[:, :, None] & seen[:, None, :]
            entries = partial(
                covariance.entries, group=group, pairs=pairs, same_row=later == earlier
            )
            whole = compile_formula(entries, len(covariance.parameters))
            counts = np.bincount(pattern_of)
            self.groups.append(_Group(group, subjects, pattern_of, counts, both, whole))

    def expected(self, stored: Floats, tangents: Floats) -> Floats:
        """Fisher's information, ½ Σ tr(K V_i K V_j)."""
        total = np.zeros((len(tangents), len(tangents)))
        for group in self.groups:
            inverses, derivatives = (
                self._inverses(stored, group),
                self._derivatives(stored, tangents, group),
            )
            total += _traces(inverses, group.counts[:, None, None] * inverses, derivatives) / 2
        return total

    def observed(self, stored: Floats, tangents: Floats) -> Floats:
        """Minus the Hessian, for a structure whose parameters are the matrix's entries."""
        likelihood, p = self.problem.likelihood, self.p
        found = likelihood.at(stored[None], "mean", "covariance")
        (gamma,), (phi,) = found["mean"], found["covariance"]
        # In the basis [Q R, residual], with R R' = Φ, the matrix A of the gradient is diagonal.
        rank, root = len(phi), np.linalg.cholesky(phi)
        change = np.eye(rank + 1)
        change[:rank] = np.hstack([root, -gamma])
        first = 0 if likelihood.reml else rank

        total = np.zeros((len(tangents), len(tangents)))
        in_gram = np.zeros((len(tangents), rank + 1 - first, rank + 1))
        for group in self.groups:
            inverses, derivatives = (
                self._inverses(stored, group),
                self._derivatives(stored, tangents, group),
            )
            spread = -group.counts[:, None, None] * inverses
            products = np.zeros((p * (rank + 1 - first), p * (rank + 1)))
            for pattern_of, columns in self._padded(group, change):
                solved = inverses[pattern_of] @ columns
                counted = solved[..., first:]
                np.add.at(spread, pattern_of, 2 * counted @ counted.transpose(0, 2, 1))
                products += counted.reshape(len(solved), -1).T @ solved.reshape(len(solved), -1)
            total += _traces(inverses, spread, derivatives) / 2
            by_visit = products.reshape(p, -1, p, rank + 1)
            in_gram += np.tensordot(derivatives, by_visit, axes=([1, 2], [0, 2]))

        # Profiling out the mean, and REML's determinant, each take some curvature back.
        cross = in_gram[:, -1, :rank]
        design = in_gram[:, :-1, :rank].reshape(len(tangents), -1)
        return total - cross @ cross.T - design @ design.T / 2

    def _inverses(self, stored: Floats, group: _Group) -> Floats:
        matrix = symmetric(group.whole.run(stored[None])[0])
        return np.linalg.inv(np.where(group.seen, matrix, np.eye(self.p))) * group.seen

    def _derivatives(self, stored: Floats, tangents: Floats, group: _Group) -> Floats:
        return symmetric(tangents @ group.whole.jacobian(stored[None])[0].T)

    def _padded(self, group: _Group, change: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Yield subjects' patterns and their columns times `change`, zero at visits missed."""
        panel = self.problem.panel
        for block in row_blocks(len(group.subjects), self.p):
            subjects = group.subjects[block]
            rows = slice(panel.starts[subjects[0]], panel.starts[subjects[-1] + 1])
            padded = np.zeros((len(subjects), self.p, len(change)))
            subject = np.repeat(np.arange(len(subjects)), panel.sizes[subjects])
            columns = self.problem.basis.columns(panel.x[rows], panel.y[rows])
            padded[subject, panel.visit[rows]] = panel.weighted(columns, rows) @ change
            yield group.pattern_of[block], padded


def _traces(left: Floats, right: Floats, derivatives: Floats) -> Floats:
    """Σ over patterns of tr(V_i left V_j right), for all i and j."""
    p = left.shape[1]
    kronecker = (left.reshape(-1, p * p).T @ right.reshape(-1, p * p)).reshape(p, p, p, p)
    flat = derivatives.reshape(-1, p * p)
    return flat @ kronecker.transpose(0, 2, 1, 3).reshape(p * p, p * p) @ flat.T
