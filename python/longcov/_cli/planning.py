"""The ``power`` command: the size or the power of a planned study."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any

from longcov._cli.arguments import UsageError
from longcov._cli.output import Output, as_json, save_power
from longcov._cli.reporting import given
from longcov._cli.table import prepared
from longcov._covariance.spelling import as_structure
from longcov._errors import first_few
from longcov._load import load
from longcov._planning.power import power
from longcov._results.fit import plain

_FIGURES = ("n", "subjects", "power", "df", "noncentrality")
_SIMULATED = ("simulated", "simulated_se", "simulations", "failed")


def run_power(options: Namespace) -> Output:
    """Read the plan, and answer its question."""
    _check(options)
    pilot = load(options.pilot) if options.pilot else None
    structures = [*map(as_structure, options.cov)] or ([pilot.cov] if pilot else [])
    arguments = prepared(options, structures).arguments
    del arguments["method"]
    arguments |= given(options, "n", "power", "value", "alpha", "alternative", "margin", "ddf")
    arguments |= given(options, "simulations", "seed")
    result = power(
        cov=structures[0] if structures else None,
        theta=(pilot.theta.to_dict() if pilot else {}) | dict(options.theta or ()),
        test=options.test if options.test[1:] else options.test[0],
        retention=_retention(options.retention),
        **arguments,
    )
    record = plain({name: getattr(result, name) for name in (*_FIGURES, *_SIMULATED)})
    text = as_json(record) if options.json else str(result)
    return Output(text, files={"plot": partial(save_power, result)})


def _check(options: Namespace) -> None:
    if options.method != "reml" or options.cov[1:]:
        raise UsageError("A plan is analysed by REML, under one structure.")
    if not (options.theta or options.pilot):
        raise UsageError("Give the covariance's parameters with --theta, or a fit with --pilot.")
    for flag in ("theta", "retention"):
        names = [name for name, _ in getattr(options, flag) or ()]
        if twice := {name or "every subject" for name in names if names.count(name) > 1}:
            raise UsageError(f"--{flag} gives {first_few(twice)} twice.")


def _retention(lists: list[tuple[str, list[float]]] | None) -> Any:
    shares = dict(lists or ())
    if "" in shares and len(shares) > 1:
        raise UsageError("Give --retention once for all, or once for each planned subject.")
    return shares.get("", shares or None)
