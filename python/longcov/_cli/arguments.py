"""The command line's grammar and help."""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import longcov
from longcov._call import METHODS
from longcov._cli import groups
from longcov._cli.wording import flag

# Double quotes work in every shell. Windows's cmd.exe hands single ones to the program.
_STRUCTURES = 'such as un, "ar(1)", "AD(2)" or "SAD(variance=PolynomialVariance(1))"'
_FIRST = f"the covariance structure, {_STRUCTURES}; of several, the first that converges is used"
_PICTURES = "profiles, variances, correlations and the variogram"

# Flags that would do nothing without one of some others.
_EFFECTS = ("pairwise", "contrast", "report")
_IN_REPORTS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("by", "at", "mean_weights", "slope", "scale", "effect"), ("means", *_EFFECTS)),
    **dict.fromkeys(("adjust", "alternative", "margin"), _EFFECTS),
    "reference": ("pairwise", "report"),
    "adjust_over": ("adjust",),
    "contrast": ("weigh",),
    "weigh": ("contrast",),
    "decimals": ("report",),
    "refit": ("influence",),
}
_IN_IMPUTE: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("after_event", "step", "lag"), ("delta", "tipping")),
    **dict.fromkeys(("tipping_visit", "tipping_term"), ("tipping",)),
    "adjust_over": ("adjust",),
}
_IN_POWER: dict[str, tuple[str, ...]] = {"seed": ("simulations",)}


class UsageError(Exception):
    """The arguments do not make a command."""


class _Store(argparse.Action):
    """Keeps the last value of a flag that takes one, and notes if that replaces another."""

    def __call__(self, parser: Any, options: Any, value: Any, typed: str | None = None) -> None:
        if typed and vars(options).setdefault("first", {}).setdefault(typed, value) != value:
            vars(options).setdefault("replaced", []).append(typed)
        setattr(options, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when another option is added.
        super().__init__(allow_abbrev=False, **options)
        self.register("action", None, _Store)

    def error(self, message: str) -> NoReturn:
        stop = "" if message.endswith((".", "?")) else "."
        if re.match(r"unrecognized arguments: [^']*'( |$)", message):
            stop = ". If your shell does not take single quotes, use double ones."
        raise UsageError(f"{message[:1].upper()}{message[1:]}{stop} See: {self.prog} -h")


def parse(argv: Sequence[str] | None) -> argparse.Namespace | str:
    """Return the options, or the text that --help or --version asks for."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            options = _parser().parse_args(argv)
        except SystemExit:
            return printed.getvalue().rstrip()
    if "formula" in options:
        _check_model(options)
    needs = {"impute": _IN_IMPUTE, "power": _IN_POWER}.get(options.command, _IN_REPORTS)
    for name, others in needs.items():
        if _is_given(options, name) and not any(_is_given(options, each) for each in others):
            raise UsageError(f"{flag(name)} goes with {' or '.join(map(flag, others))}.")
    return options


def _check_model(options: argparse.Namespace) -> None:
    options.cov = options.cov or []
    if options.file is None:
        if len(options.cov) < 2 or not os.path.exists(os.path.expanduser(options.cov[-1])):
            hint = f"See: longcov {options.command} -h"
            raise UsageError(f"The following arguments are required: FILE. {hint}")
        options.file = options.cov.pop()
    options.cov = [each[1:-1] if re.fullmatch("'.*'", each) else each for each in options.cov]
    if options.time is None and options.wide:
        raise UsageError("--wide needs --time, to name the column of visits that it makes.")
    if options.times and not options.wide:
        raise UsageError("--times goes with --wide. To order visit labels, use --visits.")


def _is_given(options: argparse.Namespace, name: str) -> bool:
    value = getattr(options, name, None)
    return value is not None and value is not False


def _parser() -> _Parser:
    parser = _Parser(
        prog="longcov", description="Fast regression for longitudinal data with correlated errors."
    )
    parser.add_argument("--version", action="version", version=f"longcov {longcov.__version__}")
    names = "{demo,fit,compare,report,impute,power}"
    commands = parser.add_subparsers(dest="command", required=True, metavar=names)

    def command(name: str, purpose: str, usage: str | None = None) -> _Parser:
        description = f"{purpose[0].upper()}{purpose[1:]}."
        return commands.add_parser(name, help=purpose, description=description, usage=usage)

    command("demo", "fit a synthetic 100-km race, and set the estimates beside the published ones")
    usage = "%(prog)s FILE --formula F --subject S --time T {} [options]".format
    saving = "for longcov report; the file holds the subjects' data"

    fit = command("fit", "fit a model to a file, and print its summary", usage("--cov C [C ...]"))
    groups.add_fitting(groups.add_model(fit, METHODS, help=_FIRST))
    groups.add_tables(fit)
    output = groups.add_output(fit, _PICTURES)
    output.add_argument("--save", metavar="OUT.longcov", help=f"save the fit, {saving}")
    groups.add_reading(fit)

    compare = command(
        "compare", "rank covariance structures by AIC or QIC", usage("--cov C [C ...]")
    )
    meaning = f"the structures, {_STRUCTURES}"
    groups.add_fitting(
        groups.add_model(compare, METHODS, required=True, action="extend", help=meaning)
    )
    groups.add_output(compare, "each structure's correlation against lag")
    groups.add_reading(compare)

    report = command("report", "print a saved fit's summary and tables", "%(prog)s FILE [options]")
    report.add_argument("file", metavar="FILE", help="a fit that --save or Fit.save wrote")
    meaning = "run any code in the file's formula; only for a file from someone you trust"
    report.add_argument("--trusted", action="store_true", help=meaning)
    groups.add_tables(report)
    groups.add_output(report, _PICTURES)

    purpose = "impute a trial's missing responses, and estimate the treatment effects"
    impute = command("impute", purpose, usage("--arm A --reference R --events E"))
    groups.add_model(impute, help=f"{_FIRST}; by default, un")
    groups.add_imputation(impute)
    add = groups.add_output(impute, "missing visits, effects and the tipping point").add_argument
    add("--completed", metavar="OUT.csv", help="write the data with their gaps filled")
    add("--save", metavar="OUT.longcov", help=f"save the imputation model's fit, {saving}")
    groups.add_reading(impute)

    purpose = "find the size or the power of a planned study"
    power = command("power", purpose, usage("--cov C --theta NAME=X --test TERM --power X"))
    groups.add_roles(groups.add_model(power, help=f"the covariance structure, {_STRUCTURES}"))
    groups.add_plan(power)
    groups.add_output(power, "power against size")
    groups.add_reading(power)
    return parser
