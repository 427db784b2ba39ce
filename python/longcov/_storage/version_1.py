"""What a formula meant in version 1 of the format, where that is not R's meaning.

Then a 1 was a term, even in brackets; ``cbind``'s commas were plus signs; and some operators came
in Python's order. Such a formula is written again, so that it says the model that was fitted.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from typing import Any

from longcov._data.formula.algebra import Algebra, Products, Scale, Side, called, summands
from longcov._data.formula.arithmetic import Operation, computed, rebuilt
from longcov._data.formula.parse import left_side, quoted, read_formula
from longcov._data.formula.syntax import POWERS, Parser, shown
from longcov._errors import ModelError, first_few

_AMONG_TERMS = POWERS | {"%in%": POWERS["*"], "-_": POWERS["+"], "+_": POWERS["+"]}
_IN_CALLS = POWERS | {"%%": POWERS["*"], "%/%": POWERS["*"], "%in%": POWERS["**"] + 1}
_ONE = (Scale("1"),)


def migrated(text: str) -> tuple[str, str | None]:
    """Return a formula that means what `text` meant, and a warning if that is another model."""
    try:
        left, right = _Parser(text).sides()
        then = [None if left is None else _responses(text, left), _mean(text, right)]
        fitted = _written(then, _as_it_ran)
    except RecursionError:  # No release could read it, and `read_formula` says why.
        return text, None
    try:
        formula = read_formula(text)
    except ModelError:
        difference = "It is now refused"
    else:
        now = [formula.left, formula.mean]
        if fitted == _written(now):
            return text, None
        before, after = _listed(then, _as_it_ran), _listed(now)
        lost, gained = [x for x in before if x not in after], [x for x in after if x not in before]
        if not lost and not gained:
            return fitted, None
        changes = [f"{k} {first_few(v)}" for k, v in (("with", gained), ("without", lost)) if v]
        difference = f"As R reads it, and longcov now does, it is a model {', and '.join(changes)}"
    return fitted, (
        f"The release that saved this fit read {shown(text)} as {shown(fitted)}, and the fit opens "
        f"as that. {difference}. Fit it again if that was not meant."
    )


class _Parser(Parser):
    powers = _AMONG_TERMS

    def argument(self) -> Any:
        return self.in_call(super().argument)

    def entry(self, bracket: str) -> Any:
        read = super().entry
        return self.in_call(lambda: read(bracket)) if bracket == "{" else read(bracket)

    def in_call(self, read: Callable[[], Any]) -> Any:
        outer, self.powers = self.powers, _IN_CALLS
        node, self.powers = read(), outer
        return node

    def placed(self, node: Any, start: int) -> Any:
        match node:  # Among columns, a ^ b ^ c ran from the left.
            case Operation("^", [a, Operation("^", [b, c])]) if self.powers is _IN_CALLS:
                whole: Any = computed(node)
                if type(whole.op) is type(whole.right.op) is ast.BitXor:
                    node = Operation("^", [self.placed(Operation("^", [a, b]), start), c])
        return super().placed(node, start)


class _Algebra(Algebra):
    def sum(self, parts: list[tuple[str, ast.expr]], adds: bool = True) -> Products:
        merged = []  # Signs in a row made one, and 0 was short for - 1.
        for sign, node in parts:
            minuses = int(sign == "-")
            while isinstance(node, Operation) and node.symbol in "+-" and len(node.operands) == 1:
                minuses, node = minuses + (node.symbol == "-"), node.operands[0]
            if getattr(node, "id", "") == "0":
                minuses, node = minuses + 1, ast.Name("1", ast.Load())
            merged.append(("+-"[minuses % 2], node))
        return super().sum(merged)

    def expand(self, node: ast.expr, adds: bool = True) -> Products:
        if isinstance(node, ast.Name) and node.id in ("0", "1"):
            return {frozenset(_ONE): _ONE} if node.id == "1" else {}
        return super().expand(node)

    def products(self, parts: list[tuple[str, ast.expr]]) -> Products:
        products = self.sum(parts)
        self.has_intercept = products.pop(frozenset(_ONE), None) is not None
        return products


def _mean(text: str, node: ast.expr | None) -> Side:
    parts = [("+", ast.Name("1", ast.Load())), *(summands(node) if node else ())]
    return _Algebra(text, True).side(parts, text)


def _responses(text: str, node: ast.expr) -> Side:
    parser = _Parser(typed := text[node.col_offset : node.end_col_offset])
    if called(node) != "cbind":
        return left_side(typed, parser.in_call(parser.expression))
    typed = typed[typed.index("(") + 1 : -1].replace(",", " + ")
    return _Algebra(typed, False).side(summands(_Parser(typed).expression()), typed)


def _as_it_ran(code: ast.expr) -> ast.expr:
    """In one factor, a_b was read as `a b`, and c() made a list that + joined and * repeated."""
    names = [each.id for each in ast.walk(code) if isinstance(each, ast.Name)]
    aliases = {
        re.sub(r"^(?=\d)|\W", "_", name[1:-1]): name for name in names[::-1] if name[0] == "`"
    }

    def change(node: Any, is_summed: bool = False) -> Any:
        if isinstance(node, ast.Name):
            return ast.Name(aliases.get(node.id, node.id), ast.Load())
        if is_summed and called(node) == "c":
            return ast.List(list(map(change, node.args)), ast.Load())
        sums = isinstance(getattr(node, "op", None), ast.Add | ast.Mult)
        return rebuilt(node, lambda child: change(child, sums))

    return change(code)


def _bracketed(node: Any, parent: Any = None) -> Any:
    """Python writes &, | and ^ without the brackets that R's order needs."""
    inner = rebuilt(node, lambda child: _bracketed(child, node))
    is_logic = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.BitXor)
    if is_logic and isinstance(parent, ast.BinOp | ast.Compare):
        return ast.Name(f"({ast.unparse(inner)})", ast.Load())
    return inner


def _terms(side: Side, change: Callable[[Any], Any]) -> list[list[str]]:
    """Write each term's numbers and factors, in a form that has only one reading."""

    def written(part: str | Scale) -> str:
        if isinstance(part, Scale):
            return part.text
        if (code := side.code[part]) is None:
            return quoted(part)
        text = ast.unparse(_bracketed(change(code)))
        return text if isinstance(code, ast.Call | ast.Subscript) else f"{{{text}}}"

    return [[*map(written, term.product)] or ["1"] for term in side.terms]


def _written(sides: list[Any], change: Callable[[Any], Any] = lambda code: code) -> str:
    left, mean = (side and [":".join(term) for term in _terms(side, change)] for side in sides)
    right = " + ".join(mean if "1" in mean else ["0", *mean])
    return f"{' + '.join(left)} ~ {right}" if left else right


def _listed(sides: list[Any], change: Callable[[Any], Any] = lambda code: code) -> list[str]:
    """Name each response and term, whatever the order of its factors."""
    return [
        kind + (":".join(sorted(x for x in term if x != "1")) or "Intercept")
        for kind, side in zip(("the response ", ""), sides, strict=True)
        for term in (_terms(side, change) if side else ())
    ]
