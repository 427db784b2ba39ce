"""Degrees of freedom split between and within subjects, by rank and so whatever the coding."""

from __future__ import annotations

import numpy as np

from longcov._data.basis import row_blocks, triangular_factor
from longcov._errors import ModelError
from longcov._likelihood.problem import Problem
from longcov._types import Floats

_CONSTANT = 1e-7


class BetweenWithin:
    """A contrast has the within df if changes within subjects alone can estimate it."""

    def __init__(self, problem: Problem) -> None:
        panel, rank = problem.all_rows("ddf='between-within'"), problem.basis.rank
        firsts = panel.starts[panel.subject_of_row]
        self._between = np.empty((0, 0))
        if rank:
            changes = triangular_factor(
                (panel.x[rows] - panel.x[firsts[rows]]) @ problem.basis.inverse
                for rows in row_blocks(panel.n_rows)
            )
            _, sizes, directions = np.linalg.svd(changes / np.sqrt(panel.n_rows))
            self._between = directions[sizes < _CONSTANT].T
        constant = self._between.shape[1]
        self._between_df = panel.n_subjects - constant
        self._within_df = panel.n_rows - panel.n_subjects - (rank - constant)

    def df(self, contrasts: Floats) -> Floats:
        """The degrees of freedom of each row of flattened contrasts."""
        if not contrasts.size:
            return np.full(len(contrasts), np.inf)
        by_response = contrasts.reshape(len(contrasts), -1, len(self._between))
        reach = np.linalg.norm(by_response @ self._between, axis=(1, 2))
        is_between = reach > _CONSTANT * np.linalg.norm(contrasts, axis=1)
        df = np.where(is_between, self._between_df, self._within_df)
        if df.min() < 1:
            raise ModelError(
                "The mean leaves no degrees of freedom between or within subjects. Use "
                "ddf='satterthwaite'."
            )
        return df.astype(float)
