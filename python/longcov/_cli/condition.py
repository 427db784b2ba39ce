"""Parse the condition of --where. It is never run as code.

The grammar takes the spellings of R, SAS and Python, which no one library reads::

    either      both {("or" | "|") both}
    both        single {("and" | "&") single}
    single      ("not" | "!") single | "(" either ")" | "is.na" "(" column ")" | comparison
    comparison  column (sign value | ["not"] ("in" | "%in%") ["c"] "(" value {"," value} ")")
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn, TypeAlias

from longcov._cli.arguments import UsageError


class Comparison(NamedTuple):
    """A test of one column. The values are text until the column's type is known."""

    column: str
    #: One of ``<``, ``<=``, ``>``, ``>=``, ``in`` and ``is.na``.
    sign: str
    values: tuple[str, ...] = ()


class Logic(NamedTuple):
    """``and``, ``or`` or ``not``, and what it acts on."""

    word: str
    parts: tuple[Condition, ...]


Condition: TypeAlias = Comparison | Logic

_TOKEN = re.compile(
    r"""'(?:[^']|'')*' | "(?:[^"]|"")*" | `[^`]*`
      | [<>=!^~]= | &&? | \|\|? | %in% | [^\s'"`()\[\],<>=!^~&|%]+ | \S""",
    re.VERBOSE,
)
_BARE = re.compile(r"[-+]?[\w.][\w.:+-]*")
_SPELLINGS = {
    "or": ("|", "||"),
    "and": ("&", "&&"),
    "not": ("!",),
    "in": ("%in%",),
    "==": ("=", "eq"),
    "!=": ("^=", "~=", "ne"),
    "<": ("lt",),
    "<=": ("le",),
    ">": ("gt",),
    ">=": ("ge",),
    "is.na": ("missing",),
    "(": ("[",),
    ")": ("]",),
}
_MEANINGS = {each: usual for usual, others in _SPELLINGS.items() for each in others}
_DEEPEST = 50


def parse_condition(text: str) -> Condition:
    """Return the tree of a condition."""
    parser = _Parser(text)
    condition = parser.either(0)
    if parser.tokens:
        parser.fail("'and', 'or' or the end")
    return condition


def columns_of(condition: Condition) -> Iterator[str]:
    """Yield the columns that a condition tests, as they were typed."""
    if isinstance(condition, Comparison):
        yield condition.column
    else:
        for part in condition.parts:
            yield from columns_of(part)


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens: list[str] = _TOKEN.findall(text)

    def either(self, depth: int) -> Condition:
        return self._joined("or", lambda: self._joined("and", lambda: self._single(depth)))

    def fail(self, expected: str) -> NoReturn:
        found = repr(self.tokens[0]) if self.tokens else "the end"
        raise UsageError(
            f"Cannot read --where: expected {expected}, but found {found}. Compare a column with "
            "a value, as in --where \"PARAMCD == 'SYSBP' and AVISITN > 0\"."
        )

    def _joined(self, word: str, part: Callable[[], Condition]) -> Condition:
        parts = [part()]
        while self._take(word):
            parts.append(part())
        return Logic(word, tuple(parts)) if len(parts) > 1 else parts[0]

    def _single(self, depth: int) -> Condition:
        if depth > _DEEPEST:
            raise UsageError(f"--where is nested more than {_DEEPEST} deep.")
        if self._take("not"):
            return Logic("not", (self._single(depth + 1),))
        if self._take("("):
            condition = self.either(depth + 1)
        elif self._take("is.na", "("):
            condition = Comparison(self._word("a column"), "is.na")
        else:
            return self._comparison(self._word("a column"))
        self._expect(")")
        return condition

    def _comparison(self, column: str) -> Condition:
        for sign in ("<", "<=", ">", ">="):
            if self._take(sign):
                return Comparison(column, sign, (self._word("a value"),))
        if (negated := self._take("!=")) or self._take("=="):
            values = [self._word("a value")]
        elif (negated := self._take("not", "in")) or self._take("in"):
            self._take("c")
            self._expect("(")
            values = [self._word("a value")]
            while self._take(","):
                values.append(self._word("a value"))
            self._expect(")")
        else:
            self.fail(f"==, !=, <, <=, >, >= or in after {column!r}")
        among = Comparison(column, "in", tuple(values))
        return Logic("not", (among,)) if negated else among

    def _word(self, what: str) -> str:
        """Take a name or a value, and remove its quotes."""
        token = self.tokens[0] if self.tokens else ""
        is_quoted = len(token) > 1 and token[0] in "'\"`"
        if not (is_quoted or _BARE.fullmatch(token)):
            self.fail(what)
        del self.tokens[0]
        return token[1:-1].replace(2 * token[0], token[0]) if is_quoted else token

    def _take(self, *wanted: str) -> bool:
        """Pass over the next tokens, if they mean `wanted`."""
        ahead = [token.lower() for token in self.tokens[: len(wanted)]]
        if found := tuple(_MEANINGS.get(token, token) for token in ahead) == wanted:
            del self.tokens[: len(wanted)]
        return found

    def _expect(self, wanted: str) -> None:
        if not self._take(wanted):
            self.fail(repr(wanted))
