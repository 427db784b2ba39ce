"""The complete subjects' fits: each visit's least squares, Y = X B + error, and likelihoods."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from longcov._caching import cached_property
from longcov._covariance.structure import Structure
from longcov._data.arrays import prepare_arrays
from longcov._data.basis import Basis, orthogonalise
from longcov._data.panel import Panel
from longcov._errors import ConvergenceWarning, DataError, first_few, warn
from longcov._estimation.estimate import Estimate
from longcov._estimation.maximise import maximise
from longcov._inference.fitted_covariance import covariance
from longcov._inference.hypotheses import Hypotheses
from longcov._inference.multivariate import hypothesis_matrix
from longcov._likelihood.problem import Options, pose
from longcov._types import Floats
from longcov.classical._complete import Complete

# Residuals this small beside the response are rounding error.
_ROUNDING = 1e-13
#: Columns whose singular values span more than this are collinear: cross-products square it.
COLLINEAR = 1e-7


def contrasts(visits: int) -> Floats:
    """Return C: `visits` − 1 orthonormal rows that each sum to zero."""
    return linalg.helmert(visits)


def mean_row(visits: int) -> Floats:
    """Return the row of unit length that is orthogonal to `contrasts`."""
    return np.full((1, visits), visits**-0.5)


@dataclass(frozen=True, eq=False)
class Regression:
    """The fit, in an orthogonal basis for X. `combine` is always a matrix M', (rows, visits)."""

    data: Complete
    basis: Basis
    #: The basis's columns, (subjects, rank), and the inverse of their cross-products.
    q: Floats
    phi: Floats
    #: (rank, visits, responses) and (subjects, visits, responses).
    coefficients: Floats
    residuals: Floats

    @classmethod
    def of(cls, data: Complete) -> Regression:
        panel, (n, t, p) = data.panel, data.shape
        basis = orthogonalise(panel.x, panel.y, panel.response_names)
        if n <= basis.rank:
            raise data.too_few(basis.rank + 1, "Use a simpler formula.")
        columns = basis.columns(panel.x, panel.y)
        q, rest = columns[::t, : basis.rank], columns[:, basis.rank :].reshape(n, t * p)
        phi = np.linalg.inv(q.T @ q)
        change = phi @ (q.T @ rest)
        coefficients = basis.least_squares[:, None] + change.reshape(-1, t, p)
        return cls(data, basis, q, phi, coefficients, (rest - q @ change).reshape(n, t, p))

    @property
    def error_df(self) -> int:
        return len(self.q) - self.basis.rank

    @cached_property
    def _hypotheses(self) -> dict[str, Floats]:
        assert self.data.panel.design is not None
        return Hypotheses(self.data.panel.design, self.basis).type_three()

    @property
    def between(self) -> dict[str, Floats]:
        """The type III rows L of each term but the intercept; none where it is not estimable."""
        return {name: rows for name, rows in self._hypotheses.items() if name != "Intercept"}

    @property
    def within(self) -> dict[str, Floats]:
        """The same for time, which is the intercept's change, and its product with each term."""
        time = str(self.data.panel.axis.names[0])
        crossed = {f"{time}:{name}": rows for name, rows in self.between.items()}
        return {time: self._hypotheses["Intercept"]} | crossed

    def rows(
        self,
        terms: dict[str, Floats],
        combine: Floats,
        test: Callable[[Floats, Floats, int, int], dict[str, float]],
        pooled: bool = False,
    ) -> dict[str, dict[str, float]]:
        """Give `test` the H, E and two df of each hypothesis L B M = 0.

        If `pooled`, the matrices are summed over the columns of M, which leaves one row per
        response; the df are still those of one column.
        """
        if not terms:
            return {}
        error, coefficients = self.error(combine, pooled), combine @ self.coefficients
        blocks = (
            coefficients.swapaxes(0, 1) if pooled else [coefficients.reshape(len(self.phi), -1)]
        )

        def row(term: Floats) -> dict[str, float]:
            hypothesis = np.sum([hypothesis_matrix(term, each, self.phi) for each in blocks], 0)
            return test(hypothesis, error, len(term), self.error_df)

        return {name: row(term) if len(term) else {} for name, term in terms.items()}

    def error(self, combine: Floats, pooled: bool = False) -> Floats:
        """Return E, pooled as in `rows`, or refuse it if it is singular."""
        residuals = self.checked_residuals(combine, pooled)
        return residuals.T @ residuals

    def checked_residuals(self, combine: Floats, pooled: bool = False) -> Floats:
        """Return the matrix whose cross-products are `error`."""
        n, _, p = self.data.shape
        copies = len(combine) if pooled else 1
        residuals = (combine @ self.residuals).reshape(n * copies, -1)
        width = residuals.shape[1]
        if self.error_df * copies < width:
            raise self.data.too_few(
                self.basis.rank + -(-width // copies),
                "Use fewer visits, responses or terms; split_plot needs the fewest subjects.",
            )
        sizes = np.sqrt((residuals**2).mean(axis=0))
        if (sizes.reshape(-1, p) <= self._rounding).any() or (
            linalg.svdvals(residuals / sizes)[-1] < COLLINEAR * np.sqrt(len(residuals))
        ):
            self.require_variance_at_each_visit()
            raise DataError(
                f"Some sum or difference of {first_few(self.data.panel.response_names)} over the "
                f"visits is the same for every subject, given the formula, so {self.data.purpose} "
                "has no variance to test against. Leave out what follows from the rest."
            )
        return residuals

    def require_variance_at_each_visit(self) -> None:
        """Refuse a response that leaves no residual at some visit."""
        flat = np.abs(self.residuals).max(axis=0) <= self._rounding
        for name, visits in zip(self.data.panel.response_names, flat.T, strict=True):
            if visits.any():
                raise DataError(
                    f"The response {name!r} is constant, or follows exactly from the formula, at "
                    f"visit {first_few(np.array(self.data.labels)[visits])}. Leave the visit out, "
                    "as with the baseline of a change score."
                )

    @cached_property
    def _rounding(self) -> Floats:
        return _ROUNDING * np.abs(self.data.panel.y).max(axis=0)


def balanced_panel(data: Complete, y: Floats, x: Floats | None = None) -> Panel:
    """Return a panel of `y`, (subjects, occasions, responses), with occasions counted from 1.

    Without `x`, (rows, columns), the mean is zero.
    """
    n, t, p = y.shape
    x = np.empty((n * t, 0)) if x is None else x
    subject, occasion = np.divmod(np.arange(n * t), t)
    panel = prepare_arrays(y.reshape(n * t, p), x, subject=subject, time=occasion + 1.0)
    return replace(panel, response_names=data.panel.response_names)


def maximum(
    data: Complete, panel: Panel, structure: Structure, starts: Sequence[Estimate | None] = (None,)
) -> Estimate:
    """Return the best ML fit from `starts`, where None is the structure's own start.

    Refuses a likelihood without a maximum, and warns if none was reached.
    """
    problem = pose(panel, Options(structure, "ml"))
    fits = (maximise(problem, near=None if each is None else each.stored) for each in starts)
    estimate = max(fits, key=lambda fit: fit.llf + 1e-6 * fit.converged)
    if estimate.optimization.status == "unbounded":
        raise no_maximum(data)
    if not estimate.converged:
        warn(failure(estimate), ConvergenceWarning)
    return estimate


def no_maximum(data: Complete) -> DataError:
    """Return the error for a likelihood that rises as the covariance becomes singular."""
    return DataError(
        f"{data.purpose} cannot estimate the covariance from {data.panel.n_subjects} subjects: "
        "the likelihood has no maximum. Use fewer visits, responses or terms, and leave out any "
        f"that follow from others. {data.left_out}".strip()
    )


def failure(*estimates: Estimate) -> str:
    """A statement for the result if any fit did not converge; else nothing."""
    if all(each.converged for each in estimates):
        return ""
    return "A fit behind this test did not converge. Do not rely on the result."


def subject_matrix(estimate: Estimate) -> Floats:
    """Return a subject's fitted covariance over the panel's rows; responses vary fastest."""
    panel = estimate.problem.panel
    p = panel.y.shape[1]
    at = (p * panel.visit[: panel.starts[1], None] + np.arange(p)).ravel()
    return covariance(estimate, None, None).to_numpy()[np.ix_(at, at)]
