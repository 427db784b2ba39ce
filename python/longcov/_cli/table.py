"""From a file and the options to the long table and the keywords of a fit."""

from __future__ import annotations

import fnmatch
import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from longcov._cli.arguments import UsageError
from longcov._cli.condition import Condition, columns_of, parse_condition
from longcov._cli.flags import listed
from longcov._cli.names import Spellings, find, fold
from longcov._cli.selection import select_rows
from longcov._covariance.structure import Structure
from longcov._data.formula.curves.reading import with_parameters
from longcov._data.formula.grouping import arguments_of
from longcov._data.formula.parse import read_formula
from longcov._data.readers import ModelMatrix
from longcov._data.reshape import is_like, to_long
from longcov._data.roles import Diagonal
from longcov._data.table import column, is_categorical, parse_numbers
from longcov._errors import DataError, first_few, warn
from longcov._files.options import ReadOptions
from longcov._files.read import read_file

_COLUMNS = ("subject", "group", "weights", "cluster", "arm")
_EFFECTS = ("random", "cluster_random")
_BY_NAME = ("fixed", "start", "parameters")
_DIAGONAL = re.compile(r"""\s*diagonal\(\s*(['"]?)(?P<terms>.*)\1\s*\)\s*""", re.IGNORECASE)


class Prepared(NamedTuple):
    """What the file and the model's flags come to."""

    #: The arguments that `fit` and `impute` share, but the structure, and the roles of either.
    arguments: dict[str, Any]
    spellings: Spellings
    #: The rows that --where left out, as the file has them.
    left_out: pd.DataFrame


def prepared(options: Namespace, structures: Sequence[Structure]) -> Prepared:
    """Read the file, and match the names in the flags and in the structures to its columns."""
    conditions = [parse_condition(text) for text in options.where]
    reading = ReadOptions(**{each.name: vars(options)[each.name] for each in fields(ReadOptions)})
    whole = read_file(options.file, reading, partial(_named_in, options, conditions))
    whole = whole.rename(columns=str)
    table = select_rows(whole, conditions)
    rows, left_out = table.index.to_numpy() + 1, whole[~whole.index.isin(table.index)]
    if options.wide:
        table = _lengthen(table, options)
    table.index = rows.repeat(len(table) // max(len(rows), 1))  # Messages cite the file's rows.
    spellings = Spellings(table.columns)
    # A structure cannot be respelled, so its spellings come first.
    for reader in (each for structure in structures for each in structure.columns):
        if isinstance(reader.name, str):
            (spellings.formula if isinstance(reader, ModelMatrix) else spellings.column)(
                reader.name
            )
    arguments: dict[str, Any] = {"formula": spellings.formula(options.formula)}
    named = {"subject": "subject"} if options.wide else {}
    named |= {k: v for k, v in vars(options).items() if v is not None}
    arguments |= {role: _effects(named[role], spellings) for role in _EFFECTS if role in named}
    arguments |= {role: spellings.column(named[role]) for role in _COLUMNS if role in named}
    if options.time is not None:
        arguments["time"] = list(map(spellings.column, _one_or_list(options.time, table)))
    if "ancova" in named:
        spellings.formula(named["ancova"])
    if "strata" in named:
        arguments["strata"] = list(map(spellings.column, named["strata"]))
    table = table.rename(columns=spellings.renamed)
    if bars := read_formula(arguments["formula"]).bars:
        implied = arguments_of(bars, arguments.get("cluster"), lambda _: [table])
        arguments = {k: v for k, v in implied.items() if k in ("subject", "time")} | arguments
    if "subject" not in arguments:
        raise UsageError("Name the column of subjects with --subject.")
    if "time" not in arguments and (options.visits or options.command == "impute"):
        raise UsageError("Name the column of visits with --time.")
    if options.visits:
        visit = arguments["time"][0]
        table[visit] = _in_order(column(table, visit), options.visits)
    arguments |= {"data": table, "method": options.method}
    return Prepared(arguments | {"threads": options.threads}, spellings, left_out)


def fit_arguments(options: Namespace, structures: Sequence[Structure]) -> dict[str, Any]:
    """Return the arguments of `fit` that make the model, but the structure."""
    values = {name: dict(getattr(options, name) or ()) for name in _BY_NAME}
    for name, kept in values.items():
        if lost := {key for key, value in getattr(options, name) or () if kept[key] != value}:
            warn(f"--{name} gives {first_few(lost)} more than once, and only the last is used.")
    formula = with_parameters(options.formula, values["parameters"] or None)
    arguments = prepared(Namespace(**vars(options) | {"formula": formula}), structures).arguments
    values["parameters"] = read_formula(arguments["formula"]).parameters
    return arguments | values | {"optimizer": options.optimizer}


def _effects(text: str, spellings: Spellings) -> str | Diagonal:
    found = _DIAGONAL.fullmatch(text)
    return Diagonal(spellings.formula(found["terms"])) if found else spellings.formula(text)


def _named_in(options: Namespace, conditions: list[Condition], cells: list[str]) -> set[str]:
    """Return the command's columns that are among a row's cells, without their letter case."""
    names = set(map(fold, cells))
    spellings = Spellings(name for name in names if any(map(str.isalpha, name)))  # Not 1 or 0.5
    spellings.formula(options.formula)
    for text in filter(None, map(vars(options).get, _EFFECTS)):
        _effects(text, spellings)
    typed = [*map(vars(options).get, _COLUMNS), options.time, *listed(options.time or "")]
    typed += [name for each in conditions for name in columns_of(each)]
    found = names & {*spellings.renamed, *(fold(name) for name in typed if name)}
    for name, wanted in _measures(options).items():
        found -= {fold(name), fold(options.time)}  # These are made, not read.
        patterns = map(fold, listed(wanted))
        found |= {each for each in patterns if any(is_like(cell, each) for cell in names)}
    return found


def _one_or_list(text: str, table: pd.DataFrame) -> list[str]:
    return [text] if find(text, table.columns) is not None else listed(text)


def _in_order(labels: pd.Series, visits: list[str]) -> pd.Categorical:
    if not is_categorical(labels):
        raise DataError(
            f"--visits orders labels, but {labels.name!r} holds numbers or dates, which have "
            "their own order. Leave it out."
        )
    if (order := pd.Index(visits)).has_duplicates:
        raise UsageError(f"--visits lists {first_few(order[order.duplicated()])} more than once.")
    labels = labels.cat.remove_unused_categories().cat.rename_categories(str)
    if len(unlisted := labels.cat.categories.difference(order)):
        raise DataError(
            f"--visits leaves out {first_few(unlisted, 12)}. List every label in {labels.name!r}, "
            "as the file spells it."
        )
    return labels.array.set_categories(order, ordered=True)


def _lengthen(table: pd.DataFrame, options: Namespace) -> pd.DataFrame:
    subject = options.subject and (find(options.subject, table.columns) or options.subject)
    measures: dict[str, Any] = {}
    for name, wanted in _measures(options).items():
        table, measures[name] = _visit_columns(table, wanted, subject)
    times = options.times
    if times and np.isfinite(numbers := parse_numbers(pd.Index(times))).all():
        times = numbers.tolist()
    return to_long(table, measures, subject=subject, time=options.time, times=times)


def _measures(options: Namespace) -> dict[str, str]:
    """Return each column that --wide makes, with the text that selects its visits' columns."""
    measures = {}
    for text in options.wide or ():
        name, equals, wanted = text.partition("=")
        if not equals:
            name, wanted = _response(options.formula), text
        if name.strip() in measures:
            raise UsageError(
                f"--wide makes the column {name!r} twice. Name each measure: --wide NAME=COLUMNS."
            )
        measures[name.strip()] = wanted.strip()
    return measures


def _response(formula: str) -> str:
    """The one name left of the formula's tilde."""
    names = read_formula(formula).left_names
    if len(names) != 1:
        raise UsageError("Say which measure the visits' columns hold, as in --wide score=wk.")
    return names[0]


def _visit_columns(table: pd.DataFrame, text: str, subject: str | None) -> tuple[pd.DataFrame, Any]:
    """Return the columns that a list, a prefix or a pattern selects, in any letter case."""
    if len(items := _one_or_list(text, table)) > 1:
        return table, [find(item, table.columns) or item for item in items]
    found = {}
    for name in table.columns.drop(subject, errors="ignore"):
        # One spelling of the prefix lets wk1 and WK2 differ only in their number.
        respelled = text + name[len(text) :] if fold(name).startswith(fold(text)) else name
        is_pattern = respelled == name and fnmatch.fnmatchcase(fold(name), fold(text))
        if is_pattern or is_like(respelled, text):
            found[name] = respelled
    if not found or len(set(map(fold, found))) < len(found):
        return table, text  # Where case matters, the exact spelling decides.
    return table.rename(columns=found), list(found.values())
