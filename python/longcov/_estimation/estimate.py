"""The outcome of estimation: the values reached, their uncertainty, and the optimiser's record."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcov._caching import cached_property
from longcov._data.new_rows import read_design
from longcov._errors import first_few
from longcov._estimation.optimum import Optimum
from longcov._estimation.parameterisation import Parameterisation
from longcov._likelihood.factor import Factor
from longcov._likelihood.problem import Problem
from longcov._mean.model import MeanModel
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
    parameterisation: Parameterisation
    point: Floats
    scale: float
    #: R R' is the covariance of `point`, with boundary coordinates held and flat ones left out.
    root: Floats
    #: The directions, as columns, in which `point` could move without changing the likelihood.
    flat: Floats
    on_boundary: Flags
    at_kink: Flags
    unidentified: Flags
    #: The number of covariance parameters that the data identify.
    n_parameters: int
    #: The structures of a list that failed, each with the reason.
    passed_over: tuple[tuple[str, str], ...] = ()
    #: Whether its model's loop failed, so that the coefficients are a point with no covariance.
    is_void: bool = False

    @property
    def converged(self) -> bool:
        return self.optimization.status == "converged"

    @property
    def model(self) -> MeanModel:
        return self.problem.model

    @property
    def size(self) -> int:
        return criteria(self.problem, self.llf, self.n_parameters)[0]

    @property
    def aic(self) -> float:
        return criteria(self.problem, self.llf, self.n_parameters)[1]

    @property
    def bic(self) -> float:
        return criteria(self.problem, self.llf, self.n_parameters)[2]

    @cached_property
    def stored(self) -> Floats:
        return self.values(self.point[None])[0]

    def values(self, points: Floats) -> Floats:
        """Return the stored values of points near this one."""
        return self.parameterisation.values(points, self.scale)

    @cached_property
    def tangents(self) -> Floats:
        """The stored values' derivatives: (parameters, coordinates)."""
        return self.parameterisation.tangents(self.point[None], self.scale)[0]

    @property
    def is_interior(self) -> bool:
        """Whether it is an ordinary maximum, with every parameter identified."""
        return self.converged and self.root.shape[1] == len(self.point)

    @cached_property
    def stored_root(self) -> Floats:
        """R R' is the covariance of the stored values."""
        return self.tangents @ self.root

    def steps(self, size: float, directions: Floats | None = None) -> tuple[Floats, Floats]:
        """Return a short step along each column, by default of `root`, and how many make one."""
        directions = self.root if directions is None else directions
        lengths = np.abs(directions).max(axis=0, initial=0) / size
        return (directions / lengths).T, lengths

    def identified(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return a function of the stored values, with NaN where the data do not determine it."""
        values = np.array(function(self.stored), dtype=float)
        tolerance = 1e-8 * np.abs(values).max(axis=0, initial=0)
        for step in 1e-4 * self.flat.T:
            above, below = self.values(np.array([self.point + step, self.point - step]))
            values[np.abs(function(above) - function(below)) > tolerance] = np.nan
        return values

    @property
    def determines_mean(self) -> bool:
        """Whether the coefficients' covariance depends on no parameter that is unidentified."""
        if not self.flat.size or not self.problem.basis.rank:
            return True
        at = self.problem.likelihood.at
        return not np.isnan(
            self.identified(lambda x: at(x[None], "covariance")["covariance"].ravel())
        ).any()

    @cached_property
    def _mean(self) -> tuple[Floats, Floats]:
        if self.is_void:
            rank = self.problem.basis.rank
            return np.zeros((rank, 1)), np.full((rank, rank), np.nan)
        found = self.problem.likelihood.at(self.stored[None], "mean", "covariance")
        return found["mean"][0], found["covariance"][0]

    @cached_property
    def gamma(self) -> Floats:
        """The mean's coefficients in its orthogonal basis: (rank, responses)."""
        return self.problem.basis.least_squares + self._mean[0]

    @property
    def phi(self) -> Floats:
        """(Q' V⁻¹ Q)⁻¹: for one response, the covariance of `gamma`."""
        return self._mean[1]

    @cached_property
    def beta(self) -> Floats:
        """The user's coefficients, (columns, responses), with zero where aliased."""
        return self.problem.basis.inverse @ self.gamma

    def design(self, new: Any) -> tuple[Floats, Floats, pd.Index]:
        """Return new rows' working design and offset, as `read_design` does, and their labels."""
        x, offset, index = read_design(self.problem.observed, new)
        return *self.model.tangent(x, offset, self.beta[:, 0]), index

    @cached_property
    def residuals(self) -> Floats:
        """The working responses less their fitted mean, in the panel's order."""
        basis, panel = self.problem.basis, self.problem.all_rows("A result by row")
        columns = basis.columns(panel.x, panel.y)
        return columns[:, basis.rank :] - columns[:, : basis.rank] @ (
            self.gamma - basis.least_squares
        )

    @property
    def fitted(self) -> Floats:
        """The population's mean at each row, on the link's scale and with any offset."""
        panel = self.problem.all_rows("A result by row")
        return panel.with_offset(panel.y - self.residuals)

    @property
    def mean(self) -> Floats:
        """The same on the response's scale."""
        return self.model.link.inverse(self.fitted)

    @property
    def factor(self) -> Factor:
        """The fitted covariance over time, of rows in the panel's order."""
        return self.problem.factor(self.stored)

    @cached_property
    def effects(self) -> dict[str, Floats]:
        """The predicted random effects, by role."""
        return self.factor.effects(self.residuals)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw responses from the fitted model, in the panel's order."""
        return self.fitted + self.factor.draw(rng, self.fitted)

    def whiten(self, values: Floats) -> Floats:
        """Take the fitted covariance over time out of columns in the panel's order."""
        return self.factor.whiten(values)[0]

    @cached_property
    def response_matrix(self) -> Floats:
        return self.problem.covariance.response_matrix(self.stored)

    @cached_property
    def gamma_covariance(self) -> Floats:
        """The covariance of `gamma`, flattened one response after another."""
        return np.kron(self.response_matrix, self.phi) if self.gamma.shape[1] > 1 else self.phi


def criteria(problem: Problem, llf: Any, n_parameters: int) -> tuple[int, Any, Any]:
    """Return the parameters that count, AIC and BIC. As in SAS, REML does not count the mean's."""
    size = n_parameters + problem.basis.least_squares.size * (problem.options.method == "ml")
    units = problem.n_subjects if problem.n_subjects > 1 else problem.n_rows
    return size, -2 * llf + 2 * size, -2 * llf + float(np.log(units)) * size


def describe(
    problem: Problem, optimum: Optimum, methods: list[str], iterations: int, evaluations: int
) -> Estimate:
    """Turn the best optimum into an estimate."""
    own, moving = optimum.parameterisation, optimum.moving

    def spread(flags: Flags) -> Flags:
        everywhere = np.zeros(len(problem.held), dtype=bool)
        everywhere[own.free] = flags
        return everywhere

    status, message = "converged", "The optimiser converged."
    if not optimum.converged and (optimum.runaway.any() or _has_vanished(problem, optimum)):
        names = first_few(np.array(problem.covariance.names)[spread(optimum.runaway)])
        status = "unbounded"
        message = (
            f"The likelihood is unbounded: it keeps rising as {names or 'a variance of 0'} makes "
            "the covariance "
            "singular, so the data are too sparse for this model."
        )
    elif not optimum.converged:
        status = "not converged"
        message = "The optimiser did not converge: the gradient and curvature show no maximum."
    method = ", then ".join(dict.fromkeys(methods)) or "closed form"
    slope = float(np.maximum.reduce(abs(optimum.gradient[moving]), initial=0))
    record = Optimization(status, message, method, iterations, evaluations, slope)

    root = np.zeros((len(moving), optimum.root.shape[1]))
    root[moving] = optimum.root
    flat = np.zeros((len(moving), optimum.flat.shape[1] * optimum.converged))
    unidentified, lost = np.zeros(len(problem.held), dtype=bool), 0
    if not optimum.converged:
        root = np.full((len(moving), 1), np.nan)
    elif optimum.flat.size:
        flat[moving] = np.linalg.qr(optimum.flat)[0]
        unidentified, lost = _unidentified(optimum, flat)
    resting = spread(optimum.resting) & optimum.converged
    estimate = Estimate(
        problem,
        record,
        optimum.llf,
        own,
        optimum.point,
        optimum.scale,
        root,
        flat,
        resting,
        spread(optimum.at_kink),
        unidentified & ~resting,
        len(own.free) - lost,
    )
    if optimum.mean is not None:
        vars(estimate)["_mean"] = optimum.mean
    return estimate


def _has_vanished(problem: Problem, optimum: Optimum) -> bool:
    """Whether some rows' variance has gone to 0, which pays only if the mean fits them exactly."""
    if not problem.in_memory or not np.isfinite(optimum.llf):
        return False
    (stored,) = optimum.parameterisation.values(optimum.point[None], optimum.scale)
    variances = problem.factor(stored).variances()
    return bool(variances.min() < 1e-10 * np.median(variances))


def _unidentified(optimum: Optimum, flat: Floats) -> tuple[Flags, int]:
    """Flag the parameters that move along a flat direction, and count the dimensions lost."""
    tangents = optimum.parameterisation.tangents(optimum.point[None], optimum.scale)[0].T
    reach = np.linalg.norm(tangents, axis=0).clip(1e-300)
    movement = flat.T @ tangents / reach
    lost = np.linalg.matrix_rank(movement, tol=1e-3)
    return np.linalg.norm(movement, axis=0) > 1e-3, int(lost)
