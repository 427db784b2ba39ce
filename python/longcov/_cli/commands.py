"""What each command computes."""

from __future__ import annotations

from argparse import Namespace
from functools import partial

import pandas as pd

from longcov import datasets
from longcov._choice.comparison import compare
from longcov._cli.imputing import run_impute
from longcov._cli.output import Output, as_json, records, save_comparison
from longcov._cli.planning import run_power
from longcov._cli.reporting import given, report
from longcov._cli.table import fit_arguments
from longcov._covariance.continuous import SAD
from longcov._covariance.spelling import as_structure
from longcov._covariance.variance_functions import PolynomialVariance
from longcov._errors import DataError, ModelError
from longcov._fit import fit
from longcov._load import load
from longcov._process import progress
from longcov._report import Report
from longcov._results.fit import Fit
from longcov._results.notes import describe_data, failure_note

# The reduced model of Zimmerman, Núñez-Antón and El Barmi (1998), with the digits that they print.
_PRINTED = {
    "Intercept": "45.57",
    "section": "2.285",
    "sigma2": "15.16",
    "psi1": "1.018",
    "rho": "0.948",
    "lambda": "1.789",
}


def run_demo(options: Namespace) -> Output:
    """Fit the paper's model to the synthetic race."""
    race, cov = datasets.load("race_synthetic"), SAD(variance=PolynomialVariance(1))
    result = fit("minutes ~ section", race, subject="runner", time="section", cov=cov)
    ours = pd.concat([result.params, result.theta])
    table = pd.DataFrame({"longcov": ours.map("{:#.5g}".format), "paper": _PRINTED}, ours.index)
    facts = {
        "Paper": "Zimmerman, Núñez-Antón and El Barmi (1998): 76 runners in a 100-km race",
        "Data": "Synthetic. No row is a real runner's, but the means, variances and correlations "
        "are those that the paper prints. It rounds them, so the last digits differ.",
    }
    report = Report("Beside the published fit", facts, {"Estimates": table})
    return Output(f"{result.summary()}\n\n{report}", failure_note(result._estimate))


def run_fit(options: Namespace) -> Output:
    """Fit one model."""
    structures = list(map(as_structure, options.cov))
    arguments = fit_arguments(options, structures) | given(options, "family", "link")
    result = fit(cov=structures or None, ddf=options.ddf, vcov=options.vcov, **arguments)
    return report(result, options)


def run_report(options: Namespace) -> Output:
    """Report a saved fit."""
    return report(load(options.file, trusted=options.trusted), options)


def run_compare(options: Namespace) -> Output:
    """Fit the model with each structure, and rank the fits."""
    structures = {repr(each): each for each in map(as_structure, options.cov)}
    arguments, fits = fit_arguments(options, list(structures.values())), {}
    for name, structure in progress(structures.items(), len(structures), "Fitting"):
        try:
            fits[name] = fit(cov=structure, **arguments, **given(options, "family", "link"))
        except (DataError, ModelError) as error:
            raise error._within(f"Fitting {name}: ") from error
    table = compare(**fits)
    text = as_json(records(table)) if options.json else str(_ranking(table, fits[table.index[0]]))
    stalled = ", ".join(table.index[~table["converged"]])
    return Output(
        text,
        stalled and f"Did not converge: {stalled}. Do not rely on their criteria.",
        {"plot": partial(save_comparison, {k: fits[k] for k in table.index})},
    )


def _ranking(table: pd.DataFrame, best: Fit) -> Report:
    facts = describe_data(best._problem)
    shared = facts.pop("Covariance").removeprefix(repr(best._problem.options.structure))
    if shared:
        facts["Each with"] = shared.removeprefix(", ")
    shown = table.rename_axis(None)
    for name in shown.select_dtypes(float):
        shown[name] = shown[name].map("{:.2f}".format)
    if table["converged"].all():
        shown = shown.drop(columns="converged")
    return Report(f"Covariance structures, by {best.method.upper()}", facts, {"Best first": shown})


COMMANDS = {
    "demo": run_demo,
    "fit": run_fit,
    "compare": run_compare,
    "report": run_report,
    "impute": run_impute,
    "power": run_power,
}
