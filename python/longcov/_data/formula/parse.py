"""A formula, read once: its responses, its terms, and the terms with a bar of lme4 and mmrm.

Whatever else needs to know what a formula holds, or needs it with one part changed, asks here.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from longcov._caching import cached_property
from longcov._data.formula.algebra import Algebra, Side, called, summands
from longcov._data.formula.arithmetic import Operation, call, computed
from longcov._data.formula.syntax import Parser, shown
from longcov._errors import ModelError, first_few

#: mmrm's names for its structures.
STRUCTURES = {"us", "cs", "csh", "ar1", "ar1h", "ad", "adh", "toep", "toeph", "sp_exp", "sp_gau"}


class Bar(NamedTuple):
    """A term with a bar: ``(1 + t | id)``, or ``us(visit | id)``."""

    text: str
    #: mmrm's structure and its times; or else "" and the text of lme4's effects.
    structure: str
    times: list[ast.expr]
    effects: str
    groups: ast.expr
    is_diagonal: bool = False


class Mention(NamedTuple):
    """A name that may be a column's, and its place in the text."""

    start: int
    end: int
    name: str
    #: "term" (outside any call), "called", "argument" (but not the first), "bare", "`" or "Q".
    form: str

    @property
    def owner(self) -> str:
        """What comes before its last dot, as in ``age.mean()``."""
        return self.name.rpartition(".")[0]


class CurveText(str):
    """A formula whose right side is arithmetic. It goes wherever a formula's text does."""

    #: Each parameter, with its own linear formula.
    parameters: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, text: str, parameters: Mapping[str, str]) -> str:
        """Return the text with its parameters; without any, it stays a linear formula."""
        if not parameters:
            return text
        curve = cls(text)
        curve.parameters = tuple(parameters.items())
        return curve


@dataclass(frozen=True, eq=False)
class Formula:
    """What a formula's text says, before any table is known."""

    text: str
    left: Side | None
    #: Without the terms with a bar. A curve is one term: I(its arithmetic).
    mean: Side
    bars: list[Bar]
    trees: tuple[ast.expr | None, ast.expr | None]

    @property
    def parameters(self) -> dict[str, str]:
        """A curve's parameters, each with its linear formula; none, if the mean is linear."""
        return dict(getattr(self.text, "parameters", ()))

    @property
    def responses(self) -> Side:
        """The left side, which must be there."""
        if self.left is None or not self.left.terms:
            raise ModelError(f"The formula {shown(self.text)} needs a response, as in 'y ~ time'.")
        return self.left

    @cached_property
    def mentions(self) -> tuple[list[Mention], list[Mention]]:
        """The names on either side, in the order of the text."""
        left, right = (sorted(_mentions(tree)) if tree else [] for tree in self.trees)
        return left, [each for each in right if each.name not in self.parameters]

    @property
    def left_names(self) -> list[str]:
        """The names that the responses read, be they columns or the caller's."""
        names = (x.owner if x.form == "called" else x.name for x in self.mentions[0])
        words = (name for name in dict.fromkeys(names) if name not in ("", "np", "as", "is"))
        return [name for name in words if isinstance(computed(ast.Name(name)), ast.Name)]

    def added_to(self, response: str) -> Side | None:
        """If the left side is `response` plus or minus other things, return those as a response."""

        def without(node: ast.expr) -> ast.expr | None:
            if ast.unparse(node).strip("`") == response:
                return ast.Constant(0)
            match node:
                case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right) if rest := without(left):
                    return ast.BinOp(rest, sign, right)
                case ast.Call(ast.Name("I"), [inner]):
                    return without(inner)
            return None

        (term, *others), code = self.responses.terms, self.responses.code
        if others or len(term.product) > 1:
            return None
        rest = without(code[term.factors[0]] or ast.Name(term.factors[0]))
        if rest is None:
            return None
        return Algebra(self.text, False).side([("+", call("I", rest))], self.text)

    def with_response(self, name: str) -> str:
        """Return the mean, with a column as its response."""
        return CurveText.of(f"{quoted(name)} ~ {self.mean.text}", self.parameters)

    def plus(self, term: str) -> str:
        """Return the formula with one more term."""
        return f"{self.text} + {term}" if self.trees[1] else f"{self.text} {term}"

    def without_bars(self) -> str:
        """Return the formula of the mean alone."""
        if not self.bars:
            return self.text
        left = f"{self.left.text} ~ " if self.left else ""
        return CurveText.of(left + self.mean.text, self.parameters)

    def spelled_out(self, columns: Iterable[Any], responses: Collection[Any] = ()) -> Formula:
        """Write ``.`` as the sum of the columns that no response reads."""
        dots = [each for each in self.mentions[1] if each[2:] == (".", "term")]
        if not dots or self.parameters:
            return self
        read = {*self.left_names, *responses}
        others = [quoted(str(name)) for name in columns if name not in read]
        if not others:
            raise ModelError("'.' stands for the table's other columns, and it has none.")
        return read_formula(_spliced(self.text, {dot: f"({' + '.join(others)})" for dot in dots}))

    def respelled(self, spelling: Callable[[Mention], str]) -> str:
        """Return the text with each name as `spelling` has it, asked from left to right."""
        forms: dict[str, Callable[[str], str]] = {"`": "`{}`".format, "Q": repr}
        names = {each: spelling(each) for side in self.mentions for each in side}
        changes = {k: forms.get(k.form, str)(v) for k, v in names.items() if v != k.name}
        return _spliced(self.text, changes)


def read_formula(text: object) -> Formula:
    """Return what a formula says, or refuse it."""
    if not isinstance(text, str):
        raise ModelError(f"A formula must be text, not {type(text).__name__}.")
    return _read(text, getattr(text, "parameters", ()))


def in_full(text: str) -> str:
    """Return a formula, and after it those of its parameters that are not "1"."""
    own = (f"{k} ~ {v.lstrip('~ ')}" for k, v in getattr(text, "parameters", ()) if v != "1")
    return "; ".join([text, *own])


def one_sided(text: object) -> Side:
    """Return the terms of a formula that is only a right side, such as ``"1 + years"``."""
    formula = read_formula(text)
    if formula.left or formula.bars:
        extra = "a response" if formula.left else first_few(bar.text for bar in formula.bars)
        raise ModelError(
            f"The formula {shown(formula.text)} has too many parts: it cannot hold {extra}.",
            "Give its terms alone, as in '1 + time'.",
        )
    return formula.mean


def quoted(name: str) -> str:
    """Write a column's name as a formula takes it."""
    if name.replace(".", "_").isidentifier() and not name.startswith("."):
        return name
    return f"`{name}`" if name and "`" not in name else f"Q({name!r})"


@lru_cache(maxsize=256)
def _read(text: str, parameters: tuple[tuple[str, str], ...]) -> Formula:
    try:
        left, right = Parser(text).sides()
        responses = None if left is None else left_side(text, left)
        algebra, parts, bars = Algebra(text, has_intercept=True), [], []
        for sign, node in summands(right) if right else ():
            if sign == "+" and (bar := _bar(node, algebra.typed)):
                bars.append(bar)
            else:
                parts.append((sign, node))
        typed = " ".join(f"{sign} {algebra.typed(node)}" for sign, node in parts)
        if parameters:
            algebra.has_intercept, parts = False, [("+", call("I", _sum(parts)))]
        mean = algebra.side(parts, typed.removeprefix("+ ") or "1")
    except RecursionError:
        raise ModelError(
            f"The formula {shown(text)} has a term that is too long or too deeply nested.",
            "Add that term to the table as a column.",
        ) from None
    return Formula(text, responses, mean, bars, (left, right))


def _sum(parts: list[tuple[str, ast.expr]]) -> ast.expr:
    """Read summands as arithmetic."""
    (sign, total), *others = parts or [("+", ast.Name("1"))]
    total = total if sign == "+" else Operation(sign, [total])
    for sign, node in others:
        total = Operation(sign, [total, node])
    return computed(total)


def left_side(text: str, node: ast.expr) -> Side:
    """Read the responses. A plus or ``cbind`` separates them, and other arithmetic is computed."""
    algebra, parts = Algebra(text, has_intercept=False), summands(node)
    typed = algebra.typed(node)
    if isinstance(node, ast.Call) and called(node) == "cbind":
        if node.keywords:
            raise ModelError(f"In {shown(typed)}, leave out the names: each response has its own.")
        parts = [("+", _response(each)) for each in node.args]
    elif _is_arithmetic(node):
        if any(sign == "+" for sign, _ in parts[1:]):
            raise ModelError(
                f"Left of '~', a plus separates responses, so {shown(typed)} could mean two "
                "things.",
                f"Put the arithmetic of each response inside I(), as in I({typed[:200]}).",
            )
        parts = [("+", call("I", computed(node)))]
    return algebra.side(parts, typed)


def _response(code: ast.expr) -> ast.expr:
    return code if isinstance(code, ast.Name | ast.Call | ast.Subscript) else call("I", code)


def _is_arithmetic(node: ast.expr) -> bool:
    """Whether it has an operator, outside any call, that does more than list responses."""
    pending = [node]
    while pending:
        if isinstance(each := pending.pop(), Operation) and each.symbol != "{":
            if each.symbol not in ("+", ":", "(", "["):
                return True
            pending += each.operands
    return False


def _bar(node: ast.expr, typed: Callable[[ast.expr], str]) -> Bar | None:
    match node:
        case Operation("(", [Operation("|" | "||" as bar, [effects, groups])]):
            return Bar(typed(node), "", [], typed(effects), groups, bar == "||")
        case ast.Call(ast.Name(name), [*times, ast.BinOp(time, ast.BitOr(), groups)], []) if (
            name in STRUCTURES
        ):
            return Bar(typed(node), name, [*times, time], "", groups)
    return None


def _mentions(tree: ast.expr) -> Iterator[Mention]:
    forms: dict[ast.AST, str] = {tree: "term"}
    for node in ast.walk(tree):  # Parents come before their children.
        if isinstance(node, Operation) and node.symbol != "{" and forms.get(node) == "term":
            forms |= dict.fromkeys(node.operands, "term")
        elif isinstance(node, ast.Call):
            forms |= dict.fromkeys([*node.args[1:], *(x.value for x in node.keywords)], "argument")
            forms |= dict.fromkeys(node.args[:1], "Q") if called(node) == "Q" else {}
            forms[node.func] = "called"
        start, end = getattr(node, "col_offset", 0), getattr(node, "end_col_offset", 0)
        if isinstance(node, ast.Name) and end:
            is_quoted = end - start == len(node.id.strip("`")) + 2
            form = "`" if is_quoted else forms.get(node, "bare")
            yield Mention(start, end, node.id.strip("`"), form)
        elif isinstance(node, ast.Constant) and forms.get(node) == "Q":
            yield Mention(start, end, str(node.value), "Q")


def _spliced(text: str, changes: dict[Mention, str]) -> str:
    pieces, at = [], 0
    for mention in sorted(changes):
        pieces += [text[at : mention.start], changes[mention]]
        at = mention.end
    return "".join([*pieces, text[at:]])
