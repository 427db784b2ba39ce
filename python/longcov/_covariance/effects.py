"""Random effects, of subjects or of clusters: their covariance matrix and its parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from longcov._covariance.cholesky import symmetric, triangle_parameters
from longcov._covariance.domains import NON_NEGATIVE, REAL, Root
from longcov._covariance.parameters import JointTransform, Parameter
from longcov._covariance.structure import Transition
from longcov._covariance.tracing import Traced
from longcov._data.basis import (
    independent_columns,
    is_ill_conditioned,
    row_blocks,
    triangular_factor,
)
from longcov._data.panel import Panel
from longcov._data.readers import MAX_RANDOM_EFFECTS
from longcov._data.roles import Diagonal
from longcov._data.sites import Sites
from longcov._errors import ModelError, first_few, option
from longcov._types import Flags, Floats, Ints

#: The name of each role's parameters.
NAMES = {"random": "random", "cluster_random": "cluster"}


@dataclass(frozen=True, eq=False)
class Effects:
    """One level's effects. Their covariance is stored for the columns of `design`."""

    role: str
    slots: slice
    names: list[str]
    is_diagonal: bool
    #: B, if the design is Z B: for a quadratic in calendar years, Z G Z' would cancel to nothing.
    basis: Floats | None

    def design(self, sites: Sites) -> Floats:
        return sites[self.role] if self.basis is None else sites[self.role] @ self.basis

    def lower(self, stored: Traced) -> Traced:
        """The covariance matrix's lower triangle, row by row."""
        if not self.is_diagonal:
            return stored[self.slots]
        rows, columns = np.tril_indices(len(self.names))
        return np.append(stored[self.slots], 0.0)[np.where(rows == columns, rows, -1)]

    def matrix(self, stored: Floats) -> Floats:
        return symmetric(self.lower(stored))

    def as_reported(self, values: Floats) -> Floats:
        """Turn effects, along the last axis, into those of the user's own columns."""
        return values if self.basis is None else values @ self.basis.T

    def between(self, stored: Traced, one: Sites, other: Sites) -> Traced:
        """What the effects add to the covariance of each pair of rows."""
        left, right, total = self.design(one).T, self.design(other).T, 0.0
        for g, a, b in zip(self.lower(stored), *np.tril_indices(len(self.names)), strict=True):
            if a == b or not self.is_diagonal:
                total = total + g * (left[a] * right[b] + (a != b) * left[b] * right[a])
        return total

    def in_state(
        self, stored: Traced, z: Floats, first: Flags, scale: Traced, own: Transition
    ) -> Transition:
        """Return the transition of the state (signal, own state, effects).

        The signal is `scale` times the own state's first entry, plus z' times the effects.
        """
        d, e, lower = len(own.a), len(self.names), self.lower(stored)
        g = [
            [lower[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for j in range(e)]
            for i in range(e)
        ]
        a = [[*row, *[0.0] * e] for row in own.a] + np.eye(e, d + e, d).tolist()
        q = [[*row, *[0.0] * e] for row in own.q] + [[0.0] * d + [x * first for x in r] for r in g]
        loads = [scale, *[0.0] * (d - 1)][:d] + list(z.T)

        def signal(entries: list[Traced]) -> Traced:
            return sum(load * each for load, each in zip(loads, entries, strict=True))

        with_signal = [signal(row) for row in q]
        top = [0.0, *(signal([row[j] for row in a]) for j in range(d + e))]
        below = [[x, *row] for x, row in zip(with_signal, q, strict=True)]
        return Transition(
            [top, *([0.0, *r] for r in a)], [[signal(with_signal), *with_signal], *below]
        )


def lay_out_effects(
    role: str, panel: Panel, variance: float, first: int, may_rebase: bool
) -> tuple[Effects, list[Parameter], JointTransform | None]:
    """Lay out one level's effects from parameter `first` on, to start at a share of `variance`."""
    z, names, name = panel.sites[role], panel.sites.labels[role], NAMES[role]
    if not 0 < len(names) <= MAX_RANDOM_EFFECTS:
        raise ModelError(
            option(role) + f" must have 1 to {MAX_RANDOM_EFFECTS} terms, not {len(names)}."
        )
    weight = 1.0 if panel.weights is None else panel.weights.mean()
    share = len(z) * variance / weight / (3 * len(names))
    if isinstance(getattr(panel.roles, role), Diagonal):
        starts = share / np.where(z.any(axis=0), (z**2).sum(axis=0), len(z))
        block = [
            Parameter(name, NON_NEGATIVE, start, (label,), is_variance=True)
            for label, start in zip(names, starts, strict=True)
        ]
        return Effects(role, slice(first, first + len(block)), names, True, None), block, None

    kept, factor = independent_columns(triangular_factor(z[rows] for rows in row_blocks(len(z))))
    if not kept.all():
        collinear = first_few(np.array(names)[~kept])
        raise ModelError(f"The random effect {collinear} is collinear with the others.", "Drop it.")
    # G = B R R' B', where Z B has orthogonal columns, and the optimiser moves the triangle R.
    orthogonal, basis, maps = np.linalg.inv(factor) * np.sqrt(share), None, None
    if may_rebase and is_ill_conditioned(factor):
        basis, orthogonal = orthogonal / np.sqrt(variance), np.eye(len(names)) * np.sqrt(variance)
        maps = _congruence(basis), _congruence(factor * np.sqrt(variance / share))
    rows, columns = np.tril_indices(len(names))
    transform = JointTransform(
        [Root() if same else REAL for same in rows == columns],
        partial(_from_root, orthogonal),
        partial(_to_root, orthogonal),
        separable=(0,) if len(names) == 1 else (),
        basis=maps,
        holding=partial(_holding, orthogonal),
        is_portable=True,
    )
    block = triangle_parameters(name, names, orthogonal @ orthogonal.T, NON_NEGATIVE)
    effects = Effects(role, slice(first, first + len(block)), names, False, basis)
    return effects, [replace(each, is_variance=True) for each in block], transform


def _congruence(matrix: Floats) -> Floats:
    """The linear map from G's lower triangle to that of M G M'."""
    rows, columns = np.tril_indices(len(matrix))
    return (matrix @ symmetric(np.eye(len(rows))) @ matrix.T)[:, rows, columns].T


def _from_root(basis: Floats, inner: Traced) -> Traced:
    rows, columns = np.tril_indices(len(basis))
    total = 0.0
    for j in range(len(basis)):
        root = basis[:, j:] @ inner[columns == j]
        total = total + root[rows] * root[columns]
    return total


def _to_root(basis: Floats, entries: Floats) -> Floats:
    inner = np.linalg.solve(basis, np.linalg.solve(basis, symmetric(entries)).T)
    values, vectors = np.linalg.eigh(inner)
    root = np.linalg.qr((vectors * np.sqrt(values.clip(0))).T)[1].T
    return (root * np.where(np.diag(root) < 0, -1, 1))[np.tril_indices(len(basis))]


def _holding(basis: Floats, place: int, value: float) -> JointTransform:
    """Keep G semidefinite with one entry held, so that a search can still rest on a singular G.

    That entry's effects go first. It then settles one entry of the root, and leaves the rest free.
    """
    rows, columns = np.tril_indices(len(basis))
    i, j = rows[place], columns[place]
    order = list(dict.fromkeys([j, i, *range(len(basis))]))
    lower = np.linalg.qr(basis[order].T)[1].T
    # The place of each entry of the reordered G among the parameters.
    places = symmetric(np.arange(len(rows)))[np.ix_(order, order)][rows, columns]
    fixed = (lower * np.sign(np.diag(lower)), places)
    return JointTransform(
        [Root() if same else REAL for same in rows == columns],
        partial(_from_held_root, *fixed, bool(i == j), value),
        partial(_to_held_root, *fixed),
    )


def _from_held_root(
    lower: Floats, places: Ints, is_variance: bool, value: float, inner: Traced
) -> Traced:
    root = inner[places]
    if is_variance:
        root = np.append(np.sqrt(value) / lower[0, 0], root[1:])
        root = root * np.where(np.tril_indices(len(lower))[1] == 0, float(value > 0), 1.0)
    else:
        across = (value / lower[0, 0] / root[0] if value else 0.0) - lower[1, 0] * root[0]
        root = np.concatenate([root[:1], np.stack([across / lower[1, 1]]), root[2:]])
    return _from_root(lower, root)[np.argsort(places)]


def _to_held_root(lower: Floats, places: Ints, entries: Floats) -> Floats:
    return _to_root(lower, entries[places])[np.argsort(places)]
