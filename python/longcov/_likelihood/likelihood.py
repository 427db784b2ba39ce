"""The log-likelihood as the core evaluates it, for batches of points."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from longcov._caching import cached_property
from longcov._core import core
from longcov._data.basis import Basis
from longcov._likelihood.recorder import Recorder
from longcov._likelihood.recording import compile_formula, to_program
from longcov._types import Floats

# One call to the core stays near a tenth of a second, so that Ctrl-C is heard.
_COST_PER_CALL = 3e8


@lru_cache(maxsize=64)
def _unchanged(size: int) -> Any:
    """The program whose coordinates are the stored values, and which ignores the scale."""
    return compile_formula(lambda x: x[:-1], size + 1)


class Likelihood:
    """ML or REML. The sums come from `engines`, or else from a `remote` object.

    That has the methods ``sums(inputs)`` and ``gradient(inputs, weight, a)``, where each row of
    inputs starts with the stored values.
    """

    def __init__(
        self,
        recorder: Recorder,
        engines: Sequence[Any],
        remote: Any,
        basis: Basis,
        counts: Any,
        reml: bool,
        threads: int,
    ) -> None:
        covariance, self.threads, self.reml = recorder.covariance, threads, reml
        self.size, self.n_responses = len(covariance.parameters), basis.least_squares.shape[1]
        #: The divisor of the residual cross-products.
        self.dof = counts.n_rows - basis.rank * reml
        self.native = core.Likelihood(
            to_program(recorder.recording),
            list(engines),
            remote,
            basis.rank,
            self.n_responses,
            counts.n_rows,
            reml,
            self.n_responses * (reml * basis.logdet - counts.log_weights),
            covariance.response.start,
            [(recorder.places[role], len(each.names)) for role, each in covariance.effects.items()],
        )
        #: Roughly the multiplications in one evaluation.
        self.cost: float = self.native.cost

    def objective(
        self,
        front: Any,
        lower: Floats,
        upper: Floats,
        names: Sequence[str] = (),
        threads: int | None = None,
    ) -> Any:
        """Return it as a function of the coordinates that `front` turns into stored values."""
        threads = threads or self.threads
        return core.Objective(self.native, front, lower, upper, list(names), threads)

    @cached_property
    def _of_stored(self) -> Any:
        limits = np.full(self.size, sys.float_info.max)
        return self.objective(_unchanged(self.size), -limits, limits)

    def at(
        self, stored: Floats, *wanted: str, coefficients: Floats | None = None
    ) -> dict[str, Floats]:
        """Evaluate each row of stored values."""
        return self.evaluate(self._of_stored, stored, wanted, coefficients=coefficients)

    def evaluate(
        self,
        objective: Any,
        points: Floats,
        wanted: Sequence[str] = (),
        scale: float = 1.0,
        profiled: bool = False,
        coefficients: Floats | None = None,
    ) -> dict[str, Floats]:
        """Return "llf" at each point, and whatever else is `wanted`.

        That is any of "gradient"; "scale", the best factor on the variances or the responses' best
        matrix; "mean" and "covariance", of the basis's coefficients less their least-squares
        values; "logdet" and "gram", the two sums; and "coefficient_gradient", if `coefficients`
        are given. Outside the parameter space llf is −inf, and the rest NaN.
        """
        size = max(1, int(_COST_PER_CALL / (self.cost + 1000)))
        if len(points) <= size:
            return objective.evaluate(points, scale, profiled, wanted, coefficients)
        pieces = []
        for first in range(0, len(points), size):
            given = None if coefficients is None else coefficients[first : first + size]
            own = points[first : first + size]
            pieces.append(self.evaluate(objective, own, wanted, scale, profiled, given))
        return {name: np.concatenate([each[name] for each in pieces]) for name in pieces[0]}
