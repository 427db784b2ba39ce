"""How far deleting one subject, cluster or row moves the fit.

With θ held, a deletion subtracts the unit's share from the cross-products B'V⁻¹B of B = [X, r],
where r is the fit's residual. X is taken in a basis in which X'V⁻¹X = I, so that with the share S,
β moves by d = (I − S_xx)⁻¹ S_xr.
"""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from longcov._data.basis import row_blocks
from longcov._data.panel import Panel
from longcov._errors import ModelError, check_choice, first_few, option, warn
from longcov._estimation.estimate import Estimate
from longcov._inference import theta
from longcov._inference.rows import in_label_order
from longcov._likelihood.histories import row_shares
from longcov._links import IDENTITY
from longcov._many.refits import Refit, Refitter
from longcov._mean.curve import curve_of
from longcov._mean.families import observed
from longcov._types import Floats, Ints

_COLUMNS = ["cook", "mdffits", "covratio", "press"]
# What is left of a direction's information, below which a deletion has taken it all.
_LOST = 1e-9


def influence(
    estimate: Estimate, by: str, refit: bool, threads: int | None, executor: Executor | None
) -> pd.DataFrame:
    """Tabulate each unit's measures."""
    check_choice("unit", by, ("subject", "cluster", "row"))
    panel = estimate.problem.all_rows("Influence")
    panel.require_one_response("Influence")
    if by == "cluster" and panel.clusters is None:
        raise ModelError("This fit has no clusters.", "Name them with " + option("cluster") + ".")
    if not estimate.converged or not estimate.problem.basis.rank:
        raise ModelError("Influence needs a fit that converged, with a mean to move.")
    if curve_of(estimate.model.parts) and not refit:
        raise ModelError(
            "A curve's influence has no closed form.", "Pass " + option("refit", True) + "."
        )
    deletion = _Deletion.of(estimate, by)
    if refit:
        table = pd.DataFrame(
            deletion.refitted(threads, executor),
            columns=[*_COLUMNS, "cook_theta", "likelihood_distance"],
        )
    else:
        table = pd.DataFrame(deletion.held(), columns=_COLUMNS)
    if by == "row":
        table = panel.in_callers_order(table.to_numpy(), list(table))
    elif by == "cluster":
        table.index = panel.clusters.rename(panel.roles.cluster)  # type: ignore[union-attr]
    else:
        table = in_label_order(panel, table.set_axis(panel.subject_labels))
    if (lost := table["cook"].isna()).any():
        cause = "the mean loses rank" + ", or the refit fails" * refit
        warn(f"Without {by} {first_few(table.index[lost])}, {cause}, so its influence is NaN.")
    return table


@dataclass(frozen=True, eq=False)
class _Deletion:
    estimate: Estimate
    by: str
    #: The root of Φ, and [X, r] in the basis that it makes.
    root: Floats
    columns: Floats
    #: Unit k has the rows ``order[starts[k]:starts[k + 1]]``.
    order: Ints
    starts: Ints

    @classmethod
    def of(cls, estimate: Estimate, by: str) -> _Deletion:
        panel, root = estimate.problem.panel, np.linalg.cholesky(estimate.phi)
        columns = np.hstack([panel.x @ estimate.problem.basis.inverse @ root, estimate.residuals])
        rows = np.arange(panel.n_rows + 1)
        order, starts = panel.rows_by_unit() if by == "cluster" else (slice(None), panel.starts)
        return cls(estimate, by, root, columns, rows[:-1][order], rows if by == "row" else starts)

    @property
    def panel(self) -> Panel:
        return self.estimate.problem.panel

    def _measures(self, d: Floats, left: Floats, log_ratio: Floats) -> Floats:
        """From each unit's d, d'A₋d, and the logarithm of |A| / |A₋|."""
        rows, sizes = self.columns[self.order], np.diff(self.starts)
        moves = np.einsum("ij,ij->i", rows[:, :-1], d.repeat(sizes, axis=0))
        errors, estimate = rows[:, -1] + moves, self.estimate
        if (link := estimate.model.link) != IDENTITY:
            without = link.inverse(estimate.fitted[self.order, 0] - moves)
            errors = observed(estimate.problem.observed)[self.order] - without
        press = np.add.reduceat(errors**2, self.starts[:-1])
        return np.column_stack([(d**2).mean(axis=1), left / d.shape[1], np.exp(log_ratio), press])

    def held(self) -> Floats:
        if self.by == "row" and self.estimate.problem.covariance.is_pairwise:
            return self._rows_held()
        pieces = []
        for shares in self._shares():
            values, vectors = np.linalg.eigh(np.eye(shares.shape[1] - 1) - shares[:, :-1, :-1])
            values[values[:, 0] < _LOST] = np.nan
            along = np.einsum("kij,ki->kj", vectors, shares[:, :-1, -1]) / values
            d = np.einsum("kij,kj->ki", vectors, along)
            pieces.append((d, (along**2 * values).sum(axis=1), -np.log(values).sum(axis=1)))
        return self._measures(*map(np.concatenate, zip(*pieces, strict=True)))

    def _rows_held(self) -> Floats:
        """A row's share is u u' / v, with u its row of V⁻¹B and v its entry of V⁻¹."""
        u, v = self.estimate.factor.solve(self.columns)
        left = 1 - (u[:, :-1] ** 2).sum(axis=1) / v
        left[left < _LOST] = np.nan
        d = u[:, :-1] * (u[:, -1] / v / left)[:, None]
        return self._measures(d, (d**2).sum(axis=1) * left, -np.log(left))

    def _shares(self) -> Iterator[Floats]:
        """Yield the units' shares, a batch at a time."""
        if self.by == "row":
            yield from row_shares(self.estimate.factor, self.columns)
            return
        white = self.estimate.factor.whiten(self.columns, as_last=self.by == "subject")[0]
        for at in row_blocks(len(self.starts) - 1, 1 + white.shape[1] // 8):
            starts = self.starts[at.start : at.stop + 1]
            own, firsts = white[self.order[starts[0] : starts[-1]]], starts[:-1] - starts[0]
            yield np.stack([np.add.reduceat(x[:, None] * own, firsts) for x in own.T], axis=1)

    def refitted(self, threads: int | None, executor: Executor | None) -> Floats:
        estimate, problem = self.estimate, self.estimate.problem
        has_effects = "cluster_random" in problem.covariance.effects
        in_core = self.by == "cluster" or (self.by == "subject" and not has_effects)
        refitter = Refitter(estimate, threads, executor, is_light=in_core)
        left_out = np.split(self.order, self.starts[1:-1])
        found = refitter.run_all(partial(_refits, refitter), left_out, "Deletions")
        first = Refit(estimate.gamma[:, 0], estimate.phi, estimate.stored)
        gamma, phi, stored = map(
            np.array, zip(*(first if isinstance(x, str) else x for x in found), strict=True)
        )

        inverse = np.linalg.inv(self.root)
        d, phi = (first.gamma - gamma) @ inverse.T, inverse @ phi @ inverse.T
        left = np.einsum("ki,ki->k", d, np.linalg.solve(phi, d[..., None])[..., 0])
        spread = theta.theta_covariance(estimate).to_numpy()
        known = np.flatnonzero(np.diag(spread) > 0)
        sizes = np.sqrt(np.diag(spread)[known])
        moves = problem.covariance.report(stored) - problem.covariance.report(first.stored)
        moves = moves[:, problem.free[known]] / sizes
        precision = np.linalg.pinv(
            spread[np.ix_(known, known)] / np.outer(sizes, sizes), hermitian=True
        )
        given = None if problem.likelihood.reml else gamma[..., None] - problem.basis.least_squares
        distance = 2 * (estimate.llf - problem.likelihood.at(stored, coefficients=given)["llf"])
        table = self._measures(d, left, np.linalg.slogdet(phi)[1])
        if curve := curve_of(estimate.model.parts):  # Those two were along the curve's tangent.
            for k, beta in enumerate(gamma @ problem.basis.inverse.T):
                errors = problem.observed.y - curve.design.value(problem.observed.x, beta)[:, None]
                table[k, -1] = np.square(errors[left_out[k]]).sum()
                if problem.options.method == "ml":
                    white, variances = problem.factor(stored[k]).whiten(errors)
                    deviance = np.sum(white[:, 0] ** 2 + np.log(2 * np.pi * variances))
                    distance[k] = 2 * estimate.llf + deviance
        cook = (moves @ precision * moves).sum(axis=1)
        cook[:] = np.nan if problem.options.method == "gee" else cook  # Its θ has no precision.
        table = np.column_stack([table, cook, distance])
        table[[isinstance(each, str) for each in found]] = np.nan
        return table


def _refits(refitter: Refitter, left_out: list[Ints]) -> list[Refit | str]:
    return refitter.without(left_out).results()
