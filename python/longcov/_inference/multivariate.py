"""Multivariate tests of a hypothesis matrix H against an error matrix E.

Each returns a table's row. The F approximations are those of SAS; all four are exact, and agree,
when E⁻¹H has one root.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from longcov._estimation.estimate import Estimate
from longcov._inference.test_result import chi_square_test, f_test
from longcov._types import Floats


def f_row(statistic: float, num_df: float, den_df: float) -> dict[str, float]:
    """Return the columns with which every table of terms starts."""
    result = f_test("F", statistic, num_df, den_df)
    return {"F": result.statistic, "num_df": num_df, "den_df": result.den_df, "p": result.p}


def hypothesis_matrix(contrasts: Floats, coefficients: Floats, phi: Floats) -> Floats:
    """Return H = (LB)' (L Φ L')⁻¹ (LB), for independent rows L and Φ = (X'X)⁻¹."""
    contrasts = np.linalg.qr(contrasts.T)[0].T
    effect = contrasts @ coefficients
    return effect.T @ np.linalg.solve(contrasts @ phi @ contrasts.T, effect)


def wilks(
    hypothesis: Floats, error: Floats, hypothesis_df: float, error_df: float
) -> dict[str, float]:
    """Return a table's row: Rao's F and its p, then Λ and Bartlett's chi-square.

    The degrees of freedom may be fractional.
    """
    q, vh = len(error), hypothesis_df
    log_wilks = -np.log1p(_roots(hypothesis, error)).sum()
    multiplier = error_df - (q - vh + 1) / 2
    spread = q**2 + vh**2 - 5
    s = np.sqrt((q**2 * vh**2 - 4) / spread) if spread > 1e-9 else 1.0
    num_df, den_df = q * vh, multiplier * s - q * vh / 2 + 1
    rao = f_row(np.expm1(-log_wilks / s) * den_df / num_df, num_df, den_df)
    bartlett = chi_square_test("chi2", -multiplier * log_wilks, num_df)
    return rao | {
        "wilks": float(np.exp(log_wilks)),
        "chi2": bartlett.statistic,
        "chi2_p": bartlett.p,
    }


def whitened_wilks(estimate: Estimate, contrasts: Floats) -> dict[str, float]:
    """Return Wilks's row for contrasts of a fit to several responses, from its whitened rows."""
    problem, likelihood = estimate.problem, estimate.problem.likelihood
    hypothesis = hypothesis_matrix(contrasts, estimate.gamma, estimate.phi)
    error = likelihood.at(estimate.stored[None], "scale")["scale"][0] * likelihood.dof
    return wilks(hypothesis, error, len(contrasts), problem.n_rows - problem.basis.rank)


def pillai(
    hypothesis: Floats, error: Floats, hypothesis_df: int, error_df: int
) -> dict[str, float]:
    """Return Pillai's F and its p, then his trace of (E + H)⁻¹H."""
    q, roots = len(error), _roots(hypothesis, error)[:hypothesis_df]
    trace, rest = (roots / (1 + roots)).sum(), (1 / (1 + roots)).sum()
    num_df, den_df = q * hypothesis_df, len(roots) * (error_df - q + len(roots))
    return f_row(trace / rest * den_df / num_df, num_df, den_df) | {"pillai": float(trace)}


def hotelling_lawley(
    hypothesis: Floats, error: Floats, hypothesis_df: int, error_df: int
) -> dict[str, float]:
    """Return McKeon's F and its p, then the trace of E⁻¹H.

    Where the trace has no mean to match, the F is Pillai and Samson's.
    """
    q, roots = len(error), _roots(hypothesis, error)[:hypothesis_df]
    num_df, spare = q * hypothesis_df, error_df - q - 1
    if spare > 0:
        below = (spare + 1) * (spare - 2)
        den_df = 4 + (num_df + 2) * below / ((spare + q) * (spare + hypothesis_df) - below)
        scale = (den_df - 2) / spare
    else:
        den_df, scale = len(roots) * spare + 2, len(roots)
    trace = float(roots.sum())
    statistic = trace / scale * den_df / num_df if den_df > 0 else np.nan
    return f_row(statistic, num_df, den_df if den_df > 0 else np.nan) | {"hotelling_lawley": trace}


def roy(hypothesis: Floats, error: Floats, hypothesis_df: int, error_df: int) -> dict[str, float]:
    """Return an upper bound on F, so a lower bound on p, then the largest root of E⁻¹H."""
    largest = float(_roots(hypothesis, error)[0])
    num_df = max(len(error), hypothesis_df)
    den_df = error_df - num_df + hypothesis_df
    return f_row(largest * den_df / num_df, num_df, den_df) | {"roy": largest}


def _roots(hypothesis: Floats, error: Floats) -> Floats:
    """The roots of E⁻¹H, largest first."""
    return linalg.eigvalsh(hypothesis, error).clip(0)[::-1]
