"""Tell a formula that only computes from one that could run any code.

A plain formula holds columns, numbers, arithmetic, comparisons and known transforms. Only such a
one is evaluated on the word of a file, or of a structure written as text.
"""

from __future__ import annotations

import ast
import builtins
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from formulaic.utils.code import sanitize_variable_names

from longcov._data.formula.functions import FUNCTIONS
from longcov._data.formula.parse import code_in

_NUMPY = {"pi", "e", "inf", "nan", "where", "clip", "round", "mean", "median", "std", "min", "max"}
_METHODS = {"mean", "median", "std", "min", "max", "abs", "clip", "round", "isin", "between"}
_BUILTINS = {"abs", "min", "max", "round", "float", "int", "bool", "str"}
_TYPES = {"float", "float32", "float64", "int", "int32", "int64", "bool", "str", "category"}
_CONTRASTS = {"treatment", "sum", "helmert", "diff", "poly", "SAS"}
_CALLABLE = (FUNCTIONS.keys() | _BUILTINS | {"Q"}) - {"hashed", "str"}
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr)
# A few characters could ask these for a matrix that fills the memory.
_BASES, _MOST_COLUMNS = {"poly", "bs", "ns", "cr", "cs", "cc", "cut"}, 500


def unknown_code(
    formula: str, names: Collection[str] | None = None, constants: Mapping[str, Any] | None = None
) -> str | None:
    """Return the first piece of a formula that is not plain, if any.

    `names` are its columns, if they are known yet, and `constants` its other values.
    """
    for code in code_in(formula):
        aliases: dict[str, str] = {}
        tree = ast.parse(sanitize_variable_names(code, {}, aliases), mode="eval").body
        tree = _WrittenOut(constants or {}).visit(tree)
        if names is not None:  # An alias hides a column of its own name, as it does in the fit.
            visible = {name for name in (*names, *aliases) if aliases.get(name, name) in names}
        if not _is_plain(tree, None if names is None else visible):
            return code
    return None


class _WrittenOut(ast.NodeTransformer):
    def __init__(self, constants: Mapping[str, Any]) -> None:
        self.constants = constants

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        self.generic_visit(node)
        if isinstance(function, ast.Name):  # A number does not hide a function of its name.
            node.func = function
        elif isinstance(function, ast.Attribute):
            function.value = self.visit(function.value)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        # A dotted name is a column only as it is typed, which is how the evaluator looks it up.
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id not in self.constants:
            return node
        return ast.parse(repr(self.constants[node.id]), mode="eval").body


def _is_plain(node: ast.expr, names: Collection[str] | None) -> bool:
    def all_plain(*nodes: ast.expr) -> bool:
        return all(_is_plain(each, names) for each in nodes)

    match node:
        case ast.Name(name):
            is_data = not hasattr(builtins, name) if names is None else name in names
            return is_data or name in FUNCTIONS or name in _BUILTINS
        case ast.Attribute(ast.Name("np" | "numpy"), name):
            return name in _NUMPY or isinstance(vars(np).get(name), np.ufunc)
        case ast.Attribute(ast.Name("contr"), name):
            return name in _CONTRASTS
        case ast.Attribute():
            return ast.unparse(node) in (names or ())
        case ast.UnaryOp(_, operand):
            return all_plain(operand)
        case ast.List(entries) | ast.Tuple(entries):
            return all_plain(*entries)
        case ast.Compare(left, _, others):
            return all_plain(left, *others)
        case ast.BinOp(left, ast.Pow() | ast.BitXor(), right):
            return all_plain(left, right) and not any(map(_could_grow, (left, right)))
        case ast.BinOp(left, operator, right):
            is_arithmetic = isinstance(operator, _OPERATORS) and not _has_sequence(node)
            return is_arithmetic and all_plain(left, right)
        case ast.Call(function, arguments, keywords):
            given = [*arguments, *(each.value for each in keywords if each.arg)]
            if len(given) < len(arguments) + len(keywords) or not all_plain(*given):
                return False
            if any(each.arg == "key" for each in keywords):  # min and max would call it.
                return False
            if isinstance(function, ast.Name):
                return function.id in _CALLABLE and not _asks_too_much(function.id, node)
            if isinstance(function, ast.Attribute) and function.attr in {*_METHODS, "astype"}:
                is_known = function.attr != "astype" or all(_type_of(x) in _TYPES for x in given)
                return is_known and all_plain(function.value)
            return isinstance(function, ast.Attribute) and _is_plain(function, ())
    return isinstance(node, ast.Constant)


def _type_of(node: ast.expr) -> str:
    return ast.unparse(node).strip("'")


def _could_grow(operand: ast.expr) -> bool:
    """Whether it has a large whole number, or a power of one: Python's have no limit."""
    return any(
        (isinstance(each, ast.Constant) and isinstance(each.value, int) and each.value > 10_000)
        or (isinstance(getattr(each, "op", None), ast.Pow | ast.BitXor) and _is_constant(each))
        or getattr(each, "id", "") in ("int", "round")
        for each in ast.walk(operand)
    )


def _is_constant(node: ast.AST) -> bool:
    return not any(
        isinstance(each, ast.Name) and each.id not in _CALLABLE for each in ast.walk(node)
    )


def _has_sequence(node: ast.BinOp) -> bool:
    """Whether it repeats or formats a constant text or list, or a column made into text."""
    makes_text = any(_type_of(x) == "str" for x in ast.walk(node) if isinstance(x, ast.expr))
    return (makes_text and isinstance(node.op, ast.Mult | ast.Mod)) or any(
        _is_constant(side)
        and any(
            isinstance(each, ast.List | ast.Tuple)
            or isinstance(getattr(each, "value", 0), str | bytes)
            or getattr(each, "id", "") == "c"
            for each in ast.walk(side)
        )
        and not ast.unparse(side).startswith("Q(")
        for side in (node.left, node.right)
    )


def _asks_too_much(function: str, call: ast.Call) -> bool:
    counts = [
        *call.args[1:],
        *(k.value for k in call.keywords if k.arg in ("df", "degree", "breaks")),
    ]
    return function in _BASES and any(
        isinstance(each, ast.BinOp)
        or (
            isinstance(each, ast.Constant)
            and isinstance(each.value, int | float)
            and each.value > _MOST_COLUMNS
        )
        for each in counts
    )
