"""Tests for several responses whose covariance is V ⊗ Σ: V over visits, and Σ over responses.

Every visit has the same design, so the mean's estimate is least squares whatever V and Σ are.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from longcov._covariance.spelling import as_structure
from longcov._covariance.structure import Structure
from longcov._errors import ModelError
from longcov._inference.multivariate import wilks
from longcov._inference.test_result import TestResult
from longcov._types import Floats
from longcov.classical._complete import complete_subjects
from longcov.classical._regression import (
    COLLINEAR,
    Regression,
    balanced_panel,
    contrasts,
    failure,
    maximum,
    mean_row,
    no_maximum,
    subject_matrix,
)
from longcov.classical._sphericity import box_epsilon, spherical_test

_MOST_ROUNDS = 5000
_SETTLED = 1e-11


def type_h_test(formula: str, data: Any, *, subject: Hashable, time: Hashable) -> TestResult:
    """Test that V in V ⊗ Σ is of type H: sphericity, for several responses at once.

    If it is, the mixed-model MANOVA needs no correction.

    Parameters
    ----------
    formula, data, subject, time
        As for `split_plot`, with one response or several: ``"a + b ~ arm"``.

    Returns
    -------
    TestResult
        The likelihood-ratio chi-square, which rejects too often in small samples. ``details``
        has ``scaled_chi2``, the statistic times the error df over the subjects, with its more
        accurate ``scaled_p``; and the ``epsilon`` of the contrasts' fitted covariance.

    Examples
    --------
    >>> import longcov as lc
    >>> formula, jaws = "sor_me + ans_me + pal_mp_angle ~ treatment", lc.datasets.load("mandible")
    >>> test = lc.classical.type_h_test(formula, jaws, subject="subject", time="occasion")
    >>> print(f"{test.statistic:.3f} on {test.df} df")
    22.374 on 2 df
    """
    complete = complete_subjects("type_h_test", formula, data, subject, time)
    fit, (n, t, _) = Regression.of(complete), complete.shape
    null = log_likelihood(n, np.eye(t - 1), fit.error(contrasts(t), pooled=True) / (n * (t - 1)))
    free = fit_unstructured(fit, contrasts(t) @ fit.residuals)
    statistic = max(2 * (free.llf - null), 0.0)
    scaled = spherical_test("", statistic * fit.error_df / n, t - 1)
    details = {
        "scaled_chi2": scaled.statistic,
        "scaled_p": scaled.p,
        "epsilon": box_epsilon(free.v),
    }
    name = "Type H likelihood ratio, chi-square"
    result = spherical_test(name, statistic, t - 1, details=details)
    if scaled.p - result.p > max(0.1 * result.p, 1e-4):
        note = f"With so few subjects p is too small; the scaled p is {scaled.p:.3g}."
        result = replace(result, note=note)
    complete.warn()
    return complete.noted(result)


def kronecker_manova(
    formula: str, data: Any, *, subject: Hashable, time: Hashable, cov: Structure | str = "un"
) -> pd.DataFrame:
    """Run the mixed-model MANOVA, with its within-subject df corrected for V in V ⊗ Σ.

    V is fitted by maximum likelihood, and the within-subject df are multiplied by its epsilon.
    For subjects who missed visits, give `longcov.fit` the responses and call ``anova()``.

    Parameters
    ----------
    formula, data, subject, time
        As for `split_plot`, with one response or several: ``"a + b ~ arm"``.
    cov : structure or str, default "un"
        V, as for `longcov.fit`. ``"cs"`` is of type H, and so gives the uncorrected analysis.

    Returns
    -------
    pandas.DataFrame
        Rows and ``attrs["note"]`` as from `split_plot`. Columns are Rao's ``F, num_df, den_df,
        p``, and ``wilks`` with Bartlett's ``chi2`` and ``chi2_p``. ``attrs`` also has ``llf``;
        ``V``, whose first entry is 1, and ``Sigma``, as nested lists; ``epsilon``; ``h1``, the
        corrected df of time; and ``g1``, the scale that goes with it.

    Examples
    --------
    >>> import longcov as lc
    >>> formula, jaws = "sor_me + ans_me + pal_mp_angle ~ treatment", lc.datasets.load("mandible")
    >>> table = lc.classical.kronecker_manova(formula, jaws, subject="subject", time="occasion")
    >>> print(f"{table.loc['occasion', 'wilks']:.4f} {table.attrs['h1']:.4f}")
    0.0605 1.5333
    """
    structure = as_structure(cov)
    complete = complete_subjects("kronecker_manova", formula, data, subject, time)
    fit, (_, t, p) = Regression.of(complete), complete.shape
    rows = fit.rows(fit.between, mean_row(t), wilks, pooled=True)
    fit.checked_residuals(contrasts(t), pooled=True)
    v, sigma, llf, note = fit_structure(fit, structure)
    w = contrasts(t) @ v @ contrasts(t).T
    epsilon = box_epsilon(w)
    h1 = (t - 1) * epsilon
    if fit.error_df * h1 < p - 1e-9:
        raise complete.too_few(fit.basis.rank + p, "Use fewer responses or terms.")
    rows |= fit.rows(fit.within, contrasts(t), partial(_corrected, h1), pooled=True)
    return complete.table(
        rows,
        note,
        llf=float(llf),
        V=v.tolist(),
        Sigma=sigma.tolist(),
        epsilon=epsilon,
        h1=h1,
        g1=float(np.trace(w)) / h1,
    )


def _corrected(
    h1: float, hypothesis: Floats, error: Floats, hypothesis_df: int, error_df: int
) -> dict[str, float]:
    return wilks(hypothesis, error, h1 * hypothesis_df, h1 * error_df)


class Separable(NamedTuple):
    """V, whose first entry is 1, and Σ, with their log-likelihood and any note of failure."""

    v: Floats
    sigma: Floats
    llf: float
    note: str = ""


def fit_structure(fit: Regression, structure: Structure) -> Separable:
    """Fit V of any structure to the residuals, at the visits' own times."""
    if structure.columns:
        raise ModelError(f"{structure!r} differs between subjects, so it has no Kronecker form.")
    if structure.variance_function.by_visit:
        fit.require_variance_at_each_visit()
    is_whole = structure.linear_in == "stored" and structure.orders(fit.data.shape[1]) is not None
    if is_whole and not structure.nugget:  # Every entry is a parameter.
        return fit_unstructured(fit, fit.residuals)
    data, p = fit.data, fit.data.shape[2]
    panel = replace(balanced_panel(data, fit.residuals), sites=data.panel.sites.only(()))
    estimate = maximum(data, panel, structure)
    whole = subject_matrix(estimate)
    return Separable(whole[::p, ::p] / whole[0, 0], whole[:p, :p], estimate.llf, failure(estimate))


def fit_unstructured(fit: Regression, errors: Floats) -> Separable:
    """Fit an unstructured V to `errors`, (subjects, order, responses).

    Each of V and Σ has a closed form given the other. Alternating them is far quicker than a
    search over V's entries: each round whitens the errors further, until it changes nothing.
    """
    n, t, p = errors.shape
    # An error df above t / p + p / t assures a single maximum; if either is 1, the other will do.
    needed = max(t, p) if min(t, p) == 1 else (t**2 + p**2) // (t * p) + 1
    if fit.error_df < needed:
        remedy = "Use fewer visits or terms, or kronecker_manova with cov='ar(1)'."
        raise fit.data.too_few(fit.basis.rank + needed, remedy)
    # The triangle has the same cross-products as the errors, in at most t p rows.
    white = linalg.qr(errors.reshape(n, t * p), mode="r")[0][: t * p].reshape(-1, t, p)
    v_root, sigma_root = np.eye(t), np.eye(p)
    for _ in range(_MOST_ROUNDS):
        try:
            across, white = _whiten_columns(white, n * t)
            along, white = _whiten_columns(white.swapaxes(1, 2), n * p)
        except np.linalg.LinAlgError:
            break
        white, v_root, sigma_root = white.swapaxes(1, 2), v_root @ along, sigma_root @ across
        if np.linalg.cond(v_root) * COLLINEAR > 1:
            break
        if np.abs(along - np.eye(t)).max() < _SETTLED:
            v, sigma = v_root @ v_root.T, sigma_root @ sigma_root.T
            return Separable(v / v[0, 0], sigma * v[0, 0], log_likelihood(n, v, sigma))
    raise no_maximum(fit.data)


def log_likelihood(n: int, v: Floats, sigma: Floats) -> float:
    """The log-likelihood of `n` subjects, where `sigma` is the estimate for this `v`."""
    t, p = len(v), len(sigma)
    logdet = p * np.linalg.slogdet(v)[1] + t * np.linalg.slogdet(sigma)[1]
    return float(-n / 2 * (t * p * (np.log(2 * np.pi) + 1) + logdet))


def _whiten_columns(values: Floats, divisor: int) -> tuple[Floats, Floats]:
    """Return the Cholesky factor of the last axis's covariance, and the values without it."""
    flat = values.reshape(-1, values.shape[-1])
    root = np.linalg.cholesky(flat.T @ flat / divisor)
    return root, linalg.solve_triangular(root, flat.T, lower=True).T.reshape(values.shape)
