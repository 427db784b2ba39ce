"""The log-likelihood and its gradient, for batches of stored parameter values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from longcov._covariance.covariance import Covariance
from longcov._data.basis import Basis
from longcov._likelihood.core import core
from longcov._likelihood.part import Summand
from longcov._types import Floats, Ints

# One call to the core stays near a tenth of a second, so that Ctrl-C is heard, and 30 MB.
_COST_PER_CALL = 3e8
_NUMBERS_PER_CALL = 4e6


class Evaluation(NamedTuple):
    """A row per set of values. Outside the parameter space `llf` is −inf and the rest NaN."""

    llf: Floats
    gradient: Floats
    #: The best factor on the whole covariance; with several responses, their best matrix.
    scale: Floats


@dataclass(frozen=True, eq=False)
class Likelihood:
    """ML or REML, with the mean profiled out."""

    covariance: Covariance
    basis: Basis
    parts: Sequence[Summand]
    n_rows: int
    #: The sum of the weights' logarithms.
    log_weights: float
    reml: bool
    threads: int

    @property
    def n_responses(self) -> int:
        return self.basis.least_squares.shape[1]

    @property
    def dof(self) -> int:
        """The divisor of the residual cross-products."""
        return self.n_rows - self.basis.rank * self.reml

    @cached_property
    def cost(self) -> float:
        """Roughly the multiplications in one evaluation."""
        return sum(part.cost for part in self.parts) + self.basis.rank**3

    @cached_property
    def _constant(self) -> float:
        """What the weights and the change of basis add to −2 ln L."""
        return self.n_responses * (self.reml * self.basis.logdet - self.log_weights)

    def sums(self, stored: Floats) -> tuple[Floats, Floats]:
        """Return Σ ln|V| and the cross-products of [Q, e], for each row of values."""
        logdet, gram = self.parts[0].sums(stored, self.threads)
        for part in self.parts[1:]:
            more = part.sums(stored, self.threads)
            logdet += more[0]
            gram += more[1]
        return logdet, gram

    def slopes_of_sums(self, stored: Floats, weight: float, a: Floats) -> Floats:
        """Return the gradient of weight × Σ ln|V| + tr(A × the cross-products)."""
        gradient = self.parts[0].gradient(stored, weight, a, self.threads)
        for part in self.parts[1:]:
            gradient += part.gradient(stored, weight, a, self.threads)
        return gradient

    def batches(self, stored: Floats) -> Iterator[Ints]:
        """Yield the rows of `stored` that are in the parameter space, a call's worth at a time."""
        numbers = (self.basis.rank + self.n_responses) ** 2 + stored.shape[1]
        size = max(1, int(min(_COST_PER_CALL / self.cost, _NUMBERS_PER_CALL / numbers)))
        admitted = np.flatnonzero(self.covariance.admits(stored))
        return (admitted[first : first + size] for first in range(0, len(admitted), size))

    def evaluate(
        self, stored: Floats, gradient: bool = False, profiled: bool = False
    ) -> Evaluation:
        """Evaluate each row of `stored`; if `profiled`, at its best scale."""
        r = self.n_responses
        llf = np.full(len(stored), -np.inf)
        slopes = np.full(stored.shape if gradient else (len(stored), 0), np.nan)
        scale = np.full((len(stored), r, r), np.nan)
        with np.errstate(all="ignore"):
            for at in self.batches(stored):
                values = stored[at]
                given = None if profiled else self.covariance.response_matrix(values)
                deviance, residual, a = core.profile(
                    *self.sums(values),
                    given,
                    self.basis.rank,
                    self.n_rows,
                    self.reml,
                    gradient,
                    self.threads,
                )
                sound = np.isfinite(deviance)
                if not sound.all():
                    at, values, deviance, residual = (
                        x[sound] for x in (at, values, deviance, residual)
                    )
                    a = a[sound] if gradient else a
                llf[at] = -(deviance + self._constant) / 2
                scale[at] = residual / self.dof
                if gradient and len(at):
                    slopes[at] = -self._deviance_gradient(values, a, residual, profiled) / 2
        return Evaluation(llf, slopes, scale)

    def _deviance_gradient(
        self, stored: Floats, a: Floats, residual: Floats, profiled: bool
    ) -> Floats:
        r, covariance = self.n_responses, self.covariance
        gradient = self.slopes_of_sums(stored, r, a)
        if covariance.has_responses and not profiled:
            inverse = np.linalg.inv(covariance.response_matrix(stored))
            slope = (self.dof * inverse - inverse @ residual @ inverse) * (2 - np.eye(r))
            gradient[:, covariance.response] = slope[(..., *np.tril_indices(r))]
        return gradient

    def density(self, stored: Floats, gamma: Floats) -> Floats:
        """The ML density at the basis's coefficients `gamma`: (values, rank, responses)."""
        r = self.n_responses
        llf = np.full(len(stored), -np.inf)
        for at in self.batches(stored):
            with np.errstate(all="ignore"):
                logdet, gram = self.sums(stored[at])
                identity = np.broadcast_to(np.eye(r), (len(at), r, r))
                contrast = np.concatenate([self.basis.least_squares - gamma[at], identity], axis=1)
                residual = contrast.transpose(0, 2, 1) @ gram @ contrast
            given = self.covariance.response_matrix(stored[at])
            deviance = core.profile(logdet, residual, given, 0, self.n_rows, False, False, 1)[0]
            llf[at] = np.where(np.isfinite(deviance), -(deviance + self._constant) / 2, -np.inf)
        return llf

    def mean(self, stored: Floats) -> tuple[Floats, Floats]:
        """Return the basis's best coefficients, and (Q' V⁻¹ Q)⁻¹, for each row of values."""
        rank = self.basis.rank
        with np.errstate(all="ignore"):
            gram = self.sums(stored)[1]
        inverse = np.linalg.inv(gram[:, :rank, :rank])
        inverse = (inverse + inverse.transpose(0, 2, 1)) / 2
        return self.basis.least_squares + inverse @ gram[:, :rank, rank:], inverse
