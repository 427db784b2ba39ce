"""Kenward and Roger's (1997) adjusted covariance and F test.

With K = V⁻¹, Φ = (X' K X)⁻¹, and subscripts for derivatives along the directions of `Derivatives`,

    Φ_A = Φ + 2 Σ_k [Φ X' K (V_k K V_k − V_kk / 4) K X Φ − Φ_k Φ⁻¹ Φ_k].

The linear variant drops V_kk. Where V_kk is 0 anyway, that is Φ − Σ_k Φ_kk, which needs no pass
over the rows. For responses with the matrix S it is S ⊗ Φ_A − Σ_k S_k ⊗ Φ_k, whose last term is
a second derivative too.
"""

from __future__ import annotations

import numpy as np

from longcov._errors import ModelError, option
from longcov._estimation.estimate import Estimate
from longcov._inference.satterthwaite import Derivatives
from longcov._process import serial_blas
from longcov._types import Floats

# Second differences then err by about 1e-8 of a term that is itself a small correction.
_STEP = 3e-4


def adjusted_covariance(derivatives: Derivatives, linear: bool) -> Floats:
    """Return the adjusted covariance of the flattened coefficients."""
    estimate, phi = derivatives.estimate, derivatives.estimate.phi
    covariance = estimate.problem.covariance
    estimate.problem.all_rows("Kenward-Roger")
    steps, lengths = estimate.steps(_STEP)
    steps = steps @ estimate.tangents.T
    if covariance.structure.linear_in == "stored" and estimate.is_interior:
        around = estimate.stored + np.concatenate([steps, -steps])
        bends = estimate.problem.likelihood.at(around, "covariance")["covariance"] - phi
        own = phi - (bends[: len(steps)] + bends[len(steps) :]).T.dot(lengths**2).T
    else:
        curved = not (linear or covariance.structure.linear_in)
        with serial_blas(estimate.problem.n_rows, len(phi)):
            middle = _middle(estimate, steps, lengths, curved)
        lost = (derivatives.phi @ np.linalg.inv(phi) @ derivatives.phi).sum(axis=0)
        own = phi + 2 * (phi @ middle @ phi - lost)
    adjusted = np.kron(estimate.response_matrix, own) if covariance.has_responses else own
    if not linear and covariance.has_responses:
        adjusted -= sum(map(np.kron, derivatives.response, derivatives.phi))
    adjusted = (adjusted + adjusted.T) / 2
    if not np.isfinite(adjusted).all() or np.linalg.eigvalsh(adjusted).min(initial=1) <= 0:
        raise ModelError(
            "Kenward and Roger's adjusted covariance is not positive definite here: the "
            "covariance is far from linear in its parameters.",
            "Use " + option("ddf", "kenward-roger-linear") + ", or move the origin and unit of "
            "time nearer to the data.",
        )
    return adjusted


def _middle(estimate: Estimate, steps: Floats, lengths: Floats, curved: bool) -> Floats:
    """Σ_k X' K (V_k K V_k − V_kk / 4) K X, where `steps` are the directions over `lengths`."""
    problem, factor = estimate.problem, estimate.factor
    solved = factor.solve(problem.panel.x @ problem.basis.inverse)[0]
    squares, bends = np.zeros(estimate.phi.shape), np.zeros(solved.shape)
    for (first, second), length in zip(factor.derivatives(solved, steps), lengths, strict=True):
        white = factor.whiten(first)[0]
        squares += length**2 * (white.T @ white)
        if curved:
            bends += np.multiply(second, length**2, out=second)
    if not curved:
        return squares
    bend, length = _bend(estimate)
    bends -= length * next(factor.derivatives(solved, bend[None]))[0]
    return squares - solved.T @ bends / 4


def _bend(estimate: Estimate) -> tuple[Floats, float]:
    """The direction whose derivative turns Σ V_kk from stored values into SAS's reported ones.

    Returns a short step along it, and how many make one.
    """
    bend = (estimate.stored_root**2).sum(axis=1)
    for domain, at in estimate.problem.covariance.domains.items():
        bend[at] *= domain.report_bend(estimate.stored[at])
    length = float(np.abs(bend).max(initial=0)) / _STEP
    return bend / (length or 1), length


def scale_and_df(derivatives: Derivatives, contrasts: Floats) -> tuple[float, float]:
    """Return the factor on F, and its denominator df, for several independent contrasts."""
    m = len(contrasts)
    root = np.linalg.cholesky(contrasts @ derivatives.estimate.gamma_covariance @ contrasts.T)
    white = np.linalg.solve(root, contrasts)
    changes = white @ derivatives.covariance @ white.T
    a1, a2 = (np.trace(changes, axis1=1, axis2=2) ** 2).sum(), (changes**2).sum()
    if a2 < 1e-14:
        return 1.0, np.inf
    b = (a1 + 6 * a2) / (2 * m)
    g = ((m + 1) * a1 - (m + 4) * a2) / ((m + 2) * a2)
    c1, c2, c3 = np.array([g, m - g, m + 2 - g]) / (3 * m + 2 * (1 - g))
    with np.errstate(all="ignore"):
        mean = 1 / (1 - a2 / m)
        variance = 2 / m * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (m + 2) / (m * variance / (2 * mean**2) - 1)
        scale = df / (mean * (df - 2))
    return (float(scale), float(df)) if df > 0 and scale > 0 else (np.nan, np.nan)
