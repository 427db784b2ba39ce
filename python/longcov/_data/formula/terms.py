"""One side of a formula, bound to a table; and the blocks of columns that give it full rank."""

from __future__ import annotations

import ast
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import pandas as pd

from longcov._caching import cached_property
from longcov._data.formula.algebra import Side, Term
from longcov._data.formula.binding import Binder, NotPlain
from longcov._data.formula.expression import Expression
from longcov._data.formula.functions import FUNCTIONS
from longcov._data.formula.parse import one_sided
from longcov._data.formula.python import PythonBinder
from longcov._data.formula.scope import Untrusted, callers_names
from longcov._data.table import variable
from longcov._data.variable import Variable
from longcov._errors import DataError, first_few, option, unknown, warn

#: The factors whose columns are multiplied together, each with whether it is reduced by one.
Block: TypeAlias = tuple[tuple[str, bool], ...]


@dataclass(frozen=True, eq=False)
class Terms:
    """One side of a formula."""

    terms: list[Term]
    expressions: dict[str, Expression]

    @cached_property
    def columns(self) -> list[str]:
        """Every column that the terms read."""
        return list(dict.fromkeys(n for each in self.expressions.values() for n in each.columns))

    @cached_property
    def outside(self) -> dict[str, pd.Series]:
        """The columns that are the caller's own arrays, and not the table's."""
        return {k: v for each in self.expressions.values() for k, v in each.outside.items()}

    @cached_property
    def gaps(self) -> dict[str, str]:
        """The columns that say where another is missing, such as ``is.na(x)``, and that other."""
        return {k: v for each in self.expressions.values() for k, v in each.gaps.items()}

    def __str__(self) -> str:
        return " + ".join(term.name if term.factors else "1" for term in self.terms)

    def read(self, frame: pd.DataFrame, name: str) -> Variable:
        """Return one of `columns` for the rows of a table."""
        if name in self.gaps and name not in frame.columns:
            return Variable(name, variable(frame, self.gaps[name]).missing())
        if name in frame.columns or name not in self.outside:
            return variable(frame, name)
        if not self.outside[name].index.equals(frame.index):
            raise DataError(
                f"The formula takes {name!r} from outside the table, so it has no value in other "
                "rows. Give the new rows a column of that name."
            )
        return variable(self.outside[name].to_frame(name), name)


def bind_terms(side: Side, frame: pd.DataFrame, scope: Mapping[str, Any] | None = None) -> Terms:
    """Resolve a side's names to columns, and to names in `scope` or else the caller's."""
    terms = _computed(side, frame, scope) if any(side.code.values()) else _of_columns(side)
    known = {*terms.outside, *terms.gaps}
    if len(absent := [x for x in terms.columns if x not in frame.columns and x not in known]) > 1:
        raise DataError(
            unknown("column", absent[0], frame.columns),
            f"Nor has the table {first_few(absent[1:])}. If these are parameters: the mean must be "
            "linear in its coefficients, unless fit is given a curve's "
            + option("parameters")
            + ".",
        )
    for doubt in side.doubts:
        warn(f"In {side.text!r}, {doubt}")
    return terms


@lru_cache(maxsize=256)
def _of_columns(side: Side) -> Terms:
    """A side that only names columns means the same in every table."""
    return Terms(side.terms, {x: Expression(x, power=side.powers.get(x)) for x in side.code})


def _computed(side: Side, frame: pd.DataFrame, scope: Mapping[str, Any] | None) -> Terms:
    scope, expressions = callers_names() if scope is None else scope, {}
    for name, code in side.code.items():
        expressions[name] = (
            Expression(name) if code is None else bind_factor(name, code, frame, scope)
        )
        expressions[name].power = side.powers.get(name)
    return Terms(side.terms, expressions)


def bind_factor(
    name: str, code: ast.expr, frame: pd.DataFrame, scope: Mapping[str, Any]
) -> Expression:
    """Bind a factor as a plain one if it is, and else as Python if that is allowed."""
    is_trusted = not isinstance(scope, Untrusted)
    try:
        plain = Binder(frame.columns, scope).expression(name, code)
        lengths = (len(each) for each in plain.scope.values() if hasattr(each, "__len__"))
        if not is_trusted or len(frame) not in lengths:  # Else it may need lining up with the rows.
            return plain
    except NotPlain:
        if not is_trusted:
            raise DataError(
                f"Its formula holds {name[:200]!r}, which is code and could do anything.",
                "If you trust where the file came from, pass " + option("trusted", True) + ".",
            ) from None
    found = PythonBinder(frame, scope).expression(name, code)
    if shadowed := [key for key, own in found.scope.items() if key in FUNCTIONS and callable(own)]:
        others = {key: value for key, value in scope.items() if key not in shadowed}
        found.unshadowed = bind_factor(name, code, frame, others)
    return found


def own_python(formula: str) -> str | None:
    """Return the first factor of a one-sided formula that is not plain, whatever the table."""
    for name, code in one_sided(formula).code.items():
        try:
            if code is not None:
                Binder((), {}).bind(code)
        except NotPlain:
            return name
    return None


def full_rank_blocks(terms: Sequence[Term], spanning: set[str]) -> Iterator[list[Block]]:
    """Yield each term's blocks, coded as patsy and formulaic code them.

    A factor in `spanning` has a constant in its span, so it is that constant plus its reduced
    columns. A term takes the products of these pieces that no earlier term has taken.
    """
    taken: set[frozenset[tuple[str, bool]]] = set()
    for term in terms:
        pieces = [[(n, True), None] if n in spanning else [(n, False)] for n in term.factors]
        products = [tuple(filter(None, each)) for each in itertools.product(*pieces)]
        yield _joined([each for each in products if frozenset(each) not in taken])
        taken.update(map(frozenset, products))


def _joined(blocks: list[Block]) -> list[Block]:
    """Join each reduced factor with its constant, where a term has both."""
    if len(blocks) < 2:
        return blocks
    joined: dict[Block, None] = {}  # A set, in order.
    for block in sorted(blocks, key=len):
        without = {block[:j] + block[j + 1 :]: j for j, (_, less) in enumerate(block) if less}
        if joined.keys().isdisjoint(without):
            joined[block] = None
            continue
        other = next(each for each in joined if each in without)
        whole = tuple((name, less and j != without[other]) for j, (name, less) in enumerate(block))
        joined = dict.fromkeys(_joined([*(each for each in joined if each != other), whole]))
    return list(joined)
