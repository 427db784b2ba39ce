"""Coefficients, their covariance and a rule for df: all that tests and means know of an analysis.

A *contrast* is a row of weights on those coefficients. A fit's are those of its mean's orthogonal
basis, one response after another; `wald.in_basis` makes contrasts of rows over the user's own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from longcov._errors import warn
from longcov._inference.satterthwaite import variances
from longcov._inference.size import SizeCheck
from longcov._types import Floats

#: Gives the degrees of freedom of each contrast.
Rule: TypeAlias = Callable[[Floats], Floats]
#: A sandwich variance below this share of the model's is rounding error.
VANISHED = 1e-10
# A variance that changes by this share, over a unit of a flat direction, is not determined.
_DRIFTING = 1e-2


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Estimates, with their sampling distribution."""

    values: Floats
    covariance: Floats
    df: Rule
    #: The factor on F and its denominator df, for several independent contrasts. Without it, F is
    #: not scaled and has the least of their df.
    joint: Callable[[Floats], tuple[float, float]] | None = None
    #: The model's own covariance, if `covariance` is another.
    model: Floats | None = None
    #: The slope of `covariance` along each direction in which the likelihood is flat.
    drift: Floats | None = None
    #: The independent units, for messages.
    units: str = "subjects"
    check: SizeCheck | None = None
    #: Whether the df are 2 v² / Var(v) for the model's variance v, and so grow if more is added.
    df_follow_variance: bool = False

    def variances(self, contrasts: Floats) -> Floats:
        """Each contrast's variance, or NaN where the data do not determine it."""
        found = variances(contrasts, self.covariance).clip(0)
        if self.drift is not None:
            slopes = np.abs(variances(contrasts, self.drift)).max(axis=0)
            found[slopes > _DRIFTING * found] = np.nan
        if self.model is not None:
            if (is_lost := found < VANISHED * variances(contrasts, self.model)).any():
                warn(
                    "Some sandwich standard errors are NaN: the residuals say nothing of them, as "
                    f"when each of the {self.units} has a coefficient of its own."
                )
            found[is_lost] = np.nan
        return found


def constant_df(df: float, contrasts: Floats) -> Floats:
    """With `df` bound, the rule that gives every contrast the same."""
    return np.full(len(contrasts), float(df))


def by_resampling(values: Floats, samples: Floats, is_jackknife: bool) -> Coefficients:
    """Take the covariance of `values` from a row of them for each sample, with normal limits."""
    n = len(samples)
    covariance = np.atleast_2d(np.cov(samples.T)) * ((n - 1) ** 2 / n if is_jackknife else 1)
    return Coefficients(values, covariance, partial(constant_df, np.inf))


def barnard_rubin_df(share: Floats, imputations: Floats | int, complete_df: Floats) -> Floats:
    """The df of pooled estimates, where the gaps cause this `share` of the variance."""
    observed = np.where(
        np.isinf(complete_df), 0, (1 + 2 / (complete_df + 1)) / (complete_df * (1 - share))
    )
    return 1 / (share**2 / (imputations - 1) + observed)


def by_rubins_rules(imputations: Floats, within: Floats, complete_df: Floats) -> Coefficients:
    """Pool rows of estimates whose mean covariance is `within`, with Barnard and Rubin's df.

    `complete_df` has each coefficient's df without gaps; a contrast takes the least of its own.
    """
    m = len(imputations)
    between = (1 + 1 / m) * np.atleast_2d(np.cov(imputations.T))

    def df(contrasts: Floats) -> Floats:
        own = np.where(contrasts != 0, complete_df, np.inf).min(axis=1)
        with np.errstate(all="ignore"):  # A response that is constant has no df.
            share = variances(contrasts, between) / variances(contrasts, within + between)
            return barnard_rubin_df(share, m, own)

    return Coefficients(imputations.mean(axis=0), within + between, df)
