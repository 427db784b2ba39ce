"""Kenward and Roger's (1997) adjusted covariance and F test.

With K = V⁻¹, Φ = (X' K X)⁻¹, and subscripts for derivatives along `Slopes`' directions,

    Φ_A = Φ + 2 Σ_k [Φ X' K (V_k K V_k − V_kk / 4) K X Φ − Φ_k Φ⁻¹ Φ_k].

The linear variant drops V_kk. For responses with the matrix S it is S ⊗ Φ_A − Σ_k S_k ⊗ Φ_k, whose
last term is a second derivative too.
"""

from __future__ import annotations

import numpy as np

from longcov._errors import ModelError
from longcov._estimation.estimate import Estimate
from longcov._inference.satterthwaite import Slopes
from longcov._likelihood.matrices import Matrices, dense_batches
from longcov._types import Floats

# Second differences then err by about 1e-8 of a term that is itself a small correction.
_STEP = 3e-4


def adjusted_covariance(slopes: Slopes, linear: bool) -> Floats:
    """Return the adjusted covariance of the flattened coefficients."""
    estimate, phi = slopes.estimate, slopes.estimate.phi
    structure = estimate.problem.covariance.structure
    straight = structure.linear_in_covariances and structure.variance == "constant"
    middle = _middle(estimate, curved=not (linear or straight))
    lost = (slopes.phi @ np.linalg.inv(phi) @ slopes.phi).sum(axis=0)
    adjusted = np.kron(estimate.response_matrix, phi + 2 * (phi @ middle @ phi - lost))
    if not linear and estimate.problem.covariance.has_responses:
        adjusted -= sum(map(np.kron, slopes.response, slopes.phi))
    adjusted = (adjusted + adjusted.T) / 2
    if not np.isfinite(adjusted).all() or np.linalg.eigvalsh(adjusted).min(initial=1) <= 0:
        raise ModelError(
            "Kenward and Roger's adjusted covariance is not positive definite here: the "
            "covariance is far from linear in its parameters. Use ddf='kenward-roger-linear', or "
            "move the origin and unit of time nearer to the data."
        )
    return adjusted


def _middle(estimate: Estimate, curved: bool) -> Floats:
    """Σ_k X' K (V_k K V_k − V_kk / 4) K X."""
    problem, stored, rank = estimate.problem, estimate.stored, len(estimate.phi)
    panel = problem.all_rows("Kenward-Roger")
    steps, lengths = estimate.steps(_STEP)
    steps = steps @ estimate.chart.tangents(estimate.point)
    bend, bend_length = _bend(estimate)
    sites, middle = panel.sites, np.zeros((rank, rank))
    for rows in dense_batches(panel, "Kenward-Roger", rank):
        matrices = Matrices(problem.covariance, sites, rows)
        here = matrices(stored)
        inverse, inner = np.linalg.inv(here), np.zeros_like(here)
        for step, length in zip(steps, lengths, strict=True):
            above, below = matrices(stored + step), matrices(stored - step)
            slope = (above - below) * (length / 2)
            inner += slope @ inverse @ slope
            if curved:
                inner -= (above + below - 2 * here) * (length**2 / 4)
        if curved and bend_length:
            inner += (matrices(stored + bend) - matrices(stored - bend)) * (bend_length / 8)
        solved = inverse[matrices.pattern_of] @ (panel.x[rows] @ problem.basis.inverse)
        weighted = inner[matrices.pattern_of] @ solved
        middle += solved.reshape(rows.size, rank).T @ weighted.reshape(rows.size, rank)
    return middle


def _bend(estimate: Estimate) -> tuple[Floats, float]:
    """The direction whose derivative turns Σ V_kk from stored values into SAS's reported ones.

    Returns a short step along it, and how many make one.
    """
    bend = (estimate.stored_root**2).sum(axis=1)
    for domain, at in estimate.problem.covariance.domains.items():
        bend[at] *= domain.report_bend(estimate.stored[at])
    length = float(np.abs(bend).max(initial=0)) / _STEP
    return bend / (length or 1), length


def scale_and_df(slopes: Slopes, contrasts: Floats) -> tuple[float, float]:
    """Return the factor on F, and its denominator df, for several independent contrasts."""
    m = len(contrasts)
    root = np.linalg.cholesky(contrasts @ slopes.estimate.gamma_covariance @ contrasts.T)
    white = np.linalg.solve(root, contrasts)
    changes = white @ slopes.covariance @ white.T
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
