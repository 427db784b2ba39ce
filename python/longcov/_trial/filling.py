"""Each subject's joint distribution under their strategy, and their gaps given what was observed.

With m and S the subject's own mean and covariance, r and R those in the reference arm, and k visits
before the event, the mean after it is r for J2R and CR, r + m_k − r_k for CIR, and m_k for LMCF.
CR has r and R throughout. J2R and CIR follow S up to the event, and R's regressions from there on.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from longcov._data.new_rows import read_design, read_sites
from longcov._errors import DataError
from longcov._likelihood.blocks import Blocks
from longcov._likelihood.problem import Problem
from longcov._trial.events import CIR, CR, J2R, LMCF, Events
from longcov._trial.schedule import Schedule
from longcov._types import Flags, Floats, Ints


class _Alike(NamedTuple):
    """Subjects whose gaps have one regression on their observed visits."""

    subjects: Ints
    missing: Flags
    #: Which matrix holds for the first `before` visits, and which for the rest.
    own: int
    other: int
    before: int


@dataclass(frozen=True, eq=False)
class Filler:
    """Fills the gaps under any number of fits at once."""

    y: Floats
    #: For each subject and visit, the mean's row over the basis, and then its offset.
    rows: Floats
    matrices: Blocks
    alike: list[_Alike]

    @classmethod
    def of(cls, problem: Problem, trial: Schedule, events: Events, references: Ints) -> Filler:
        (subjects, visits), panel = trial.y.shape, problem.panel
        arm_of = np.where(events.uses_reference, references[trial.arm_of], trial.arm_of)
        tables = trial.table, trial.in_arms(arm_of, panel.source or ())
        own, other = (_mean_rows(problem, trial, each) for each in tables)
        strategy, last = events.strategy[:, None, None], (np.arange(subjects), events.before - 1)
        carried = (own - other)[last][:, None] * (events.before > 0)[:, None, None]
        after = np.where(strategy == LMCF, own[last][:, None], other + carried * (strategy == CIR))
        rows = np.where(events.after[..., None] | (strategy == CR), after, own)

        sites = read_sites(panel, tables[0])[0].followed_by(read_sites(panel, tables[1])[0])
        matrices = Blocks(problem.covariance, sites, np.arange(len(sites)).reshape(-1, visits))
        first, second = matrices.pattern_of.reshape(2, -1)
        before = events.before * np.isin(events.strategy, (J2R, CIR)) * (first != second)
        gaps = np.flatnonzero(trial.missing.any(axis=1))
        keys = np.column_stack([first, second, before, trial.missing])[gaps]
        distinct, which = np.unique(keys, axis=0, return_inverse=True)
        members = np.split(
            gaps[np.argsort(which.ravel(), kind="stable")], np.bincount(which.ravel()).cumsum()
        )
        alike = [
            _Alike(own, key[3:] == 1, *key[:3].tolist())
            for own, key in zip(members, distinct, strict=False)
        ]
        return cls(trial.y, rows, matrices, alike)

    def __call__(self, gamma: Floats, stored: Floats, seeds: Ints | None = None) -> Floats:
        """Return (fits, subjects, visits): with conditional means, or with a draw for each seed."""
        filled = np.tile(self.y, (len(gamma), 1, 1))
        coefficients = np.column_stack([gamma, np.ones(len(gamma))])
        if seeds is not None:
            gaps = np.isnan(self.y)
            filled[:, gaps] = [
                np.random.default_rng([x, 1]).standard_normal(gaps.sum()) for x in seeds
            ]
        for subjects, gap, v, slopes in self._regressions(stored):
            mean = np.tensordot(coefficients, self.rows[subjects], (1, 2))
            values = mean[..., gap] + (self.y[subjects][:, ~gap] - mean[..., ~gap]) @ slopes
            cells = (slice(None), subjects[:, None], np.flatnonzero(gap))
            if seeds is not None:
                left = v[:, gap][:, :, gap] - v[:, gap][:, :, ~gap] @ slopes
                values += filled[cells] @ np.linalg.cholesky(left).transpose(0, 2, 1)
            filled[cells] = values
        return filled

    def sums(self, q: Floats, gamma: Floats, stored: Floats, left_out: Ints) -> Floats:
        """Sum Q' times the conditional means, over all subjects but one for each fit.

        Filling is linear, so the sums of subjects who are alike are filled as one subject is.
        Returns (fits, columns of Q, visits), with 0 for each observed response.
        """
        total = np.zeros((len(gamma), q.shape[1], self.y.shape[1]))
        coefficients = np.column_stack([gamma, np.ones(len(gamma))])
        for subjects, gap, _, slopes in self._regressions(stored):
            rows = np.tensordot(q[subjects], self.rows[subjects], (0, 0))
            mean = np.tensordot(coefficients, rows, (1, 2))
            seen = q[subjects].T @ self.y[subjects][:, ~gap]
            total[..., gap] += mean[..., gap] + (seen - mean[..., ~gap]) @ slopes
            if len(at := np.flatnonzero(np.isin(left_out, subjects))):
                who = left_out[at]
                mean = coefficients[at, None] @ self.rows[who].transpose(0, 2, 1)
                own = mean[..., gap] + (self.y[who, None][..., ~gap] - mean[..., ~gap]) @ slopes[at]
                total[np.ix_(at, np.arange(q.shape[1]), gap)] -= q[who, :, None] * own
        return total

    def _regressions(self, stored: Floats) -> Iterator[tuple[Ints, Flags, Floats, Floats]]:
        """Yield subjects who are alike, their gaps, and under each fit their matrix and slopes."""
        matrices = self.matrices(stored)
        for subjects, gap, own, other, before in self.alike:
            v = _joined(matrices[:, own], matrices[:, other], before)
            yield subjects, gap, v, np.linalg.solve(v[:, ~gap][:, :, ~gap], v[:, ~gap][:, :, gap])


def _mean_rows(problem: Problem, trial: Schedule, table: object) -> Floats:
    x, offset, _ = read_design(problem.panel, table)
    is_known = problem.basis.estimable(x) & ~np.isnan(x).any(axis=1)
    lost = ~is_known.reshape(trial.y.shape) & trial.missing.any(axis=1, keepdims=True)
    if lost.any():
        raise DataError(
            f"The responses in the fit do not determine the mean of {trial.cells(lost)}.",
            "An arm or a level may have no usable response at that visit. Simplify the mean.",
        )
    return np.column_stack([x @ problem.basis.inverse, offset]).reshape(*trial.y.shape, -1)


def _joined(own: Floats, other: Floats, k: int) -> Floats:
    """Return matrices that are `own` over the first k visits, and have the `other` regressions."""
    if not k:
        return other
    slopes = np.linalg.solve(other[:, :k, :k], other[:, :k])
    return other + slopes.transpose(0, 2, 1) @ (own - other)[:, :k, :k] @ slopes
