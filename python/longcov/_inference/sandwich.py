"""Standard errors clustered by subject, in time and memory linear in the rows.

In whitened rows whose design U is orthonormal, subject i has the leverage H_i = U_i U_i'. CR0, CR2
and CR3 multiply its residuals by I − H_i to the power 0, −1/2 and −1.
"""

from __future__ import annotations

import numpy as np

from longcov._errors import ModelError
from longcov._estimation.estimate import Estimate
from longcov._likelihood.matrices import equal_sizes
from longcov._types import Floats

POWERS = {"CR0": 0.0, "CR2": -0.5, "CR3": -1.0}
# A subject that alone determines a coefficient has leverage 1, and no residual in that direction.
_FULL_LEVERAGE = 1e-9


class Sandwich:
    """The covariance of the flattened coefficients, and Bell and McCaffrey's df."""

    def __init__(self, estimate: Estimate, kind: str) -> None:
        panel = estimate.problem.all_rows("A sandwich estimate")
        if panel.n_subjects < 2:
            raise ModelError("A sandwich estimate needs at least two subjects.")
        self._starts = panel.starts[:-1]
        self._root = np.linalg.cholesky(estimate.phi)
        self._response_root = np.linalg.cholesky(estimate.response_matrix)
        self._design = estimate.whiten(panel.x @ estimate.problem.basis.inverse @ self._root)
        self._adjusted = self._design
        if POWERS[kind]:
            self._adjusted = np.empty_like(self._design)
            for rows in equal_sizes(panel, len(self._root) + 1):
                self._adjusted[rows] = _adjust(self._design[rows], POWERS[kind])
        residuals = estimate.whiten(estimate.residuals)
        scores = np.hstack(
            [self._sums(self._adjusted, each) @ self._root.T for each in residuals.T]
        )
        self.covariance = scores.T @ scores

    def df(self, contrasts: Floats) -> Floats:
        """Satterthwaite's df for each row, if the fitted covariance is the true one."""
        return np.array([self._df(contrast) for contrast in contrasts])

    def _df(self, contrast: Floats) -> float:
        # The variance is a quadratic form in the subjects, with the matrix diag(own) − B B'.
        weights = self._response_root.T @ contrast.reshape(len(self._response_root), -1)
        loads = self._adjusted @ (weights @ self._root).T
        own = np.add.reduceat((loads**2).sum(axis=1), self._starts)
        b = np.hstack([self._sums(self._design, each) for each in loads.T])
        shared = (b**2).sum(axis=1)
        squares = (own * (own - 2 * shared)).sum() + ((b.T @ b) ** 2).sum()
        return float((own - shared).sum() ** 2 / squares) if squares > 0 else np.nan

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
