"""A model's likelihood in coordinates that have no constraints, for samplers and optimisers."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pandas as pd

from longcov._caching import cached_property
from longcov._core import core
from longcov._covariance.tracing import Traced
from longcov._errors import ModelError
from longcov._estimation import starts
from longcov._estimation.objective import Objective
from longcov._estimation.parameterisation import Parameterisation
from longcov._likelihood.arguments import read_theta, stored_theta
from longcov._likelihood.problem import Problem
from longcov._likelihood.recording import compile_formula
from longcov._tables import plain_series, text_index
from longcov._types import Floats


class Unconstrained:
    """What `Model.unconstrained` returns: the likelihood as a function of any real vector z.

    The map from z to θ is one to one onto the inside of the parameter space, and z is of order 1.
    Each method takes one z, or m rows of them.

    Attributes
    ----------
    start : numpy.ndarray
        The z at which a fit would start.
    parameter_names : list of str
        The parameters of θ. There are as many coordinates, but one may move several parameters.

    Notes
    -----
    Where no formula gives the edge of the parameter space, some z lie beyond it, and their
    log-likelihood is −inf: under `LEAR`, `DampedExponential`, a custom function, a matrix with
    bands or with some entries fixed, or a curved `PolynomialVariance` of values far from 0.
    Under `GAR1`, it is also −inf where the matrix is singular to rounding error.
    """

    __module__ = "longcov"

    def __init__(self, problem: Problem) -> None:
        self._problem, self._map = problem, Parameterisation(problem, one_to_one=True)
        limits = np.full(len(problem.free), sys.float_info.max)
        self._native = problem.likelihood.objective(self._map.program, -limits, limits)
        self.parameter_names, self._names = problem.free_names, text_index(problem.free_names)

        objective = Objective(problem)
        points = starts.suggested_start(objective, None) or starts.default_starts(objective, True)
        first = objective.at(points[0], profiled=not problem.options.start)
        stored = objective.parameterisation.values(first.point[None], first.scale)[0]
        self.start: Floats = self._map.coordinates(stored)

    def __reduce__(self) -> tuple[Any, ...]:
        return Unconstrained, (self._problem,)

    def loglik(self, z: Any) -> Any:
        """Return the log-likelihood, with the mean profiled out: one value, or m."""
        value = self._native.value(z)
        return self._evaluate(z)[0] if value is None else value

    def loglik_and_grad(self, z: Any) -> tuple[Any, Floats]:
        """Return the log-likelihood, and its gradient in z."""
        return self._native.value_and_gradient(z) or self._evaluate(z, "gradient")

    def theta(self, z: Any) -> pd.Series | pd.DataFrame:
        """Return θ by name, as `Model.loglik` takes it: a Series, or a table of m rows."""
        values, names = self.values(z), self._names.view()
        return (
            plain_series(values, names) if values.ndim == 1 else pd.DataFrame(values, None, names)
        )

    def values(self, z: Any) -> Floats:
        """Return θ as a plain array, in the order of `parameter_names`. Labels cost far more."""
        return self._on_chart(self._chart.values, z)

    def theta_and_grad(self, z: Any) -> tuple[Floats, Floats]:
        """Return θ as a plain array, and its derivatives: entry (i, j) is ∂θ_i / ∂z_j.

        A prior whose gradient in θ is g has the gradient ``g @ derivatives`` in z.
        """
        return self._on_chart(self._chart.values_and_gradient, z)

    def point(self, theta: Any) -> Floats:
        """Return the z of θ, which is given as to `Model.loglik`."""
        values, single = read_theta(self._problem, theta)
        points = self._map.coordinates(stored_theta(self._problem, values), clip=False)
        if not np.isfinite(points).all():
            raise ModelError(
                "theta is on the boundary of the parameter space or beyond it, where no z reaches.",
                "Move a variance of 0 or a correlation of 1 a little way inside.",
            )
        return points[0] if single else points

    def log_jacobian(self, z: Any) -> Any:
        """Return ln |∂θ / ∂z|. Add it to the log-density of θ to get that of z."""
        return self._on_chart(self._chart.log_jacobian, z)

    def log_jacobian_and_grad(self, z: Any) -> tuple[Any, Floats]:
        """Return `log_jacobian`, and its gradient in z."""
        return self._on_chart(self._chart.log_jacobian_and_gradient, z)

    @cached_property
    def _chart(self) -> Any:
        """The core's map from z to θ, with its derivatives."""
        covariance, free, own = self._problem.covariance, self._problem.free, self._map

        def reported(z: Traced) -> Traced:
            stored = own.traced(np.append(z, 1.0))
            rebased = list(stored)
            for at, matrix, _ in covariance.bases:
                rebased[at] = matrix @ stored[at]
            values = [covariance.parameters[j].domain.report(rebased[j]) for j in free]
            return np.stack(values) if values else z

        def volume(z: Traced) -> Traced:
            # The step from stored to reported values is taken in logarithms, lest it underflow.
            stored = own.traced(np.append(z, 1.0))
            rest = sum(np.linalg.slogdet(matrix)[1] for _, matrix, _ in covariance.bases)
            rest += sum(covariance.parameters[j].domain.log_report_slope(stored[j]) for j in free)
            return np.append(stored[free], rest)

        return core.Chart(*(compile_formula(each, len(free)) for each in (reported, volume)))

    def _on_chart(self, function: Any, z: Any) -> Any:
        try:
            return function(z)
        except (TypeError, ValueError):
            self._read(z)  # It says what is wrong.
            raise

    def _evaluate(self, z: Any, *wanted: str) -> Any:
        points, single = self._read(z)
        found = self._problem.likelihood.evaluate(self._native, points, wanted)
        first = float(found["llf"][0]) if single else found["llf"]
        return first, *(found[name][0] if single else found[name] for name in wanted)

    def _read(self, z: Any) -> tuple[Floats, bool]:
        try:
            points = np.asarray(z, dtype=float)
        except (TypeError, ValueError) as error:
            raise ModelError(f"z must hold numbers: {error}") from error
        if points.ndim not in (1, 2) or points.shape[-1] != len(self.start):
            raise ModelError(
                f"z needs {len(self.start)} values, or rows of them, not the shape {points.shape}."
            )
        return np.atleast_2d(points), points.ndim == 1

    def __repr__(self) -> str:
        return f"<Unconstrained {self._problem}: {len(self.start)} coordinates>"
