"""Wilks's Λ for a hypothesis matrix H against an error matrix E."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from longcov._inference.outcome import chi_square_test, f_test
from longcov._types import Floats


def wilks(
    hypothesis: Floats, error: Floats, hypothesis_df: float, error_df: float
) -> dict[str, float]:
    """Return a table's row: Rao's F and its p, then Λ and Bartlett's chi-square.

    The degrees of freedom may be fractional.
    """
    q, vh = len(error), hypothesis_df
    log_wilks = -np.log1p(linalg.eigvalsh(hypothesis, error).clip(0)).sum()
    multiplier = error_df - (q - vh + 1) / 2
    spread = q**2 + vh**2 - 5
    s = np.sqrt((q**2 * vh**2 - 4) / spread) if spread > 1e-9 else 1.0
    num_df, den_df = q * vh, multiplier * s - q * vh / 2 + 1
    rao = f_test("F", np.expm1(-log_wilks / s) * den_df / num_df, num_df, den_df)
    bartlett = chi_square_test("chi2", -multiplier * log_wilks, num_df)
    return {
        "F": rao.statistic,
        "num_df": num_df,
        "den_df": rao.den_df,
        "p": rao.p,
        "wilks": float(np.exp(log_wilks)),
        "chi2": bartlett.statistic,
        "chi2_p": bartlett.p,
    }
