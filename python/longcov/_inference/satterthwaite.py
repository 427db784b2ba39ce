"""How the covariance of the mean's coefficients varies with θ, and Satterthwaite's df from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from longcov._caching import cached_property
from longcov._data.basis import row_blocks
from longcov._estimation.estimate import Estimate
from longcov._types import Floats

# Central differences then err by about 1e-9.
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Derivatives along the columns of the estimate's `root`.

    Those directions are uncorrelated and one standard error long, so that a sum over pairs of
    parameters, weighted by their covariance, becomes a plain sum over directions.
    """

    estimate: Estimate
    #: Of (Q' V⁻¹ Q)⁻¹, and of the responses' matrix.
    phi: Floats
    response: Floats

    @classmethod
    def of(cls, estimate: Estimate, directions: Floats | None = None) -> Derivatives:
        """Take them; along the columns of `directions` instead, if it is given."""
        problem, (steps, lengths) = estimate.problem, estimate.steps(_STEP, directions)
        stored = estimate.values(estimate.point + np.concatenate([steps, -steps]))
        phis = problem.likelihood.at(stored, "covariance")["covariance"]
        phi, response = (
            (each[: len(steps)] - each[len(steps) :]) * lengths[:, None, None] / 2
            for each in (phis, problem.covariance.response_matrix(stored))
        )
        return cls(estimate, phi, response)

    @cached_property
    def covariance(self) -> Floats:
        """Of the flattened coefficients' covariance."""
        estimate = self.estimate
        if not estimate.problem.covariance.has_responses:
            return self.phi
        return np.kron(estimate.response_matrix, self.phi) + np.kron(self.response, estimate.phi)

    def df(self, contrasts: Floats) -> Floats:
        """Satterthwaite's degrees of freedom for each row."""
        df = np.empty(len(contrasts))
        for at in row_blocks(len(df), 1 + len(self.covariance) // 8):
            variance = variances(contrasts[at], self.estimate.gamma_covariance)
            df[at] = satterthwaite_df(variance, variances(contrasts[at], self.covariance))
        return df


def satterthwaite_df(variance: Floats, changes: Floats) -> Floats:
    """Return the df of variances (…, contrasts) with derivatives (…, directions, contrasts)."""
    spread = (changes**2).sum(axis=-2)
    with np.errstate(all="ignore"):
        return np.where(spread == 0, np.inf, 2 * variance**2 / spread)


def variances(contrasts: Floats, covariance: Floats) -> Floats:
    """The diagonal of L C L', for each matrix C."""
    return np.einsum("...ij,...ij->...i", contrasts @ covariance, contrasts)


def pooled_df(df: Floats) -> float:
    """Fai and Cornelius's denominator df, from those of uncorrelated contrasts."""
    if np.isnan(df).any() or np.allclose(df, df[0], rtol=1e-6):
        return float(df.mean())
    if df.min() <= 2:
        return 2.0  # The mean of F, which the method matches, does not exist.
    return float(2 + len(df) / np.sum(1 / (df - 2)))
