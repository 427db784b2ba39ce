"""Parse a formula, and find the columns and the caller's names that it uses."""

from __future__ import annotations

import ast
import builtins
import contextlib
import importlib
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import Any

import formulaic
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from longcov._errors import DataError, ModelError, unknown, user_frame


@dataclass(frozen=True)
class Terms:
    """One side of a formula, bound to a table's columns."""

    formula: Any
    #: The columns that each factor, such as ``np.log(month)``, reads.
    reads: dict[str, tuple[str, ...]]
    #: The columns that appear as ``C(column)``.
    declared_factors: frozenset[str]
    #: The caller's functions and constants that the terms use.
    context: dict[str, Any]

    @property
    def columns(self) -> list[str]:
        """Every column that the terms read."""
        return list(dict.fromkeys(name for names in self.reads.values() for name in names))

    def __getstate__(self) -> dict[str, Any]:
        # A module does not pickle, but its name does.
        modules = {k: v.__name__ for k, v in self.context.items() if isinstance(v, ModuleType)}
        others = {k: v for k, v in self.context.items() if k not in modules}
        return vars(self) | {"context": (others, modules)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        others, modules = state["context"]
        imported = {name: importlib.import_module(each) for name, each in modules.items()}
        vars(self).update(state, context=others | imported)


def split_formula(formula: str) -> tuple[Any, Any]:
    """Return the responses and the mean's terms of ``"y ~ x"``."""
    parsed = _parse(_text(formula))
    if not hasattr(parsed, "lhs") or not len(parsed.lhs):
        raise ModelError(f"The formula {formula!r} needs a response, as in 'y ~ time'.")
    return _one_part(parsed.lhs, formula), _one_part(parsed.rhs, formula)


def one_sided(formula: str) -> Any:
    """Return the terms of a formula without a response, such as ``"1 + years"``."""
    return _one_part(_parse(_text(formula)), formula)


def right_side(formula: str) -> str:
    """Return the text of the mean, from a formula whose response may be left out."""
    parts = re.fullmatch(r"(?:(?:`[^`]*`|[^`~])*~)?(.*)", _text(formula), re.DOTALL)
    return parts[1] if parts else formula


def _text(formula: object) -> str:
    if not isinstance(formula, str):
        raise ModelError(f"A formula must be text, not {type(formula).__name__}.")
    return formula


@lru_cache(maxsize=256)
def _parse(formula: str) -> Any:
    try:
        return formulaic.Formula(formula)
    except Exception as error:  # Besides its own errors, formulaic lets Python's through.
        reason = str(error).partition("\n")[0]
        raise ModelError(f"Cannot read the formula {formula!r}: {reason}") from error


def _one_part(part: Any, formula: str) -> Any:
    if not isinstance(part, formulaic.SimpleFormula):
        raise ModelError(
            f"The formula {formula!r} has too many parts. Write the mean as 'y ~ time', and give "
            "random effects apart from it, as random='1 + time'."
        )
    return part


def caller_scope(formula: str, random: str | None, columns: Collection[Any]) -> Terms:
    """Collect the caller's names that a model uses, for a process that cannot see the caller."""
    context: dict[str, Any] = {}
    for side in (*split_formula(formula), *([] if random is None else [one_sided(random)])):
        with contextlib.suppress(DataError):  # A table that lacks a column says so in its own fit.
            context |= bind_terms(side, columns).context
    return Terms(None, {}, frozenset(), context)


def bind_term(term: Any, columns: Collection[Any]) -> Terms:
    """Bind one term as a formula of its own."""
    return bind_terms(formulaic.SimpleFormula([term]), columns)


def bind_terms(formula: Any, columns: Collection[Any], scope: Terms | None = None) -> Terms:
    """Resolve each name in `formula` to a column, or to something in `scope` or the caller's."""
    reads: dict[str, tuple[str, ...]] = {}
    declared: set[str] = set()
    context: dict[str, Any] = {}
    for factor in (factor for term in formula for factor in term.factors):
        method = factor.eval_method.value
        if method == "lookup":
            reads[factor.expr] = (factor.expr,)
        elif method == "python":
            used = []
            for name, role in _names(factor.expr):
                if role == "quoted" or (role != "called" and name in columns):
                    used.append(name)
                elif scope is not None and name in scope.context:
                    context[name] = scope.context[name]
                elif name not in TRANSFORMS:
                    context[name] = _from_caller(name, role, columns)
                if role == "factor" and name in columns:
                    declared.add(name)
            reads[factor.expr] = tuple(dict.fromkeys(used))
    return Terms(formula, reads, frozenset(declared), context)


def _names(expression: str) -> Iterator[tuple[str, str]]:
    """Yield each free name in an expression, as "called", "quoted", "factor" or "value"."""
    aliases: dict[str, str] = {}
    nodes = list(ast.walk(ast.parse(sanitize_variable_names(expression, {}, aliases), mode="eval")))
    roles: dict[ast.AST, str] = {}
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    for node in nodes:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            roles[node.func] = "called"
            first = node.args[0] if node.args else node
            if node.func.id == "Q" and isinstance(first, ast.Constant):
                yield str(first.value), "quoted"
            elif node.func.id == "C":
                roles[first] = "factor"
        elif isinstance(node, ast.Name) and node.id not in local:
            yield aliases.get(node.id, node.id), roles.get(node, "value")


def _from_caller(name: str, role: str, columns: Collection[Any]) -> Any:
    frame = user_frame()[0]
    for scope in (frame.f_locals, frame.f_globals, vars(builtins)):
        if name in scope:
            return scope[name]
    if role == "called":
        raise ModelError(unknown("function", name, TRANSFORMS))
    raise DataError(unknown("column", name, columns))
