"""Name the arguments that do here what lme4's and mmrm's terms with a bar do there."""

from __future__ import annotations

import re
from functools import reduce
from typing import Any, NamedTuple

from formulaic.parser.algos.tokenize import tokenize

from longcov._errors import ModelError, about, option

_SIDE = r"(?:[^()|]|\([^()]*\))*"
_BAR = re.compile(rf"(?P<name>[\w.]*)\((?P<left>{_SIDE})(?P<bars>\|\|?)(?P<right>{_SIDE})\)")
_MMRM = {"us", "cs", "csh", "ar1", "ar1h", "ad", "adh", "toep", "toeph", "sp_exp", "sp_gau"}
_COLUMN = re.compile(r"(?:(?:as\.)?factor\()?\s*(?:`([^`]*)`|([\w.]+))\s*\)?")


class _Term(NamedTuple):
    text: str
    #: mmrm's structure, or "" for random effects.
    structure: str
    left: str
    is_diagonal: bool
    #: The grouping columns, outermost first. None for one that is not a column's name.
    groups: list[str | None]


def refuse_grouping_terms(formula: str) -> None:
    """Refuse terms such as ``(1 | id)`` and ``us(visit | id)``, and show our call."""
    if "|" not in formula or not (terms := _grouping_terms(formula)):
        return
    them = " and ".join(repr(term.text) for term in terms)
    options = _structure(terms) if any(term.structure for term in terms) else _effects(terms)
    if options is None:
        raise ModelError(
            "The formula holds the mean alone.",
            f"Take {them} out of it. Give a subject's column and random effects as "
            + (option("subject") + " and " + option("random"))
            + ", and those of a unit that contains the subjects as "
            + (option("cluster") + " and " + option("cluster_random"))
            + ". Crossed effects and a third level cannot be fitted.",
        )
    each = [_shown(name, value) for name, value in options.items() if value]
    call = reduce(lambda a, b: a + about("between arguments", ", ") + b, each)
    raise ModelError(
        "The formula holds the mean alone.", f"Take {them} out of it, and pass " + call + "."
    )


def _grouping_terms(formula: str) -> list[_Term]:
    calls = [each for each in tokenize(formula) if each.kind.value == "python"]
    terms = []
    for found in _BAR.finditer(formula):
        is_code = any(each.source_start < found.start() < each.source_end for each in calls)
        if not is_code and (not found["name"] or found["name"] in _MMRM):
            groups = [_column(each) for each in found["right"].split("/")]
            left, is_diagonal = found["left"].strip(), found["bars"] == "||"
            terms.append(_Term(found[0], found["name"], left, is_diagonal, groups))
    return terms


def _column(text: str) -> str | None:
    found = _COLUMN.fullmatch(text.strip())
    return (found[1] or found[2]) if found else None


def _structure(terms: list[_Term]) -> dict[str, Any] | None:
    _, name, left, _, groups = terms[0]
    # glmmTMB writes the same structures as ar1(0 + visit | id).
    times = [_column(re.sub(r"^\s*0\s*\+|\+\s*0\s*$", "", each)) for each in left.split(",")]
    if len(terms) > 1 or len(groups) > 2 or None in groups or None in times:
        return None
    return {
        "subject": groups[-1],
        "time": times[0] if len(times) == 1 else times,
        "cov": "AD(1, variance='constant')" if name == "ad" else name,
        "group": groups[0] if len(groups) == 2 else None,
    }


def _effects(terms: list[_Term]) -> dict[str, Any] | None:
    _, _, left, is_diagonal, groups = terms[0]
    if len(groups) > 2 or None in groups or any(term.groups != groups for term in terms):
        return None
    if len(terms) > 1:  # (1 | id) + (0 + t | id) has independent effects.
        slopes = [re.fullmatch(r"0\s*\+\s*([\w.]+)", term.left) for term in terms[1:]]
        if left != "1" or not all(slopes):
            return None
        left, is_diagonal = " + ".join(["1", *(each[1] for each in slopes if each)]), True
    effects = (left,) if is_diagonal else left
    options = {"subject": groups[-1], "cov": "simple", "random": effects}
    return options | ({"cluster": groups[0], "cluster_random": effects} if groups[1:] else {})


def _shown(name: str, value: Any) -> str:
    """Show an option. A formula in a tuple is that of independent effects."""
    if not isinstance(value, tuple):
        return option(name, value)
    return about(name, f"{name}=Diagonal({value[0]!r})", f"Diagonal({value[0]})")
