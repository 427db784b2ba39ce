"""Structures named in text: by any program's name, or by a call that is parsed and never run."""

from __future__ import annotations

import ast
import functools
import importlib
import os
import pkgutil
import re
from collections.abc import Iterator
from typing import Any

from longcov._covariance.structure import NUMBER, Structure
from longcov._covariance.value import Value
from longcov._data.formula.terms import own_python
from longcov._data.readers import FITTED
from longcov._errors import ModelError, option, unknown, warn

_WORDS = {"true": True, "false": False, "visit": "visit", "constant": "constant", "fitted": FITTED}
#: What to do instead, by a pattern for the start of SAS's or nlme's text.
_ELSEWHERE = {
    r"cor\w+\(.*~|sp\(\w+\)\(|\w+\([^'\"]*\|": (
        "Name its columns in " + option("subject") + " and " + option("time") + "."
    ),
    r"un@": "List the responses, as in 'a + b ~ ...', and give the structure that follows the @.",
    r"var(ident|power|exp|constpower|comb)\b": (
        "It is a structure's variance: LevelVariance, PowerVariance, ExponentialVariance, "
        "ConstantPowerVariance or their product, as in AR1(variance=PowerVariance())."
    ),
    r"varfixed\b": "Give the reciprocal of its column as " + option("weights") + ".",
    r"pd(symm|logchol|natural|diag)\b": (
        "Give the effects as " + option("random", "1 + t") + ", or in Diagonal()."
    ),
    r"corratio\b|sp\(linl\)": "Write its function of distance for CustomCorrelation.",
    r"fa0\(2\)": (
        "longcov has no factor-analytic structure by name. The FDA's model of a replicate "
        "crossover is " + option("random", "0 + treatment") + " with the structure "
        "Independent(variance=LevelVariance('treatment')): see the manual's page on crossovers, "
        "docs/crossovers.md."
    ),
    r"(hf|fa[01]?|lin)\b|sp\((expa|expga|gauga|powa|sphga)\)": (
        "longcov has no Huynh-Feldt, factor-analytic, general linear or anisotropic covariance. "
        "'un' holds any covariance of visits."
    ),
}


def _subclasses(base: Any) -> Iterator[Any]:
    for child in base.__subclasses__():
        if not child.__name__.startswith("_"):
            yield child
        yield from _subclasses(child)


def as_structure(cov: Any, trusted: bool = False) -> Structure:
    """Return the structure that `cov` is, or names. Only `trusted` text may hold any formula."""
    if isinstance(cov, type) and issubclass(cov, Structure):
        cov = _build(cov, [], {})
    elif isinstance(cov, str):
        cov = _from_text(cov)
        if not trusted:
            _refuse_code(cov)
    if not isinstance(cov, Structure):
        raise ModelError(f"cov must be a structure such as AD(1), or its name, not {cov!r}.")
    return cov


@functools.cache
def _import_every_structure() -> None:
    for module in pkgutil.iter_modules([os.path.dirname(__file__)]):
        importlib.import_module(f"{__package__}.{module.name}")


def _from_text(text: str) -> Any:
    _import_every_structure()
    structures = list(_subclasses(Structure))
    spellings = {
        spelling.lower(): (kind, arguments)
        for kind in structures
        for spelling, arguments in vars(kind).get("spellings", {}).items()
    }
    plain = "".join(text.split()).lower()
    numbered = re.fullmatch(r"(\w+)\((\d{1,9})\)", plain)
    if numbered and plain not in spellings and f"{numbered[1]}(q)" in spellings:
        kind, arguments = spellings[f"{numbered[1]}(q)"]
        return kind(**{k: int(numbered[2]) if v is NUMBER else v for k, v in arguments.items()})
    if plain in spellings and not plain.endswith("(q)"):
        kind, arguments = spellings[plain]
        return kind(**arguments)
    if text.strip() == "ad":
        warn(
            "'ad' is AD(1) here, with a variance for each visit, which mmrm calls 'adh'. For "
            'mmrm\'s ad, write AD(1, variance="constant").'
        )
    known: dict[str, Any]
    known = {kind.__name__.lower(): kind for kind in _subclasses(Value) if kind is not Structure}
    # nlme's names are calls too, whose keywords p, q and nugget mean what ours do.
    known |= {
        name: functools.partial(_as_nlme, kind, arguments)
        for name, (kind, arguments) in spellings.items()
        if name.startswith("cor")
    }
    _refuse_other_programs_models(text, plain)
    if plain.partition("(")[0] not in known:
        names = [
            x for kind in structures for x in (kind.__name__, *vars(kind).get("spellings", ()))
        ]
        raise ModelError(unknown("covariance structure", text, names))
    try:
        return _evaluate(ast.parse(text.strip(), mode="eval").body, known)
    except ModelError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise ModelError(
            f"Cannot read the covariance structure {text!r}. Write it as a call with plain "
            "arguments, such as 'SAD(variance=PolynomialVariance(1), nugget=True)'."
        ) from error


def _as_nlme(kind: type, defaults: dict[str, Any], *values: Any, **keywords: Any) -> Any:
    if values or keywords.keys() & {"value", "fixed"}:
        raise ModelError(
            "nlme's value and fixed are arguments of the fit here.",
            "Give them as " + option("start") + " or " + option("fixed") + ".",
        )
    return _build(kind, [], defaults | keywords)


def _refuse_other_programs_models(text: str, plain: str) -> None:
    """Name what SAS's or nlme's text asks for, where the nearest name would be another model."""
    for pattern, remedy in _ELSEWHERE.items():
        if re.match(pattern, plain):
            raise ModelError(f"{text!r} is not a structure here.", remedy)


def _evaluate(node: ast.expr, known: dict[str, Any]) -> Any:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        left, right = _evaluate(node.left, known), _evaluate(node.right, known)
        if not isinstance(left, Value) and not isinstance(right, Value):
            raise ValueError("Only variance functions multiply.")
        return left * right
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if not isinstance(call.func, ast.Name):
        return ast.literal_eval(node)
    name = call.func.id.lower()
    if name in _WORDS and call is not node:
        return _WORDS[name]
    if name not in known:
        _refuse_other_programs_models(call.func.id, name)
        raise ModelError(unknown("name", call.func.id, (k.__name__ for k in _subclasses(Value))))
    keywords = {str(each.arg): _evaluate(each.value, known) for each in call.keywords}
    if len(keywords) < len(call.keywords):
        raise ModelError(f"{call.func.id} is given one argument twice.")
    return _build(known[name], [_evaluate(each, known) for each in call.args], keywords)


def _refuse_code(value: Value) -> None:
    for formula in getattr(value, "formulas", ()):
        if code := own_python(formula):
            raise ModelError(
                f"A structure written as text runs no code, so its formula cannot hold {code!r}.",
                f"Add that as a column, or in Python pass {type(value).__name__}(...) itself.",
            )


def _build(kind: type, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    try:
        return kind(*arguments, **keywords)
    except TypeError as error:
        raise ModelError(f"Cannot make {kind.__name__} from these arguments: {error}") from error
