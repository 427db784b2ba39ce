"""Rank fits by their criteria, and test one against another by their likelihoods."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from longcov._choice.nesting import nest
from longcov._choice.pairing import (
    at_null,
    comparable_llf,
    estimate_of,
    matching_rows,
    require_converged,
)
from longcov._data.formula.parse import in_full
from longcov._errors import ModelError, warn
from longcov._estimation.estimate import Estimate
from longcov._inference.sampling import Samplings
from longcov._inference.test_result import TestResult, chi_square_test
from longcov._mean.families import family_of
from longcov._results.fit import Fit
from longcov._results.notes import describe_covariance
from longcov._types import Ints

# Twice what a converged fit may fall short of its maximum by, with room for rounding.
_NOISE = 1e-5


def compare(*fits: Fit, **named: Fit) -> pd.DataFrame:
    """Rank fits to the same rows by AIC; or by QIC, if they are moment estimates.

    Parameters
    ----------
    *fits, **named : Fit
        All by ML, all by REML with the same mean, or all by ``method="gee"`` in one family. Pass a
        fit by keyword to name its row.

    Returns
    -------
    pandas.DataFrame
        A row per fit, best first and those that did not converge last, with ``parameters, llf,
        aic, bic, delta_aic, delta_bic, converged``. Under REML, each ``llf`` is for the first
        fit's coding of the mean. Under a variance of `FITTED` it is approximate, as in nlme.
        Moment estimates have ``coefficients, qic, delta_qic, converged``.

    Raises
    ------
    ModelError
        If the likelihoods cannot be compared.
    """
    estimates = [estimate_of(each) for each in (*fits, *named.values())]
    if not estimates:
        raise ModelError("compare needs at least one fit.")
    labels = pd.Index([*_labels(estimates)[: len(fits)], *named], name="model")
    if all(each.problem.options.method == "gee" for each in estimates):
        return _ranked(_by_qic([*fits, *named.values()], labels), estimates, "qic")
    shifts = np.array([comparable_llf(each, estimates[0]) - each.llf for each in estimates])
    table = pd.DataFrame(
        [(each.size, each.llf, each.aic, each.bic) for each in estimates],
        labels,
        ["parameters", "llf", "aic", "bic"],
    )
    table[["llf", "aic", "bic"]] += np.outer(shifts, [1, -2, -2])
    return _ranked(table, estimates, "aic", "bic")


def _by_qic(fits: list[Fit], labels: pd.Index) -> pd.DataFrame:
    problems = [each._problem for each in fits]
    families = [family for each in problems if (family := family_of(each.model.parts))]
    for problem, family in zip(problems, families, strict=True):
        rows = matching_rows(problems[0], problem)
        first, own = (
            x.observed.sites.get("weights", np.ones(len(rows))) for x in (problems[0], problem)
        )
        if family.name != families[0].name or not np.allclose(first, own[rows]):
            raise ModelError("QIC compares fits of one family, with the same weights.")
    sizes = [each.basis.rank for each in problems]
    if families[0].scale(np.nan) != 1 and len({each.panel.formula for each in problems}) > 1:
        warn(
            "Each QIC is divided by its own fit's dispersion, so a mean that fits worse is hardly "
            "marked down. Test the mean with anova() or test()."
        )
    return pd.DataFrame({"coefficients": sizes, "qic": [each.qic for each in fits]}, labels)


def _ranked(table: pd.DataFrame, estimates: list[Estimate], *criteria: str) -> pd.DataFrame:
    converged = [each.converged for each in estimates]
    for name in criteria:
        table[f"delta_{name}"] = table[name] - table[name][converged].min()
    table["converged"] = converged
    return table.sort_values(["converged", criteria[0]], ascending=[False, True], kind="stable")


def _labels(estimates: list[Estimate]) -> list[str]:
    formulas = [in_full(each.problem.panel.formula or "arrays") for each in estimates]
    labels = [describe_covariance(each.problem) for each in estimates]
    if len({each.model.link for each in estimates}) > 1:
        labels = [f"{x}, {y.model.link.name} link" for x, y in zip(labels, estimates, strict=True)]
    if len(set(formulas)) > 1:
        labels = [f"{formula}, {label}" for formula, label in zip(formulas, labels, strict=True)]
    return [
        f"{each} ({j + 1})" if labels.count(each) > 1 else each for j, each in enumerate(labels)
    ]


def lr_test(small: Fit, large: Fit) -> TestResult:
    """Test a fit against a larger one by the ratio of their likelihoods.

    If the null hypothesis puts a parameter on its boundary, such as a nugget, LEAR's δ or a random
    effect's variance at 0, p comes from an equal mixture of chi-squares on df − 1 and df. That is
    the limit for one such parameter, and conservative for several.

    Parameters
    ----------
    small, large : Fit
        Nested fits to the same rows, by the same method. Under REML they need the same mean.

    Returns
    -------
    TestResult

    Raises
    ------
    ModelError
        If the fits cannot be compared, are not nested, or did not converge.

    Warns
    -----
    UserWarning
        If the subjects are so few that the test rejects too often.
    """
    null, full = estimate_of(small), estimate_of(large)
    statistic = 2 * (comparable_llf(full, null) - null.llf)
    require_converged(null, full)
    rows, extra = matching_rows(null.problem, full.problem), full.gamma.size - null.gamma.size
    df = extra + full.n_parameters - null.n_parameters
    if df < 1:  # The large fit may have lost a parameter by ending where the small one is.
        df = extra + len(full.problem.free) - len(null.problem.free)
    if df < 1:
        raise ModelError(
            "The second fit must have more parameters than the first: lr_test(small, large). "
            "Rank fits that are not nested with longcov.compare."
        )
    if (near := at_null(null, full.problem, rows)) is None:
        raise ModelError("The means are not nested. Rank such fits with longcov.compare.")
    at_boundary = nest(null, near, rows).at_boundary
    if statistic < -_NOISE - 1e-12 * abs(null.llf):
        raise ModelError(
            "The larger fit has the lower likelihood, so it is a local maximum. Refit it with "
            "start= near the smaller fit's estimates."
        )
    _check_size(null, full, rows, df - extra)
    caveat = full.model.note or null.model.note
    plain = chi_square_test("Likelihood ratio", max(statistic, 0.0), df, note=caveat)
    if not at_boundary:
        return plain
    fewer = special.chdtrc(df - 1, plain.statistic) if df > 1 else float(statistic < _NOISE)
    note = (
        f"The null hypothesis has {', '.join(at_boundary)} on the boundary, so p is from an equal "
        f"mixture of chi-squares on {df - 1} and {df} df. {caveat}"
    ).strip()
    p = float(fewer + plain.p) / 2
    return TestResult(plain.name, plain.statistic, df, math.inf, p, {"plain_p": plain.p}, note)


def _check_size(null: Estimate, full: Estimate, rows: Ints, of_covariance: int) -> None:
    """Warn if the subjects are too few for the chi-square."""
    small, large, samplings = null.problem, full.problem, Samplings(full)
    if (check := samplings.size_check("satterthwaite", "model")) is None:
        return
    if large.basis.rank > small.basis.rank:
        shared = (large.panel.x[rows] @ large.basis.inverse).T @ small.panel.x @ small.basis.inverse
        dropped = np.linalg.svd(shared)[0][:, small.basis.rank :].T
        contrasts = np.kron(np.eye(len(full.response_matrix)), dropped)
        # As for Hotelling's test, the statistic is about n ln(1 + m F / n), for a contrast's df n.
        m, df = len(contrasts), samplings("satterthwaite", "model").df(contrasts)
        n = min(float(df.mean()), 1e6)
        critical = n * np.expm1(special.chdtri(m, 0.05) / n) / m
        check.report("this test", check.size(contrasts, critical))
    if of_covariance > 0:
        # So many parameters fill a matrix of order p, and the rows make n draws of such a vector.
        # Bartlett's factor is then about 1 − (p + 1) / (3 n).
        groups, spare = len(large.covariance.groups), large.n_rows - large.basis.rank
        p = np.sqrt(2 * of_covariance / groups)
        factor = max(1 - (p + 1) * p * groups / (3 * spare), 0)
        factor *= spare / large.n_rows if large.options.method == "ml" else 1
        size = special.chdtrc(of_covariance, factor * special.chdtri(of_covariance, 0.05))
        remedy = "Compare the fits' criteria, or simulate from the smaller."
        replace(check, remedy=remedy).report("this test", size)
