"""An orthogonal basis for the mean, so that cross-products lose no digits.

With X's independent columns written as Q R, and the least-squares fit taken out of y, the engines
see only [Q, e]. A raw cubic in calendar years, or a response near 1e8, then fits as well as any.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from longcov._caching import cached_property
from longcov._core import core
from longcov._errors import DataError
from longcov._types import Flags, Floats

# A column is aliased if what is left of it, after the earlier ones, is rounding error. An exact
# dependence leaves about 1e-16 of the terms that cancel; a cubic in four calendar years, 1e-11.
_ALIASED = 1e-13
_ESTIMABLE = 1e-7
_BLOCK_ROWS = 4096
_PANEL = 32


@dataclass(frozen=True, eq=False)
class Basis:
    """The map between the user's coefficients β and those of the basis, γ."""

    #: Which columns of X are not aliased.
    kept: Flags
    #: X = Q `triangle`: (rank, columns).
    triangle: Floats
    #: Q = X `inverse`, and β = `inverse` γ: (columns, rank), with zero rows where aliased.
    inverse: Floats
    #: The least-squares γ: (rank, responses).
    least_squares: Floats

    @property
    def rank(self) -> int:
        return len(self.triangle)

    @cached_property
    def logdet(self) -> float:
        """The logarithm of |X'X| over the kept columns."""
        kept = self.triangle if self.rank == len(self.kept) else self.triangle[:, self.kept]
        return 2 * sum(map(math.log, map(abs, kept.diagonal().tolist())))

    def columns(self, x: Floats, y: Floats) -> Floats:
        """Return [Q, e], with e the least-squares residuals."""
        columns = np.empty((len(x), self.rank + y.shape[1]))
        for rows in row_blocks(len(x)):
            q = x[rows] @ self.inverse
            columns[rows, : self.rank] = q
            columns[rows, self.rank :] = y[rows] - q @ self.least_squares
        return columns

    def estimable(self, contrasts: Floats) -> Flags:
        """Whether each row c gives a c β that no choice of aliased coefficients changes."""
        if self.kept.all():
            return np.ones(len(contrasts), dtype=bool)
        aliased = self.triangle[:, ~self.kept]
        weights = contrasts @ self.inverse
        size = np.outer(np.linalg.norm(weights, axis=1), np.linalg.norm(aliased, axis=0))
        return (np.abs(weights @ aliased - contrasts[:, ~self.kept]) <= _ESTIMABLE * size).all(1)


def row_blocks(items: int, rows_each: int = 1) -> Iterator[slice]:
    """Cut items, of so many rows each, into blocks that fit the cache."""
    size = max(1, _BLOCK_ROWS // rows_each)
    return (slice(start, start + size) for start in range(0, items, size))


def triangular_factor(blocks: Iterable[Floats]) -> Floats:
    """Return the square R of the QR decomposition of the stacked blocks."""
    factors = [upper_factor(block) for block in blocks]
    factor = factors[0] if len(factors) == 1 else upper_factor(np.vstack(factors))
    return np.vstack([factor, np.zeros((factor.shape[1] - len(factor), factor.shape[1]))])


def upper_factor(block: Floats) -> Floats:
    """Return the R of the block's QR decomposition, which has no more rows than the block."""
    if not len(block):  # LAPACK would print an error.
        return block
    # SciPy's default workspace is too small for LAPACK to work on panels of columns.
    return np.triu(lapack.dgeqrf(block, _PANEL * max(1, block.shape[1]))[0][: block.shape[1]])


def data_factor(x: Floats, y: Floats) -> Floats:
    """Return the R of [X, Y], from which `basis_from_factor` works."""
    found = core.cross_product_factor(x, y, 1)
    return triangular_factor(_side_by_side(x, y)) if found is None else found[0] * len(x) ** 0.5


def _side_by_side(x: Floats, y: Floats) -> Iterator[Floats]:
    return (np.vstack([x[rows].T, y[rows].T]).T for rows in row_blocks(len(x)))


def orthogonalise(x: Floats, y: Floats, response_names: list[str], threads: int = 1) -> Basis:
    """Find the basis of `x`, and refuse a response that it leaves nothing of."""
    width = x.shape[1]
    if (found := core.cross_product_factor(x, y, threads)) is None or len(x) <= width:
        return basis_from_factor(triangular_factor(_side_by_side(x, y)), len(x), response_names)
    factor, inverse = found
    return Basis(np.ones(width, bool), factor[:width, :width], inverse, factor[:width, width:])


def basis_from_factor(factor: Floats, rows: int, response_names: list[str]) -> Basis:
    """Find the basis from the R of [X, Y]."""
    width = factor.shape[1] - len(response_names)
    sizes = np.sqrt(np.einsum("ij,ij->j", factor, factor))
    kept, reduced = sizes > 0, factor
    if not (kept.all() and _is_independent(factor / sizes)):
        kept, reduced = independent_columns(factor)
    rank = int(kept[:width].sum())
    if rows <= rank:
        raise DataError(
            f"Too few rows: {rows} leave nothing to estimate a covariance from, after {rank} "
            "coefficients in the mean. Use a simpler mean, or more data."
        )
    for name, varies in zip(response_names, kept[width:], strict=True):
        if not varies:
            others = " and the other responses" if len(response_names) > 1 else ""
            raise DataError(
                f"The response {name!r} is constant, or follows exactly from the mean's "
                f"terms{others}, so it has no variance to model."
            )
    # A positive diagonal makes the basis the same however the factor was found.
    reduced = reduced[:rank] * np.sign(np.diag(reduced[:rank, kept]))[:, None]
    # Q'Q is the number of rows, which keeps the entries of Q near 1.
    reduced, kept, inverse = reduced / rows**0.5, kept[:width], np.zeros((width, rank))
    if rank:
        inverse[kept] = _inverted(reduced[:, :width][:, kept])
    return Basis(kept, reduced[:, :width], inverse, reduced[:, width:])


def independent_columns(matrix: Floats) -> tuple[Flags, Floats]:
    """Flag the columns that earlier ones do not span; also return Q' `matrix` for their Q."""
    sizes = np.linalg.norm(matrix, axis=0)
    kept = sizes > 0
    r = upper_factor(matrix[:, kept])
    if len(r) < r.shape[1] or not _is_independent(r / sizes[kept]):
        kept[kept] = _sweep(r / sizes[kept])
    if kept.all():
        return kept, r
    kept_first = np.argsort(~kept, kind="stable")
    reduced = upper_factor(matrix[:, kept_first])[: kept.sum()]
    return kept, reduced[:, np.argsort(kept_first)]


def _is_independent(r: Floats) -> bool:
    if not len(r) or (np.abs(np.diag(r)) <= _ALIASED).any():
        return not len(r)
    # Column j of the inverse holds the terms that cancel, over what is left of column j.
    return bool((np.abs(_inverted(r)).sum(axis=0) * _ALIASED < 1).all())


def _sweep(columns: Floats) -> Flags:
    """Flag the independent ones among columns of length 1, by Gram and Schmidt's method."""
    height, kept = len(columns), np.zeros(columns.shape[1], dtype=bool)
    # Each row of `found` is an orthonormal vector, then the weights of the columns that make it.
    found, rank = np.zeros((height, height + len(kept))), 0
    for first in range(0, len(kept), _PANEL):
        block = np.hstack(
            [
                columns.T[first : first + _PANEL],
                np.eye(_PANEL, len(kept), first)[: len(kept) - first],
            ]
        )
        for _ in range(2):  # A second pass removes what rounding left of the first.
            block -= block[:, :height] @ found[:rank, :height].T @ found[:rank]
        earlier = rank
        for j, row in enumerate(block, first):
            for _ in range(2):
                row -= found[earlier:rank, :height] @ row[:height] @ found[earlier:rank]
            left = np.linalg.norm(row[:height])
            if rank < height and left > _ALIASED * np.abs(row[height:]).sum():
                row -= found[:rank, :height] @ row[:height] @ found[:rank] if left < 1e-4 else 0
                found[rank], kept[j], rank = row / np.linalg.norm(row[:height]), True, rank + 1
    return kept


def is_ill_conditioned(factor: Floats) -> bool:
    """Whether a quadratic form in columns with this triangular factor would lose six digits."""
    return bool(np.linalg.cond(factor / np.linalg.norm(factor, axis=0)) > 1e3)


def _inverted(upper: Floats) -> Floats:
    # Unlike a solve, this does not wake BLAS's threads: see `_process.serial_blas`.
    return np.asarray(lapack.dtrtri(upper)[0])
