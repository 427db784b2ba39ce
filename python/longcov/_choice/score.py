"""Rao's score tests, which need only the smaller model's maximum-likelihood fit.

With K a subject's inverse covariance, r its residuals and V_i a derivative of its covariance,

    U_i = ½ Σ [r' K V_i K r − tr(K V_i)],    J_ij = ½ Σ tr(K V_i K V_j),

and the covariance adds U' J⁻¹ U to the statistic. The mean's part is apart from it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from longcov._choice.nesting import nest
from longcov._choice.pairing import (
    at_null,
    estimate_of,
    matching_rows,
    require_converged,
    require_likelihood,
)
from longcov._data.panel import require_dense_size
from longcov._errors import ModelError
from longcov._estimation.estimate import Estimate
from longcov._estimation.maximise import maximise
from longcov._inference.test_result import TestResult, chi_square_test
from longcov._likelihood.blocks import Blocks, equal_sizes
from longcov._likelihood.problem import Problem
from longcov._model import Model
from longcov._results.fit import Fit
from longcov._types import Floats, Ints

# An eigenvalue of the information, scaled to a unit diagonal, below this is a flat direction.
_FLAT = 1e-9
_REFITTED = "Score tests are by maximum likelihood, so the fit was made again by ML."


def score_test(small: Fit, large: Fit | Model) -> TestResult:
    """Test a fit against a larger model by the likelihood's slope at the small fit.

    Parameters
    ----------
    small : Fit
        The fit under the null hypothesis. One by REML is made again by ML.
    large : Fit or Model
        A model of the same rows with a larger mean, a larger covariance, or both. It need not have
        been fitted.

    Returns
    -------
    TestResult
        A two-sided chi-square test, with the expected information.

    References
    ----------
    Rao (1996). Linear Models for Multivariate Repeated Measures Data.
    """
    null = _by_ml(small)
    own, full = (
        null.problem,
        large._problem if isinstance(large, Model) else estimate_of(large).problem,
    )
    require_likelihood(full)
    rows = matching_rows(own, full)
    if (near := at_null(null, full, rows)) is None:
        raise ModelError(
            "The second model's mean must contain the first's: score_test(small, large)."
        )
    full, stored = near, nest(null, near, rows).stored
    statistic, df = (
        _mean_part(null, full, rows),
        (full.basis.rank - own.basis.rank) * null.gamma.shape[1],
    )
    if len(full.free) > len(own.free):
        own.panel.require_one_response("A score test of the covariance")
        _refuse_clusters(full)
        wider = _quadratic(
            *_scores(null, partial(_derivatives, full, stored, rows), len(full.free))
        )
        same = _quadratic(
            *_scores(
                null, partial(_derivatives, own, null.stored, np.arange(len(rows))), len(own.free)
            )
        )
        # A parameter that rests on its boundary has a slope of its own, which is not under test.
        statistic, df = statistic + wider[0] - same[0], df + wider[1] - same[1]
    if df < 1:
        raise ModelError("The second model adds nothing that can be tested at the first one's fit.")
    return chi_square_test("Score", statistic, df, note=_REFITTED * (small.method != "ml"))


def random_intercept_test(fit: Fit) -> TestResult:
    """Test whether a fit needs a random intercept, without fitting one.

    Parameters
    ----------
    fit : Fit
        A fit with any covariance that lacks one. One by REML is made again by ML.

    Returns
    -------
    TestResult
        The score chi-square. A variance cannot be negative, so `p` is one-sided; ``details`` has
        ``z`` and ``two_sided_p``.

    References
    ----------
    Rao (1996). Linear Models for Multivariate Repeated Measures Data.
    """
    null = _by_ml(fit)
    problem = null.problem
    panel = problem.all_rows("A score test")
    panel.require_one_response("random_intercept_test")
    _refuse_clusters(problem)

    def derivatives(rows: Ints) -> Floats:
        own = _derivatives(problem, null.stored, np.arange(panel.n_rows), rows)
        return np.concatenate([own, np.ones((1, *own.shape[1:]))])

    score, information = _scores(null, derivatives, len(problem.free) + 1)
    score[:-1] = 0  # As at any maximum inside the parameter space.
    statistic, rank = _quadratic(score, information)
    if rank == _quadratic(score[:-1], information[:-1, :-1])[1]:
        raise ModelError(
            "This fit's covariance can absorb a random intercept, so there is nothing to test."
        )
    z = math.copysign(math.sqrt(statistic), score[-1])
    both = chi_square_test("Score for a random intercept", statistic, 1)
    note = f"p is one-sided. {_REFITTED * (fit.method != 'ml')}".strip()
    return replace(
        both, p=float(special.ndtr(-z)), details={"z": z, "two_sided_p": both.p}, note=note
    )


def _refuse_clusters(problem: Problem) -> None:
    if "cluster_random" in problem.covariance.effects:
        raise ModelError(
            "A score test of the covariance needs independent subjects, and effects of clusters "
            "join them.",
            "Use longcov.lr_test.",
        )


def _by_ml(fit: Fit) -> Estimate:
    estimate = estimate_of(fit)
    problem = estimate.problem
    require_likelihood(problem)
    if problem.options.method != "ml":
        problem = replace(problem, options=replace(problem.options, method="ml"))
        estimate = maximise(problem, near=estimate.stored)
    require_converged(estimate)
    return estimate


def _mean_part(null: Estimate, full: Problem, rows: Ints) -> float:
    design = np.linalg.qr(null.whiten(full.panel.x[rows] @ full.basis.inverse))[0]
    score = design.T @ null.whiten(null.residuals)
    return float(np.trace(np.linalg.solve(null.response_matrix, score.T @ score)))


def _derivatives(problem: Problem, stored: Floats, matching: Ints, rows: Ints) -> Floats:
    """V's derivative in each free parameter: (parameters, subjects, p, p)."""
    blocks = Blocks(problem.covariance, problem.panel.sites, matching[rows])
    # The statistic does not depend on their scale.
    return blocks.slopes(stored, problem.free)[:, blocks.pattern_of]


def _scores(
    null: Estimate, derivatives: Callable[[Ints], Floats], count: int
) -> tuple[Floats, Floats]:
    """Return U and J."""
    panel, score, information = null.problem.panel, np.zeros(count), np.zeros((count, count))
    require_dense_size(panel.sizes.max(keepdims=True), "A score test of the covariance")
    for rows in equal_sizes(panel.starts, count * panel.sizes.max(), square=True):
        blocks = Blocks(null.problem.covariance, panel.sites, rows)
        whitener = blocks.whiteners(null.stored)[blocks.pattern_of]
        residuals = whitener @ null.residuals[rows]
        excess = residuals @ residuals.transpose(0, 2, 1) - np.eye(rows.shape[1])
        white = (whitener @ derivatives(rows) @ whitener.transpose(0, 2, 1)).reshape(
            count, excess.size
        )
        score += white @ excess.ravel() / 2
        information += white @ white.T / 2
    return score, information


def _quadratic(score: Floats, information: Floats) -> tuple[float, int]:
    """Return U' J⁻¹ U over the directions that are not flat, and their number."""
    sizes = np.sqrt(np.diag(information)).clip(1e-150)
    values, vectors = np.linalg.eigh(information / sizes / sizes[:, None])
    curved = values > _FLAT
    return float((((score / sizes) @ vectors)[curved] ** 2 / values[curved]).sum()), int(
        curved.sum()
    )
