"""Turn the codes of an SPSS or Stata column into the labels that the file gives them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from longcov._data.table import warn_of_near_twins
from longcov._data.times import format_label
from longcov._errors import first_few, option, warn
from longcov._files.layout import tidy


def apply_labels(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> None:
    """Make a categorical, in the codes' order, of each column whose values all have labels."""
    partial = {}
    for name, given in labels.items():
        if frame[name].dtype.kind in "mM":
            continue
        rows, codes = pd.factorize(frame[name], sort=True)
        known = {_tidied(code): tidy(label) for code, label in given.items() if tidy(label)}
        labelled = {code: known[code] for code in codes if code in known}
        if not labelled:
            continue
        # A scale may have words at its ends alone.
        if len(labelled) < len(codes) and frame[name].dtype.kind != "O":
            partial[name] = labelled
            continue
        levels = _kept_apart({code: labelled.get(code, code) for code in codes})
        warn_of_near_twins(name, levels)
        frame[name] = pd.Categorical.from_codes(rows, levels, ordered=True)
    if partial:
        _warn_of_partial_labels(partial)


def _tidied(code: Any) -> Any:
    return tidy(code) if isinstance(code, str) else code


def _kept_apart(labels: dict[Any, str]) -> list[str]:
    """Add its code to a label that several codes share."""
    uses = Counter(labels.values())
    coded = {code: f"{label} ({format_label(code)})" for code, label in labels.items()}
    levels = [label if uses[label] == 1 else coded[code] for code, label in labels.items()]
    return levels if len(set(levels)) == len(levels) else list(coded.values())


def _warn_of_partial_labels(partial: dict[str, dict[Any, str]]) -> None:
    name, labelled = next(iter(partial.items()))
    code, label = labelled.popitem()
    warn(
        f"Only some values have labels in {first_few(partial)}, so the numbers are kept. In "
        f"{name!r}, {format_label(code)} is {label!r}. If a code means missing, declare that in "
        f"the file. For a factor, write C({name}) in the formula. Confirm the numbers with "
        + option("codes", [name])
        + "."
    )
