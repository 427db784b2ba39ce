"""The summary of a fit, new or saved, with the tables that the flags ask for."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from longcov._cli.names import find
from longcov._cli.output import Output, as_json, records, save_fit
from longcov._data.times import format_label
from longcov._inference.multiplicity import adjustment_name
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
        unnamed = {"influence": "row", "report": "statistic"}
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


def details(table: pd.DataFrame) -> str:
    """Name a table's alternative and adjustment, unless they are the usual ones, and its level."""
    attrs, words = table.attrs, []
    alternative, margin = attrs.get("alternative"), attrs["margin"]
    if side := {"greater": "above", "less": "below"}.get(str(alternative)):
        words.append(f"one-sided, {side} {margin:g}")
    elif alternative or margin != (attrs.get("effect") in ("ratio", "odds-ratio")):
        words.append(alternative or f"against {margin:g}")
    if adjust := attrs.get("adjust"):
        words.append(
            f"{adjustment_name(adjust)} adjusted" + ", as one family" * ("adjust_over" in attrs)
        )
    return "; ".join([*words, f"{100 * attrs['level']:.10g}% limits"])


def _tables(fit: Fit, options: Namespace) -> dict[str, pd.DataFrame]:
    columns = [name for name in fit._problem.panel.covariates if isinstance(name, str)]

    def spelled(names: list[str] | None) -> list[str]:
        return [find(name, columns) or name for name in names or ()]

    def held(pairs: list[tuple[str, Any]] | None) -> dict[str, Any]:
        at: dict[str, list[Any]] = {}
        for name, value in pairs or ():
            at.setdefault(spelled([name])[0], []).append(value)
        return {name: values if values[1:] else values[0] for name, values in at.items()}

    grid = given(options, "ddf", "vcov", "level", "mean_weights", "scale")
    grid |= {"by": spelled(options.by), "at": held(options.at)}
    grid |= {"slope": spelled([options.slope])[0]} if options.slope else {}
    test = grid | given(options, "effect", "adjust", "adjust_over", "alternative", "margin")
    tables = {}
    if options.anova:
        tables["anova"] = fit.anova(**given(options, "ddf", "vcov"))
    if options.slice:
        tables["slice"] = fit.anova(**given(options, "ddf", "vcov"), at=held(options.slice))
    if options.means:
        is_for_others = not options.slope and (
            options.pairwise or options.contrast or options.report
        )
        effect = None if is_for_others else options.effect
        tables["means"] = fit.marginal_means(spelled(options.means), effect=effect, **grid)
    if options.pairwise:
        tables["pairwise"] = fit.pairwise(
            spelled(options.pairwise), reference=options.reference, **test
        )
    if options.contrast:
        tables["contrast"] = fit.contrast(spelled(options.contrast), _contrasts(options), **test)
    if options.report:
        layout = given(options, "reference", "decimals")
        tables["report"] = fit.report(spelled(options.report), **layout, **test)
    if options.influence:
        threads = getattr(options, "threads", None)
        tables["influence"] = fit.influence(options.influence, options.refit, threads=threads)
    return tables


def _contrasts(options: Namespace) -> pd.Series:
    """As Series, which keep a name or a level that is given twice, so that it is refused."""
    weights = [
        pd.Series([x for _, x in own], [level for level, _ in own]) for _, own in options.weigh
    ]
    return pd.Series(weights, [name for name, _ in options.weigh], object)


def _titled(name: str, table: pd.DataFrame, options: Namespace) -> tuple[str, pd.DataFrame]:
    if name == "anova":
        return "Type III tests", table
    if name == "slice":
        at = ", ".join(f"{column} = {format_label(value)}" for column, value in options.slice)
        return f"Type III tests at {at}", table
    if name == "report":
        return "Table for the report", table
    if name != "influence":
        means = "Slopes" if options.slope else "Least-squares means"
        effects = f"{table.attrs.get('effect') or 'difference'}s".replace("-", " ").capitalize()
        title = {"means": means, "pairwise": effects, "contrast": "Contrasts"}[name]
        return f"{title} ({details(table)})", table
    most = table.sort_values("cook", ascending=False, kind="stable").head(_MOST_INFLUENTIAL)
    return f"The {len(most)} most influential of {len(table):,} {options.influence}s", most
