"""The log-likelihood in the user's own terms: β profiled, at given coefficients, or at any mean."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from longcov._caching import cached_property
from longcov._core import core
from longcov._errors import ModelError
from longcov._likelihood import arguments
from longcov._likelihood.problem import Problem
from longcov._types import Floats

# In multiplications: about half a millisecond. On a busy core, a thread may wait for several.
_WORTH_A_THREAD = 5e6


class Batch(NamedTuple):
    """Arguments that have been read. Each has one row, or `size` of them."""

    points: Floats
    #: As `read_beta` and `read_mean` return them, if they were given.
    gamma: Floats | None
    means: Floats | None
    size: int
    is_single: bool


class Density:
    """Holds the core's three evaluators. Each reads plain arguments itself, or returns None."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.profiled = problem, arguments.reported_objective(problem)
        basis, self.at_beta = problem.basis, None
        if problem.options.method == "ml" and basis.least_squares.shape[1] == 1:
            both, names = (basis.triangle, basis.least_squares), problem.panel.column_names
            self.at_beta = core.AtCoefficients(self.profiled, *both, names)

    def __reduce__(self) -> tuple[Any, ...]:
        return Density, (self.problem,)

    @cached_property
    def _of_chain(self) -> Any:
        """As `profiled`, for a sampler, whose other chains keep the cores busy."""
        threads = min(
            self.problem.threads, 1 + int(self.problem.likelihood.cost // _WORTH_A_THREAD)
        )
        return arguments.reported_objective(self.problem, threads)

    @cached_property
    def at_mean(self) -> Any:
        problem, none = self.problem, np.empty((0, 0))
        arguments.require_ml(problem, "mean")
        panel, layouts = problem.all_rows("A likelihood at any mean"), problem.layouts
        columns = layouts.columns(panel.x[:, :0], panel.with_offset(panel.y), none, none)
        places: Any = [] if panel.permutation is None else panel.permutation
        return core.Density(
            self._of_chain, layouts.plans, columns, *problem.cluster_effects, places
        )

    def with_mean(self) -> Density:
        """Return itself, or refuse a problem that takes no mean."""
        return self.at_mean and self

    def read(self, theta: Any, beta: Any, mean: Any) -> Batch:
        """Read and check a call's arguments, in any form."""
        if beta is not None and mean is not None:
            raise ModelError("Give beta or mean, not both: a mean takes the place of X beta.")
        points, is_single = arguments.read_theta(self.problem, theta)
        if beta is None and mean is None:
            return Batch(points, None, None, len(points), is_single)
        if mean is None:
            name, (rows, is_one) = "beta", arguments.read_beta(self.problem, beta)
        else:
            name, (rows, is_one) = "mean", arguments.read_mean(self.with_mean().problem, mean)
        if not (is_single or is_one):
            arguments.require_one_batch(name, len(points), len(rows))
        gamma, means = (rows, None) if mean is None else (None, rows)
        return Batch(points, gamma, means, len(rows if is_single else points), is_single and is_one)

    def evaluate(self, theta: Any, beta: Any, mean: Any, gradient: bool) -> tuple[Any, Any]:
        """Return the value or values, and the gradient if it is wanted."""
        points, gamma, means, size, is_single = self.read(theta, beta, mean)
        if means is None:
            llf, slopes = self._of_columns(self.profiled, points, gamma, size, gradient)
        else:
            width = (points.shape[1] + means.shape[1]) * gradient
            llf, slopes = np.empty(size), np.empty((size, width))
            self.at_mean.write(points, means, llf, slopes if gradient else None)
        return (float(llf[0]), slopes[0]) if is_single else (llf, slopes)

    def _of_columns(
        self, objective: Any, points: Floats, gamma: Floats | None, size: int, gradient: bool
    ) -> tuple[Floats, Floats]:
        problem, wanted = self.problem, ("gradient", "coefficient_gradient") * gradient
        if gamma is not None:
            points, gamma = (np.broadcast_to(x, (size, *x.shape[1:])) for x in (points, gamma))
        found = problem.likelihood.evaluate(objective, points, wanted, coefficients=gamma)
        slopes = found.get("gradient", points)
        if "coefficient_gradient" in found:
            in_beta = found["coefficient_gradient"].transpose(0, 2, 1) @ problem.basis.triangle
            slopes = np.hstack([slopes, in_beta.reshape(size, np.prod(in_beta.shape[1:]))])
        return found["llf"], slopes

    def write(self, llf: Any, slopes: Any, points: Any, means: Any = None) -> None:
        """Fill `llf`, and `slopes` unless it is None. Leading axes of the rest are broadcast."""

        def rows(values: Any) -> Floats:
            if values.size == values.shape[-1] and 0 not in values.shape[:-1]:
                return values.reshape(1, values.size)
            shape = (*llf.shape, values.shape[-1])
            return np.broadcast_to(values, shape).reshape(llf.size, shape[-1])

        if means is not None:
            return self.at_mean.write(rows(points), rows(means), llf, slopes)
        found = self._of_columns(self._of_chain, rows(points), None, llf.size, slopes is not None)
        llf[...] = found[0].reshape(llf.shape)
        if slopes is not None:
            slopes[...] = found[1].reshape(slopes.shape)
