"""The parser: a formula's text becomes a tree, with R's order of operations.

The tree is made of the standard library's `ast` nodes. A word, even ``dose.mg`` or ``2L``, is one
`ast.Name`. An operator stays an `Operation` until it is known whether it joins terms or numbers;
inside a call it can only join numbers.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, TypeVar

from longcov._data.formula.arithmetic import Operation, computed, r_spelling
from longcov._errors import ModelError

_TOKEN = re.compile(
    r"""(?P<text> [rbfuRBFU]{0,2} (?: '(?:\\.|[^'\\])*' | "(?:\\.|[^"\\])*" ))
      | (?:base::|stats::|splines::)? (?P<word> `[^`]+` | [\d.]+[eE][-+]\d+L? | [\w.]+ )
      | (?P<sign> %in% | %/?% | \*\* | // | [<>=!]= | << | >> | \|\| | && | \S )""",
    re.VERBOSE | re.DOTALL,
)
# From the loosest to the tightest. Python's own operators take their places among R's.
_LADDER = (
    "if",
    "or",
    "and",
    "not_",
    "| ||",
    "&",
    "!_",
    "== != < <= > >= in not is",
    "<< >>",
    "+ -",
    "* / % // @",
    "%% %/% %in%",
    ":",
    "+_ -_",
    "^",
    "~_",
    "**",
)
#: How tightly each operator binds. One that ends in "_" stands before its only operand.
POWERS = {each: power for power, rung in enumerate(_LADDER, 1) for each in rung.split()}
_MOST_NESTED = 60

_N = TypeVar("_N", bound=ast.AST)


class Token(NamedTuple):
    #: "word", "text", "sign" or "end".
    kind: str
    text: str
    start: int
    end: int


def shown(text: str) -> str:
    """Quote a formula for a message, without most of a very long one."""
    return repr(text if len(text) <= 200 else f"{text[:100]} … {text[-60:]}")


class Parser:
    """Reads one formula, by precedence climbing."""

    powers = POWERS

    def __init__(self, text: str) -> None:
        self.text, self.at, self.depth = text, 0, 0
        self.tokens: list[Token] = []
        for found in _TOKEN.finditer(text):
            kind = str(found.lastgroup)
            self.tokens.append(Token(kind, found[kind], *found.span()))
            if found[0] in "'\"`":
                self.fail(f"this {found[0]} opens a quotation that is empty or never closed", -1)
        self.tokens += [Token("end", "", len(text), len(text))] * 2

    def sides(self) -> tuple[ast.expr | None, ast.expr | None]:
        """Return what stands left and right of ``~``; without one, all of it is on the right."""
        left = right = None if self.next.text in ("~", "") else self.expression()
        if self.take("~"):
            right = self.expression() if self.next.text else None
        else:
            left = None
        if self.next.text == "~":
            self.fail("it has more than one '~'")
        if self.next.text:
            self.unexpected("an operator such as '+'")
        return left, right

    def expression(self, least: int = 0, colon: bool = True) -> ast.expr:
        """Read on while operators bind more tightly than `least`. Unless `colon`, stop at one."""
        self.depth += 1
        if self.depth > _MOST_NESTED:
            self.fail(f"it is nested more than {_MOST_NESTED} deep")
        start, node = self.next.start, self.operand(colon)
        while (power := self.powers.get(symbol := self.next.text, 0)) > least:
            if symbol.endswith("_") or (symbol == ":" and not colon):
                break
            self.at += 1
            operands = [node]
            if symbol == "if":
                operands.append(self.expression(power, colon))
                self.expect("else")
                power = 0
            elif symbol in ("^", "**"):  # From the right, and the exponent may have a sign.
                power = POWERS["-_"]
            elif symbol == "not":
                self.expect("in")
                symbol = "not in"
            elif symbol == "is" and self.take("not"):
                symbol = "is not"
            operands.append(self.expression(power, colon))
            node = self.placed(Operation(symbol, operands), start)
        self.depth -= 1
        return node

    def operand(self, colon: bool) -> ast.expr:
        token, after = self.next, self.tokens[self.at + 1]
        # Python's words are columns' names too, unless what follows rules that out.
        is_prefix = token.kind == "sign" or after.kind in ("word", "text") or after.text == "("
        if is_prefix and (power := self.powers.get(f"{token.text}_")):
            self.at += 1
            return self.placed(Operation(token.text, [self.expression(power, colon)]), token.start)
        if is_prefix and self.take("lambda"):
            return self.placed(self.function(colon), token.start)
        node = self.placed(self.atom(), token.start)
        while True:
            if self.take("("):
                if isinstance(node, ast.Name):
                    node.id = r_spelling(node.id)
                given = self.listed(")", self.argument)
                options = [each for each in given if isinstance(each, ast.keyword)]
                values = [each for each in given if not isinstance(each, ast.keyword)]
                node = ast.Call(computed(node), values, options)
            elif self.take("["):
                places = self.listed("]", self.place)
                place = places[0] if self.is_one(places) else ast.Tuple(places, ast.Load())
                node = ast.Subscript(computed(node), place, ast.Load())
            elif self.next.text.startswith(".") and self.next.text[1:2].isidentifier():
                for name in self.word().split(".")[1:]:
                    node = ast.Attribute(computed(node), name, ast.Load())
            else:
                return node
            self.placed(node, token.start)

    def atom(self) -> ast.expr:
        kind, text, _, _ = self.next
        if kind == "word":
            return ast.Name(self.word(), ast.Load())
        if kind == "text":
            try:
                node = ast.parse(text, mode="eval").body
            except (SyntaxError, ValueError, MemoryError):
                self.fail("this quotation is not valid text")
            self.at += 1
            return node
        if text not in ("(", "[", "{"):
            self.unexpected("a name, a number or '('")
        self.at += 1
        entries = self.listed({"(": ")", "[": "]", "{": "}"}[text], lambda: self.entry(text))
        if entries and isinstance(entries[0], ast.GeneratorExp | ast.ListComp | ast.DictComp):
            return entries[0] if self.is_one(entries) else self.fail("a loop needs its own bracket")
        pairs = [each.operands for each in entries if getattr(each, "symbol", "") == "pair"]
        if text == "{" and len(pairs) == len(entries):
            return ast.Dict([computed(k) for k, _ in pairs], [computed(v) for _, v in pairs])
        return Operation(text if self.is_one(entries) else f"{text},", entries)

    # What stands between commas. Most of it is Python's, for a user's own code.

    def argument(self) -> ast.expr | ast.keyword:
        if self.next.kind == "word" and self.tokens[self.at + 1].text == "=":
            name = r_spelling(self.word())
            self.at += 1
            return ast.keyword(name, computed(self.expression()))
        if self.take("**"):
            return ast.keyword(None, computed(self.expression()))
        return computed(self.entry("("))

    def place(self) -> ast.expr:
        ends: list[Any] = []
        while not ends or (len(ends) < 3 and self.take(":")):
            is_open = self.next.text == ":" or (ends and self.next.text in (",", "]"))
            ends.append(None if is_open else computed(self.expression(colon=False)))
        return ends[0] if len(ends) == 1 else ast.Slice(*[*ends, None][:3])

    def entry(self, bracket: str) -> ast.expr:
        start = self.next.start
        if self.take("*"):
            return self.placed(ast.Starred(computed(self.expression()), ast.Load()), start)
        node = self.expression(colon=bracket != "{")
        value = self.expression() if self.take(":") else None
        if self.next.text != "for":
            return node if value is None else Operation("pair", [node, value])
        loops = []
        while self.take("for"):
            names = self.listed("in", lambda: computed(self.expression(POWERS["in"])))
            target = names[0] if self.is_one(names) else ast.Tuple(names, ast.Load())
            for each in ast.walk(target):
                vars(each)["ctx"] = ast.Store()
            parts = [computed(self.expression(POWERS["if"]))]
            while self.take("if"):
                parts.append(computed(self.expression(POWERS["if"])))
            loops.append(ast.comprehension(target, parts[0], parts[1:], 0))
        if value is not None:
            return ast.DictComp(computed(node), computed(value), loops)
        kinds = {"(": ast.GeneratorExp, "[": ast.ListComp, "{": ast.SetComp}
        return kinds[bracket](computed(node), loops)

    def function(self, colon: bool) -> ast.Lambda:
        defaults = []

        def parameter() -> ast.arg:
            name = self.word()
            if self.take("="):
                defaults.append(computed(self.expression(colon=False)))
            return ast.arg(name)

        parameters = ast.arguments([], self.listed(":", parameter), None, [], [], None, defaults)
        return ast.Lambda(parameters, computed(self.expression(colon=colon)))

    def listed(self, end: str, entry: Callable[[], Any]) -> list[Any]:
        entries = []
        while not self.take(end):
            entries.append(entry())
            if self.next.text != end and not self.take(","):
                self.unexpected(repr(end))
        return entries

    def is_one(self, entries: list[Any]) -> bool:
        """Whether the list that has just ended has one entry, and no comma after it."""
        return len(entries) == 1 and self.tokens[self.at - 2].text != ","

    # Tokens.

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def take(self, text: str) -> bool:
        self.at += (found := self.next.text == text)
        return found

    def expect(self, text: str) -> None:
        if not self.take(text):
            self.unexpected(repr(text))

    def word(self) -> str:
        if self.next.kind != "word":
            self.unexpected("a name")
        self.at += 1
        return self.tokens[self.at - 1].text

    def placed(self, node: _N, start: int) -> _N:
        """Note where a node that has just ended stands in the text."""
        vars(node).update(col_offset=start, end_col_offset=self.tokens[self.at - 1].end)
        return node

    def unexpected(self, wanted: str) -> NoReturn:
        found = f"it has {shown(self.next.text)}" if self.next.text else "it ends"
        self.fail(f"{found} where {wanted} should come")

    def fail(self, cause: str, token: int | None = None) -> NoReturn:
        start = self.tokens[self.at if token is None else token].start
        before = self.text[:start].strip()[-20:]
        place = f"character {start + 1}" + f", after {before!r}" * bool(before)
        raise ModelError(f"Cannot read the formula {shown(self.text)}: at {place}, {cause}.")
