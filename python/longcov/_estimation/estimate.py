"""The outcome of estimation: the values reached, their uncertainty, and the optimiser's record."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longcov._errors import first_few
from longcov._estimation.chart import Chart
from longcov._estimation.summit import Summit
from longcov._likelihood.problem import Problem
from longcov._likelihood.whitening import draw_errors, whiten
from longcov._types import Flags, Floats


@dataclass(frozen=True)
class Optimization:
    """The optimiser's record.

    Attributes
    ----------
    status : str
        "converged", "not converged", or "unbounded" if the likelihood has no maximum.
    message : str
        The same as a sentence, with the cause.
    method : str
        The searches that were used, in order, or "closed form".
    iterations, evaluations : int
        Their iterations, and their evaluations of the likelihood.
    gradient_norm : float
        The largest slope of the log-likelihood at the end, over the parameters that are not on a
        boundary, in coordinates that are free of units.
    """

    status: str
    message: str
    method: str
    iterations: int
    evaluations: int
    gradient_norm: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """A maximum of a problem's likelihood. Flags run over all the covariance's parameters."""

    problem: Problem
    optimization: Optimization
    llf: float
    chart: Chart
    point: Floats
    #: R R' is the covariance of `point`, with boundary coordinates held and flat ones left out.
    root: Floats
    #: The directions, as columns, in which `point` could move without changing the likelihood.
    flat: Floats
    on_boundary: Flags
    at_kink: Flags
    unidentified: Flags
    #: The number of covariance parameters that the data identify.
    n_parameters: int

    @property
    def converged(self) -> bool:
        return self.optimization.status == "converged"

    @property
    def size(self) -> int:
        """The parameters that a criterion counts, as in SAS: under REML, not the mean's."""
        return self.n_parameters + self.gamma.size * (self.problem.options.method == "ml")

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self.size

    @property
    def bic(self) -> float:
        problem = self.problem
        units = problem.n_subjects if problem.n_subjects > 1 else problem.n_rows
        return -2 * self.llf + float(np.log(units)) * self.size

    @cached_property
    def stored(self) -> Floats:
        return self.chart.values(self.point[None])[0]

    @cached_property
    def stored_root(self) -> Floats:
        """R R' is the covariance of the stored values."""
        return self.chart.tangents(self.point).T @ self.root

    def steps(self, size: float) -> tuple[Floats, Floats]:
        """Return a short step of `point` along each column of `root`, and how many make one."""
        lengths = np.abs(self.root).max(axis=0, initial=0) / size
        return (self.root / lengths).T, lengths

    def identified(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return a function of the stored values, with NaN where the data do not determine it."""
        values = np.array(function(self.stored), dtype=float)
        tolerance = 1e-8 * np.abs(values).max(initial=0)
        for step in 1e-4 * self.flat.T:
            above, below = self.chart.values(np.array([self.point + step, self.point - step]))
            values[np.abs(function(above) - function(below)) > tolerance] = np.nan
        return values

    @cached_property
    def _mean(self) -> tuple[Floats, Floats]:
        (gamma,), (inverse,) = self.problem.likelihood.mean(self.stored[None])
        return gamma, inverse

    @property
    def gamma(self) -> Floats:
        """The mean's coefficients in its orthogonal basis: (rank, responses)."""
        return self._mean[0]

    @property
    def phi(self) -> Floats:
        """(Q' V⁻¹ Q)⁻¹: for one response, the covariance of `gamma`."""
        return self._mean[1]

    @cached_property
    def beta(self) -> Floats:
        """The user's coefficients, (columns, responses), with zero where aliased."""
        return self.problem.basis.inverse @ self.gamma

    @cached_property
    def residuals(self) -> Floats:
        """The responses less their fitted mean, in the panel's order."""
        basis, panel = self.problem.basis, self.problem.all_rows("A result by row")
        columns = basis.columns(panel.x, panel.y)
        return columns[:, basis.rank :] - columns[:, : basis.rank] @ (
            self.gamma - basis.least_squares
        )

    @property
    def fitted(self) -> Floats:
        return self.problem.all_rows("A result by row").y - self.residuals

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw responses from the fitted model, in the panel's order."""
        return self.fitted + draw_errors(
            self.problem.covariance, self.stored, self.problem.panel, rng
        )

    def whiten(self, values: Floats) -> Floats:
        """Take the fitted covariance over time out of columns in the panel's order."""
        return whiten(self.problem.covariance, self.stored, self.problem.panel, values)

    @cached_property
    def response_matrix(self) -> Floats:
        return self.problem.covariance.response_matrix(self.stored)

    @cached_property
    def gamma_covariance(self) -> Floats:
        """The covariance of `gamma`, flattened one response after another."""
        return np.kron(self.response_matrix, self.phi)


def describe(
    problem: Problem, summit: Summit, methods: list[str], iterations: int, evaluations: int
) -> Estimate:
    """Turn the best summit into an estimate."""
    chart, moving = summit.chart, summit.moving

    def spread(flags: Flags) -> Flags:
        everywhere = np.zeros(len(problem.held), dtype=bool)
        everywhere[chart.free] = flags
        return everywhere

    status, message = "converged", "The optimiser converged."
    if summit.runaway.any():
        names = first_few(np.array(problem.covariance.names)[spread(summit.runaway)])
        status = "unbounded"
        message = (
            f"The likelihood is unbounded: it keeps rising as {names} makes the covariance "
            "singular, so the data are too sparse for this model."
        )
    elif not summit.converged:
        status = "not converged"
        message = "The optimiser did not converge: the gradient and curvature show no maximum."
    method = ", then ".join(dict.fromkeys(methods)) or "closed form"
    slope = float(np.abs(summit.gradient[moving]).max(initial=0))
    record = Optimization(status, message, method, iterations, evaluations, slope)

    root = np.zeros((len(moving), summit.curvature.root.shape[1]))
    root[moving] = summit.curvature.root
    flat = np.zeros((len(moving), summit.curvature.flat.shape[1] * summit.converged))
    unidentified, lost = np.zeros(len(problem.held), dtype=bool), 0
    if not summit.converged:
        root = np.full((len(moving), 1), np.nan)
    elif summit.curvature.flat.size:
        flat[moving] = np.linalg.qr(summit.curvature.flat)[0]
        unidentified, lost = _unidentified(summit, flat)
    resting = spread(summit.resting) & summit.converged
    return Estimate(
        problem,
        record,
        summit.llf,
        chart,
        summit.point,
        root,
        flat,
        resting,
        spread(summit.at_kink),
        unidentified & ~resting,
        len(chart.free) - lost,
    )


def _unidentified(summit: Summit, flat: Floats) -> tuple[Flags, int]:
    """Flag the parameters that move along a flat direction, and count the dimensions lost."""
    tangents = summit.chart.tangents(summit.point)
    reach = np.linalg.norm(tangents, axis=0).clip(1e-300)
    movement = flat.T @ tangents / reach
    lost = np.linalg.matrix_rank(movement, tol=1e-3)
    return np.linalg.norm(movement, axis=0) > 1e-3, int(lost)
