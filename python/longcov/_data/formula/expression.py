"""The evaluator: one factor's computation, such as ``log(dose)``, run on a table's columns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from longcov._caching import cached_property
from longcov._data.formula.functions import FACTOR_MAKERS, FUNCTIONS
from longcov._data.formula.guards import USUAL, Limit, size_of
from longcov._data.formula.labels import Coded
from longcov._data.formula.operators import GUARDED
from longcov._data.formula.scope import Scope
from longcov._data.formula.splines import BASES, least_width
from longcov._data.formula.state import State, is_stateful
from longcov._data.variable import Variable
from longcov._errors import ModelError

_OF_ONE_VALUE = (
    "it asks a whole column for one True or False. For a value in each row, use ifelse, pmin, "
    "pmax, & or |."
)
# All the steps of one factor may make so many values for each row, and for 1,000 rows at least.
_VALUES_PER_ROW = 10_000


@dataclass(frozen=True, eq=False)
class Column:
    """A column of the table."""

    name: str


@dataclass(frozen=True, eq=False)
class Constant:
    """A value that reads no column."""

    value: Any


@dataclass(frozen=True, eq=False)
class Call:
    """A function or an operator, by its name in the table of known ones."""

    name: str
    arguments: tuple[Node, ...]
    options: dict[str, Node] = field(default_factory=dict)
    #: Tells the calls of one expression apart in its `Memory`.
    number: int = 0


Node = Column | Constant | Call


def nodes(node: Node) -> Iterator[Node]:
    """Yield a tree's nodes, each before its arguments."""
    pending = [node]
    while pending:
        yield (node := pending.pop())
        if isinstance(node, Call):
            pending += [*node.arguments, *node.options.values()][::-1]


@dataclass(eq=False)
class Memory:
    """What an expression learns from the fitted rows, by the number of the call that learns it."""

    #: Of stateful functions, such as a spline's knots.
    states: dict[Any, State] = field(default_factory=dict)
    #: Values that sum up many rows, such as ``mean(x)``.
    summaries: dict[int, Any] = field(default_factory=dict)


@dataclass(eq=False)
class Evaluator:
    """One run of a tree. It calls what `functions` holds, and has no way to call anything else."""

    functions: ClassVar[Mapping[str, Callable[..., Any]]] = {
        **FUNCTIONS,
        **GUARDED,
        "List": lambda *entries: list(entries),
        "Zeros": lambda x: x * 0.0 if isinstance(x, pd.Series) else np.zeros(np.shape(x)),
    }

    expression: Expression
    table: Mapping[str, Any]
    memory: Memory
    #: In the fit, the number of rows and the limit on the design.
    rows: int | None = None
    limit: Limit = USUAL
    #: How many values it has made, and how often it has read a column.
    spent: int = 0
    reads: int = 0

    def value(self, node: Node) -> Any:
        if isinstance(node, Column):
            self.reads += 1
            return self.column(node.name)
        if isinstance(node, Constant):
            return self.counted(node.value)
        if self.rows is None and node.number in self.memory.summaries:
            return self.memory.summaries[node.number]
        reads, arguments = self.reads, list(map(self.value, node.arguments))
        options = {key: self.value(each) for key, each in node.options.items()}
        value = self.counted(self.called(node, arguments, options))
        if self.rows is not None and self.reads > reads and is_summary(value, self.rows):
            self.memory.summaries[node.number] = value
        return value

    def column(self, name: str) -> Any:
        """Return a column as a function sees it, through which the table cannot be changed."""
        values = self.table[name]
        if isinstance(values, Variable):
            return Coded(values.values, values.levels, "column", values.is_ordered)
        values = np.asarray(values).view()
        values.flags.writeable = False
        return self.counted(values)

    def called(self, node: Call, arguments: list[Any], options: dict[str, Any]) -> Any:
        function = self.functions[node.name]
        if node.name in BASES and self.rows is not None:
            width = least_width(*arguments, **options)
            self.limit.check_term(self.expression.text, width)
            self.limit.check(width - 1)
            self.spend(width * size_of(arguments[0] if arguments else options["x"]))
        if is_stateful(function):
            options["_state"] = self.memory.states.setdefault(node.number, {})
        return function(*arguments, **options)

    def counted(self, value: Any) -> Any:
        self.spend(size_of(value))
        return value

    def spend(self, values: int) -> None:
        self.spent += values
        if self.rows is not None and self.spent > _VALUES_PER_ROW * max(self.rows, 1000):
            raise ValueError("it would take too much memory")

    def at_zero(self, node: Call, place: int = 0) -> Call:
        """Return the call with 0 for its first argument, which may lie beyond a spline's ends."""
        arguments = list(node.arguments)
        arguments[place] = Call("Zeros", (arguments[place],), number=-1)
        extended = (
            {"extrapolation": Constant("extend")} if node.name in ("bs", "cr", "cs", "cc") else {}
        )
        return replace(node, arguments=tuple(arguments), options=node.options | extended)


@dataclass(eq=False)
class Expression:
    """A factor in which each name has been resolved to a column, a value or a function."""

    text: str
    #: None for a bare column.
    tree: Node | None = None
    #: The caller's functions and values that it uses.
    scope: Scope = field(default_factory=Scope)
    #: The caller's arrays that have an entry per row. They count as columns.
    outside: dict[str, pd.Series] = field(default_factory=dict)
    #: Each ``is.na(x)``, which counts as a column so that its rows stay, and its x.
    gaps: dict[str, str] = field(default_factory=dict)
    evaluator: type[Evaluator] = Evaluator
    #: The same with our functions, if the caller has namesakes of them.
    unshadowed: Expression | None = None
    #: As typed, a power that the formula raises it to outside any call, such as ``x^2``.
    power: str | None = None

    @cached_property
    def columns(self) -> tuple[str, ...]:
        if self.tree is None:
            return (self.text,)
        return tuple(dict.fromkeys(x.name for x in nodes(self.tree) if isinstance(x, Column)))

    @cached_property
    def calls(self) -> list[Call]:
        return [each for each in nodes(self.tree) if isinstance(each, Call)] if self.tree else []

    @cached_property
    def declares(self) -> str | None:
        """The column that it makes a factor of, as ``C(week)`` does."""
        made = (x for each in self.calls if each.name in FACTOR_MAKERS for x in each.arguments[:1])
        return next((each.name for each in [*made][::-1] if isinstance(each, Column)), None)

    @property
    def lags(self) -> bool:
        return any(each.name == "lag" for each in self.calls)

    @property
    def is_opaque(self) -> bool:
        """Whether a row's value might depend on other rows, in a way that is not remembered."""
        return self.evaluator is not Evaluator or self.lags

    def learn(self, table: Mapping[str, Any], rows: int, limit: Limit) -> tuple[Any, Memory]:
        """Evaluate it on the fitted rows; also return what new rows will need of them."""
        memory = Memory()
        return self._run(self.evaluator(self, table, memory, rows, limit)), memory

    def evaluate(self, table: Mapping[str, Any], memory: Memory, at_zero: bool = False) -> Any:
        """Evaluate it on other rows; `at_zero` gives its outermost call 0 as first argument."""
        return self._run(self.evaluator(self, table, memory), at_zero)

    def _run(self, evaluator: Evaluator, at_zero: bool = False) -> Any:
        if (tree := self.tree) is None:
            return evaluator.column(self.text)
        try:
            with np.errstate(all="ignore"):  # The caller names the rows that are not finite.
                if at_zero and isinstance(tree, Call):
                    tree = evaluator.at_zero(tree)
                return evaluator.value(tree)
        except Exception as error:  # The arguments are the user's, so it may be anything.
            if isinstance(error, ModelError):
                raise
            cause = (
                _OF_ONE_VALUE if str(error).startswith("The truth value of") else str(error)[:500]
            )
            raise ModelError(f"Cannot evaluate {self.text!r}: {cause}") from error


def is_summary(value: Any, rows: int) -> bool:
    """Whether a value is a number, or an array without an entry for each row."""
    if isinstance(value, list):
        return len(value) != rows and all(map(np.isscalar, value))
    is_array = isinstance(value, np.ndarray | pd.Series | pd.Index)
    return bool(np.isscalar(value) or (is_array and value.shape[:1] != (rows,)))
