"""Which of a formula's names are a curve's parameters."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from longcov._data.formula.algebra import called
from longcov._data.formula.arithmetic import computed
from longcov._data.formula.curves.named import NAMED
from longcov._data.formula.parse import CurveText, one_sided, read_formula
from longcov._data.formula.scope import callers_names
from longcov._data.formula.syntax import Parser
from longcov._errors import ModelError, option, unknown


def with_parameters(formula: str, parameters: Any) -> str:
    """Return the formula as a curve's, if `parameters` or a self-starting curve make it one."""
    if not isinstance(formula, str) or (parameters is None and "SS" not in formula):
        return formula
    given, calls = _checked(parameters), _self_starting(str(formula))
    if not given and all(map(_is_callers, calls)):
        return formula
    own = (x for each in calls for x in arguments_of(each)[1:] if isinstance(x, ast.Name))
    found = {each.id.strip("`"): "1" for each in own} | given
    if not found:
        raise ModelError(
            "The curve has no parameters.", "Name them in " + option("parameters") + "."
        )
    text = CurveText.of(formula, found)
    mentioned = dict.fromkeys(names_in(*read_formula(text).mean.code.values()))
    for name in found:
        if name not in mentioned:
            raise ModelError(
                option("parameters") + f" has {name!r}, which the curve does not read.",
                unknown("name", name, mentioned).partition(". ")[2],
            )
    return text


@lru_cache(maxsize=64)
def _self_starting(formula: str) -> list[ast.Call]:
    """The calls of self-starting curves, in the order of the text."""
    right = Parser(formula).sides()[1] or ast.Constant(1)
    calls = (x for x in ast.walk(right) if isinstance(x, ast.Call) and called(x) in NAMED)
    return sorted(calls, key=lambda each: each.col_offset)


@lru_cache(maxsize=1024)
def names_in(code: Any) -> tuple[str, ...]:
    """Return the names that a computation reads, and does not call."""
    functions = {each.func for each in ast.walk(code) if isinstance(each, ast.Call)}
    names = (x for x in ast.walk(code) if isinstance(x, ast.Name) and x not in functions)
    return tuple(each.id.strip("`") for each in names)


def arguments_of(call: ast.Call) -> list[ast.expr]:
    """Return a self-starting curve's input, and then what stands for each of its parameters."""
    wanted = ("input", *NAMED[called(call)].parameters)
    by_name = {each.arg: each.value for each in call.keywords}
    others = [name for name in wanted if name not in by_name]
    if len(others) != len(call.args) or len(call.args) + len(call.keywords) != len(wanted):
        raise ModelError(
            f"Cannot read {ast.unparse(call)[:200]!r}.",
            f"Write it as {called(call)}({', '.join(wanted)}), with names of your own.",
        )
    by_name.update(zip(others, call.args, strict=True))
    return [computed(by_name[name]) for name in wanted]


def _is_callers(call: ast.Call) -> bool:
    """Whether it is the caller's own function at known values, and so a term of a linear mean."""
    visible = callers_names()
    names = (name for each in call.args[1:] for name in names_in(each))
    return called(call) in visible and all(name in visible for name in names)


def _checked(parameters: Any) -> dict[str, str]:
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping) or not all(isinstance(x, str) for x in parameters):
        raise ModelError(
            option("parameters") + f" must be a dict of names and formulas, not {parameters!r}.",
            "An example is {'top': 'arm', 'rate': '1'}.",
        )
    found = {k: "1" if type(v) is int and v == 1 else v for k, v in parameters.items()}
    for name, text in found.items():
        try:
            terms = one_sided(text).terms
        except ModelError as error:
            remedy = "Its starting value belongs in " + option("start") + "."
            within = error._within(f"The parameter {name!r} needs a linear formula, such as '1'. ")
            raise (within if isinstance(text, str) else ModelError(within.cause, remedy)) from None
        if not terms or any(term.is_offset for term in terms):
            raise ModelError(
                f"The formula of {name!r} needs a coefficient for each term, unlike {text!r}.",
                "Write what is known into the curve itself.",
            )
    return found
