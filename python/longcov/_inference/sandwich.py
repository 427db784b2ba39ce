"""Standard errors by independent unit, subject or cluster, in time and memory linear in the rows.

In whitened rows whose design U is orthonormal, subject i has the leverage H_i = U_i U_i'. CR0, CR2
and CR3 multiply its residuals by I − H_i to the power 0, −1/2 and −1.
"""

from __future__ import annotations

import numpy as np

from longcov._caching import cached_property
from longcov._data.basis import row_blocks
from longcov._errors import ModelError
from longcov._estimation.estimate import Estimate
from longcov._likelihood.blocks import equal_sizes
from longcov._process import serial_blas
from longcov._types import Floats

POWERS = {"CR0": 0.0, "CR2": -0.5, "CR3": -1.0}
# A subject that alone determines a coefficient has leverage 1, and no residual in that direction.
_FULL_LEVERAGE = 1e-9
_MOST_FOR_SUMS = 60


class Sandwich:
    """The covariance of the flattened coefficients, and Bell and McCaffrey's df."""

    def __init__(self, estimate: Estimate, kind: str) -> None:
        panel = estimate.problem.all_rows("A sandwich estimate")
        order, self._edges = panel.rows_by_unit()
        if len(self._edges) < 3:
            units = "subjects" if panel.clusters is None else "clusters"
            raise ModelError(f"A sandwich estimate needs at least two {units}.")
        self._starts = self._edges[:-1]
        self._root = np.linalg.cholesky(estimate.phi)
        self._response_root = np.linalg.cholesky(estimate.response_matrix)
        basis = estimate.problem.basis
        with serial_blas(panel.n_rows, basis.rank + 1):
            q, e = np.hsplit(estimate.whiten(basis.columns(panel.x, panel.y))[order], [basis.rank])
            self._design = q @ self._root
            residuals = e - q @ (estimate.gamma - basis.least_squares)
        self._adjusted = self._design
        if POWERS[kind]:
            self._adjusted = np.empty_like(self._design)
            for rows in equal_sizes(self._edges, len(self._root) + 1):
                self._adjusted[rows] = _adjust(self._design[rows], POWERS[kind])
        scores = np.hstack(
            [self._sums(self._adjusted, each) @ self._root.T for each in residuals.T]
        )
        self.covariance = scores.T @ scores

    @cached_property
    def has_blind_unit(self) -> bool:
        """Whether some unit alone determines a coefficient, so that no residual shows its error."""
        traces = np.add.reduceat(np.einsum("ij,ij->i", self._design, self._design), self._starts)
        units = (
            self._design[self._edges[j] : self._edges[j + 1]] for j in np.flatnonzero(traces > 0.99)
        )
        return any(np.linalg.norm(own, 2) ** 2 > 1 - _FULL_LEVERAGE for own in units)

    def df(self, contrasts: Floats) -> Floats:
        """Satterthwaite's df for each row, if the fitted covariance is the true one."""
        return self.moments(contrasts)[1]

    def moments(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """Return each row's expected variance, as a share of its true one, and its df.

        A contrast's variance is a quadratic form in the subjects, with the matrix diag(o) − B B',
        so its df are the square of that matrix's trace over the trace of its square.
        """
        rank, rows, weights = len(self._root), len(self._design), self._weights(contrasts)
        # Sums of rank⁴ numbers make a contrast's cost independent of the rows.
        by_sums = (len(self._starts) + len(contrasts)) * rank**3 < 100 * len(contrasts) * rows
        if by_sums and 0 < rank <= _MOST_FOR_SUMS:
            traces = [self._traces_by_sums(weights[at]) for at in row_blocks(len(weights), rank)]
        else:
            traces = [self._traces(each) for each in weights]
        trace, squares = np.column_stack([np.empty((2, 0)), *traces])
        trace = np.where(squares > 0, trace, np.nan)
        return trace / (weights**2).sum(axis=(1, 2)), trace**2 / squares

    def hotelling(self, contrasts: Floats, unbiased: bool = False) -> tuple[float, float]:
        """Return the factor on F and its denominator df, by Pustejovsky and Tipton's (2018) HTZ.

        The sandwich of m contrasts is taken for a Wishart matrix, whose df η give its entries the
        same total variance. If `unbiased`, the factor also makes up for the sandwich's bias.
        """
        m, weights = len(contrasts), self._weights(contrasts)
        weights = np.linalg.qr(weights.reshape(m, -1).T)[0].T.reshape(weights.shape)
        loads = self._adjusted @ weights.transpose(0, 2, 1)
        b = np.array([np.hstack([self._sums(self._design, x) for x in own.T]) for own in loads])
        # Units i and j share the m × m matrix P_ij = δ_ij O_i − B_i B_j'.
        own = np.array([np.add.reduceat((loads * x).sum(axis=2), self._starts, 1) for x in loads])
        own, b = own.transpose(2, 0, 1), b.transpose(1, 0, 2)
        sizes, vectors = np.linalg.eigh((own - b @ b.transpose(0, 2, 1)).sum(axis=0))
        if sizes[0] < _FULL_LEVERAGE:
            return np.nan, np.nan
        white = vectors / np.sqrt(sizes)
        own, b = white.T @ own @ white, white.T @ b
        shared, flat = b @ b.transpose(0, 2, 1), b.reshape(len(b), -1)
        # The total is Σ_ij tr(P_ij P_ij) + tr(P_ij)².
        first, second = (np.trace(each, axis1=1, axis2=2) for each in (own, shared))
        total = (own * (own - 2 * shared)).sum() + first @ (first - 2 * second)
        for s in range(m):
            cross = (b[:, s].T @ flat).reshape(b.shape[2], m, -1)
            total += (cross * (cross + cross.T)).sum()
        eta = m * (m + 1) / total
        bias = m / (1 / sizes).sum() if unbiased else 1.0
        return (bias * (eta - m + 1) / eta, eta - m + 1) if eta > m - 1 else (np.nan, np.nan)

    def _weights(self, contrasts: Floats) -> Floats:
        """Contrasts over coefficients whose model covariance is I: (rows, responses, rank)."""
        by_response = contrasts.reshape(len(contrasts), len(self._response_root), len(self._root))
        return self._response_root.T @ by_response @ self._root

    def _traces(self, weights: Floats) -> Floats:
        loads = self._adjusted @ weights.T
        own = np.add.reduceat((loads**2).sum(axis=1), self._starts)
        b = np.hstack([self._sums(self._design, each) for each in loads.T])
        shared = (b**2).sum(axis=1)
        squares = (own * (own - 2 * shared)).sum() + ((b.T @ b) ** 2).sum()
        return np.array([(own - shared).sum(), squares])

    def _traces_by_sums(self, weights: Floats) -> Floats:
        linear, diagonal, cross = self._fourth_moments
        pairs = np.einsum("cai,cbj->cabij", weights, weights).reshape(len(weights), -1, len(linear))
        outer = (weights.transpose(0, 2, 1) @ weights).reshape(len(weights), -1)
        between = (pairs.reshape(-1, len(linear)) @ cross).reshape(len(weights), -1)
        squares = ((outer @ diagonal) * outer).sum(axis=1) + (between**2).sum(axis=1)
        return np.array([outer @ linear, squares])

    @cached_property
    def _fourth_moments(self) -> tuple[Floats, Floats, Floats]:
        """Sums over subjects, of which `_traces` are forms in the products of two weights."""
        rank = len(self._root)
        linear, (diagonal, cross) = np.zeros(rank**2), np.zeros((2, rank**2, rank**2))
        for rows in equal_sizes(self._edges, rank**2):
            adjusted = self._adjusted[rows]
            b = adjusted.transpose(0, 2, 1) @ self._design[rows]
            own, shared, b = (
                each.reshape(len(rows), -1)
                for each in (adjusted.transpose(0, 2, 1) @ adjusted, b @ b.transpose(0, 2, 1), b)
            )
            linear += (own - shared).sum(axis=0)
            diagonal += own.T @ (own - 2 * shared)
            cross += b.T @ b
        return linear, diagonal, cross.reshape([rank] * 4).swapaxes(1, 2).reshape(cross.shape)

    def _sums(self, columns: Floats, factor: Floats) -> Floats:
        """Sum `columns` times `factor` within each subject."""
        return np.add.reduceat(columns * factor[:, None], self._starts)


def _adjust(design: Floats, power: float) -> Floats:
    """(I − U U')^power U for each subject, through the smaller of U U' and U' U."""
    if design.shape[1] > design.shape[2]:
        return _adjust(design.transpose(0, 2, 1), power).transpose(0, 2, 1)
    leverages, vectors = np.linalg.eigh(design @ design.transpose(0, 2, 1))
    left = 1 - leverages
    factors = np.where(left > _FULL_LEVERAGE, left.clip(_FULL_LEVERAGE) ** power, 0)
    return (vectors * factors[:, None, :]) @ (vectors.transpose(0, 2, 1) @ design)
