"""A power calculation and its assumptions, in words."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from longcov._planning.formula import Formula
from longcov._report import Report
from longcov._results.notes import describe_covariance

_DF = {
    "satterthwaite": "Satterthwaite's degrees of freedom",
    "between-within": "between-within degrees of freedom",
    "residual": "the residual degrees of freedom",
    "normal": "a large-sample approximation",
}
_SIDES = {0: "two-sided", 1: "one-sided (greater)", -1: "one-sided (less)"}
_MOST_SHOWN = 40


def describe(result: Any, formula: Formula) -> Report:
    """Word a `Power`."""
    plan, panel, covariance = formula.plan, formula.plan.panel, formula.plan.problem.covariance
    rows, has_formula = len(plan.contrasts), not np.isnan(result.power)
    what = repr(plan.test) if isinstance(plan.test, str) else "the stated hypothesis"
    test = f"{_SIDES[formula.question.side]} test" if rows == 1 else f"F test, on {rows} df,"
    effect = ""
    if rows == 1:
        planned, null = formula.excess[0] + plan.values[0], plan.values[0]
        effect = f", if its true value is {planned:.6g} and its null value {null:.6g}"
    if within := formula.question.within:
        test = "test of equivalence, by two one-sided tests,"
        effect = (
            f", if its true value is {planned:.6g} and its margins are {null - within:.6g} and "
        )
        effect += f"{null + within:.6g}"
    units = f" in {result.n * panel.n_clusters:,} clusters" * bool(panel.n_clusters)
    method = _DF.get(formula.ddf, "the method of Kenward and Roger")
    loss = "Every subject is assumed to complete the study."
    if (plan.retention < 1).any():
        last = 100 * np.unique(plan.retention[panel.starts[1:] - 1])
        kept = " to ".join(dict.fromkeys(f"{each:.3g}%" for each in last[[0, -1]]))
        loss = (
            f"Drop-out is assumed to be completely at random, with {kept} seen at the last visit."
        )
    facts = {
        "Statement": f"A study of {result.subjects:,} subjects{units}, {result.n:,} like each one "
        f"of the plan below, has {result.power if has_formula else result.simulated:.1%} power for "
        f"a {test} of {what} at the {100 * formula.alpha:.3g}% level{effect}. The "
        f"analysis is a linear model with correlated errors, fitted by REML, with {method}. {loss}",
        "Mean": str(panel.formula),
        "Covariance": describe_covariance(plan.problem),
    }
    if has_formula:
        df = f", {result.df:.1f} df" if np.isfinite(result.df) else ""
        facts["Formula"] = f"power {result.power:.4f}, noncentrality {result.noncentrality:.4g}{df}"
    if result.simulations:
        facts["Simulation"] = (
            f"power {result.simulated:.4f}, standard error {result.simulated_se:.4f}, in "
            f"{result.simulations:,} synthetic trials. {result.failed:,} fits failed, and count as "
            "not rejecting."
        )
    cells = [panel.subjects[panel.subject_of_row], panel.axis.index_of(panel.time)]
    index = pd.MultiIndex.from_arrays(cells, names=[panel.roles.subject, cells[1].name])
    means = pd.DataFrame(
        {"mean": panel.with_offset(panel.y)[:, 0], "retention": plan.retention}, index
    )
    theta = pd.DataFrame({"value": covariance.report(plan.stored)}, covariance.names)
    notes = [f"Only the plan's first {_MOST_SHOWN} rows are shown."] * (len(means) > _MOST_SHOWN)
    tables = {"The plan": means.head(_MOST_SHOWN), "Covariance parameters": theta}
    return Report("Power and sample size", facts, tables, notes)
