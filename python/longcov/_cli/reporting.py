"""The summary of a fit, new or saved, with the tables that the flags ask for."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from longcov._cli.names import find
from longcov._cli.output import Output, as_json, records, save_fit
from longcov._results.fit import Fit, plain
from longcov._results.notes import failure_note

_MOST_INFLUENTIAL = 10


def report(fit: Fit, options: Namespace) -> Output:
    """Answer the flags' questions."""
    ddf, vcov = fit._sampling.choice(options.ddf, options.vcov)
    if ddf.startswith("kenward-roger") and not fit.converged:
        ddf = "satterthwaite"  # Kenward-Roger would refuse, and so hide why the fit failed.
        options = Namespace(**vars(options) | {"ddf": ddf})
    inference: dict[str, Any] = {"ddf": ddf, "vcov": vcov}
    tables = _tables(fit, options)
    coefficients = fit.coef_table(**inference, **given(options, "level"))
    if options.json:
        record = _without_defaults(fit).to_dict() | inference
        record["coef_table"] = plain(coefficients.T)
        unnamed = {"influence": "row"}
        text = as_json(record | {k: records(v, unnamed.get(k, "term")) for k, v in tables.items()})
    else:
        summary = fit.summary(**inference)
        (title, _), *others = summary.tables.items()
        shown = {title.replace("95% limits", limits(options)): coefficients, **dict(others)}
        shown |= dict(_titled(name, table, options) for name, table in tables.items())
        text = str(replace(summary, tables=shown))
    picture = partial(save_fit, fit, tables.get("influence"))
    return Output(text, failure_note(fit._estimate), {"save": fit.save, "plot": picture})


def _without_defaults(fit: Fit) -> Fit:
    """In a linear fit's JSON, ``bse`` is the model's own, and ``coef_table`` follows the flags."""
    problem = fit._problem
    if problem.options.parts or not (problem.options.ddf or problem.options.vcov):
        return fit
    options = replace(problem.options, ddf=None, vcov=None)
    return Fit(replace(fit._estimate, problem=replace(problem, options=options)))


def given(options: Namespace, *names: str) -> dict[str, Any]:
    """Return those of some flags that were given, so that the others keep their defaults."""
    found = {name: getattr(options, name) for name in names}
    return {k.removeprefix("mean_"): v for k, v in found.items() if v is not None}


def limits(options: Namespace) -> str:
    """Name the confidence level."""
    return f"{100 * (options.level or 0.95):.10g}% limits"


def hypothesis(options: Namespace) -> list[str]:
    """Name the alternative, unless it is the usual one."""
    side = {"greater": "above", "less": "below"}.get(options.alternative)
    if side:
        return [f"one-sided, {side} {options.margin or 0:g}"]
    return [f"against {options.margin:g}"] if options.margin else []


def _tables(fit: Fit, options: Namespace) -> dict[str, pd.DataFrame]:
    columns = [name for name in fit._problem.panel.covariates if isinstance(name, str)]

    def spelled(names: list[str] | None) -> list[str]:
        return [find(name, columns) or name for name in names or ()]

    at: dict[str, list[Any]] = {}
    for name, value in options.at or ():
        at.setdefault(spelled([name])[0], []).append(value)
    grid = given(options, "ddf", "vcov", "level", "mean_weights")
    grid |= {"by": spelled(options.by), "at": {k: v if v[1:] else v[0] for k, v in at.items()}}
    tables = {}
    if options.anova:
        tables["anova"] = fit.anova(**given(options, "ddf", "vcov"))
    if options.means:
        tables["means"] = fit.marginal_means(spelled(options.means), **grid)
    if options.pairwise:
        test = given(options, "reference", "adjust", "alternative", "margin")
        tables["pairwise"] = fit.pairwise(spelled(options.pairwise), **grid, **test)
    if options.influence:
        threads = getattr(options, "threads", None)
        tables["influence"] = fit.influence(options.influence, options.refit, threads=threads)
    return tables


def _titled(name: str, table: pd.DataFrame, options: Namespace) -> tuple[str, pd.DataFrame]:
    if name == "anova":
        return "Type III tests", table
    if name == "means":
        return f"Least-squares means ({limits(options)})", table
    if name == "pairwise":
        adjusted = (
            [] if options.adjust in (None, "none") else [f"{options.adjust.title()} adjusted"]
        )
        details = "; ".join([*hypothesis(options), *adjusted, limits(options)])
        return f"Differences ({details})", table
    most = table.sort_values("cook", ascending=False, kind="stable").head(_MOST_INFLUENTIAL)
    return f"The {len(most)} most influential of {len(table):,} {options.influence}s", most
