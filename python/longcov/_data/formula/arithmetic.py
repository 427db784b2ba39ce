"""Read part of a formula's tree as a computation, such as the inside of ``I(...)``.

R's operators become the Python nodes that mean the same, and a factor is named by that Python:
``I(k %% 2 + x^2)`` is ``I(k % 2 + x ** 2)``.
"""

from __future__ import annotations

import ast
import contextlib
import keyword
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from longcov._errors import ModelError

_ARITHMETIC = {"+": ast.Add, "-": ast.Sub, "*": ast.Mult, "/": ast.Div, "**": ast.Pow}
_ARITHMETIC |= {"%%": ast.Mod, "%": ast.Mod, "%/%": ast.FloorDiv, "//": ast.FloorDiv}
_BINARY = _ARITHMETIC | {"@": ast.MatMult, "<<": ast.LShift, ">>": ast.RShift}
_UNARY = {"-": ast.USub, "+": ast.UAdd, "~": ast.Invert, "not": ast.Not}
_TESTS = {"==": ast.Eq, "!=": ast.NotEq, "<": ast.Lt, "<=": ast.LtE, ">": ast.Gt, ">=": ast.GtE}
_TESTS |= {"in": ast.In, "not in": ast.NotIn, "is": ast.Is, "is not": ast.IsNot}
_WORDS = {"True": True, "False": False, "None": None}
_DOTTED = "as.factor as.ordered as.numeric as.integer as.character Boundary.knots include.lowest"
_DOTS = {name.replace(".", "_"): name for name in [*_DOTTED.split(), "na.rm"]}


@dataclass(eq=False)
class Operation(ast.expr):
    """An operator and its operands; or a bracket, with a comma if it has not just one entry."""

    _fields = ("operands",)

    symbol: str
    operands: list[ast.expr]


def computed(node: ast.expr) -> ast.expr:
    """Return the node without any `Operation`, and with numbers for the words that are numbers."""
    match node:
        case ast.Name(word):
            return ast.copy_location(_word(word), node)
        case Operation("(", [inner]):
            return computed(inner)
        case Operation("(,", entries):
            return ast.Tuple(list(map(computed, entries)), ast.Load())
        case Operation("[" | "[,", entries):
            return ast.List(list(map(computed, entries)), ast.Load())
        case Operation("{" | "{,", entries):
            return ast.Set(list(map(computed, entries)))
        case Operation("!", [operand]):
            return ast.Compare(computed(operand), [ast.Eq()], [ast.Constant(0)])
        case Operation(symbol, [operand]):
            return ast.UnaryOp(_UNARY[symbol](), _beside(symbol, operand))
        case Operation("^", [base, exponent]):
            # Between two columns it stays, since Python's users mean xor if both are True/False.
            a, b = computed(base), computed(exponent)
            nearest = b.left if isinstance(b, ast.BinOp) and _symbol(exponent) == "^" else b
            is_power = _is_number(a) or _is_number(nearest)
            return ast.BinOp(a, ast.Pow() if is_power else ast.BitXor(), b)
        case Operation(symbol, [left, right]) if symbol in _BINARY:
            return ast.BinOp(_beside(symbol, left), _BINARY[symbol](), _beside(symbol, right))
        case Operation(symbol, [left, right]) if symbol in _TESTS:
            first, test = computed(left), _TESTS[symbol]()
            if isinstance(first, ast.Compare) and _symbol(left) in _TESTS:
                return ast.Compare(
                    first.left, [*first.ops, test], [*first.comparators, computed(right)]
                )
            return ast.Compare(first, [test], [computed(right)])
        case Operation("&" | "|"):
            return _logic(node)
        case Operation("%in%", [values, among]):
            method = ast.Attribute(computed(values), "isin", ast.Load())
            return ast.Call(method, [computed(among)], [])
        case Operation(":", ends):
            return call("seq", *map(computed, ends))
        case Operation("and" | "or" as symbol, operands):
            return ast.BoolOp(
                ast.And() if symbol == "and" else ast.Or(), [*map(computed, operands)]
            )
        case Operation("if", [yes, test, no]):
            return ast.IfExp(computed(test), computed(yes), computed(no))
        case Operation("||"):
            raise ModelError("Inside a call, write '|' for 'or': '||' belongs to random effects.")
        case Operation():
            raise ModelError("In a formula's {...}, give every key a value, or none.")
    return node


def call(name: str, *arguments: ast.expr) -> ast.Call:
    """Return the call of a function by its name."""
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def r_spelling(name: str) -> str:
    """Return R's name for one of its functions or arguments that was typed with an underscore."""
    return _DOTS.get(name, name)


def rebuilt(node: Any, change: Callable[[Any], Any]) -> Any:
    """Return a node whose children have gone through `change`. Trees are shared, and so frozen."""

    def changed(part: Any) -> Any:
        if isinstance(part, list):
            return list(map(changed, part))
        return change(part) if isinstance(part, ast.AST) else part

    return type(node)(**{name: changed(part) for name, part in ast.iter_fields(node)})


def _word(word: str) -> ast.expr:
    if word in _WORDS:
        return ast.Constant(_WORDS[word])
    if word.lstrip(".")[:1].isdecimal():
        for read in (int, float, lambda text: int(text, 0)):
            with contextlib.suppress(ValueError):
                return ast.Constant(read(word.removesuffix("L")))
    inner = word.strip("`")
    return ast.Name(
        inner if inner.isidentifier() and not keyword.iskeyword(inner) else word, ast.Load()
    )


def _symbol(node: ast.expr) -> str:
    return getattr(node, "symbol", "")


def _is_number(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return type(node.op) in (*_ARITHMETIC.values(), ast.USub)
    return isinstance(node, ast.Constant) and not isinstance(node.value, bool)


def _beside(symbol: str, operand: ast.expr) -> ast.expr:
    """Read an operand. Next to arithmetic, a ^ can only be a power."""
    node = computed(operand)
    if isinstance(node, ast.BinOp) and _symbol(operand) == "^" and symbol in _ARITHMETIC:
        return ast.BinOp(node.left, ast.Pow(), node.right)
    return node


def _logic(whole: Operation) -> ast.expr:
    """Read a run of & and |. Two spellings that only Python has keep Python's order."""

    def links(node: Any) -> list[Any]:
        is_run = _symbol(node) in ("&", "|")
        return [link for each in node.operands for link in links(each)] if is_run else [node]

    def joined(node: Any) -> Any:
        if node is last and is_pythons:
            return computed(last.operands[0])
        if _symbol(node) not in ("&", "|"):
            return computed(node)
        left, right = node.operands
        a, b = joined(left), joined(right)
        if node.symbol == "|":
            return ast.BinOp(a, ast.BitOr(), b)
        # An exclusive or comes after &.
        if _symbol(left) != "(" and isinstance(getattr(a, "op", None), ast.BitXor):
            return ast.BinOp(a.left, a.op, ast.BinOp(a.right, ast.BitAnd(), b))
        if _symbol(right) == "^" and isinstance(b.op, ast.BitXor):
            return ast.BinOp(ast.BinOp(a, ast.BitAnd(), b.left), b.op, b.right)
        return ast.BinOp(a, ast.BitAnd(), b)

    # "a | b == False" compares all that comes before.
    *others, last = links(whole)
    is_pythons = _symbol(last) in _TESTS and getattr(last.operands[1], "id", "") in (
        "True",
        "False",
    )
    is_pythons &= not any(_symbol(each) in (*_TESTS, "!") for each in others)
    if is_pythons:
        return ast.Compare(joined(whole), [_TESTS[last.symbol]()], [computed(last.operands[1])])
    return joined(whole)
