"""Read one side of a formula's tree as terms, by R's rules: ``a * b`` is ``a + b + a:b``."""

from __future__ import annotations

import ast
import functools
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn, TypeAlias

from longcov._data.formula.arithmetic import Operation, computed
from longcov._data.formula.syntax import shown
from longcov._errors import ModelError, option

#: Each product of factors, by its set: b:a is a:b. A number among them scales the term.
Products: TypeAlias = dict[frozenset["str | Scale"], tuple["str | Scale", ...]]

_MOST_PRODUCTS, _DEEPEST = 300_000, 200
_LINEAR = (
    "The mean must be linear in its coefficients, which a formula leaves out. Put arithmetic on "
    "columns inside I(), as in I(2 * x). For a curve, give fit its " + option("parameters") + "."
)


class Scale(NamedTuple):
    """A number in a product, as it was typed."""

    text: str


class Term(NamedTuple):
    """A product of factors, named by their text, and of a number."""

    name: str
    factors: tuple[str, ...]
    scale: float = 1.0
    is_offset: bool = False
    #: The factors and the numbers, as they were typed.
    product: tuple[str | Scale, ...] = ()


@dataclass(frozen=True, eq=False)
class Side:
    """The terms on one side of ``~``, before any table is known."""

    text: str
    terms: list[Term]
    #: Each factor's computation, or None for a bare column.
    code: dict[str, ast.expr | None]
    #: As typed, the power that a factor is raised to outside any call, such as ``x^2``.
    powers: dict[str, str]
    #: A warning for each part that may not be what was meant.
    doubts: list[str]


def summands(node: ast.expr) -> list[tuple[str, ast.expr]]:
    """Return the parts of a sum, each with its sign. A sum may be too long for recursion."""
    found = []
    while isinstance(node, Operation) and node.symbol in ("+", "-") and len(node.operands) == 2:
        found.append((node.symbol, node.operands[1]))
        node = node.operands[0]
    return [("+", node), *found[::-1]]


class Algebra:
    """Expands one side. As in R, a 1 or a 0 is no term: it switches the intercept on or off."""

    def __init__(self, text: str, has_intercept: bool) -> None:
        self.text, self.has_intercept, self.work = text, has_intercept, 0
        self.code: dict[str, ast.expr | None] = {}
        self.powers: dict[str, str] = {}
        self.mentions: Counter[str] = Counter()
        #: Each warning, with a factor that makes it needless by being mentioned again.
        self.doubts: dict[str, str] = {}

    def side(self, parts: list[tuple[str, ast.expr]], text: str) -> Side:
        """Return the terms of a sum, the lowest orders first."""
        terms = sorted(map(self.term, self.products(parts).values()), key=lambda x: len(x.factors))
        if len({frozenset(term.factors) for term in terms}) < len(terms):
            self.refuse("it has one term twice, times different numbers")
        code = {name: self.code[name] for term in terms for name in term.factors}
        doubts = [doubt for doubt, name in self.doubts.items() if self.mentions[name] < 2]
        intercept = [Term("Intercept", ())] * self.has_intercept
        return Side(text, intercept + terms, code, self.powers, doubts)

    def products(self, parts: list[tuple[str, ast.expr]]) -> Products:
        """Return the products of a whole side, and settle `has_intercept`."""
        return self.sum(parts)

    def sum(self, parts: list[tuple[str, ast.expr]], adds: bool = True) -> Products:
        total: Products = {}
        for sign, node in parts:
            products = self.expand(node, adds == (sign == "+"))
            for key, product in products.items():
                if sign == "+":
                    total.setdefault(key, product)
                elif total.pop(key, None) is None and (name := self.alone(node, products)):
                    self.doubts[
                        f"'- {name}' removes a term that is not there. To subtract, put the "
                        f"arithmetic inside I(), as in I(x - {name})."
                    ] = name if len(parts) > 1 else ""
        return total

    def expand(self, node: ast.expr, adds: bool = True) -> Products:
        """Return a node's products. Unless `adds`, they are to be taken away."""
        match node:
            case ast.Name("0" | "1" as digit):
                self.has_intercept = adds == (digit == "1")
                return {}
            case Operation("+" | "-", [_, _]):
                return self.sum(summands(node), adds)
            case Operation("+" | "-" as sign, [operand]):
                return self.sum([(sign, operand)], adds)
            case Operation("(" | "[", [inner]):
                return self.expand(inner, adds)
            case Operation(":", [left, right]):
                return self.times(self.multiplier(left, adds), self.multiplier(right, adds))
            case Operation("*", [left, right]):
                a, b = self.expand(left, adds), self.expand(right, adds)
                return _gathered([*a.values(), *b.values(), *self.times(a, b).values()])
            case Operation("/", [outer, inner]):
                return self.nested(self.expand(outer, adds), self.expand(inner, adds), node)
            case Operation("%in%", [inner, outer]):
                b, a = self.expand(inner, adds), self.expand(outer, adds)
                if name := self.alone(outer, a):
                    self.doubts[
                        f"'%in% {name}' also adds the term {name}, which R's does not. To leave "
                        "it out, write ':' for '%in%'."
                    ] = name
                return self.nested(a, b, node)
            case Operation("^" | "**", [base, exponent]):
                return self.power(node, base, computed(exponent), adds)
            case Operation("|" | "||"):
                raise ModelError(
                    f"The formula {shown(self.text)} has too many parts.",
                    "Add random effects to the mean in brackets, as in 'y ~ time + (1 | id)', or "
                    "give them apart from it, as " + option("random", "1 + time") + ".",
                )
            case Operation("{", [inner]):
                return _gathered([(self.factor(computed(inner)),)])
            case ast.Name(word) if not _is_number(node):
                return _gathered([(self.factor(None, word.strip("`")),)])
            case ast.Call() | ast.Subscript() | ast.Attribute():
                return _gathered([(self.factor(node),)])
        self.refuse(f"{shown(self.typed(node))} is not a term")

    def multiplier(self, node: ast.expr, adds: bool) -> Products:
        if _is_number(node):
            return _gathered([(Scale(self.typed(node)),)])
        if isinstance(node, Operation) and node.symbol == "(":
            parts = summands(node.operands[0])
            if any(sign == "+" and getattr(each, "id", "") == "1" for sign, each in parts):
                self.doubts[
                    f"the 1 in {self.typed(node)} adds no term to the product, as in R. For a "
                    "term and its interactions, write a / b, which is a + a:b."
                ] = ""
        return self.expand(node, adds)

    def times(self, left: Products, right: Products) -> Products:
        self.work += sum(map(len, left)) * len(right) + sum(map(len, right)) * len(left)
        if self.work > 10 * _MOST_PRODUCTS or len(left) * len(right) > _MOST_PRODUCTS:
            raise ModelError(f"The formula {shown(self.text)} expands into too many terms.")
        return _gathered((*a, *b) for a in left.values() for b in right.values())

    def nested(self, outer: Products, inner: Products, node: ast.expr) -> Products:
        if not outer:
            self.refuse(f"{shown(self.typed(node))} nests terms within nothing")
        common = _gathered([tuple(name for each in outer.values() for name in each)])
        return _gathered([*outer.values(), *self.times(common, inner).values()])

    def power(self, node: ast.expr, base: ast.expr, exponent: ast.expr, adds: bool) -> Products:
        order = getattr(exponent, "value", None)
        if type(order) is not int or order < 1:
            self.refuse(f"in {shown(self.typed(node))}, ^ crosses terms a whole number of times")
        products = self.expand(base, adds)
        if order > 1 and (name := self.alone(base, products)):
            self.powers[name] = "".join(self.typed(node).split())
        return functools.reduce(self.times, [products] * min(order, len(products) or 1))

    def factor(self, code: ast.expr | None, name: str = "") -> str:
        """Note a column or a computation, and return its name."""
        if code is not None:
            if _depth(code) > _DEEPEST:
                raise RecursionError
            name = ast.unparse(code)
        if (self.code.setdefault(name, code) is None) != (code is None) and not name.isidentifier():
            raise ModelError(f"The formula has both the column `{name}` and the term {name}.")
        self.mentions[name] += 1
        return name

    def term(self, product: tuple[str | Scale, ...]) -> Term:
        factors = tuple(each for each in product if isinstance(each, str))
        name = ":".join(x.text if isinstance(x, Scale) else self.label(x) for x in product)
        if not factors:
            self.refuse(f"{name!r} is not a term")
        is_offset = any(called(self.code[each]) == "offset" for each in factors)
        if is_offset and len(factors) > 1:
            raise ModelError(f"An offset has no coefficient, so {name!r} cannot be a term.")
        scale = math.prod(float(each.text) for each in product if isinstance(each, Scale))
        return Term(name, factors, float(scale), is_offset, product)

    def label(self, name: str) -> str:
        return f"`{name}`" if ":" in name and self.code[name] is None else name

    @staticmethod
    def alone(node: ast.expr, products: Products) -> str | None:
        """The name of the factor that a node is, if it is just that."""
        is_factor = not isinstance(node, Operation) or node.symbol == "{"
        return str(*next(iter(products))) if is_factor and products else None

    def typed(self, node: ast.expr) -> str:
        return self.text[node.col_offset : node.end_col_offset]

    def refuse(self, cause: str) -> NoReturn:
        raise ModelError(f"Cannot read the formula {shown(self.text)}: {cause}.", _LINEAR)


def called(node: ast.expr | None) -> str:
    """Return the name of the function that a node calls, if it calls one by name."""
    return getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""


def _gathered(products: Iterable[tuple[str | Scale, ...]]) -> Products:
    found: Products = {}
    for product in products:
        if (key := frozenset(product)) not in found:
            found[key] = tuple(dict.fromkeys(product))
    return found


def _is_number(node: ast.expr) -> bool:
    """Among terms only plain digits are a number, so that ``2x`` or ``1e3`` can be a column."""
    return isinstance(node, ast.Name) and node.id.replace(".", "", 1).isdecimal()


def _depth(code: ast.expr) -> int:
    depth, layer = 0, list[ast.AST]([code])
    while layer := [child for node in layer for child in ast.iter_child_nodes(node)]:
        depth += 1
    return depth
